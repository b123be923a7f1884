"""Checks on the values of any file, and their assembly into a series."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tfhybrid.errors import HybridWarning, InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.series import Series

_TELLING_ROWS = 5  # Fewer values may be equal, or count, by chance.
_NINES = (99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_LARGE = (32767, 32768, 2147483647, 1e20, 1e30, 9.99e33, 1e34, 1e35, 1e36, 9.96921e36, 3.402823e38)
_USUAL_FILLS = (-99.0, *(sign * float(fill) for fill in _NINES + _LARGE for sign in (-1, 1)))


def _equals(values: np.ndarray, fill: float) -> np.ndarray:
    """Equal as far as float32 keeps it. Huge fills are typed short: 9.97e36 for 9.96921e36."""
    if np.isinf(fill):
        return values == fill
    margin = abs(fill) * (1e-3 if abs(fill) >= 1e19 else 1e-7)
    return (values >= fill - margin) & (values <= fill + margin)


def blank_fills(values: np.ndarray, fills: tuple[float, ...]) -> np.ndarray:
    """The values with NaN in place of each stated fill value."""
    for fill in fills:
        values = np.where(_equals(values, fill), np.nan, values)
    return values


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


def finish(series: Series, fills: tuple[float, ...]) -> Series:
    """Check what was read, and put numbered sites in their order."""
    values = series.values
    missing = np.isnan(values)
    if missing.all() and not series.doses:
        raise InputError("it holds no values: every one is missing.")
    if (infinite := np.isinf(values)).any():
        value = values[infinite][0]
        raise InputError(
            f"the value {_locate(series, infinite)} is infinite. Correct it, or give "
            f"--fill-value={value} if it means missing."
        )
    if not np.isnan(fills).any():
        _refuse_unstated_fill(series)
    if series.std is not None:
        if (bad := ~missing & ~((series.std > 0) & np.isfinite(series.std))).any():
            raise InputError(
                f"the error deviation {_locate(series, bad)} is {series.std[bad][0]:g}. Every "
                "value needs a positive one: correct it, or check --std-variable."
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
    suspects = np.flatnonzero((np.isnan(steps) | (steps == 0) | (steps == 1)).all(axis=0))
    idle = []
    for site in sorted(set(suspects) - request.model_columns(labels)):
        known = values[~np.isnan(values[:, site]), site]
        if len(known) >= _TELLING_ROWS and np.ptp(known) == 0:
            idle.append(f"site {labels[site]!r} is {known[0]:.10g} throughout")
        elif len(known) >= _TELLING_ROWS and (np.diff(known) == 1).all():
            idle.append(f"site {labels[site]!r} only counts")
    if idle:
        warnings.warn(
            f"{series.source}: {', '.join(idle[:5])}. Is that a measurement? If not, choose the "
            "columns to read with --variable.",
            HybridWarning,
            stacklevel=2,
        )


def _refuse_unstated_fill(series: Series) -> None:
    """Refuse a customary fill value that lies far outside the other values of its site."""
    values = series.values
    large = values[(values >= 99) | (values <= -99)]
    present = [fill for fill in _USUAL_FILLS if _equals(large, fill).any()]
    if not present:
        return
    rest = blank_fills(values, tuple(present))

    def bound(extreme: np.ufunc) -> np.ndarray:
        # A site with nothing else is compared with all the others.
        own = np.asarray(extreme.reduce(rest, axis=(0, 1)))
        return np.where(np.isnan(own), float(extreme.reduce(own, axis=None)), own)

    low, high = bound(np.fmin), bound(np.fmax)
    for fill in present:
        gap = np.maximum(low - fill, fill - high)
        far = (gap > 3 * (high - low)) & (gap > abs(fill) / 2)
        if fill <= -999:  # Nothing else explains this among values that are never negative.
            far |= low >= 0
        if (suspect := _equals(values, fill) & (far | np.isnan(gap))).any():
            raise InputError(
                f"the value {fill:.10g} {_locate(series, suspect)} lies far outside the rest. If "
                f"it means missing, give --fill-value={fill:.10g}; if it is real, --fill-value=nan."
            )


def _order_sites(series: Series) -> Series:
    if series.dims != ("site",) or "site" not in series.labelled:
        return series
    labels = series.coords["site"]
    distinct, counts = np.unique(labels, return_counts=True)
    if (counts > 1).any():
        repeated = names.listing(distinct[counts > 1])
        raise InputError(f"several sites are called {repeated}. Give each its own name.")
    order = names.numbered_order(labels.tolist()) if labels.dtype.kind == "U" else None
    if order is None or order == list(range(len(labels))):
        return series
    return replace(
        series,
        values=series.values[..., order],
        std=None if series.std is None else series.std[..., order],
        coords={"site": labels[order]},
        positions={name: position[order] for name, position in series.positions.items()},
    )
