"""A user's Keras network, made seeded, float64 and separate from the user's own object."""

from __future__ import annotations

import contextlib
import inspect
import random
import warnings
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from keras.src.backend.common import global_state

from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError, blame_user_code, warn
from tfhybrid.hybrid.network_input import fit_network_input

# The classes and activations of the networks seen so far, so that this process can reopen them.
supplied_objects: dict[str, Any] = {}


def make_network(source: Any, name: str, physics: Physics, seed: int, extra: int) -> keras.Model:
    """See `user_code.load_network`."""
    try:
        with _seeded(seed), float64_by_default():
            network = _make(source, name, physics, extra)
    except InputError:
        with _seeded(seed):  # Its code may hold float32 constants.
            network = _make(source, name, physics, extra)
    supplied_objects.update(custom_objects(network))
    _warn_if_it_will_not_reopen(network, name)
    return network


def _make(source: Any, name: str, physics: Physics, extra: int) -> keras.Model:
    original = source
    if callable(source) and not isinstance(source, keras.Layer):
        with blame_user_code(name):
            original = _call(source, physics)
    if not isinstance(original, keras.Model):
        raise InputError(
            f"{name} gives a {type(original).__name__}, not a Keras 3 model. Give a keras.Model, "
            "a subclass of it, or a function that returns one."
        )
    # The user's code can fail in any way when copied. Real faults show below, in the original.
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        with float64_by_default():
            copy = clone(original, "float64")
            shape = fit_network_input(copy, physics, extra)
        if not original.built:
            return copy
        copy_weights(original, copy)
        probe = np.random.default_rng(0).normal(size=(2, *shape))
        if np.allclose(copy(probe), original(probe), rtol=1e-3, atol=1e-3):
            return copy
    fit_network_input(original, physics, extra)
    return original


def _call(maker: Any, physics: Physics) -> Any:
    arguments = inspect.signature(maker.__init__ if inspect.isclass(maker) else maker).parameters
    if "physics" in arguments and arguments["physics"].kind != inspect.Parameter.POSITIONAL_ONLY:
        return maker(physics=physics)
    needs_one = any(
        p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD and p.name != "self"
        for p in arguments.values()
    )
    return maker(physics) if needs_one else maker()


def clone(layer: Any, dtype: str | None = None) -> Any:
    """The same layers with new weights and no optimiser, in `dtype` if one is given."""
    if isinstance(layer, keras.Sequential | keras.Function):
        inputs: Any = None
        with contextlib.suppress(AttributeError, ValueError):  # A Sequential may have none yet.
            (first,) = layer.inputs
            inputs = keras.Input(batch_shape=first.shape, dtype=dtype or first.dtype)
        if isinstance(layer, keras.Sequential):
            layers = [clone(inner, dtype) for inner in layer.layers]
            layers = layers if inputs is None else [inputs, *layers]
            return keras.Sequential(layers, name=layer.name)
        return keras.models.clone_model(layer, inputs, lambda inner: clone(inner, dtype))
    if type(layer) is keras.layers.Lambda:  # Its config would lose the function's globals.
        return keras.layers.Lambda(
            layer.function, layer._output_shape, arguments=layer.arguments, dtype=dtype
        )
    config = layer.get_config()
    if dtype and isinstance(layer, keras.Layer) and "dtype" in config:
        config["dtype"] = dtype
    with keras.saving.custom_object_scope(custom_objects(layer)):
        return type(layer).from_config(config)


def copy_weights(original: keras.Model, copy: keras.Model) -> None:
    """Give a built clone the values of the original, and freeze the same weights."""
    for old, new in zip(original.weights, copy.weights, strict=True):
        new.assign(old.numpy().astype(new.dtype))
        new.trainable = old.trainable
    for layer in _all_layers(copy):  # Normalization computes what it uses from its weights.
        if layer.built and hasattr(layer, "finalize_state"):
            layer.finalize_state()


def _all_layers(layer: Any) -> list[keras.Layer]:
    return list(layer._flatten_layers()) if isinstance(layer, keras.Layer) else []


def custom_objects(network: Any) -> dict[str, Any]:
    """The classes and activations in a network that are the user's, by their names in a file."""
    layers = _all_layers(network)
    used = [*map(type, layers), *(getattr(layer, "activation", None) for layer in layers)]
    return {
        keras.saving.get_registered_name(found): found
        for found in used
        if (inspect.isclass(found) or inspect.isfunction(found))
        and not found.__module__.startswith(("keras.", "tfhybrid."))
    }


def _warn_if_it_will_not_reopen(network: keras.Model, name: str) -> None:
    own = custom_objects(network)
    unregistered = sorted(set(own) - set(keras.saving.get_custom_objects()))
    if "<lambda>" in own or any(isinstance(x, keras.layers.Lambda) for x in _all_layers(network)):
        message = (
            f"{name} holds a Lambda layer or a lambda, so its saved model will not reopen. Write "
            "that part as a Layer subclass under @keras.saving.register_keras_serializable()."
        )
    elif unregistered:
        message = (
            f"{name} uses {', '.join(unregistered)}, which Keras will not find when it reopens the "
            "saved model. Put @keras.saving.register_keras_serializable() above each, and import "
            "their file before opening the model."
        )
    else:
        return
    warn(message)


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the generators that Keras draws weights from, and then put them back as they were."""
    python, numpy = random.getstate(), np.random.get_state()
    generator = global_state.get_global_attribute("global_seed_generator")
    random.seed(int(seed))
    np.random.seed(random.getrandbits(32))
    global_state.set_global_attribute("global_seed_generator", None)
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        global_state.set_global_attribute("global_seed_generator", generator)


@contextlib.contextmanager
def float64_by_default() -> Iterator[None]:
    """Make float64 Keras's default for a while, for the layers that a subclass makes for itself."""
    policy, floatx = keras.config.dtype_policy(), keras.config.floatx()
    keras.config.set_dtype_policy("float64")
    keras.config.set_floatx("float64")
    try:
        yield
    finally:
        keras.config.set_dtype_policy(policy)
        keras.config.set_floatx(floatx)
