"""Observation times against the model's step, and their grouping into windows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tfhybrid.errors import InputError

MOST_STEPS_BETWEEN_TIMES = 10_000_000
# Rounding can explain a time that is this share of a step off; anything more is taken as meant.
LARGEST_SNAP = 0.1


def snap_times(times: np.ndarray, dt: float, distinct: bool = True) -> np.ndarray:
    """Restore times on the model's step that were stored in float32 or to three or more decimals.

    A time moves only if rounding the nearest step in that way gives exactly what was stored.
    `distinct` times stay where they are rather than fall together.
    """
    from_zero, on_step = _restore(times, 0.0, dt, slack=1)
    # The steps may also count from the first time, whose own rounding then adds to each.
    snapped = from_zero if on_step[0] else _restore(times, times[0], dt, slack=2)[0]
    if distinct:
        clash = np.flatnonzero(np.diff(snapped) <= 0)
        snapped[clash], snapped[clash + 1] = times[clash], times[clash + 1]
    return snapped


def _restore(
    times: np.ndarray, origin: float, dt: float, slack: int
) -> tuple[np.ndarray, np.ndarray]:
    nearest = origin + np.round((times - origin) / dt) * dt
    round_off = 4 * np.spacing(np.abs(times))
    allowed = np.maximum(round_off, 1e-9 * dt)
    for decimals in range(3, 10):
        rounded = np.abs(np.round(times, decimals) - times) <= round_off
        allowed = np.maximum(allowed, rounded * 0.5001 * 10.0**-decimals)
    single = times.astype(np.float32)
    doubtful = np.flatnonzero(np.abs(nearest - times) > slack * allowed)
    # float32 arrives either widened exactly or through its shortest decimal.
    printed = single[doubtful].astype(str).astype(float)
    was_single = doubtful[(single[doubtful] == times[doubtful]) | (printed == times[doubtful])]
    allowed[was_single] = np.maximum(
        allowed[was_single], 2 * np.spacing(np.abs(single[was_single]))
    )
    on_step = np.abs(nearest - times) <= np.minimum(slack * allowed, LARGEST_SNAP * dt)
    return np.where(on_step, nearest, times), on_step


def check_span(times: np.ndarray, dt: float, source: str) -> None:
    """Refuse a stray time that would take for ever to reach."""
    gaps = np.diff(times)
    if len(gaps) and gaps.max() > MOST_STEPS_BETWEEN_TIMES * dt:
        row = gaps.argmax()
        raise InputError(
            f"{source}: it is {gaps[row] / dt:.3g} steps of {dt:g} from time {times[row]:.10g} to "
            f"{times[row + 1]:.10g}, and the limit is {MOST_STEPS_BETWEEN_TIMES:,}. Remove a stray "
            "time, or check `dt=` and `time_unit=`."
        )


def typical_interval(times: np.ndarray, dt: float) -> float:
    """The median time between observations."""
    return float(np.median(np.diff(times))) if len(times) > 1 else dt


class Timetable(NamedTuple):
    """For each window, as indices of observation times:

    Attributes:
        first, last: Its first and last times.
        fresh: Its first time that no earlier window has assimilated.
        following: The first time of the next window. For the final window, its own last.
    """

    first: np.ndarray
    last: np.ndarray
    fresh: np.ndarray
    following: np.ndarray


def plan_windows(times: np.ndarray, length: int, shift: int, longest_gap: float) -> Timetable:
    """Windows of `length` times, `shift` apart. None reaches across more than `longest_gap`."""
    breaks = np.flatnonzero(np.diff(times) > longest_gap) + 1
    firsts, lasts = [], []
    for begin, end in zip(np.r_[0, breaks], np.r_[breaks, len(times)], strict=True):
        count = 1 + max(0, -((begin + length - end) // shift))
        firsts.append(begin + shift * np.arange(count))
        lasts.append(np.minimum(firsts[-1] + length, end) - 1)
    first, last = np.concatenate(firsts), np.concatenate(lasts)
    return Timetable(first, last, np.r_[0, last[:-1] + 1], np.r_[first[1:], last[-1]])
