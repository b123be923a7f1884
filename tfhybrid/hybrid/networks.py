"""The built-in networks. Each ends in a layer of zeros, so an untrained hybrid is its physics."""

from __future__ import annotations

import functools

import keras
import numpy as np

from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError
from tfhybrid.hybrid.layers import Features, FluxDivergence, PeriodicPadding, Powers

# Hidden layers and their activation. On a ring these have 4001, 113 and 113 weights.
CONVOLUTIONAL = {"cnn-a": (4, "tanh"), "cnn-b": (1, None), "cnn-c": (1, "tanh")}
NETWORKS = (*CONVOLUTIONAL, "mlp", "mlp-products", "polynomial")
FILTERS = 16
KERNEL_SIZE = {1: 5, 2: 3}  # By the number of grid axes.
POLYNOMIAL_DEGREE = 4
UNITS_BESIDE_PRODUCTS = 12
_FLOAT = "float64"


def default_network(physics: Physics) -> str:
    """Convolutional on a grid, dense otherwise."""
    return "cnn-c" if len(physics.periodic) in KERNEL_SIZE else "mlp"


def build_network(
    name: str,
    physics: Physics,
    *,
    seed: int = 0,
    extra_inputs: int = 0,
    outputs: int | None = None,
    conserve: bool = False,
) -> keras.Model:
    """A built-in network that fits the states of `physics`.

    Args:
        name: "cnn-a", "cnn-b" or "cnn-c", the paper's convolutional networks; "mlp", one dense
            hidden layer over the whole state; "mlp-products", which has the inputs and their
            products beside that layer; or "polynomial", Wilks' quartic at each point.
        seed: Draws the hidden weights.
        extra_inputs: The number of predictors beside the state.
        outputs: The number of variables to correct, if not all.
        conserve: Put a convolutional network in flux form, so that it leaves the mean alone.
    """
    if name not in NETWORKS:
        raise InputError(
            f"There is no network {name!r}. Give one of {', '.join(NETWORKS)}, none, or "
            "file.py:name."
        )
    if conserve and name not in CONVOLUTIONAL:
        raise InputError(f"`conserve=True` needs a convolutional network, which {name} is not.")
    generator = np.random.default_rng(seed)
    points = physics.size // physics.channels
    inputs, outputs = physics.channels + extra_inputs, outputs or physics.channels
    if name == "mlp":
        # The paper's 64 units give 4708 weights at 36 sites; 16 keep a small model in the full
        # form of adaptive learning.
        units = 64 if physics.size > 14 else 16
        layers = [
            keras.Input((physics.size + extra_inputs,), dtype=_FLOAT),
            keras.layers.Dense(units, "tanh", kernel_initializer=_glorot(generator), dtype=_FLOAT),
            keras.layers.Dense(points * outputs, kernel_initializer="zeros", dtype=_FLOAT),
        ]
    elif name == "mlp-products":
        layers = [
            keras.Input((physics.size + extra_inputs,), dtype=_FLOAT),
            Features(UNITS_BESIDE_PRODUCTS, kernel_initializer=_glorot(generator), dtype=_FLOAT),
            keras.layers.Dense(points * outputs, kernel_initializer="zeros", dtype=_FLOAT),
        ]
    elif name == "polynomial":
        layers = [
            keras.Input((*(None for _ in physics.periodic), inputs), dtype=_FLOAT),
            Powers(POLYNOMIAL_DEGREE, dtype=_FLOAT),
            keras.layers.Dense(outputs, kernel_initializer="zeros", dtype=_FLOAT),
        ]
    else:
        layers = _convolutional(name, physics, inputs, outputs, conserve, generator)
    return keras.Sequential(layers, name=name.replace("-", "_"))


def _glorot(generator: np.random.Generator) -> keras.Initializer:
    return keras.initializers.GlorotUniform(int(generator.integers(1, 2**31 - 1)))


def _convolutional(
    name: str,
    physics: Physics,
    inputs: int,
    outputs: int,
    conserve: bool,
    generator: np.random.Generator,
) -> list[keras.Layer]:
    periodic = physics.periodic
    if len(periodic) not in KERNEL_SIZE or min(physics.grid_shape) < 2:
        raise InputError(
            f"{name} needs a grid of one or two axes, which {physics.name} lacks. Use "
            "`network='mlp'`, or give the model `periodic`."
        )
    kind = keras.layers.Conv1D if len(periodic) == 1 else keras.layers.Conv2D
    convolution = functools.partial(kind, data_format="channels_last")  # Whatever keras.json says.
    size = KERNEL_SIZE[len(periodic)]
    depth, activation = CONVOLUTIONAL[name]
    layers = [keras.Input((*(None for _ in periodic), inputs), dtype=_FLOAT)]
    for _ in range(depth):
        start = _glorot(generator)
        layers += [
            PeriodicPadding(size // 2, periodic, dtype=_FLOAT),
            convolution(
                FILTERS, size, activation=activation, kernel_initializer=start, dtype=_FLOAT
            ),
        ]
    heads = outputs * len(periodic) if conserve else outputs
    layers.append(convolution(heads, 1, kernel_initializer="zeros", dtype=_FLOAT))
    return [*layers, FluxDivergence(periodic, dtype=_FLOAT)] if conserve else layers
