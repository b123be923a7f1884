"""Singly diagonally implicit Runge-Kutta schemes, for stiff equations."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.schemes import Field, Registers, Scheme
from tfhybrid.dynamics.tangent import jacobians
from tfhybrid.dynamics.trajectory import pull_back, repeat, shaped_like
from tfhybrid.dynamics.vectorising import for_each

MOST_ITERATIONS = 24
# Newton's last change, as a share of each value. One more iteration follows, and squares it.
SETTLED = 1e-7
# A model's own round-off may keep it from that. Beyond this there is no solution to speak of.
UNSOLVED = 1e-3


@dataclass(frozen=True)
class ImplicitRungeKutta(Scheme):
    """A stiffly accurate scheme whose Butcher table has the same γ all along its diagonal.

        k_i = f(x + h Σ_{j<i} table[i][j] k_j + h γ k_i),    x' = x + h Σ table[-1][j] k_j

    The registers are the known parts of the stages still to come, and last the result.
    """

    table: tuple[tuple[float, ...], ...]

    @property
    def offsets(self) -> tuple[float, ...]:  # type: ignore[override]
        return tuple(map(math.fsum, self.table))

    def begin(self, state: Tensor) -> Registers:
        return (state,) * (len(self.table) + 1)

    def combine(
        self, registers: Registers, slope: Tensor, stage: Tensor, size: Tensor
    ) -> Registers:
        rows, count = (*self.table, self.table[-1]), len(self.table)
        ahead = [[rows[min(j + m, count)][j] for m in range(1, count + 1)] for j in range(count)]
        weights = tf.unstack(size * tf.gather(tf.constant(ahead, slope.dtype), stage))
        moved = [later + w * slope for later, w in zip(registers[1:], weights, strict=True)]
        return *moved, moved[-1]

    def stage_field(self, field: Field, size: Tensor, start: Tensor) -> Field:
        return _ImplicitSlope(field, size * self.table[0][0], start)


# Order 4 and L-stable: Hairer and Wanner's scheme with γ = 1/4.
SDIRK4 = ImplicitRungeKutta(
    (
        (1 / 4,),
        (1 / 2, 1 / 4),
        (17 / 50, -1 / 25, 1 / 4),
        (371 / 1360, -137 / 2720, 15 / 544, 1 / 4),
        (25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4),
    )
)


@dataclass(frozen=True)
class _ImplicitSlope:
    """The k that solves k = f(x + reach k), or NaN if Newton's method finds none.

    Its derivative is (I - reach J)⁻¹ times that of f, by the implicit function theorem. Only the
    last Newton iteration is differentiated, which gives exactly that.

    Newton's method begins at the step's `start`. In a fast transient x overshoots, and from there a
    concentration would settle on a negative root.
    """

    field: Field
    reach: Tensor
    start: Tensor

    def __call__(self, state: Tensor, coefficients: Tensor, time: Tensor) -> Tensor:
        slope, inverse = self._solve(state, coefficients, time)
        residual = self.field(state + self.reach * slope, coefficients, time) - slope
        return slope + _times(inverse, residual)

    def jacobians(self, state: Tensor, coefficients: Tensor, time: Tensor) -> Any:
        slope, inverse = self._solve(state, coefficients, time)
        inputs = (state + self.reach * slope, coefficients)
        slopes = jacobians(lambda x, c: self.field(x, c, time), inputs)
        return [inverse @ part for part in slopes]

    def _solve(self, state: Tensor, coefficients: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        """k [..., n] and (I - reach J)⁻¹ [..., n, n] there, as constants."""
        state, coefficients = tf.stop_gradient(state), tf.stop_gradient(coefficients)
        identity = tf.eye(state.shape[-1], dtype=state.dtype)

        def field(point: Tensor) -> Tensor:
            return self.field(point, coefficients, time)

        def unsettled(turn: Tensor, _: Tensor, __: Tensor, change: Tensor) -> Tensor:
            return (turn < MOST_ITERATIONS) & tf.reduce_any(change > SETTLED)

        def iterate(turn: Tensor, *carry: Tensor) -> Any:
            slope = carry[0]
            point = state + self.reach * slope
            inverse = invert(identity - self.reach * _state_jacobian(field, point))
            step = _times(inverse, field(point) - slope)
            scale = tf.abs(state) + tf.abs(point)
            scale += 1e-9 * tf.reduce_max(scale, -1, keepdims=True) + np.finfo(float).tiny
            change = tf.reduce_max(tf.abs(self.reach * step) / scale, -1, keepdims=True)
            return turn + 1, *shaped_like(carry, (slope + step, inverse, change))

        zero = tf.zeros_like(state)
        guess = tf.math.divide_no_nan(tf.stop_gradient(self.start) - state, self.reach)
        first = (
            tf.constant(0),
            tf.ensure_shape(guess, state.shape),
            identity + zero[..., None],
            zero[..., :1] + 1,
        )
        _, slope, inverse, change = tf.while_loop(unsettled, iterate, first)
        slope = tf.where(change < UNSOLVED, slope, tf.constant(np.nan, slope.dtype))
        return tf.stop_gradient(slope), tf.stop_gradient(inverse)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return tf.reduce_sum(matrices * vectors[..., None, :], -1)


def _state_jacobian(field: Any, states: Tensor) -> Tensor:
    """[..., n, n], for a function that treats each of the states [..., n] alone."""
    size, rank, zero = states.shape[-1], states.shape.rank, tf.zeros_like(states)
    rows = for_each(
        lambda row: pull_back(field, (states,), row + zero)[0], tf.eye(size, dtype=states.dtype)
    )
    return tf.ensure_shape(tf.transpose(rows, [*range(1, rank), 0, rank]), [*states.shape, size])


def invert(matrices: Tensor) -> Tensor:
    """The inverses of [..., n, n] by Gauss-Jordan elimination with row pivoting. No gradient.

    `tf.linalg.inv` raises an error at a singular matrix, where a minimiser needs NaN.
    """
    size, dtype = matrices.shape[-1], matrices.dtype
    places = tf.range(size)

    def eliminate(k: Tensor, rows: Tensor) -> Tensor:
        def mix(weights: Tensor) -> Tensor:
            return tf.reduce_sum(weights * rows, -2, keepdims=True)

        here = tf.cast(tf.equal(places, k), dtype)[:, None]
        column = tf.gather(rows, k, axis=-1)
        sizes = tf.where(places >= k, tf.abs(column), tf.constant(-1, dtype))
        best = tf.where(sizes >= tf.reduce_max(sizes, -1, keepdims=True), places, size)
        there = tf.cast(tf.equal(places, tf.reduce_min(best, -1, keepdims=True)), dtype)[..., None]
        pivot = mix(there)
        rows = tf.where(there > 0, mix(here), rows)
        pivot /= tf.gather(pivot, k, axis=-1)[..., None]
        return tf.where(here > 0, pivot, rows - tf.gather(rows, k, axis=-1)[..., None] * pivot)

    matrices = tf.stop_gradient(matrices)
    both = tf.concat([matrices, tf.eye(size, dtype=dtype) + tf.zeros_like(matrices)], -1)
    return tf.stop_gradient(repeat(size, eliminate, both)[..., size:])
