"""Observations at scattered points, as linear interpolation of the state."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from tfhybrid.assimilation.axes import Axis, grid_axes
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError

# A point this share of a spacing beyond an end is on it: files round their coordinates.
EDGE_TOLERANCE = 1e-4


def interpolation_weights(
    physics: Physics, positions: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Indices and weights [m, 2^axes] such that `(state[indices] * weights).sum(-1)` interpolates.

    Args:
        physics: The model, whose flat state is interpolated, linearly along each grid axis.
        positions: For each grid axis, in any letter case, the m points' coordinates. Without a
            `Physics.grid` the axes are "x", or "y" and "x", in grid points. If the model has
            several variables, also "variable": the name of each point's.
    """
    axes = grid_axes(physics)
    columns = _columns(physics, axes, positions)
    count = len(next(iter(columns.values())))
    named = "variable" in columns
    channel = _channels(physics, columns["variable"]) if named else np.zeros(count, int)
    indices, weights = channel[:, None], np.ones((count, 1))
    for axis in axes:
        neighbours, shares = _bracket(axis, columns[axis.name.casefold()])
        indices = np.hstack([indices * axis.points.size + side[:, None] for side in neighbours])
        weights = np.hstack([weights * share[:, None] for share in shares])
    return indices, weights


def _columns(
    physics: Physics, axes: tuple[Axis, ...], positions: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    columns = {name.casefold(): np.atleast_1d(values) for name, values in positions.items()}
    needed = [axis.name.casefold() for axis in axes]
    if physics.channels > 1 or not axes:
        needed.append("variable")
    if len(columns) < len(positions) or not set(needed) <= set(columns) <= {*needed, "variable"}:
        raise InputError(
            f"A point of {physics.name} is located by {', '.join(needed)}, but these points have "
            f"{', '.join(positions) or 'nothing'}. Rename, add or drop columns to match."
        )
    shapes = {values.shape for values in columns.values()}
    if len(shapes) > 1 or len(shapes.pop()) > 1:
        raise InputError(f"Give one value for each point in each of {', '.join(positions)}.")
    return columns


def _channels(physics: Physics, names: np.ndarray) -> np.ndarray:
    """The variable of each point. Variables with no names go by their numbers, from 0."""
    known = physics.variables or tuple(map(str, range(physics.channels)))
    distinct, which = np.unique(names.astype(str), return_inverse=True)
    if not physics.variables and physics.channels == len(distinct) == 1:
        return which  # A model's only variable may go by any one name.
    found = []
    for name in map(str, distinct):
        alike = [other for other in known if other.casefold() == name.casefold()]
        if name not in known and len(alike) != 1:
            raise InputError(
                f"{physics.name} has no variable {name!r}. Use one of: {', '.join(known)}."
            )
        found.append(known.index(name if name in known else alike[0]))
    return np.array(found, int)[which]


def _bracket(axis: Axis, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The grid points on either side of each position, and their weights: both [2, m]."""
    try:
        where = given.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"Some positions along {axis.name!r} are not numbers.") from None
    if not np.isfinite(where).all():
        raise InputError(f"Some positions along {axis.name!r} are missing. Drop those points.")
    order = np.argsort(axis.points)
    points = axis.points[order]
    if axis.periodic:
        where = points[0] + (where - points[0]) % axis.period
        points, order = np.append(points, points[0] + axis.period), np.append(order, order[0])
    else:
        outside = np.abs(where - where.clip(points[0], points[-1])) > EDGE_TOLERANCE * axis.spacing
        if outside.any():
            raise InputError(
                f"A point at {axis.name} = {where[outside][0]:g} is outside the grid, which runs "
                f"from {points[0]:g} to {points[-1]:g} ({outside.sum()} of {outside.size} are). "
                "Check the units, or drop those points."
            )
    place = np.interp(where, points, np.arange(points.size))
    below = place.astype(int)
    above = np.minimum(below + 1, points.size - 1)
    return order[np.stack([below, above])], np.stack([1 - (place - below), place - below])
