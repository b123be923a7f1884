"""Smooth fields: a default correlation length for errors, and a first state without spikes."""

from __future__ import annotations

import functools
import math

import numpy as np
import scipy.ndimage

from tfhybrid.assimilation.axes import grid_axes
from tfhybrid.dynamics.physics import Physics

# Errors live at smaller scales than the field does.
ERROR_SHARE = 0.6
# Observed neighbours that correlate less than this do not resolve the field.
LEAST_CORRELATION = 0.5
FEWEST_PAIRS = 50
# In grid steps. Longer correlations slow the minimisation and starve the small scales.
LONGEST_LAG, LONGEST_LENGTH = 8, 4
PASSES = 8


def error_length(
    physics: Physics, sites: np.ndarray, values: np.ndarray, std: np.ndarray, spread: np.ndarray
) -> float:
    """The length in the grid's coordinates, or 0 if the field is rough or the data cannot tell.

    Along each axis, the nearest observed neighbours, d apart, give a correlation r and so the
    length L of r = exp(-d² / (2 L²)). The roughest axis decides.

    Args:
        sites: [m], the site of the flat state that each value observes.
        values, std: [time, m], the observations and their errors.
        spread: [variables], the deviation of each variable.
    """
    if not physics.periodic:
        return 0.0
    unit = spread[sites // (physics.size // physics.channels)]
    unit = np.where(unit > 0, unit, np.nan)
    scaled, noise = values / unit, (std / unit) ** 2
    lengths = []
    for position, axis in enumerate(grid_axes(physics)):
        if axis.points.size == 1:
            continue
        steps = ERROR_SHARE * _field_length(physics.grid_shape, position, sites, scaled, noise)
        if steps < 0.5:
            return 0.0
        # Rounded to half an octave, so that similar files share a compiled program.
        lengths.append(axis.spacing * 2 ** (round(2 * math.log2(min(steps, LONGEST_LENGTH))) / 2))
    return min(lengths, default=0.0)


def _field_length(
    shape: tuple[int, ...], axis: int, sites: np.ndarray, values: np.ndarray, noise: np.ndarray
) -> float:
    """L in grid steps along one axis, for values of unit variance."""
    stride = math.prod(shape[axis + 1 :])
    for lag in range(1, LONGEST_LAG + 1):
        inside = np.flatnonzero(sites // stride % shape[axis] + lag < shape[axis])
        _, here, there = np.intersect1d(sites[inside] + lag * stride, sites, return_indices=True)
        here = inside[here]
        changes = (values[:, here] - values[:, there]) ** 2 - noise[:, here] - noise[:, there]
        if np.isfinite(changes).sum() >= FEWEST_PAIRS:
            correlation = min(1 - np.nanmean(changes) / 2, 1 - 1e-6)
            smooth = correlation > LEAST_CORRELATION
            return lag / math.sqrt(-2 * math.log(correlation)) if smooth else 0.0
    return 0.0


def smooth_fill(physics: Physics, known: np.ndarray, mean: float, length: float) -> np.ndarray:
    """A smooth field near the values of `known` [*grid] that are not NaN, and `mean` far from them.

    Correlated background errors could not remove the spikes of a field filled with its mean. These
    are successive corrections (Barnes' method): each pass spreads what the last one missed.
    """
    blur = functools.partial(
        scipy.ndimage.gaussian_filter,
        sigma=[min(length / axis.spacing, axis.points.size) for axis in grid_axes(physics)],
        mode=["wrap" if wraps else "constant" for wraps in physics.periodic],
    )
    density = blur(1.0 * ~np.isnan(known))
    field = np.full(known.shape, mean)
    for _ in range(PASSES):
        field += blur(np.nan_to_num(known - field)) / (density + 0.1 * density.mean())
    return field
