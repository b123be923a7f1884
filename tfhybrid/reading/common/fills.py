"""Numbers that stand for a missing value."""

from __future__ import annotations

import numpy as np

_NINES = (99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_LARGE = (32767, 32768, 2147483647, 1e20, 1e30, 9.99e33, 1e34, 1e35, 1e36, 9.96921e36, 3.402823e38)
_SURE = (-99.0, *(sign * float(fill) for fill in _NINES + _LARGE for sign in (-1, 1)))
# These are also plausible values, so they are questioned only among several others.
_MORE_NINES = (9.99, 9.999, 99.999, 999.999, 9999.999, 99999.9, 1e8 - 1, 1e9 - 1, 1e10 - 1)
_LIKELY: tuple[float, ...] = (99.0, -9.9, -888.8, -6999.0, -7777.0, -7999.0, -8888.0)
_LIKELY += tuple(sign * fill for fill in _MORE_NINES for sign in (-1, 1))
_FEWEST = 3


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


def is_usual_fill(cell: str) -> bool:
    """Whether a cell holds a customary fill value."""
    try:
        return float(cell) in _SURE + _LIKELY
    except ValueError:
        return False


def suspect_fills(values: np.ndarray) -> dict[float, np.ndarray]:
    """Customary fill values that lie far outside the rest of their site, and where they stand.

    `values` is [member, time, *space].
    """
    large = values[(values >= 9.98) | (values <= -9.89)]
    least, most = 1.01 * large.min(initial=0), 1.01 * large.max(initial=0)
    present = [x for x in _SURE + _LIKELY if least <= x <= most and _equals(large, x).any()]
    if not present:
        return {}
    rest = blank_fills(values, tuple(present))
    others = (~np.isnan(rest)).sum(axis=(0, 1))

    def bound(extreme: np.ufunc) -> np.ndarray:
        # A site with nothing else is compared with all the others.
        own = np.asarray(extreme.reduce(rest, axis=(0, 1)))
        return np.where(np.isnan(own), float(extreme.reduce(own, axis=None)), own)

    low, high = bound(np.fmin), bound(np.fmax)
    suspects = {}
    for fill in present:
        at = _equals(values, fill)
        count, gap = at.sum(axis=(0, 1)), np.maximum(low - fill, fill - high)
        # One that recurs need not lie as far.
        far = (gap > np.where(count >= _FEWEST, 1, 3) * (high - low)) & (gap > abs(fill) / 2)
        if fill <= -999:  # Nothing else explains this among values that are never negative.
            far |= low >= 0
        far |= np.isnan(gap)
        if fill in _LIKELY:
            far &= (others + count > _FEWEST) & (others > 0) | (count >= _FEWEST) & (fill < 0)
        if (at & far).any():
            suspects[fill] = at & far
    return suspects
