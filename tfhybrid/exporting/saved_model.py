"""The whole hybrid as a SavedModel that needs only TensorFlow."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.compiling.fingerprint import runs_python
from tfhybrid.errors import InputError
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.forecasting import leads
from tfhybrid.hybrid.models import Hybrid

FORMAT_VERSION = 1
_NOT_A_GRAPH = (
    "{} runs Python code (a black box, untraced code or tf.numpy_function), which a SavedModel "
    "cannot hold. Write its tendency in NumPy, or export the network with `format='keras'`."
)


def write(model: Hybrid, path: Path) -> None:
    """Save a module with `forecast(states, steps, times=0.0)`.

    A model with measured series also gets `forecast_with(inputs, states, steps, times)`, and one
    that observes other quantities gets `observe(inputs, states, times)`.
    """
    if model.physics.step is not None:
        raise InputError(_NOT_A_GRAPH.format(model.physics.name))
    advance, own = _advance(model), _own_table(model)
    if runs_python(advance):
        raise InputError(_NOT_A_GRAPH.format(model.physics.name))

    def forecast(states: Tensor, steps: Tensor, times: Tensor = 0.0) -> Tensor:
        return advance(
            tf.constant(own), tf.cast(states, tf.float64), tf.cast(steps, tf.int32), times
        )

    module = tf.Module()
    module.captured = list(advance.variables)
    module.format_version = tf.Variable(FORMAT_VERSION, trainable=False)
    module.dt = tf.Variable(model.physics.step_size, dtype=tf.float64, trainable=False)
    module.forecast = tf.function(forecast, autograph=False)
    # A loaded function takes only the types that it was traced for.
    for real, whole in itertools.product((tf.float64, tf.float32), (tf.int32, tf.int64)):
        module.forecast.get_concrete_function(
            tf.TensorSpec(None, real), tf.TensorSpec([], whole), tf.TensorSpec(None, tf.float64)
        )
    if model.predictors.names:
        module.forecast_with = advance
    if model.physics.observe is not None:
        module.observe = _observe(model)
    serve = tf.function(
        lambda *given: {"states": advance(tf.constant(own), *given)}, autograph=False
    )
    signature = serve.get_concrete_function(
        tf.TensorSpec([None, *model.physics.state_shape], tf.float64, "states"),
        tf.TensorSpec([], tf.int32, "steps"),
        tf.TensorSpec([None], tf.float64, "times"),
    )
    try:
        tf.saved_model.save(module, str(path), signature)
    except tf.errors.OpError as error:
        raise OSError(error.message) from error


def _own_table(model: Hybrid) -> np.ndarray:
    """The series that the model was learned on, or NaN, so that no result is made up."""
    table, width = model.forcing.numpy(), 1 + len(model.predictors.names)
    return table if table.shape[1] == width else np.full((2, width), np.nan)


def _equations(model: Hybrid) -> Callable[[Tensor], tuple[Equations, Tensor]]:
    """From a table of series to the equations and their coefficients, as constants of a graph."""
    constants, weights = [part.numpy() for part in model.constants()], model.weight_vector()

    def make(table: Tensor) -> tuple[Equations, Tensor]:
        *before, _, after = map(tf.constant, constants)
        equations = Equations(model, (*before, table, after))
        return equations, equations.prepare(tf.constant(weights))

    return make


def _table_spec(model: Hybrid) -> Any:
    return tf.TensorSpec([None, 1 + len(model.predictors.names)], tf.float64, "inputs")


def _observe(model: Hybrid) -> Any:
    """The observed quantities of flat states [batch, n], by name."""
    make, physics = _equations(model), model.physics

    def observe(inputs: Tensor, states: Tensor, times: Tensor) -> dict[str, Tensor]:
        equations, c = make(inputs)
        values = equations.observed(states, c, times)
        return {name: values[:, physics.size + i] for i, name in enumerate(physics.quantities)}

    specs = (tf.TensorSpec([None, physics.size], tf.float64), tf.TensorSpec([None], tf.float64))
    return tf.function(observe, autograph=False).get_concrete_function(_table_spec(model), *specs)


def _advance(model: Hybrid) -> Any:
    """The forecast for float64 states of any rank, with the weights as constants of the graph."""
    shape, size, make = model.physics.state_shape, model.physics.size, _equations(model)

    def advance(inputs: Tensor, states: Tensor, steps: Tensor, times: Tensor) -> Tensor:
        given = tf.shape(states)
        tail = tf.concat([[0] * len(shape), given], 0)[-len(shape) :]
        fits = tf.reduce_all(tf.equal(tail, shape)) | tf.equal(tail[-1], size)
        checks = [
            tf.Assert(fits, [f"States must end in the shape {shape}, but have", given]),
            tf.Assert(steps >= 0, ["The number of steps must not be negative, but is", steps]),
        ]
        with tf.control_dependencies(checks):
            flat = tf.reshape(states, [-1, size])
        times = tf.broadcast_to(tf.reshape(times, [-1]), tf.shape(flat)[:1])
        rows = leads(*make(inputs), flat, times, 1, steps)
        return tf.reshape(rows[1], given)

    anything = tf.TensorSpec(None, tf.float64)
    traced = tf.function(advance, autograph=False)
    return traced.get_concrete_function(
        _table_spec(model), anything, tf.TensorSpec([], tf.int32), anything
    )
