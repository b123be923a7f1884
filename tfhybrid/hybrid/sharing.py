"""Compiled programs, shared by all the models of one structure.

Weights, scales and data are arguments of a program, so members, seeds and tuning grids compile once
per process.
"""

from __future__ import annotations

import json
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import keras

from tfhybrid.compiling.compilation import Compiled
from tfhybrid.compiling.lowering import Outline

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

KEPT_PROGRAMS = 32
_programs: OrderedDict[Hashable, tuple[Compiled, Hybrid]] = OrderedDict()


def shared_program(
    model: Hybrid, purpose: Hashable, function: Callable[..., Any], outline: Outline | None = None
) -> Compiled:
    """`function` compiled, or its like from an earlier model of the same structure.

    `function` must take every value that two such models may differ in as an argument, and
    `purpose` must hold everything else that it depends on.
    """
    key = (_structure(model), purpose)
    if key not in _programs:
        # Keeping the model alive keeps the identities in its key from being reused.
        _programs[key] = (Compiled(function, outline), model)
        if len(_programs) > KEPT_PROGRAMS:
            _programs.popitem(last=False)
    _programs.move_to_end(key)
    return _programs[key][0]


def _structure(model: Hybrid) -> Hashable:
    physics, predictors = model.physics, model.predictors
    return (
        (id(physics.tendency), id(physics.stiff_rates), physics.dt, physics.shape, physics.scheme),
        (physics.periodic, tuple(physics.parameters.items())),
        (model.period, model.estimate, model.corrected_channels, model.multiplicative),
        tuple(map(tuple, (predictors.seasons, predictors.mean, predictors.spread))),
        _network_structure(model.network),
    )


def _network_structure(network: Any) -> Hashable:
    """The layers' settings where they tell the whole story, and otherwise the network itself."""
    if network is None:
        return None
    known = type(network) is keras.Sequential and all(
        type(layer).__module__.startswith(("keras.", "tfhybrid."))
        and not isinstance(layer, keras.layers.Lambda | keras.Model)
        and getattr(getattr(layer, "activation", None), "__module__", "keras.").startswith("keras.")
        for layer in network.layers
    )
    trainable = tuple(weight.trainable for weight in network.weights)
    if not known:
        return id(network), trainable
    settings = [
        (type(layer).__name__, {k: v for k, v in layer.get_config().items() if _matters(k)})
        for layer in network.layers
    ]
    return json.dumps(settings, default=repr), tuple(network.input_shape), trainable


def _matters(setting: str) -> bool:
    return setting != "name" and not setting.endswith("_initializer")
