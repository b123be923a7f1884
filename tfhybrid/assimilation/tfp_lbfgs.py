"""TensorFlow Probability's L-BFGS, the default minimiser. No other module touches TFP.

TFP calls its objective from nine places, and XLA would compile the whole model and its adjoint for
each: over a minute for a small network. So TFP is asked for one point at a time. It gets a table of
the points evaluated so far in this line search. A point that is not in the table looks like a
perfect minimum, so TFP stops there and thereby names it. We evaluate it and ask again.

TFP's line search brackets the minimum before it tests any step, which costs two or three
evaluations where the quasi-Newton step would nearly always do. So its Wolfe test is put to every
point as soon as that is evaluated, and the first to pass ends the search.

If a search finds no step at all, the pairs are forgotten, and TFP searches along the gradient.
Only if that fails too has the minimisation stalled.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from tfhybrid import backend
from tfhybrid.assimilation.algebra import dot, largest
from tfhybrid.assimilation.objective import MEMORY, MOST_TRIALS, Minimum, Objective, first_step
from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.trajectory import put, shaped_like

_UNKNOWN = -1e200  # Costs are never negative.
_ZERO_ROW, _SPARE_ROW = MEMORY, MEMORY + 1


class _Search(NamedTuple):
    """What TFP is told, apart from the best point.

    Attributes:
        moves, turns: [MEMORY + 2, size]: the changes in the point and in the gradient, in a ring.
            Then a row of zeros, and one for the changes that are not kept.
        age: The iterations since those were last forgotten.
        trials: [3, MOST_TRIALS]: for each point of this line search, the change in the cost that
            the first gradient predicts, which tells it from the others; its cost; and its slope
            over the first. Unused columns hold NaN.
        count: The columns in use.
    """

    moves: Tensor
    turns: Tensor
    age: Tensor
    trials: Tensor
    count: Tensor


def tfp_lbfgs(objective: Objective, tolerance: Tensor, most_iterations: Tensor) -> Minimum:
    """L-BFGS with the Hager-Zhang line search. One loop turn is one evaluation."""

    def unfinished(best: Minimum, _: _Search, stalled: Tensor) -> Tensor:
        wanted = (largest(best.gradient) > tolerance) & (best.iterations < most_iterations)
        return (best.evaluations == 0) | (wanted & ~stalled)

    def turn(best: Minimum, search: _Search, _: Tensor) -> Any:
        step, is_new = _ask(best, search)
        # The first turn counts as a failure too, since its gradient is zero.
        failed = ~(dot(step, best.gradient) < 0) | (search.count == MOST_TRIALS)
        step = tf.where(failed, zero, step)
        value, gradient = objective.value_and_gradient(best.point + step)
        predicted = dot(step, best.gradient)
        ratio = dot(step, gradient) / predicted
        # The line search gives up on an overflow, but backs away from a high wall: with this
        # slope, to a fifth of the distance.
        wall = 1e6 * (best.value + 1)
        usable = tf.math.is_finite(ratio) & (value < wall)
        moved = usable & (~is_new | _passes_wolfe(best.value, value, predicted, ratio))
        ends = moved | failed
        new = Minimum(
            tf.where(moved, best.point + step, best.point),
            tf.where(ends, value, best.value),
            tf.where(ends, gradient, best.gradient),
            best.iterations + tf.cast(moved, tf.int32),
            best.evaluations + 1,
        )
        trial = tf.stack(
            [
                predicted,
                tf.where(usable, value, wall),
                tf.where(usable, ratio, -4 * tf.ones_like(ratio)),
            ]
        )
        start = tf.stack([0, value, 1])
        columns = tf.range(MOST_TRIALS)
        count = tf.where(ends, 0, search.count)
        kept = tf.where(columns < count, search.trials, float("nan"))
        trials = tf.where(columns == count, tf.where(ends, start, trial)[:, None], kept)

        age = tf.where(failed, 0, search.age + tf.cast(moved, tf.int32))
        # Without pairs TFP's first trial is a whole gradient step. A stand-in pair shortens it.
        move = tf.where(failed, first_step(value, gradient) / 2 * gradient, step)
        change = tf.where(failed, gradient, gradient - best.gradient)
        row = tf.where(ends, age % MEMORY, _SPARE_ROW)
        following = _Search(
            put(search.moves, row, move), put(search.turns, row, change), age, trials, count + 1
        )
        stalled = failed & (search.age == 0) & (best.evaluations > 0)
        return *shaped_like((best, search), (new, following)), stalled

    zero, none = tf.zeros([objective.size], tf.float64), tf.constant(0)
    rows = tf.zeros([MEMORY + 2, objective.size], tf.float64)
    nowhere = Minimum(zero, tf.ones([], tf.float64), zero, none, none)
    search = _Search(rows, rows, none, tf.zeros([3, MOST_TRIALS], tf.float64), none)
    return tf.while_loop(unfinished, turn, (nowhere, search, tf.constant(False)))[0]


def _ask(best: Minimum, search: _Search) -> tuple[Tensor, Tensor]:
    """The step that TFP tries next, and whether it is new. If not, TFP has settled on it."""
    lbfgs = backend.load_alone("tensorflow_probability.python.optimizer.lbfgs")
    places, values, ratios = tf.unstack(search.trials)

    @tf.function(autograph=False)  # So that it is traced once, and not nine times.
    def look_up(step: Tensor) -> tuple[Tensor, Tensor]:
        """The cost, and a vector with the gradient's slope along the line."""
        place = dot(step, best.gradient)
        matches = tf.abs(places - place) <= -1e-12 * place
        value = tf.reduce_max(tf.where(matches, values, _UNKNOWN))
        return value, tf.reduce_sum(tf.where(matches, ratios, 0)) * best.gradient

    ages = search.age + tf.range(1 - MEMORY, 1)
    rows = tf.where(ages >= tf.minimum(search.age, 1), ages % MEMORY, _ZERO_ROW)
    # With counts that are constants, XLA sees a single iteration and drops what we do not read.
    start = lbfgs.LBfgsOptimizerResults(
        converged=tf.constant(False),
        failed=tf.constant(False),
        num_iterations=tf.constant(MEMORY),
        num_objective_evaluations=tf.constant(0),
        position=tf.zeros_like(best.point),
        objective_value=best.value,
        objective_gradient=best.gradient,
        position_deltas=tf.gather(search.moves, rows),
        gradient_deltas=tf.gather(search.turns, rows),
    )
    end = lbfgs.minimize(  # This is tfp.optimizer.lbfgs_minimize.
        look_up,
        None,
        previous_optimizer_results=start,
        max_iterations=MEMORY + 1,
        stopping_condition=lambda *_: False,
    )
    return end.position, end.objective_value == _UNKNOWN


def _passes_wolfe(before: Tensor, after: Tensor, predicted: Tensor, ratio: Tensor) -> Tensor:
    """Hager and Zhang's exact or approximate Wolfe conditions, with TFP's constants."""
    falls = after <= before + 0.1 * predicted
    is_level = (after <= (1 + 1e-6) * before) & (ratio >= -0.8)
    return (falls | is_level) & (ratio <= 0.9)
