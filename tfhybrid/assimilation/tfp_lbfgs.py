"""TensorFlow Probability's L-BFGS, the default minimiser. No other module touches TFP.

TFP calls its objective from nine places, and XLA would compile the whole model and its adjoint for
each: over a minute for a small network. So TFP gets a table of the points evaluated so far in this
line search. A point that is not in the table looks like a perfect minimum, so TFP stops there and
thereby names it. We evaluate it, in one place, and ask again.

TFP's line search must bracket the minimum before it tests any step, which costs two or three
evaluations where the quasi-Newton step would nearly always do. So the search starts at twice that
step, and the far end of this first bracket is predicted to rise as steeply as the start falls.
The secant then falls on the quasi-Newton step. Every point that TFP accepts has been evaluated and
has passed its Wolfe test; if one fails, the search goes on with evaluated points alone.

If a search finds no step at all, the pairs are forgotten, and TFP searches along the gradient with
no steering. Only if that fails too has the minimisation stalled.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from tfhybrid import backend
from tfhybrid.assimilation.algebra import all_finite, dot, largest
from tfhybrid.assimilation.objective import MEMORY, MOST_TRIALS, Minimum, Objective, first_step
from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.trajectory import put, shaped_like

_UNKNOWN = -1e200  # Costs are never negative.
_CURVATURE = 0.9  # TFP's Wolfe test refuses a slope that is still this share of the first.


class _Line(NamedTuple):
    """The trials of one line search. Each is known by its squared distance from the start."""

    distances: Tensor
    values: Tensor
    gradients: Tensor
    count: Tensor

    def with_trial(self, step: Tensor, value: Tensor, gradient: Tensor) -> _Line:
        trial = (dot(step, step), value, gradient)
        rows = (put(rows, self.count, row) for rows, row in zip(self[:3], trial, strict=True))
        return _Line(*rows, self.count + 1)  # type: ignore[call-arg]

    def look_up(self, step: Tensor, at_start: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        distance, rows = dot(step, step), tf.range(MOST_TRIALS)
        matches = (tf.abs(self.distances - distance) <= 1e-12 * distance) & (rows < self.count)
        row = tf.reduce_max(tf.where(matches, rows, -1))
        value, gradient = (tf.gather(part, tf.maximum(row, 0)) for part in self[1:3])
        value = tf.where(row < 0, tf.constant(_UNKNOWN, tf.float64), value)
        gradient = tf.where(row < 0, tf.zeros_like(step), gradient)
        return tf.where(distance == 0, at_start, value), tf.where(distance == 0, slope, gradient)


def tfp_lbfgs(objective: Objective, tolerance: Tensor, most_iterations: Tensor) -> Minimum:
    """L-BFGS with the Hager-Zhang line search.

    TFP's first trial is a whole gradient step, so it works in the variable point / scale, with a
    scale that makes that step a sensible one.
    """
    tfp = backend.load("tensorflow_probability")
    results = backend.load("tensorflow_probability.python.optimizer.lbfgs").LBfgsOptimizerResults
    zero, one = tf.zeros([objective.size], tf.float64), tf.ones([], tf.float64)

    def iterate_once(best: Minimum, pairs: Any, line: _Line, scale: Tensor, age: Tensor) -> Any:
        """`age` counts the pairs since they were last forgotten."""
        start = results(
            converged=tf.constant(False),
            failed=tf.constant(False),
            num_iterations=age,
            num_objective_evaluations=tf.constant(0),
            position=zero,
            objective_value=best.value,
            objective_gradient=scale * best.gradient,
            position_deltas=pairs[0],
            gradient_deltas=pairs[1],
        )
        return tfp.optimizer.lbfgs_minimize(
            lambda step: line.look_up(step, start.objective_value, start.objective_gradient),
            None,
            previous_optimizer_results=start,
            tolerance=0.0,
            max_iterations=age + 1,
        )

    def unfinished(best: Minimum, *rest: Any) -> Tensor:
        wanted = (largest(best.gradient) > tolerance) & (best.iterations < most_iterations)
        return (best.evaluations == 0) | (wanted & ~rest[-1])

    def turn(
        best: Minimum,
        pairs: Any,
        line: _Line,
        scale: Tensor,
        step: Tensor,
        restart: Tensor,
        _: Tensor,
    ) -> Any:
        """`restart` is the iteration at which the pairs were last forgotten, or -1."""
        steered, age = restart < best.iterations, best.iterations - tf.maximum(restart, 0)

        def evaluate() -> Any:
            opening = steered & (line.count == 0)
            tried = tf.where(opening, step / 2, step)
            value, gradient = objective.value_and_gradient(best.point + scale * tried)
            first, counted = best.evaluations == 0, best._replace(evaluations=best.evaluations + 1)
            # The line search gives up on an overflow, but backs away from a high wall: with this
            # slope, to a fifth of the distance.
            wall = 1e6 * (best.value + 1)
            usable = all_finite(gradient) & (value < wall)
            slope = tf.where(usable, gradient, -4 * best.gradient)
            longer = line.with_trial(tried, tf.where(usable, value, wall), scale * slope)
            # If the step was too short to pass, the far end has to be evaluated after all.
            mirrored = opening & (dot(slope, step) >= _CURVATURE * dot(best.gradient, step))
            # Only its slope is used. TFP would take a bracket with level ends for a flat function.
            longer = longer.with_trial(step, wall, -scale * best.gradient)
            count = tf.where(first, 0, tf.where(mirrored, longer.count, longer.count - 1))
            return (
                _choose(first, counted._replace(value=value, gradient=gradient), counted),
                longer._replace(count=count),
                tf.where(first, tf.sqrt(first_step(value, gradient)), scale),
            )

        pending = (best.evaluations == 0) | (largest(step) > 0)
        best, line, scale = tf.cond(pending, evaluate, lambda: (best, line, scale))
        end = iterate_once(best, pairs, line, scale, age)
        # Two searches in a row that neither ask for a new point nor move end the loop.
        elsewhere = all_finite(end.position) & (largest(end.position) > 0)
        asks = elsewhere & (end.objective_value == _UNKNOWN)
        moved = elsewhere & ~asks & ~end.failed
        point, gradient = best.point + scale * end.position, end.objective_gradient / scale
        new = Minimum(point, end.objective_value, gradient, best.iterations + 1, best.evaluations)
        # TFP leaves its pairs alone when it stops at a zero gradient, as it does when it asks.
        # Doubling each new move in them doubles the steps that it proposes.
        newest = tf.where(moved & ~end.converged, 2 * end.position, end.position_deltas[-1])
        pairs = (put(end.position_deltas, MEMORY - 1, newest), end.gradient_deltas)
        asks &= line.count < MOST_TRIALS - 1
        failed = ~(asks | moved)
        carry = (
            _choose(moved, new, best),
            pairs,
            line._replace(count=tf.where(asks, line.count, 0)),
            tf.where(failed, tf.sqrt(first_step(best.value, best.gradient)), scale),
            tf.where(asks, end.position, zero),
            tf.where(failed, best.iterations, restart),
        )
        return *shaped_like(first, carry), failed & ~steered

    trials = tf.zeros([MOST_TRIALS], tf.float64)
    rows = tf.zeros([MEMORY, objective.size], tf.float64)
    line = _Line(trials, trials, trials[:, None] + zero, tf.constant(0))
    first = (
        Minimum(zero, one, zero, tf.constant(0), tf.constant(0)),
        (rows, rows),
        line,
        one,
        zero,
        tf.constant(-1),
    )
    return tf.while_loop(unfinished, turn, (*first, tf.constant(False)))[0]


def _choose(condition: Tensor, chosen: Minimum, other: Minimum) -> Minimum:
    return Minimum(*(tf.where(condition, a, b) for a, b in zip(chosen, other, strict=True)))
