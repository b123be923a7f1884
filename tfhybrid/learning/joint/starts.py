"""What is believed of the state where a chain begins, before any of its observations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tfhybrid.dynamics.arguments import taken_by
from tfhybrid.learning.joint.propagator import Propagator
from tfhybrid.learning.joint.record import Record


@dataclass(frozen=True, eq=False)
class Starts:
    """The prior of each chain's first state [m].

    An experiment's start is *known* if the physics computes it, or if it has a fixed one and the
    record has doses: nothing was there before the first. It is then in doubt only by the model's
    noise over one interval.

    Attributes:
        opening: The mean where an experiment opens, unless the physics computes it.
        usual: The mean where a chain begins within an experiment.
        std: The deviation of a start that is not known, and of an experiment's own parameters.
    """

    opening: np.ndarray
    usual: np.ndarray
    std: np.ndarray
    known: bool

    def deviations(self, record: Record, model_std: np.ndarray) -> np.ndarray:
        """[chains, m]. `model_std` [n] is the model's noise."""
        tight = np.r_[np.minimum(model_std, self.std[: len(model_std)]), self.std[len(model_std) :]]
        return np.where(self.known & record.opens[record.begins, None], tight, self.std)

    def means(
        self, propagator: Propagator, record: Record, weights: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """[chains, m], given each chain's `own` [chains, m - n] changes of the parameters."""
        opens, physics = record.opens[record.begins], propagator.physics
        means = np.where(opens[:, None], self.opening, self.usual)
        if physics.computes_initial and opens.any():
            model = propagator.model
            changes = weights[propagator.network_size :] + own[opens] @ propagator.placing
            columns = np.c_[record.series[record.opens], propagator.parameters.values(changes)]
            place = {name: i for i, name in enumerate([*model.predictors.names, *model.estimate])}
            place = taken_by(physics.initial, place)
            cases, which = np.unique(columns[:, list(place.values())], axis=0, return_inverse=True)
            generator = np.random.default_rng(0)
            named = (dict(zip(place, case, strict=True)) for case in cases)
            states = np.array([physics.initial_state(generator, given) for given in named])
            means[opens, : propagator.n] = states[which.ravel()]
        return means

    def slopes(
        self, propagator: Propagator, record: Record, weights: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """The derivatives [chains, m, m + P] of the means in (state, weights)."""
        n, m, first = propagator.n, propagator.m, propagator.network_size
        slopes = np.zeros((len(own), m, m + propagator.size))
        if not propagator.physics.computes_initial:
            return slopes
        place = {name: first + i for i, name in enumerate(propagator.model.estimate)}
        for index in taken_by(propagator.physics.initial, place).values():
            step = 1e-5 * (np.arange(len(weights)) == index)
            above, below = (self.means(propagator, record, weights + s, own) for s in (step, -step))
            slopes[..., m + index] = (above - below) / 2e-5
        slopes[..., n:m] = slopes[..., m + first :] @ propagator.placing.T
        return slopes
