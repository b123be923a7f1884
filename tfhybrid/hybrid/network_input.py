"""How a network's input fits a state."""

from __future__ import annotations

from typing import Any

import keras

from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError, blame_user_code


def fit_network_input(network: Any, physics: Physics, extra: int) -> tuple[int, ...]:
    """The shape in which `network` takes one state and `extra` predictors. Builds it if need be."""
    if network is None:
        return ()
    if not isinstance(network, keras.Model):
        raise InputError(f"The network must be a keras.Model, not {type(network).__name__}.")
    flat = (physics.size + extra,)
    gridded = (*physics.grid_shape, physics.channels + extra) if physics.periodic else (*flat, 1)
    declared = _declared_input(network)
    if declared is None:
        layers = getattr(network, "layers", [])
        convolves = any(hasattr(layer, "kernel_size") for layer in layers)
        shape = gridded if convolves else flat
        with blame_user_code("The network"):
            network(keras.ops.zeros((1, *shape), network.compute_dtype))
        return shape
    for shape in (flat, gridded):
        if len(shape) == len(declared) and all(
            wanted in (None, size) for wanted, size in zip(declared, shape, strict=True)
        ):
            return shape
    raise InputError(
        f"The network takes inputs of shape {declared}, but {physics.name} gives {flat} or "
        f"{gridded}. Change its keras.Input, or use it on states of the size it was made for."
    )


def _declared_input(network: keras.Model) -> tuple[Any, ...] | None:
    try:
        return tuple(network.input_shape[1:])
    except (AttributeError, ValueError):
        # While Keras opens a file it puts off building a Sequential, which has only its Input.
        first = network._layers[0] if network._layers else None
        return tuple(first.batch_shape[1:]) if isinstance(first, keras.layers.InputLayer) else None
