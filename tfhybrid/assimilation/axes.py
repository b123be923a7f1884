"""The grid of a model, one axis at a time."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError


@dataclass(frozen=True)
class Axis:
    """A grid axis. Its positions are held as bytes, so that it compares and hashes by value."""

    name: str
    periodic: bool
    packed_points: bytes = field(repr=False)

    @property
    def points(self) -> np.ndarray:
        """The positions of the grid points, rising or falling."""
        return np.frombuffer(self.packed_points)

    @property
    def spacing(self) -> float:
        """The mean distance between neighbours."""
        return float(np.ptp(self.points)) / (self.points.size - 1) if self.points.size > 1 else 1.0

    @property
    def period(self) -> float:
        """The distance round a periodic axis, whose ends are one mean spacing apart."""
        return self.spacing * self.points.size

    @property
    def evenly_spaced(self) -> bool:
        """Whether the spacing is even to within 1%, which allows for single precision."""
        return np.allclose(np.abs(np.diff(self.points)), self.spacing, rtol=0.01, atol=0)


def grid_axes(physics: Physics) -> tuple[Axis, ...]:
    """The axes of `physics.grid`, or if that is empty the last of "z", "y", "x" in grid points."""
    shape = physics.grid_shape
    names = ("z", "y", "x")[-len(shape) :]
    grid = physics.grid or dict(zip(names, map(np.arange, shape), strict=False))
    if [np.shape(points) for points in grid.values()] != [(size,) for size in shape]:
        raise InputError(
            f"The `grid` of {physics.name} does not fit its grid axes, of sizes {shape}. Give "
            "the positions along each axis, in order, and one entry of `periodic` for each."
        )
    axes = []
    for (name, given), periodic in zip(grid.items(), physics.periodic, strict=True):
        points = np.asarray(given, float)
        gaps = np.diff(points)
        if not (np.isfinite(points).all() and ((gaps > 0).all() or (gaps < 0).all())):
            raise InputError(
                f"The positions along {name!r} in the `grid` of {physics.name} must rise or fall "
                "steadily. Sort them and remove repeats."
            )
        axes.append(Axis(name, bool(periodic), points.tobytes()))
    return tuple(axes)
