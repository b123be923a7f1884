"""How a hybrid joins its network to the state, for the formats that spell it out."""

from __future__ import annotations

import math
from typing import NamedTuple

import keras
import numpy as np

from tfhybrid.hybrid.models import Hybrid


class Wiring(NamedTuple):
    """The facts that `hybrid.equations` acts on.

    Attributes:
        flat_input, flat_output: Whether the network's side is [variable, point] flattened, as
            opposed to [*grid, variable].
        outputs: The number of values that the network returns at each point.
        sources: For each variable, which of those corrects it, or -1.
        scale: For each variable, the factor on that output.
        predictor_mean, predictor_spread: The scaling of each predictor.
    """

    flat_input: bool
    flat_output: bool
    outputs: int
    sources: np.ndarray
    scale: np.ndarray
    predictor_mean: np.ndarray
    predictor_spread: np.ndarray


def wiring(model: Hybrid) -> Wiring:
    """Read the wiring off a model that has a network."""
    physics, predictors, chosen = model.physics, model.predictors, list(model.corrected_channels)
    shape = model.network_input_shape
    result = model.network(keras.ops.zeros((1, *shape), model.network.compute_dtype)).shape[1:]
    outputs = math.prod(result) // math.prod(physics.grid_shape)
    sources = np.full(physics.channels, -1)
    sources[chosen] = range(outputs) if outputs == len(chosen) else chosen
    waves = 2 * len(predictors.seasons)
    return Wiring(
        flat_input=len(shape) == 1 or not physics.periodic,
        flat_output=len(result) == 1,
        outputs=outputs,
        sources=sources,
        scale=model.scaling.output * ((model.period or 1.0) if model.multiplicative else 1.0),
        predictor_mean=np.r_[np.zeros(waves), predictors.mean],
        predictor_spread=np.r_[np.ones(waves), predictors.spread],
    )
