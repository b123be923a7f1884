"""Bounds on states and on parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.errors import InputError

# The equations are evaluated this far inside a bound, where a root or a power has a finite slope.
ABSOLUTE_MARGIN, RELATIVE_MARGIN = 1e-20, 1e-14
# A parameter with no bounds moves in logarithms down to this share of its first guess.
LINEAR_SHARE = 0.05


def checked_bounds(given: Mapping[str, Any], model: str) -> dict[str, tuple[float, float]]:
    """(low, high) for each name, with infinities in place of None."""
    bounds = {}
    for name, pair in given.items():
        try:
            low, high = pair
            low = -math.inf if low is None else float(low)
            high = math.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high:
            raise InputError(
                f"The bounds of {name} in {model} are {pair!r}. Give (low, high) with low below "
                "high, and None for a side that is open."
            )
        bounds[str(name)] = low, high
    return bounds


class Box(NamedTuple):
    """The least and the greatest of each value of a flat state: [n] each, infinite if open."""

    low: np.ndarray
    high: np.ndarray

    def clip(self, states: Tensor) -> Tensor:
        """The nearest states within the box. A NaN stays one."""
        return _clip(states, self.low, self.high)

    def inside(self, states: Tensor) -> Tensor:
        """The nearest states just inside the box, and off its faces."""
        low, high = (
            ABSOLUTE_MARGIN + RELATIVE_MARGIN * np.abs(np.where(np.isinf(side), 0, side))
            for side in self
        )
        return _clip(states, self.low + low, self.high - high)

    def holds(self, states: Tensor) -> Tensor:
        """1 where `clip` changes nothing and 0 elsewhere, which is its derivative."""
        return tf.cast((states >= self.low) & (states <= self.high), states.dtype)


def _clip(states: Tensor, low: np.ndarray, high: np.ndarray) -> Tensor:
    if np.isfinite(low).any():
        states = tf.where(states < low, tf.constant(low, states.dtype), states)
    if np.isfinite(high).any():
        states = tf.where(states > high, tf.constant(high, states.dtype), states)
    return states


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """Estimated parameters [k] as functions of changes c that have no unit and no bounds.

    At c = 0 each has its first guess θ₀. With one bound b it is b + (θ₀ - b) exp(c), and with two
    a logistic curve between them. Otherwise it is θ₀ + |θ₀| c, cut off at a bound that θ₀ lies on.

    Attributes:
        logarithmic: Let a parameter with no bounds follow a sinh. That is a logarithmic scale near
            θ₀, on which a guess may be out by a large factor, but it can still change its sign.
    """

    origin: np.ndarray
    low: np.ndarray
    high: np.ndarray
    logarithmic: bool = False

    def values(self, changes: Any, library: Any = np) -> Any:
        """The parameters [..., k]. `library` is `np` for arrays and `tf` for tensors."""
        if not (self.logarithmic or np.isfinite([self.low, self.high]).any()):
            return self.origin + self._unit * changes
        columns = [self._value(i, changes[..., i], library) for i in range(len(self.origin))]
        return library.stack(columns, -1) if columns else changes

    def slopes(self, changes: np.ndarray) -> np.ndarray:
        """The derivative of each value in its change."""
        step = 1e-5
        return (self.values(changes + step) - self.values(changes - step)) / (2 * step)

    def changes(self, values: np.ndarray) -> np.ndarray:
        """Undo `values`, by bisection: every value rises with its change."""
        below, above = np.full(values.shape, -1e15), np.full(values.shape, 1e15)
        with np.errstate(over="ignore"):
            for _ in range(128):
                middle = (below + above) / 2
                short = self.values(middle) < values
                below, above = np.where(short, middle, below), np.where(short, above, middle)
        return np.where(values == self.origin, 0.0, above)

    @property
    def _unit(self) -> np.ndarray:
        return np.where(self.origin == 0, 1.0, np.abs(self.origin))

    def _value(self, index: int, change: Any, library: Any) -> Any:
        first, low, high = (float(part[index]) for part in (self.origin, self.low, self.high))
        if low < first < high:
            if math.isfinite(low) and math.isfinite(high):
                odds = (high - first) / (first - low) * library.exp(-change)
                return low + (high - low) / (1 + odds)
            if math.isfinite(low):
                return low + (first - low) * library.exp(change)
            if math.isfinite(high):
                return high - (high - first) * library.exp(-change)
            if self.logarithmic and first:
                knee = LINEAR_SHARE * abs(first)
                return knee * library.sinh(math.asinh(first / knee) + change)
        value = first + float(self._unit[index]) * change
        return library.minimum(library.maximum(value, np.float64(low)), np.float64(high))
