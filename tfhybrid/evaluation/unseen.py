"""Forecasts to given times, each with weights of its own, as they stood before those times."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.assimilation.operators import Operator, QuantityOperator, apply_operator
from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.trajectory import Segments, blank_rows, integrate, put, repeat
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.sharing import shared_program

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

BATCH = 32


def forecasts_to(
    model: Hybrid, starts: np.ndarray, times: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """The states [k, leads, n] at `times[:, 1:]`, from `starts` [k, n] at `times[:, 0]`.

    `weights` are [k, weights], by default the model's. A resolvent correction over several steps
    grows linearly from the start, so its leads should stay within its period.
    """
    weights = np.tile(model.weight_vector(), (len(starts), 1)) if weights is None else weights
    counts, sizes = model.physics.steps_between(times[:, :-1], times[:, 1:], exact=False)
    grows = model.period is not None and model.steps > 1 and model.network is not None

    def program(
        constants: Any, weights: Tensor, starts: Tensor, segments: Segments, count: Tensor
    ) -> Tensor:
        equations = Equations(model, constants)

        def one(row: Tensor, results: Tensor) -> Tensor:
            start = tf.gather(starts, row)
            own = Segments(*(tf.gather(part, row) for part in segments))
            c = equations.prepare(tf.gather(weights, row))
            states = integrate(equations.flow(corrected=not grows), start, c, own)[1:]
            if grows:
                elapsed = tf.cumsum(tf.cast(own.counts, tf.float64) * own.sizes)[:, None]
                states += elapsed / model.period * equations.correction(start, c, own.starts[0])
                states = states if model.physics.box is None else model.physics.box.clip(states)
            return put(results, row, states)

        return repeat(
            count, one, blank_rows(BATCH, blank_rows(segments.counts.shape[1], starts[0]))
        )

    compiled, parts = shared_program(model, "forecasts_to", program), []
    for first in range(0, len(starts), BATCH):
        rows = np.minimum(first + np.arange(BATCH), len(starts) - 1)
        count = min(BATCH, len(starts) - first)
        segments = Segments(times[rows, :-1], sizes[rows], counts[rows])
        parts.append(
            compiled(model.constants(), weights[rows], starts[rows], segments, count)[:count]
        )
    return np.concatenate(parts)


def predicted(
    model: Hybrid,
    operator: Operator,
    states: np.ndarray,
    times: np.ndarray,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """What would be observed [k, ..., m] of states [k, ..., n] that hold at `times` [k, ...].

    `weights` are [k, weights], by default the model's. Observed quantities may depend on them.
    """
    equations = Equations(model, model.constants())

    def observe(given: Any) -> Tensor:
        states, times, weights = given
        return apply_operator(operator, equations, states, equations.prepare(weights), times)

    if weights is None or not (model.estimate and isinstance(operator, QuantityOperator)):
        return observe(
            [tf.constant(part) for part in (states, times, model.weight_vector())]
        ).numpy()

    def each() -> Tensor:
        return tf.map_fn(observe, (states, times, weights), fn_output_signature=tf.float64)

    # Called as a concrete function, so that TensorFlow does not warn of tracing it again.
    return tf.function(each, autograph=False).get_concrete_function()().numpy()


def observed_quantities(model: Hybrid, states: np.ndarray, times: np.ndarray) -> dict[str, Any]:
    """What the physics' `observe` gives for states [..., n] at `times` [...], by name."""
    physics = model.physics
    operator = QuantityOperator(physics.size + np.arange(len(physics.quantities)))
    values = np.moveaxis(predicted(model, operator, states, times), -1, 0)
    return dict(zip(physics.quantities, values, strict=True))


def squared_misfits(predictions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Their squared difference: NaN where nothing was observed, and infinite after a blow-up."""
    with np.errstate(all="ignore"):
        squares = (predictions - values) ** 2
    return np.where(np.isnan(squares) & ~np.isnan(values), np.inf, squares)


def mean_of_known(values: np.ndarray, axis: Any) -> np.ndarray:
    """The mean of what is not NaN, and NaN without a warning where that is nothing."""
    known = ~np.isnan(values)
    with np.errstate(all="ignore"):
        return np.where(known, values, 0).sum(axis) / known.sum(axis)
