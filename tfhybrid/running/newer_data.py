"""Joining newer observations to those that a run already has, which stay on disk."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from tfhybrid.assimilation.timetable import snap_times
from tfhybrid.errors import HybridWarning, InputError, warn
from tfhybrid.running.newer_sites import on_same_sites
from tfhybrid.series import Series
from tfhybrid.settings import Sources
from tfhybrid.storage.series_file import JoinedRows, flat_rows, row_blocks

_EXTENDED = " and newer data"


def read_newer(read: Callable[[Sources], Series], settings: Sources) -> tuple[Series, float | None]:
    """Newer data, and the time between its rows if it has no times of its own."""
    series, interval = read(settings), settings.interval
    if interval is None or not np.array_equal(
        series.times, np.arange(len(series.times)) * interval
    ):
        return series, None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HybridWarning)
            unaided = read(settings.but(interval=None))
    except InputError:
        return series, interval
    return series, None if unaided.shape == series.shape else interval


def append_newer(old: Series, new: Series, dt: float, interval: float | None = None) -> Series:
    """`old`, followed by the times of `new` that come after its last.

    With an `interval`, the rows of `new` have no times, and are placed by their values.
    """
    if any(series.experiments is not None or series.doses for series in (old, new)):
        raise InputError(
            "Newer data cannot be added where there are experiments or doses. Start a new run on "
            "all the data."
        )
    _require_same_kind(old, new)
    layout, new = on_same_sites(old, new)
    if interval is not None:
        new = _placed_by_values(old, new, interval)
    # Rounded in another way, the run's own times must not count as others.
    times = snap_times(np.r_[old.times, new.times], dt, distinct=False)
    old_times, new_times = np.split(times, [len(old.times)])
    gaps = np.diff(old.times)  # Times that span decades may be far closer than a step.
    slack = 1e-6 * gaps[gaps > 0].min(initial=dt) + 4 * np.spacing(np.abs(new_times))
    later = new_times > old_times[-1] + slack
    rows = np.searchsorted(old_times, (new_times - slack)[~later])
    known = np.abs(old_times[rows] - new_times[~later]) <= slack[~later]
    _warn_of_unused(old, new.select(~later), rows, known)
    new = new.select(later)
    return dataclasses.replace(
        layout,
        source=old.source.removesuffix(_EXTENDED) + _EXTENDED,
        times=np.r_[old.times, new.times],
        labels=np.concatenate([old.labels, new.labels]),
        values=_joined(old.values, new.values),
        std=None if old.std is None else _joined(old.std, new.std),
    )


def _joined(old: Any, new: Any) -> Any:
    if isinstance(old, np.ndarray) and old.shape[2:] == new.shape[2:]:
        return np.concatenate([old, new], 1)
    return JoinedRows(old, new)


def _require_same_kind(old: Series, new: Series) -> None:
    def kind(series: Series) -> tuple[str, ...]:
        return (
            "dates for times" if series.labels.dtype.kind == "M" else "numbers for times",
            f"{series.values.shape[0]} member(s)",
            # A run from before these were stored states neither.
            f"the calendar {series.calendar or 'standard'}" if old.time_unit else "",
            f"times in {series.time_unit}" if old.time_unit and new.time_unit else "",
            "no error for each value" if series.std is None else "an error for each value",
            f"the unit {series.units!r}" if old.units and new.units else "",
        )

    for ours, theirs in zip(kind(old), kind(new), strict=True):
        if ours != theirs:
            raise InputError(
                f"{new.source} has {theirs}, but the run's data have {ours}. Write it as they were "
                "written, or start a new run."
            )


def _placed_by_values(old: Series, new: Series, interval: float) -> Series:
    """Give times to rows that have none, by finding the rows that the run already has.

    If it has none of them, `new` follows its last row.
    """
    ours, theirs = _fingerprints(old), _fingerprints(new)
    first = len(ours)
    if np.array_equal(theirs[: len(ours)], ours):
        first = 0
    else:
        shared, at_ours, at_theirs = np.intersect1d(ours, theirs, return_indices=True)
        offsets = np.unique((at_ours - at_theirs)[shared != 0])
        repeated = np.isin(ours, shared[shared != 0]).sum() > np.count_nonzero(shared)
        if len(offsets) > 1 or repeated:
            raise InputError(
                f"{new.source} has no times, and its values do not show how far it overlaps the "
                "run's data. Give it a time column, or give all the rows from the very first."
            )
        first = offsets[0] if len(offsets) else first
    numbers, last = first + np.arange(len(theirs)), len(ours) - 1
    counted = old.times[-1] == last * interval  # If so, the times are those of one long file.
    times = numbers * interval if counted else old.times[-1] + (numbers - last) * interval
    return dataclasses.replace(new, times=times, labels=times)


def _fingerprints(series: Series) -> np.ndarray:
    """A number for each row of the first member, which is 0 for an empty row."""
    return np.array(
        [
            0 if np.isnan(row).all() else hash(np.where(np.isnan(row), np.inf, row).tobytes())
            for _, block in row_blocks(series.values, 0)
            for row in block
        ]
    )


def _warn_of_unused(old: Series, past: Series, rows: np.ndarray, known: np.ndarray) -> None:
    """Warn if newer data change or add values at times that the run has already passed.

    `past` holds their values at those times. Where `known`, its row i is row `rows[i]` of `old`.
    """
    if not len(rows):
        return
    theirs = flat_rows(past.values, 0, slice(None))
    ours = np.full(theirs.shape, np.nan)
    for first, block in row_blocks(old.values, 0, rows[0], rows[-1] + 1):
        inside = known & (rows >= first) & (rows < first + len(block))
        ours[inside, : block.shape[1]] = block[rows[inside] - first]
    if unused := np.count_nonzero(~np.isnan(theirs) & ~np.isclose(theirs, ours, 1e-6, 0)):
        warn(
            f"{past.source} changes or adds {unused} value(s) at times that the run has passed. "
            "They are not used: only a new run can take them in."
        )
