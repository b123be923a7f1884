"""Fourier modes of periodic fields, in real arithmetic.

The Hartley transform, Re F - Im F, is real, keeps the shape and, scaled by 1/√n, is its own inverse
and its own transpose. It diagonalises every operator whose Fourier symbol is real and even.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from tfhybrid.backend import Tensor, tf

# Up to this many points on an axis a matrix product beats an FFT, whose call also keeps XLA from
# compiling the enclosing loop as a whole.
LARGEST_DENSE_AXIS = 192


def wavenumbers(sites: int, length: float) -> np.ndarray:
    """In radians per unit length, in the order of `numpy.fft.fft`."""
    return 2 * np.pi * np.fft.fftfreq(sites, length / sites)


def mirrored(symbol: np.ndarray, axes: int | tuple[int, ...]) -> np.ndarray:
    """A function of the wavenumber, at minus the wavenumber along `axes`."""
    return np.roll(np.flip(symbol, axes), 1, axes)


def along_axis(matrix: np.ndarray, values: Tensor, axis: int) -> Tensor:
    """A square matrix times each line of `values` along `axis`, which counts from the end."""
    transposed = tf.constant(matrix.T, values.dtype)

    def on_last_axis(lines: Tensor) -> Tensor:
        product = tf.matmul(tf.reshape(lines, [-1, len(matrix)]), transposed)
        return tf.ensure_shape(tf.reshape(product, tf.shape(lines)), lines.shape)

    return swap_with_last(on_last_axis(swap_with_last(values, axis)), axis)


def swap_with_last(values: Tensor, axis: int) -> Tensor:
    """Exchange `axis` and the last axis."""
    if axis == -1:
        return values
    order = list(range(values.shape.rank))
    order[axis], order[-1] = order[-1], order[axis]
    return tf.transpose(values, order)


def hartley(values: Tensor, axes: int = 1, separable: bool = True) -> Tensor:
    """The orthogonal Hartley transform over the last one to three axes. It is its own inverse.

    `separable` allows one transform per axis, which is faster on small grids but serves only
    symbols that are even along each axis by itself.
    """
    sizes = tuple(values.shape[-axes:])
    if separable and max(sizes) <= LARGEST_DENSE_AXIS:
        for axis in range(-axes, 0):
            values = along_axis(_hartley_matrix(sizes[axis]), values, axis)
        return values
    transform = (tf.signal.fft, tf.signal.fft2d, tf.signal.fft3d)[axes - 1]
    modes = transform(tf.complex(values, tf.zeros_like(values)))
    return (tf.math.real(modes) - tf.math.imag(modes)) / math.sqrt(math.prod(sizes))


@functools.lru_cache(maxsize=16)
def _hartley_matrix(size: int) -> np.ndarray:
    modes = np.fft.fft(np.eye(size), norm="ortho")
    return modes.real - modes.imag
