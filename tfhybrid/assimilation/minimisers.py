"""Minimisers of the 4D-Var cost. Each runs whole inside the compiled cycle.

All take the same objective and stop when no entry of its gradient exceeds the tolerance.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tfhybrid.assimilation.algebra import all_finite, conjugate_gradients, dot, largest
from tfhybrid.assimilation.objective import (
    MEMORY,
    MOST_TRIALS,
    Minimiser,
    Minimum,
    Objective,
    first_step,
)
from tfhybrid.assimilation.tfp_lbfgs import tfp_lbfgs
from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.trajectory import put, repeat


def _descend(
    objective: Objective,
    tolerance: Tensor,
    most_iterations: Tensor,
    propose: Callable[[Minimum, Minimum, Any], tuple[Tensor, Any]],
    memory: Any,
) -> Minimum:
    """Take the steps that `propose(old, new, memory)` suggests, shortened until the cost falls.

    One loop turn is one evaluation, so the objective is compiled once.
    """

    def unfinished(best: Minimum, _: Tensor, trials: Tensor, __: Any) -> Tensor:
        wanted = (largest(best.gradient) > tolerance) & (best.iterations < most_iterations)
        return (best.evaluations == 0) | (wanted & (trials < MOST_TRIALS))

    def try_step(best: Minimum, step: Tensor, trials: Tensor, memory: Any) -> Any:
        value, gradient = objective.value_and_gradient(best.point + step)
        slope = dot(best.gradient, step)
        # The last term lets a step pass when the fall is below the round-off of the cost.
        falls = value <= best.value + 1e-4 * slope + 1e-14 * best.value
        # Precise observations leave more round-off than that. A level step is then judged by its
        # slopes, as it would be on a parabola (Hager and Zhang's approximate test).
        falls |= (value <= (1 + 1e-9) * best.value) & (dot(gradient, step) <= -0.8 * slope)
        best = best._replace(evaluations=best.evaluations + 1)

        def accept() -> Any:
            new = Minimum(best.point + step, value, gradient, best.iterations + 1, best.evaluations)
            next_step, next_memory = propose(best, new, memory)
            return new, next_step, 0, next_memory

        def shorten() -> Any:
            vertex = -slope / (2 * (value - best.value - slope))
            share = tf.where(vertex > 0.1, tf.minimum(vertex, 0.5), tf.constant(0.1, tf.float64))
            return best, share * step, trials + 1, memory

        good = (best.evaluations == 1) | (falls & all_finite(gradient))
        return tf.cond(good, accept, shorten)

    zero = tf.zeros([objective.size], tf.float64)
    nowhere = Minimum(zero, tf.zeros([], tf.float64), zero, tf.constant(-1), tf.constant(0))
    return tf.while_loop(unfinished, try_step, (nowhere, zero, tf.constant(0), memory))[0]


def lean_lbfgs(objective: Objective, tolerance: Tensor, most_iterations: Tensor) -> Minimum:
    """L-BFGS that accepts its own step whenever the cost falls: one evaluation per iteration."""

    def propose(old: Minimum, new: Minimum, memory: Any) -> tuple[Tensor, Any]:
        moves, turns, inverses, stored, scale = memory
        move, turn = new.point - old.point, new.gradient - old.gradient
        curvature = dot(move, turn)
        convex, slot = curvature > 0, stored % MEMORY
        # A pair without positive curvature is stored with the weight zero.
        inverses = put(inverses, slot, tf.where(convex, 1 / curvature, tf.zeros_like(scale)))
        moves, turns = put(moves, slot, move), put(turns, slot, turn)
        scale = tf.where(convex, curvature / dot(turn, turn), 2 * scale)
        scale = tf.where(stored == 0, first_step(new.value, new.gradient) / 2, scale)
        count = tf.minimum(stored, MEMORY)

        def pair(age: Tensor) -> list[Tensor]:
            return [tf.gather(rows, (stored - age) % MEMORY) for rows in (moves, turns, inverses)]

        def back(age: Tensor, carry: Any) -> Any:
            (move, turn, inverse), (step, shares) = pair(age), carry
            share = inverse * dot(move, step)
            return step - share * turn, put(shares, age, share)

        def forth(turn_number: Tensor, step: Tensor) -> Tensor:
            age = count - 1 - turn_number
            move, turn, inverse = pair(age)
            return step + (tf.gather(shares, age) - inverse * dot(turn, step)) * move

        step, shares = repeat(count, back, (-new.gradient, tf.zeros_like(inverses)))
        return repeat(count, forth, scale * step), (moves, turns, inverses, stored + 1, scale)

    rows = tf.zeros([MEMORY, objective.size], tf.float64)
    memory = (rows, rows, rows[:, 0], tf.constant(0), tf.ones([], tf.float64))
    return _descend(objective, tolerance, most_iterations, propose, memory)


def gauss_newton(objective: Objective, tolerance: Tensor, most_iterations: Tensor) -> Minimum:
    """Incremental 4D-Var: each iteration solves the linearised problem by conjugate gradients."""

    def propose(_: Minimum, new: Minimum, memory: Any) -> tuple[Tensor, Any]:
        def solve() -> Tensor:
            return conjugate_gradients(objective.curvature(new.point), -new.gradient, 0.03, 100)

        return tf.cond(largest(new.gradient) > tolerance, solve, lambda: new.gradient), memory

    return _descend(objective, tolerance, most_iterations, propose, ())


MINIMISERS: dict[str, Minimiser] = {
    "lbfgs": tfp_lbfgs,
    "lean-lbfgs": lean_lbfgs,
    "gauss-newton": gauss_newton,
}
