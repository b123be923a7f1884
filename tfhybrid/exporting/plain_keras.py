"""The correction as a Keras model of stock layers, with its scaling built in."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import layers

from tfhybrid.backend import Tensor
from tfhybrid.errors import InputError
from tfhybrid.exporting.wiring import wiring
from tfhybrid.hybrid.layers import Features, FluxDivergence, PeriodicPadding, Powers
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.hybrid.network_input import fit_network_input
from tfhybrid.usercode.user_networks import clone, copy_weights, custom_objects, float64_by_default

FORMAT_VERSION = 1


def write(model: Hybrid, path: Path) -> None:
    """Save a model from states [batch, *shape], and predictors if any, to their correction."""
    own = list(custom_objects(model.network))
    own += ["Lambda" for x in model.network._flatten_layers() if isinstance(x, layers.Lambda)]
    if own:
        raise InputError(
            f"The network uses your own code ({', '.join(own)}), which plain Keras cannot open. "
            "Use `format='savedmodel'`, or build the network from stock layers."
        )
    with float64_by_default():
        correction = _correction(model)
    correction.save(path)


def _correction(model: Hybrid) -> keras.Model:
    physics, wires, count = model.physics, wiring(model), model.predictors.count
    channels, points = physics.channels, math.prod(physics.grid_shape)
    network = clone(model.network, "float64")
    fit_network_input(network, physics, count)
    copy_weights(model.network, network)

    inputs = [keras.Input(physics.state_shape, name="states")]
    x = _transpose(layers.Reshape((channels, points))(inputs[0]))
    x = _standardise(x, model.scaling.mean, model.scaling.spread)
    if wires.flat_input:
        x = layers.Reshape((1, physics.size))(_transpose(x))
    if count:
        inputs.append(keras.Input((count,), name="predictors"))
        extra = layers.RepeatVector(x.shape[1])(inputs[1])
        x = layers.Concatenate()(
            [x, _standardise(extra, wires.predictor_mean, wires.predictor_spread)]
        )
    x = _stock(network, layers.Reshape(model.network_input_shape)(x))
    if wires.flat_output:
        x = _transpose(layers.Reshape((wires.outputs, points))(x))
    else:
        x = layers.Reshape((points, wires.outputs))(x)
    if not np.array_equal(wires.sources, np.arange(channels)):
        x = _multiply(x, np.arange(wires.outputs)[:, None] == wires.sources)
    x = layers.Reshape(physics.state_shape)(_transpose(_affine(x, wires.scale, np.zeros(channels))))
    return keras.Model(inputs if count else inputs[0], x, name=f"correction_v{FORMAT_VERSION}")


def _transpose(x: Tensor) -> Tensor:
    return layers.Permute((2, 1))(x)


def _standardise(x: Tensor, mean: np.ndarray, spread: np.ndarray) -> Tensor:
    """(x - mean) / spread, in two layers, since one would lose digits where the mean is large."""
    return _affine(_affine(x, np.ones_like(mean), -mean), 1 / spread, np.zeros_like(mean))


def _affine(x: Tensor, scale: np.ndarray, offset: np.ndarray) -> Tensor:
    """`x * scale + offset` for [batch, points, channels]. Weights keep all of float64's digits."""
    layer = layers.EinsumDense("bpc,c->bpc", x.shape[1:], bias_axes="c", trainable=False)
    x = layer(x)
    layer.set_weights([scale, offset])
    return x


def _multiply(x: Tensor, matrix: np.ndarray, offset: Any = 0.0, activation: Any = None) -> Tensor:
    layer = layers.Dense(matrix.shape[1], activation, trainable=False)
    x = layer(x)
    layer.set_weights([matrix.astype(float), offset + np.zeros(matrix.shape[1])])
    return x


def _stock(layer: Any, *inputs: Any, **options: Any) -> Tensor:
    """`layer(*inputs)`, with each of our own layers written in stock ones."""
    if isinstance(layer, keras.Model):
        # Nesting keeps the names of the user's layers apart from those made here.
        start = x = keras.Input(inputs[0].shape[1:])
        if isinstance(layer, keras.Sequential):
            for inner in layer.layers:
                x = _stock(inner, x)
        else:
            x = layer._run_through_graph(start, lambda inner: inner, _stock)
        return keras.Model(start, x, name=f"{layer.name}_network")(*inputs)
    if isinstance(layer, PeriodicPadding):
        return _pad(inputs[0], layer)
    if isinstance(layer, FluxDivergence):
        return _flux_divergence(inputs[0], layer)
    if isinstance(layer, Features):
        return _features(inputs[0], layer)
    if isinstance(layer, Powers):
        powers = [inputs[0]]
        for _ in range(layer.degree - 1):
            powers.append(layers.Multiply()([powers[-1], inputs[0]]))
        return layers.Concatenate()(powers) if layer.degree > 1 else inputs[0]
    return layer(*inputs, **options)


def _features(x: Tensor, layer: Features) -> Tensor:
    same, limit = np.eye(x.shape[-1]), layer.limit
    low, high = layer.domain.numpy()
    beyond = layers.Subtract()(
        [_multiply(x, same, -high, "relu"), _multiply(x, -same, low, "relu")]
    )
    x, squares = layers.Subtract()([x, beyond]), layers.Multiply()([beyond, beyond])
    fading = _multiply(squares, -np.ones((len(same), 1)), activation="exponential")
    above = [_multiply(x, same, offset, "relu") for offset in (limit, -limit)]
    cut = _multiply(layers.Subtract()(above), same, -limit)
    rows, columns = np.tril_indices(len(same))
    products = layers.Multiply()([_multiply(cut, same[:, rows]), _multiply(cut, same[:, columns])])
    products = _multiply(products, np.eye(len(rows)), -1.0 * (rows == columns))
    hidden = _multiply(x, layer.kernel.numpy(), layer.bias.numpy(), "tanh")
    return layers.Multiply()([fading, layers.Concatenate()([hidden, cut, products])])


def _slice(x: Tensor, axis: int, start: int, stop: int) -> Tensor:
    cuts = [(0, 0)] * (len(x.shape) - 2)
    cuts[axis - 1] = (start, x.shape[axis] - stop)
    return getattr(layers, f"Cropping{len(cuts)}D")(cuts[0] if len(cuts) == 1 else cuts)(x)


def _pad(x: Tensor, layer: PeriodicPadding) -> Tensor:
    if layer.width == 0:
        return x
    for axis, wraps in enumerate(layer.periodic or (True,) * (len(x.shape) - 2), start=1):
        size, width = x.shape[axis], layer.width
        if wraps:
            turns, rest = divmod(width - 1, size)
            whole = [x] * (2 * turns + 1)
            parts = [_slice(x, axis, size - rest - 1, size), *whole, _slice(x, axis, 0, rest + 1)]
        else:
            parts = (
                [_slice(x, axis, 0, 1)] * width + [x] + [_slice(x, axis, size - 1, size)] * width
            )
        x = layers.Concatenate(axis)(parts)
    return x


def _flux_divergence(x: Tensor, layer: FluxDivergence) -> Tensor:
    changes = []
    for axis, pick in enumerate(np.hsplit(np.eye(x.shape[-1]), len(layer.periodic)), start=1):
        flux, size = _multiply(x, pick), x.shape[axis]
        inner, edge = _slice(flux, axis, 0, size - 1), _slice(flux, axis, size - 1, size)
        if not layer.periodic[axis - 1]:
            edge = layers.Subtract()([edge, edge])
        sides = [layers.Concatenate(axis)(parts) for parts in ([edge, inner], [inner, edge])]
        changes.append(layers.Subtract()(sides))
    return layers.Add()(changes) if len(changes) > 1 else changes[0]
