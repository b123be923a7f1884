"""How the background deviations of online learning fall with the window's number."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tfhybrid.errors import InputError

# b_x and b_p as Farchi et al. (2021) tuned them, for unit noise and an unscaled network.
PRESETS = {
    "cnn-b": ("exponential:0.43,0.28,256", "exponential:0.101,0.001,1024,0.05"),
    "cnn-c": ("exponential:0.46,0.26,256", "exponential:0.06,0.01,3072,0.05"),
}
# Every point of a grid tells of the same weights. Past so many, the presets' b_p lets a window move
# the weights along a valley so narrow and curved that the iterations grow with the grid.
MOST_POINTS = 3600


def for_grid(text: str, points: int) -> str:
    """A schedule of b_p, lowered so that a window weighs no more than on `MOST_POINTS` points."""
    if points <= MOST_POINTS:
        return text
    old, share = Schedule.parse(text, "weight_schedule"), math.sqrt(MOST_POINTS / points)
    numbers = (share * old.start, share * old.end, old.windows, share * old.ceiling)
    listed = ",".join(f"{number:.4g}" for number in numbers if number < math.inf)
    return f"{'linear' if old.linear else 'exponential'}:{listed}"


@dataclass(frozen=True)
class Schedule:
    """From `start` towards `end` over `windows`, and never above `ceiling`."""

    start: float
    end: float
    windows: float = 1.0
    ceiling: float = math.inf
    linear: bool = False

    @classmethod
    def parse(cls, text: str, keyword: str) -> Schedule:
        """Read "0.3", or "exponential:START,END,WINDOWS[,CEILING]", or the same with "linear"."""
        shape, _, listed = text.strip().rpartition(":")
        try:
            numbers = [float(part) for part in listed.split(",")]
        except ValueError:
            numbers = []
        if all(0 <= number < math.inf for number in numbers):
            if shape in ("", "constant") and len(numbers) == 1:
                return cls(numbers[0], numbers[0])
            if shape in ("exponential", "linear") and len(numbers) in (3, 4) and numbers[2] > 0:
                start, end, windows, ceiling = [*numbers, math.inf][:4]
                return cls(start, end, windows, ceiling, linear=shape == "linear")
        raise InputError(
            f"Cannot read `{keyword}=` {text!r}. Give a number, exponential:START,END,WINDOWS or "
            "linear:START,END,WINDOWS, with nothing negative."
        )

    def at(self, numbers: np.ndarray) -> np.ndarray:
        """The values at some windows, counted from 0."""
        elapsed = numbers / self.windows
        left = np.maximum(1 - elapsed, 0) if self.linear else np.exp(-elapsed)
        return np.minimum(self.end + (self.start - self.end) * left, self.ceiling)
