"""Forecasts and corrections of a hybrid model, from NumPy arrays to NumPy arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.backend import Tensor, load, tf
from tfhybrid.dynamics.physics import Physics
from tfhybrid.dynamics.shapes import reshape_tail
from tfhybrid.dynamics.trajectory import (
    blank_rows,
    integrate,
    put,
    regular_segments,
    repeat,
    trajectory,
)
from tfhybrid.errors import InputError, warn
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.sharing import shared_program
from tfhybrid.hybrid.stateless import flatten

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

# Larger batches fall out of the processor's cache, and gain nothing.
VALUES_PER_BATCH = 8192


def leads(
    equations: Equations, c: Tensor, states: Tensor, times: Tensor, count: Any, every: Any
) -> Tensor:
    """States [count + 1, batch, n] at leads of 0, `every`, ... steps. Either may be a tensor.

    A resolvent correction is added whole at each multiple of its period T. In between, the
    physical forecast from the last multiple gets the share of it that linear growth implies.
    """
    model, size = equations.model, equations.physics.step_size
    whole = model.period is None or model.network is None
    flow = equations.flow(corrected=whole)
    bounded = (lambda states: states) if flow.box is None else flow.box.clip

    def run(state: Tensor, done: Tensor, steps: Any) -> Tensor:
        segments = regular_segments(times + size * tf.cast(done, tf.float64), size, steps, 1)
        return integrate(flow, state, c, segments)[1]

    def one_step(done: Tensor, physical: Tensor, pending: Tensor) -> tuple[Tensor, Tensor]:
        def renew() -> tuple[Tensor, Tensor]:
            start, now = bounded(physical + pending), times + size * tf.cast(done, tf.float64)
            return start, equations.correction(start, c, now)

        due = tf.equal(done % model.steps, 0)
        physical, pending = tf.cond(due, renew, lambda: (physical, pending))
        return run(physical, done, 1), pending

    def next_lead(lead: Tensor, carry: Any) -> Any:
        (state, pending), rows = carry
        if whole:
            state = shown = run(state, lead * every, every)
        else:
            state, pending = repeat(
                every, lambda i, at: one_step(lead * every + i, *at), (state, pending)
            )
            elapsed = ((lead + 1) * every - 1) % model.steps + 1
            shown = bounded(state + pending * (tf.cast(elapsed, tf.float64) / model.steps))
        return (state, pending), put(rows, lead + 1, shown)

    rows = put(blank_rows(count + 1, states), 0, states)
    return repeat(count, next_lead, ((states, tf.zeros_like(states)), rows))[1]


def forecast(
    model: Hybrid, states: Any, steps: int, times: Any = 0.0, every: int = 1, weights: Any = None
) -> np.ndarray:
    """See `Hybrid.forecast`. `weights` stand in for the model's weight vector."""
    count = _lead_count(steps, every)
    flat, flat_times, batch_shape, shape = _flatten(model.physics, states, times)

    def program(
        constants: Any, weights: Tensor, states: Tensor, times: Tensor, every: Tensor
    ) -> Tensor:
        equations = Equations(model, constants)
        rows = leads(equations, equations.prepare(weights), states, times, count, every)
        return tf.transpose(rows, [1, 0, 2])

    compiled = shared_program(model, ("forecast", count), program)
    rows = _in_batches(compiled, model, weights, flat, flat_times, every)
    return rows.reshape(*batch_shape, count + 1, *shape)


def _lead_count(steps: int, every: int) -> int:
    if steps < 0 or every < 1:
        raise InputError(f"Cannot forecast {steps} steps, keeping one in {every}. Check `steps=`.")
    return steps // every


def is_recorded() -> bool:
    """Whether a `GradientTape` is recording, or a graph is being traced."""
    recording = load("tensorflow.python.eager.record").could_possibly_record()
    return bool(recording) or not tf.executing_eagerly()


def differentiable_forecast(
    model: Hybrid, forced: Hybrid, states: Any, steps: int, times: Any, every: int
) -> Tensor:
    """`forecast` as a tensor, with gradients in the states and in the weights of `model`.

    `forced` is the same model with the inputs to use.
    """
    physics, count = model.physics, _lead_count(steps, every)
    if model.period is not None and model.steps > 1:
        raise InputError(
            "`forecast` has no gradient for this resolvent correction. Call model(states), which "
            "forecasts one period ahead and has one."
        )
    flat, shape = _flat_tensor(physics, states)
    equations, batch = Equations(model, forced.constants()), flat.shape.rank - 1
    segments = regular_segments(times, physics.step_size, every, count)
    rows = trajectory(
        equations.flow(), flat, equations.prepare(flatten(model.learned)), segments, steps
    )
    return reshape_tail(tf.transpose(rows, [*range(1, batch + 1), 0, batch + 1]), 1, shape)


def differentiable_correction(model: Hybrid, forced: Hybrid, states: Any, times: Any) -> Tensor:
    """`correction` as a tensor, as in `differentiable_forecast`."""
    flat, shape = _flat_tensor(model.physics, states)
    if model.network is None:
        return reshape_tail(0 * flat, 1, shape)
    equations, times = Equations(model, forced.constants()), tf.convert_to_tensor(times, tf.float64)
    coefficients = equations.prepare(flatten(model.learned))
    return reshape_tail(equations.correction(flat, coefficients, times), 1, shape)


def _flat_tensor(physics: Physics, states: Any) -> tuple[Tensor, tuple[int, ...]]:
    """The states [..., n], and the shape that each came in."""
    states = tf.cast(tf.convert_to_tensor(states, dtype_hint=tf.float64), tf.float64)
    shape = _state_shape(physics, tuple(states.shape))
    return reshape_tail(states, len(shape), (physics.size,)), shape


def warn_beyond_inputs(model: Hybrid, times: Any, steps: int) -> None:
    """Warn if a forecast needs the physics' inputs at times that the model's table lacks."""
    known = model.forcing.numpy()[:, 0]
    if not (model.physics.inputs and known[0] < known[-1] and np.size(times)):
        return
    size = model.physics.step_size
    if np.min(times) < known[0] - size / 2 or np.max(times) + (steps - 0.5) * size > known[-1]:
        warn(
            f"The model holds its inputs from time {known[0]:.10g} to {known[-1]:.10g}. Beyond "
            "that their ends are held. Give longer `inputs`."
        )


def correction(model: Hybrid, states: Any, times: Any = 0.0, weights: Any = None) -> np.ndarray:
    """See `Hybrid.correction`. `weights` stand in for the model's weight vector."""
    flat, flat_times, batch_shape, shape = _flatten(model.physics, states, times)
    if model.network is None:
        return np.zeros((*batch_shape, *shape))

    def program(constants: Any, weights: Tensor, states: Tensor, times: Tensor) -> Tensor:
        equations = Equations(model, constants)
        return equations.correction(states, equations.prepare(weights), times)

    compiled = shared_program(model, "correction", program)
    return _in_batches(compiled, model, weights, flat, flat_times).reshape(*batch_shape, *shape)


def _flatten(physics: Physics, states: Any, times: Any) -> Any:
    states = np.asarray(states, float)
    shape = _state_shape(physics, states.shape)
    batch_shape = states.shape[: -len(shape)]
    flat_times = np.broadcast_to(np.asarray(times, float), batch_shape).ravel()
    return states.reshape(-1, physics.size), flat_times, batch_shape, shape


def _state_shape(physics: Physics, given: tuple[Any, ...]) -> tuple[int, ...]:
    """The end of the shape `given` that is one state: the physics' own shape, or flat."""
    for shape in (physics.state_shape, (physics.size,)):
        if given[-len(shape) :] == shape and 0 not in given:
            return shape
    raise InputError(
        f"States of {physics.name} have the shape {physics.state_shape}, but these are {given}."
    )


def _in_batches(
    program: Any, model: Hybrid, weights: Any, states: np.ndarray, times: np.ndarray, *more: Any
) -> np.ndarray:
    """Run a program on batches of one size, so that few shapes are ever compiled."""
    fixed = (model.constants(), model.weight_vector() if weights is None else weights)
    largest = max(1, VALUES_PER_BATCH // states.shape[1])
    size = min(largest, 128, 1 if len(states) == 1 else 16 if len(states) <= 16 else 128)
    parts = []
    for first in range(0, len(states), size):
        rows = np.minimum(np.arange(first, first + size), len(states) - 1)
        parts.append(program(*fixed, states[rows], times[rows], *more))
    return np.concatenate(parts)[: len(states)]
