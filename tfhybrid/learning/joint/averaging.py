"""One network whose correction is the mean of those of several fits.

A short record leaves much of a network to its random start, and the mean cancels that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import keras
import numpy as np

from tfhybrid.hybrid.layers import Features
from tfhybrid.learning.joint.cost import Fit
from tfhybrid.learning.joint.domain import confined, visited_box
from tfhybrid.learning.joint.propagator import Propagator
from tfhybrid.learning.joint.selection import Candidate


def averaged(hybrid: Candidate, fits: Sequence[Fit]) -> Candidate:
    """`hybrid`, whose network is `mlp-products`, with all the tanh units of `fits` side by side.

    The states and the parameters are fitted again, with that network held.
    """
    narrow, count = hybrid.fitter.propagator, len(fits)
    inputs, units = narrow.model.network.layers[0].kernel.shape
    outputs = narrow.model.network.output_shape[-1]
    ends = np.cumsum([inputs * units, units, units * outputs])
    kernels, biases, heads, shared = np.split(np.array([fit.weights for fit in fits]), ends, 1)
    kernel = np.hstack(list(kernels.reshape(count, inputs, units)))
    weights = np.r_[kernel.ravel(), biases.ravel(), heads.ravel() / count, shared.mean(0)]
    layers = [
        keras.Input((inputs,), dtype="float64"),
        Features(count * units, dtype="float64"),
        keras.layers.Dense(outputs, dtype="float64"),
    ]
    network = keras.Sequential(layers, name=narrow.model.network.name)
    wide = Propagator(narrow.model.variant(network=network), narrow.sites, narrow.vary)
    old, first, size = hybrid.cost, narrow.network_size, wide.network_size
    cost = replace(
        old,
        propagator=wide,
        weight_mean=np.r_[weights[:size], old.weight_mean[first:]],
        weight_std=np.pad(old.weight_std[first:], (size, 0)),
        pinned=np.pad(old.pinned[:, first:], [(0, 0), (size, 0)]),
    )
    fit = cost.minimise(Fit(np.mean([fit.states for fit in fits], 0), weights))
    # Fits whose hidden variables mean different things have no useful mean.
    if not fit.cost < 2 * hybrid.fit.cost:
        return hybrid
    box = visited_box(wide.model, cost.record, fit.states, np.ones(len(cost.record), bool))
    fitter = confined(replace(hybrid.fitter, propagator=wide, pinned=cost.pinned), box)
    return replace(hybrid, fitter=fitter, cost=cost, fit=fit)
