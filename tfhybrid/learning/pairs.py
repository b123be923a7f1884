"""Pairs of snapshots: what offline learning trains on and test scores are taken on."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tfhybrid.errors import InputError, warn

# A pair this many times longer than the median one lies across a gap in the record.
GAP_RATIO = 3.0
# Lengths closer than this, in integration steps, differ by round-off alone.
STEP_TOLERANCE = 1e-6


class Pairs(NamedTuple):
    """Flat states and what they became, in order of time.

    Attributes:
        starts, ends: [k, n].
        times: [k], when each start holds.
        spans: [k], the time from each start to its end. None means the model's own `steps`.
    """

    starts: np.ndarray
    ends: np.ndarray
    times: np.ndarray
    spans: np.ndarray | None = None

    def select(self, rows: Any) -> Pairs:
        """Keep some of the pairs."""
        spans = None if self.spans is None else self.spans[rows]
        return Pairs(self.starts[rows], self.ends[rows], self.times[rows], spans)


def in_steps(spans: np.ndarray, dt: float) -> np.ndarray:
    """`spans / dt`, without the round-off where that is a whole number."""
    steps = np.asarray(spans, float) / dt
    whole = np.maximum(np.rint(steps), 1)
    return np.where(np.abs(steps - whole) < STEP_TOLERANCE, whole, steps)


def make_pairs(times: Any, states: Any, dt: float, lag: int = 1) -> tuple[Pairs, int]:
    """Pair each of the snapshots [time, *shape] with the one `lag` rows later.

    Snapshots that hold NaN and pairs across long gaps are left out.

    Returns:
        The pairs, and the integration steps that the commonest of their lengths takes.
    """
    times, states = np.asarray(times, float), np.asarray(states, float)
    if lag < 1:
        raise InputError(f"The snapshots of a pair are at least 1 apart, not {lag}.")
    if len(times) != len(states) or not np.all(np.diff(times) > 0):
        raise InputError("Snapshots need one time each, and the times must increase.")
    complete = np.isfinite(states).all(tuple(range(1, states.ndim)))
    first = np.flatnonzero(complete[:-lag] & complete[lag:])
    last = first + lag
    if not len(first):  # The complete rows may be evenly spread among incomplete ones.
        rows = np.flatnonzero(complete)
        first, last = rows[:-lag], rows[lag:]
    if not len(first):
        raise InputError(
            f"A pair {lag} apart needs {lag + 1} snapshots with no missing value, and there are "
            f"{complete.sum()}. Give more data or a shorter `window=`."
        )
    lengths = in_steps(times[last] - times[first], dt)
    near = lengths <= GAP_RATIO * np.quantile(lengths, 0.5, method="lower")
    if not near.all():
        warn(f"{(~near).sum()} of {len(near)} pairs lie across long gaps and are left out.")
    flat = states.reshape(len(states), -1)
    pairs = Pairs(flat[first], flat[last], times[first], lengths * dt).select(near)
    return pairs, max(1, int(np.ceil(_commonest(lengths[near]))))


def _commonest(lengths: np.ndarray) -> float:
    values, counts = np.unique(lengths.round(6), return_counts=True)
    tied = values[counts == counts.max()]
    return tied[(len(tied) - 1) // 2]


def split_pairs(pairs: Pairs, validation_share: float) -> tuple[Pairs, Pairs | None]:
    """Pairs to train on, and a later stretch to validate on that shares no snapshot with them.

    A share of 0 trains on everything and gives None for the validation.
    """
    if not 0 <= validation_share < 1:
        raise InputError(f"`validation_share=` is {validation_share}. Give 0 or more, and under 1.")
    if validation_share == 0:
        return pairs, None
    count = len(pairs.times)
    cut = max(0, count - max(1, round(validation_share * count)))
    training, validation = pairs.select(slice(cut)), pairs.select(slice(cut, None))
    if cut and training.spans is not None:
        margin = STEP_TOLERANCE * training.spans
        training = training.select(training.times + training.spans + margin < validation.times[0])
    elif cut:
        reaches = (training.ends == validation.starts[0]).all(1)
        training = training.select(np.cumsum(reaches) == 0)
    if not len(training.times):
        raise InputError(
            f"{count} pair{'' if count == 1 else 's'} of snapshots cannot be split into separate "
            "stretches for training and validation. Give `validation_share=0`, more data, or a "
            "shorter `window=`."
        )
    return training, validation


def keep_length(pairs: Pairs, steps: int, dt: float) -> Pairs:
    """The pairs that are `steps` steps long, which are all that a resolvent correction fits."""
    if pairs.spans is None:
        return pairs
    fits = in_steps(pairs.spans, dt) == steps
    if not fits.any():
        usual = _commonest(pairs.spans / dt) * dt
        raise InputError(
            f"A resolvent correction over {steps} steps of {dt:g} needs pairs {steps * dt:g} "
            f"apart, but these are mostly {usual:g} apart. Give a `dt=` that divides that, or "
            "`correction='tendency'`."
        )
    if not fits.all():
        warn(
            f"{(~fits).sum()} of {len(fits)} pairs are not {steps * dt:g} apart and are left out. "
            "`correction='tendency'` can use them."
        )
    return pairs.select(fits)
