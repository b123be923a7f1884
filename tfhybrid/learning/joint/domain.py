"""The box of inputs that a network was fitted on, outside which its correction fades.

Only a network that begins with a `Features` layer has one. Any other is left as it is.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import keras
import numpy as np

from tfhybrid.hybrid.layers import EVERYWHERE, Features
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.learning.joint.fitting import Fitter
from tfhybrid.learning.joint.record import Record

# A trajectory may pass its nodes' extremes by this share of their range.
MARGIN = 0.05


def domain_weight(model: Hybrid) -> keras.Variable | None:
    """The weight that holds the box, if it is the network's only frozen one."""
    first = model.network.layers[0] if isinstance(model.network, keras.Sequential) else None
    is_alone = model.network is not None and len(model.network.non_trainable_weights) == 1
    return first.domain if isinstance(first, Features) and is_alone else None


def visited_box(model: Hybrid, record: Record, states: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """[2, inputs], the least and the greatest of the network's inputs at the mask `nodes`."""
    physics, predictors, (mean, spread, _) = model.physics, model.predictors, model.scaling
    points, states = physics.size // physics.channels, states[nodes, : physics.size]
    states = np.r_[states, states + record.doses[nodes]]
    columns = [
        (states - np.repeat(mean, points)) / np.repeat(spread, points),
        np.outer([-1, 1], np.ones(2 * len(predictors.seasons))),
        (record.series[nodes] - predictors.mean) / predictors.spread,
    ]
    low, high = (np.concatenate([end(part, 0) for part in columns]) for end in (np.min, np.max))
    return np.array([low - MARGIN * (high - low), high + MARGIN * (high - low)])


def confined(fitter: Fitter, box: np.ndarray | None) -> Fitter:
    """The fitter with its network confined to `box`, or to none."""
    if (weight := domain_weight(fitter.propagator.model)) is None:
        return fitter
    propagator = copy.copy(fitter.propagator)
    propagator.frozen = (
        np.repeat([-EVERYWHERE, EVERYWHERE], weight.shape[1]) if box is None else box.ravel()
    )
    return replace(fitter, propagator=propagator)
