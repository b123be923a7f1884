"""Checks on the values of any file, and their assembly into a series."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.fills import blank_fills, suspect_fills
from tfhybrid.reading.common.options import ReadOptions, Request
from tfhybrid.series import Series

_TELLING_ROWS = 5  # Fewer values may be equal, or count, by chance.


def place_rows(
    slots: np.ndarray, size: int, rows: np.ndarray, conflict: Callable[[int, int], str]
) -> np.ndarray:
    """Put `rows` [row, ...] at their `slots` in an array [size, ...] of NaN.

    Rows that share a slot are merged. `conflict(i, j)` words the error if two of them differ.
    """
    if len(slots) == size and (np.diff(slots) > 0).all():
        return rows
    flat = rows.reshape(len(rows), -1)
    placed = np.full((size, flat.shape[1]), np.nan)
    if len(np.unique(slots)) == len(slots):
        placed[slots] = flat
    else:
        np.fmax.at(placed, slots, flat)
        differs = (placed[slots] != flat) & ~np.isnan(flat)
        if differs.any():
            row, column = np.unravel_index(np.argmax(differs), differs.shape)
            other = np.argmax(
                (slots == slots[row]) & (flat[:, column] == placed[slots[row], column])
            )
            raise InputError(conflict(*sorted((int(row), int(other)))))
    return placed.reshape(size, *rows.shape[1:])


def finish(series: Series, options: ReadOptions) -> Series:
    """Check what was read, and put numbered sites in their order."""
    series = _without_site_fills(series, options)
    values = series.values
    missing = np.isnan(values)
    if missing.all() and not series.doses:
        raise InputError("it holds no values: every one is missing.")
    if (infinite := np.isinf(values)).any():
        value = values[infinite][0]
        raise InputError(
            f"the value {_locate(series, infinite)} is infinite. Correct it, or give "
            f"`fill_value='{value}'` if it means missing."
        )
    if not np.isnan(options.fills).any():
        _refuse_unstated_fills(series)
    if series.std is not None:
        if (bad := ~missing & ~((series.std > 0) & np.isfinite(series.std))).any():
            raise InputError(
                f"the error deviation {_locate(series, bad)} is {series.std[bad][0]:g}. Every "
                "value needs a positive one: correct it, or check `std_variable=`."
            )
        series = replace(series, std=np.where(missing, np.nan, series.std))
    return _order_sites(series)


def _locate(series: Series, where: np.ndarray) -> str:
    _, time, *space = np.unravel_index(np.argmax(where), where.shape)
    label = series.labels[time]
    spelled = np.datetime_as_string(label, "auto") if label.dtype.kind == "M" else f"{label:.10g}"
    axes = (f"{dim} {series.coords[dim][i]}" for dim, i in zip(series.dims, space, strict=True))
    trial = (
        "" if series.experiments is None else f" of experiment {str(series.experiments[time])!r}"
    )
    return f"at time {spelled}{trial}, {', '.join(axes)}"


def question_idle_sites(series: Series, request: Request) -> None:
    """Warn of a site that is constant or only counts, unless the model names it."""
    if series.dims != ("site",) or len(series.times) < _TELLING_ROWS:
        return
    labels, values = [str(label) for label in series.coords["site"]], series.values[0]
    steps = np.diff(values[:_TELLING_ROWS], axis=0)
    suspects = np.flatnonzero((np.isnan(steps) | (steps == 0) | (abs(steps) == 1)).all(axis=0))
    idle = []
    for site in sorted(set(suspects) - request.model_columns(labels)):
        known = values[~np.isnan(values[:, site]), site]
        if len(known) >= _TELLING_ROWS and np.ptp(known) == 0:
            idle.append(f"site {labels[site]!r} is {known[0]:.10g} throughout")
        elif len(known) >= _TELLING_ROWS and set(np.diff(known)) in ({1}, {-1}):
            idle.append(f"site {labels[site]!r} only counts")
    if idle:
        warn(
            f"{series.source}: {', '.join(idle[:5])}. Is that a measurement? If not, choose the "
            "columns to read with `variable=`."
        )


def _without_site_fills(series: Series, options: ReadOptions) -> Series:
    """Apply fill values such as WVHT=99, which hold at one site only."""
    for fill in options.fill_value:
        if found := re.fullmatch(r"(.+)=([-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)", str(fill)):
            titles = [options.column.get(str(x), str(x)) for x in series.coords[series.dims[0]]]
            sites = names.matches(found[1], titles) or names.matches(
                found[1], list(map(str, series.coords[series.dims[0]]))
            )
            values = series.values.copy()
            values[:, :, sites] = blank_fills(values[:, :, sites], (float(found[2]),))
            series = replace(series, values=values)
    return series


def _fill_values(series: Series, fill: float, suspects: tuple[float, ...]) -> list[str]:
    """The `fill_value`, as code, that makes a number missing: by site, if it is fair at some."""
    values = series.values.reshape(-1, series.values[0, 0].size)
    occurs = (np.isnan(blank_fills(values, (fill,))) & ~np.isnan(values)).any(axis=0)
    rest = blank_fills(values, suspects)
    fair = occurs & (np.fmin.reduce(rest) < fill) & (fill < np.fmax.reduce(rest))
    if series.dims != ("site",) or not fair.any():
        return [f"{fill:.10g}"]
    sites = series.coords["site"][occurs & ~fair]
    return [repr(f"{site}={fill:.10g}") for site in sites]


def _refuse_unstated_fills(series: Series) -> None:
    if not (suspects := suspect_fills(series.values)):
        return
    fill, where = next(iter(suspects.items()))
    stated = [code for fill in suspects for code in _fill_values(series, fill, tuple(suspects))]
    given = stated[0] if len(stated) == 1 else f"[{', '.join(stated)}]"
    others = ", ".join(f"{fill:.10g}" for fill in list(suspects)[1:])
    raise InputError(
        f"the value {fill:.10g} {_locate(series, where)} lies far outside the rest"
        f"{others and ', and so does '}{others}. If it means missing, give `fill_value={given}`; "
        "if it is real, `fill_value='nan'`."
    )


def _order_sites(series: Series) -> Series:
    if series.dims != ("site",) or "site" not in series.labelled:
        return series
    labels = series.coords["site"]
    distinct, counts = np.unique(labels, return_counts=True)
    if (counts > 1).any():
        repeated = names.listing(distinct[counts > 1])
        raise InputError(
            f"several sites are called {repeated}. Give each its own name, or choose columns by "
            "their numbers with `variable=`."
        )
    order = names.numbered_order(labels.tolist()) if labels.dtype.kind == "U" else None
    return series if order is None or order == list(range(len(labels))) else series.take(order)
