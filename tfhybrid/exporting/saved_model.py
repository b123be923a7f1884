"""The whole hybrid as a SavedModel that needs only TensorFlow."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Any

from tfhybrid.backend import Tensor, tf
from tfhybrid.errors import InputError
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.forecasting import leads
from tfhybrid.hybrid.models import Hybrid

FORMAT_VERSION = 1
_PYTHON_OPERATIONS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}
_NOT_A_GRAPH = (
    "{} runs Python code (a NumPy step, tf.numpy_function or tf.py_function), which a SavedModel "
    "cannot hold. Write it in TensorFlow operations, or export the network with --format keras."
)


def write(model: Hybrid, path: Path) -> None:
    """Save a module with `forecast(states, steps, times=0.0)`."""
    if model.physics.step is not None:
        raise InputError(_NOT_A_GRAPH.format(model.physics.name))
    advance = _advance(model)
    graph = advance.graph.as_graph_def()
    nodes = itertools.chain(graph.node, *(f.node_def for f in graph.library.function))
    if any(node.op in _PYTHON_OPERATIONS for node in nodes):
        raise InputError(_NOT_A_GRAPH.format(model.physics.name))

    def forecast(states: Tensor, steps: Tensor, times: Tensor = 0.0) -> Tensor:
        return advance(tf.cast(states, tf.float64), tf.cast(steps, tf.int32), times)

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
    serve = tf.function(lambda *inputs: {"states": advance(*inputs)}, autograph=False)
    signature = serve.get_concrete_function(
        tf.TensorSpec([None, *model.physics.state_shape], tf.float64, "states"),
        tf.TensorSpec([], tf.int32, "steps"),
        tf.TensorSpec([None], tf.float64, "times"),
    )
    try:
        tf.saved_model.save(module, str(path), signature)
    except tf.errors.OpError as error:
        raise OSError(error.message) from error


def _advance(model: Hybrid) -> Any:
    """The forecast for float64 states of any rank, with the weights as constants of the graph."""
    shape, size = model.physics.state_shape, model.physics.size
    constants, weights = [part.numpy() for part in model.constants()], model.weight_vector()

    def advance(states: Tensor, steps: Tensor, times: Tensor) -> Tensor:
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
        equations = Equations(model, tuple(map(tf.constant, constants)))
        rows = leads(equations, equations.prepare(tf.constant(weights)), flat, times, 1, steps)
        return tf.reshape(rows[1], given)

    anything = tf.TensorSpec(None, tf.float64)
    traced = tf.function(advance, autograph=False)
    return traced.get_concrete_function(anything, tf.TensorSpec([], tf.int32), anything)
