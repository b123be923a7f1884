"""Spatial correlations of background errors, applied one grid axis at a time."""

from __future__ import annotations

import functools
import math
from dataclasses import InitVar, dataclass, field

import numpy as np
import scipy.fft

from tfhybrid.assimilation.axes import Axis, grid_axes
from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.fourier import (
    LARGEST_DENSE_AXIS,
    along_axis,
    hartley,
    swap_with_last,
)
from tfhybrid.dynamics.physics import Physics
from tfhybrid.dynamics.shapes import reshape_tail
from tfhybrid.errors import InputError, warn

# The uncorrelated share of the variance, per axis. A pure Gaussian is singular in floating point,
# and an analysis could never correct the smallest scales.
NUGGET = 0.01
# An FFT needs even spacing, so uneven axes keep their own small matrix for longer.
LARGEST_UNEVEN_AXIS = 1024
# Beyond this many lengths a Gaussian is below 1e-13.
REACH = 8


@dataclass(frozen=True)
class Correlation:
    """C = Π over the grid axes of [(1 - NUGGET) exp(-d² / (2 length²)) + NUGGET δ].

    The distance d and `length` are in the coordinates of `Physics.grid`, or in grid points. On a
    periodic axis the Gaussian is wrapped. Variables are uncorrelated, so C is the identity for an
    ODE, as it is for a `length` of zero. A short axis has a matrix of its own size and a long one
    an FFT, which if bounded lengthens the correlations a little within `length` of its ends.

    Two correlations are equal if their lengths, shapes and grids are.
    """

    physics: InitVar[Physics]
    length: float
    shape: tuple[int, ...] = field(init=False)
    axes: tuple[Axis, ...] = field(init=False)

    def __post_init__(self, physics: Physics) -> None:
        if not 0 <= self.length < math.inf:
            raise InputError(
                f"The correlation length is {self.length}. Give a positive one, or 0 for none."
            )
        object.__setattr__(self, "shape", physics.state_shape)
        object.__setattr__(self, "axes", grid_axes(physics) if self.length else ())
        for axis in self.axes:
            if axis.points.size > LARGEST_UNEVEN_AXIS and not axis.evenly_spaced:
                warn(
                    f"The {axis.points.size} points along {axis.name!r} are unevenly spaced. "
                    "Background correlations treat them as evenly spaced."
                )

    def root(self, v: Tensor) -> Tensor:
        """S v for flat vectors [..., n], where S Sᵀ = C. S is square, but not always symmetric."""
        v = tf.convert_to_tensor(v, dtype_hint=tf.float64)
        fields = reshape_tail(v, 1, self.shape)
        for position, axis in enumerate(self.axes, -len(self.axes)):
            largest = LARGEST_DENSE_AXIS if axis.evenly_spaced else LARGEST_UNEVEN_AXIS
            if axis.points.size <= largest:
                fields = along_axis(_matrix_root(axis, self.length), fields, position)
            else:
                lines = _convolve(axis, self.length, swap_with_last(fields, position))
                fields = swap_with_last(lines, position)
        return reshape_tail(fields, len(self.shape), (math.prod(self.shape),))


def _gaussian(distance: np.ndarray, length: float, period: float | None) -> np.ndarray:
    """The Gaussian correlation at some distances, summed over the images of a periodic axis.

    Cut off at half the period, it would not be a covariance.
    """
    if period is None:
        return np.exp(-0.5 * (distance / length) ** 2)
    length = min(length, 2 * period)  # Flat to rounding error from here on.
    images = math.ceil(REACH * length / period)
    shifts = period * np.arange(-images, images + 1)
    total = sum(_gaussian(distance + shift, length, None) for shift in shifts)
    return total / _gaussian(shifts, length, None).sum()


@functools.lru_cache(maxsize=16)
def _matrix_root(axis: Axis, length: float) -> np.ndarray:
    distance = axis.points[:, None] - axis.points
    gaussian = _gaussian(distance, length, axis.period if axis.periodic else None)
    values, vectors = np.linalg.eigh(gaussian)
    return vectors * np.sqrt((1 - NUGGET) * values + NUGGET) @ vectors.T


def _convolve(axis: Axis, length: float, lines: Tensor) -> Tensor:
    """The root along the last axis. A bounded one is part of a ring, padded with zeros."""
    sites, width = axis.points.size, length / axis.spacing
    ring = sites
    if not axis.periodic:
        width = min(width, 2 * sites)  # Bounds the padding.
        ring = scipy.fft.next_fast_len(sites + math.ceil(REACH * width))
    spectrum = np.fft.fft(_gaussian(np.arange(ring), width, ring)).real
    gains = np.sqrt((1 - NUGGET) * spectrum + NUGGET)
    if axis.periodic:
        return hartley(hartley(lines) * gains)
    # Rows near the ends lose part of the kernel, and are scaled back to unit variance.
    squared_kernel = np.fft.ifft(gains).real ** 2
    variance = np.fft.ifft(np.fft.fft(squared_kernel) * np.fft.fft(np.ones(sites), ring)).real
    padded = tf.pad(lines, [[0, 0]] * (lines.shape.rank - 1) + [[0, ring - sites]])
    return hartley(hartley(padded) * gains)[..., :sites] / np.sqrt(variance[:sites])
