"""From repetitions to a verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.stats

CONFIDENCE = 0.95  # Of each end of an interval.


class Check(NamedTuple):
    """The mean of `samples`, one per repetition, should lie between `low` and `high`."""

    label: str
    samples: np.ndarray
    low: float = -math.inf
    high: float = math.inf

    @property
    def diverged(self) -> int:
        """The repetitions that have no value."""
        return int((~np.isfinite(self.samples)).sum())

    @property
    def interval(self) -> tuple[float, float]:
        """The mean of the other repetitions, and the half-width of Student's interval round it."""
        values = self.samples[np.isfinite(self.samples)]
        if len(values) < 2:
            return (float(values[0]) if len(values) else math.nan), math.nan
        factor = scipy.stats.t.ppf(CONFIDENCE, len(values) - 1)
        return float(values.mean()), float(factor * values.std(ddof=1) / math.sqrt(len(values)))

    @property
    def verdict(self) -> str:
        """One of "holds", "fails" and "undecided".

        A diverged run leaves it undecided, since the mean of the survivors is biased.
        """
        mean, reach = self.interval
        if not self.diverged and self.low < mean - reach and mean + reach < self.high:
            return "holds"
        if not self.diverged and (mean + reach < self.low or mean - reach > self.high):
            return "fails"
        return "undecided"

    def __str__(self) -> str:
        mean, reach = self.interval
        text = f"{self.label}: {mean:.3g}" if math.isfinite(mean) else f"{self.label}: none"
        text += f" ± {reach:.2g}" if math.isfinite(reach) else ""
        if math.isinf(self.low) or math.isinf(self.high):
            text += f" (< {self.high:g})" if math.isinf(self.low) else f" (> {self.low:g})"
        else:
            text += f" ({self.low:.3g} to {self.high:.3g})"
        return text + (
            f", {self.diverged} of {len(self.samples)} diverged" if self.diverged else ""
        )


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """The ratio in each repetition, NaN where either side diverged.

    The side with more repetitions is first averaged in as many groups as the other has.
    """
    count = min(len(top), len(bottom))
    top, bottom = (
        np.array([part[i::count].mean() for i in range(count)]) for part in (top, bottom)
    )
    sound = np.isfinite(top) & np.isfinite(bottom)
    return np.divide(top, bottom, out=np.full(count, np.nan), where=sound)


class Claim(NamedTuple):
    """A claim, our figures with what it asks of them, and "holds", "fails" or "undecided"."""

    text: str
    figure: str
    verdict: str


def judge(text: str, checks: Sequence[Check], too_small: bool = False) -> Claim:
    """A claim holds if all its checks do, and fails if one does.

    Args:
        too_small: The claim is about more data than was used, so it cannot fail here.
    """
    verdicts, figure = {check.verdict for check in checks}, "; ".join(map(str, checks))
    if "fails" in verdicts and too_small:
        return Claim(text, f"{figure}; not met here, with less data than the paper", "undecided")
    verdict = "fails" if "fails" in verdicts else "holds" if verdicts == {"holds"} else "undecided"
    return Claim(text, figure, verdict)
