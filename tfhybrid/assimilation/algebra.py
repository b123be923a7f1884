"""Linear algebra in the forms that XLA runs fast on the CPU."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.trajectory import put, repeat


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix · vector."""
    return (matrix @ vector[:, None])[:, 0]


def transpose_times(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrixᵀ · vector."""
    return (vector[None] @ matrix)[0]


def dot(left: Tensor, right: Tensor) -> Tensor:
    return tf.reduce_sum(left * right)


def largest(vector: Tensor) -> Tensor:
    """The largest absolute entry."""
    return tf.reduce_max(tf.abs(vector))


def all_finite(*tensors: Tensor) -> Tensor:
    return tf.reduce_all([tf.reduce_all(tf.math.is_finite(tensor)) for tensor in tensors])


def cholesky_and_inverse(matrix: Tensor, block: int | None = None) -> tuple[Tensor, Tensor]:
    """The lower triangular L with L Lᵀ = matrix, and L⁻¹. NaN if it is not positive definite.

    By halves, so that most of the work is in matrix products. At size 149 this takes a fortieth of
    the time of XLA's own factorisation.
    """
    size = matrix.shape[0]
    block = block or max(48, size // 4 + 1)
    if size <= block:
        return _eliminate(matrix)
    half, odd = (size + 1) // 2, size % 2
    rest = tf.pad(matrix[half:], [[0, 0], [0, odd]])
    if odd:  # One more row of the identity makes the halves equal.
        rest = tf.concat([rest, np.eye(1, 2 * half, size)], 0)

    def next_half(index: Tensor, carry: Any) -> Any:
        pending, corner, *halves = carry
        found = cholesky_and_inverse(pending, block)

        def complement() -> tuple[Tensor, Tensor]:
            corner = tf.matmul(rest[:, :half], found[1], transpose_b=True)
            return rest[:, half:] - tf.matmul(corner, corner, transpose_b=True), corner

        pending, corner = tf.cond(index == 0, complement, lambda: (pending, corner))
        return (
            pending,
            corner,
            *(put(two, index, one) for two, one in zip(halves, found, strict=True)),
        )

    # A loop over the two halves is traced once, where writing both out would trace each.
    blank = tf.zeros([2, half, half], matrix.dtype)
    _, corner, factors, inverses = repeat(
        2, next_half, (matrix[:half, :half], blank[0], blank, blank)
    )

    def join(halves: Tensor, corner: Tensor) -> Tensor:
        upper = tf.pad(halves[0], [[0, 0], [0, half]])
        return tf.concat([upper, tf.concat([corner, halves[1]], 1)], 0)[:size, :size]

    return join(factors, corner), join(inverses, -inverses[1] @ (corner @ inverses[0]))


def _eliminate(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Symmetric elimination turns [matrix | I] into [Lᵀ | L⁻¹], one row at a time."""
    size = matrix.shape[0]

    def next_row(index: Tensor, carry: Any) -> Any:
        remaining, done = carry
        row = tf.gather(remaining, index)
        row = row / tf.sqrt(tf.gather(row, index))
        return remaining - row[:size, None] * row, put(done, index, row)

    joined = tf.concat([matrix, tf.eye(size, dtype=matrix.dtype)], 1)
    done = repeat(size, next_row, (joined, tf.zeros_like(joined)))[1]
    return tf.linalg.band_part(tf.transpose(done[:, :size]), -1, 0), done[:, size:]


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], target: Tensor, reduction: float, most_steps: int
) -> Tensor:
    """Solve product(x) = target, until the residual has shrunk by the factor `reduction`."""
    goal = reduction**2 * dot(target, target)

    def unfinished(step: Tensor, _: Tensor, residual: Tensor, __: Tensor) -> Tensor:
        return (step < most_steps) & (dot(residual, residual) > goal)

    def improve(step: Tensor, solution: Tensor, residual: Tensor, direction: Tensor) -> Any:
        image, squared = tf.ensure_shape(product(direction), target.shape), dot(residual, residual)
        length = squared / dot(direction, image)
        residual = residual - length * image
        turned = residual + dot(residual, residual) / squared * direction
        return step + 1, solution + length * direction, residual, turned

    return tf.while_loop(unfinished, improve, (0, tf.zeros_like(target), target, target))[1]
