"""Compiled programs, shared by all the models that compute the same.

Weights, scales and data are arguments of a program, so members, seeds and tuning grids compile once
per process. A user's function or layer is known by the graph that it traces, and not by its
identity: it may read a global that has changed, or hold values that are not among its weights.
"""

from __future__ import annotations

import functools
import json
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.compiling.compilation import Compiled
from tfhybrid.compiling.fingerprint import InThisProcess, what_it_computes
from tfhybrid.dynamics.catalogue import MissingPhysics
from tfhybrid.hybrid import layers
from tfhybrid.hybrid.stateless import apply_network, flatten

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

KEPT_PROGRAMS = 32
# These hold nothing but their settings and their weights.
_PLAIN_LAYERS = (
    *(keras.layers.Dense, keras.layers.Conv1D, keras.layers.Conv2D),
    *(layers.PeriodicPadding, layers.FluxDivergence, layers.Powers, layers.Features),
)
_programs: OrderedDict[Hashable, tuple[Compiled, Hybrid]] = OrderedDict()
# Tracing takes longer than a forecast, so a model's code is traced again only if its state changes.
_traced: weakref.WeakKeyDictionary[Any, tuple[Hashable, Hashable]] = weakref.WeakKeyDictionary()


def shared_program(model: Hybrid, purpose: Hashable, function: Callable[..., Any]) -> Compiled:
    """`function` compiled, or its like from an earlier model that computes the same.

    `function` must take every value that two such models may differ in as an argument, and
    `purpose` must hold everything else that it depends on. The commands' cache finds the program
    by the same key, unless that holds an object of the user's.
    """
    code = _code(model)
    key = (code, _settings(model), purpose)

    def checked(*arguments: Any) -> Any:
        # A new shape traces the user's code anew, perhaps after they have changed what it reads.
        with tf.init_scope():
            if _code(model, afresh=True) != code:
                _programs.pop(key, None)
        return function(*arguments)

    if key not in _programs:
        # Keeping the model alive keeps the identities in its key from being reused.
        _programs[key] = (Compiled(checked, key), model)
        if len(_programs) > KEPT_PROGRAMS:
            _programs.popitem(last=False)
    _programs.move_to_end(key)
    program = _programs[key][0]
    # The earlier model's own code may have changed since.
    program.function = checked
    return program


def _settings(model: Hybrid) -> Hashable:
    physics, predictors = model.physics, model.predictors
    return (
        (physics.dt, physics.substeps, physics.shape, physics.scheme, physics.periodic),
        (physics.variables, physics.quantities, physics.channels, physics.may_jump),
        (tuple(physics.parameters.items()), tuple(physics.bounds.items()), physics.inputs),
        (model.period, model.estimate, model.corrected_channels, model.multiplicative),
        tuple(map(tuple, (predictors.seasons, predictors.names, predictors.held))),
    )


def _code(model: Hybrid, afresh: bool = False) -> Hashable:
    weights = [] if model.network is None else model.network.weights
    # Adapting a layer sets weights that are not trained, from which it computes what it holds.
    with tf.init_scope():
        state = tuple(weight.trainable or weight.numpy().tobytes() for weight in weights)
        if afresh or _traced.get(model, (None,))[0] != state:
            _traced[model] = state, (_physics_code(model), _network_code(model))
    return _traced[model][1]


def _physics_code(model: Hybrid) -> Hashable:
    physics, names = model.physics, (*model.physics.inputs, *model.estimate)
    functions: Any = physics.tendency or physics.step, physics.stiff_rates, physics.observe
    identity = InThisProcess(tuple(map(id, functions)))
    if physics.options is not None and all(isinstance(one, Hashable) for one in functions):
        return functions
    if isinstance(physics.tendency, MissingPhysics):
        return identity

    def compute(state: Tensor, time: Tensor, values: Tensor) -> Any:
        named = dict(zip(names, tf.unstack(values), strict=True))
        return physics.rate(state, time, named), physics.observed(state, time, named)

    def called_python() -> Hashable:
        # Its Jacobians are kept, so a global that it reads must not have changed.
        return identity, *(route.present_answer() for route in physics.routes.values())

    rates = physics.stiff_rates
    rates = rates(physics.parameters) if callable(rates) else rates
    digest = what_it_computes(compute, called_python, [physics.size], [], [len(names)])
    return digest, np.asarray(rates, complex).tobytes()


def _network_code(model: Hybrid) -> Hashable:
    if (network := model.network) is None:
        return None
    trainable = tuple(weight.trainable for weight in network.weights)
    if type(network) is keras.Sequential and all(map(_is_plain, network.layers)):
        settings = [
            (type(layer).__name__, {k: v for k, v in layer.get_config().items() if _matters(k)})
            for layer in network.layers
        ]
        return json.dumps(settings, default=repr), tuple(network.input_shape), trainable
    sizes = [flatten(v).shape for v in (network.trainable_weights, network.non_trainable_weights)]
    apply = functools.partial(apply_network, network)
    shapes = (*sizes, [2, *model.network_input_shape])
    return what_it_computes(apply, lambda: id(network), *shapes), trainable


def _is_plain(layer: keras.Layer) -> bool:
    activation = getattr(layer, "activation", keras.activations.linear)
    return type(layer) in _PLAIN_LAYERS and activation.__module__.startswith("keras.")


def _matters(setting: str) -> bool:
    return setting != "name" and not setting.endswith("_initializer")
