"""SciPy's interpolants of one variable, such as `interp1d` and `CubicSpline`, on traced arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from tfhybrid.dynamics.numpy_models.arrays import Traced, lift, untraced, varies
from tfhybrid.dynamics.numpy_models.tape import Untraceable

# Where each piece is sampled, as shares of its width. The last tests the cubic through the rest.
SHARES = np.array([0.05, 0.35, 0.65, 0.95, 0.5])
ROUND_OFF = 1e-10


class Interpolant:
    """An interpolant as the cubics that it is between its knots, found by sampling it.

    Beyond its ends it is one more cubic on each side, or NaN if it raises an error there.
    """

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __call__(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        if not varies((x, args, kwargs)):
            return self._original(*untraced((x, *args)), **kwargs)
        own = self._original
        knots: Any = own.get_knots() if hasattr(own, "get_knots") else getattr(own, "t", None)
        knots = getattr(own, "x", None) if knots is None else knots
        if not isinstance(x, Traced) or np.ndim(knots) != 1 or varies((args, kwargs)):
            raise Untraceable(f"it calls SciPy's {type(own).__name__}")
        knots = np.unique(np.asarray(knots, float))
        # A nearest-neighbour or a quadratic one changes its piece half-way between two.
        knots = np.union1d(knots, (knots[1:] + knots[:-1]) / 2)
        edges = np.r_[knots[0] - np.ptp(knots), knots, knots[-1] + np.ptp(knots)]
        cubics = self._cubics(edges, lambda points: own(points, *args, **kwargs))
        # The last knot itself is within the range.
        piece = np.searchsorted(np.r_[knots[:-1], np.nextafter(knots[-1], np.inf)], x, "right")
        start, width = (lift(x.tape, table)[piece] for table in (edges[:-1], np.diff(edges)))
        share = ((x - start) / width).reshape(x.shape + (1,) * (cubics.ndim - 2))
        result = 0.0
        for table in cubics[::-1]:
            result = result * share + lift(x.tape, table)[piece]
        return result

    def _cubics(self, edges: np.ndarray, function: Any) -> np.ndarray:
        """The coefficients [4, pieces, ...] of the powers of the share of each piece."""
        points = edges[:-1] + SHARES[:, None] * np.diff(edges)

        def sample(points: np.ndarray) -> np.ndarray:
            values = np.asarray(function(points.ravel()), float)
            values = np.moveaxis(values, getattr(self._original, "axis", 0), 0)
            return values.reshape(*points.shape, *values.shape[1:])

        def sample_beyond(points: np.ndarray) -> np.ndarray:
            try:
                return sample(points)
            except ValueError:
                return np.full_like(inner[:, :1], np.nan)

        inner = sample(points[:, 1:-1])
        values = np.hstack([sample_beyond(points[:, :1]), inner, sample_beyond(points[:, -1:])])
        powers = np.vander(SHARES, 4, increasing=True)
        cubics = np.tensordot(np.linalg.inv(powers[:-1]), values[:-1], 1)
        sizes = np.abs(values).max(0)
        misses = np.abs(np.tensordot(powers[-1], cubics, 1) - values[-1])
        if (misses > ROUND_OFF * (sizes + np.nanmax(np.abs(inner)))).any():
            raise Untraceable(f"its {type(self._original).__name__} is periodic or above cubic")
        # Far beyond the ends, a power would magnify round-off.
        return np.where(np.abs(cubics) < 1e-13 * sizes, 0.0, cubics)
