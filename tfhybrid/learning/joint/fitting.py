"""The ladders of fits: from a first guess to calibrated physics, and from there to a hybrid.

Two numbers set a fit. Its *memory* ties the model's error to the observations', q = r / memory, and
is about the number of observation times over which the model is trusted. Its *stiffness* inflates
both errors against the weights' prior, r² = noise² + (stiffness × spread)², and so restrains the
network. Each fit starts from the one before it on its ladder.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from tfhybrid.errors import ComputationError
from tfhybrid.hybrid.models import Hybrid, Scaling
from tfhybrid.learning.joint.cost import Fit, JointCost, NormalEquations
from tfhybrid.learning.joint.propagator import Propagator
from tfhybrid.learning.joint.record import Record
from tfhybrid.learning.joint.starts import Starts

MEMORIES = (0.25, 1.0, 4.0, 16.0, 64.0, 256.0, 1024.0)
STIFFNESSES = (1.0, 0.5, 0.25, 0.12, 0.06, 0.03, 0.015, 0.007, 0.003)
# Prior deviations. The parameters' are of logarithms: loose in calibration, and then held, since a
# hidden variable and a network together can make up for any value of a parameter.
LOOSE_STD, HELD_STD, HIDDEN_LAYER_STD, LAST_LAYER_STD = 0.5, 0.1, 0.5, 0.2
# A misfit counts as at most this share of its quantity's spread in calibration.
PILOT_MISFIT = 0.3
# The nodes in a piece of trajectory, and the share of the prior's precision that counts as none.
PIECE, NO_INFORMATION = 64, 1e-4


@dataclass(frozen=True, eq=False)
class Fitter:
    """The sizes of things in one record, from which each fit's cost is made.

    Attributes:
        spread: [n], the deviation of each variable about its mean.
        obs_spread: [q], that of each observed quantity.
        noise: [q], the observations' error.
        misfit: [q], the error of an observation and the physics together, used in calibration.
        pinned: [h, P], combinations of parameters that no record like this one could determine.
    """

    propagator: Propagator
    starts: Starts
    spread: np.ndarray
    obs_spread: np.ndarray
    noise: np.ndarray
    misfit: np.ndarray
    pinned: np.ndarray

    def cost(
        self, record: Record, memory: float, obs_std: np.ndarray, mean: np.ndarray, std: np.ndarray
    ) -> JointCost:
        """The cost with these errors [q] of the observations, and this prior of the weights."""
        # A variable that is not observed has the same relative error as those that are.
        state_std = self.spread * np.exp(np.log(obs_std / self.obs_spread).mean())
        for site, own in zip(record.sites, obs_std, strict=True):
            state_std[site : site + 1] = own
        errors, prior = (obs_std, state_std / memory), (mean, std, self.pinned)
        return JointCost(self.propagator, record, self.starts, *errors, *prior, self.spread)

    def calibration(self, record: Record, memory: float) -> JointCost:
        """The cost of the physics alone. Other weights, such as a formula's, are held at 0."""
        mean, std = np.zeros((2, self.propagator.size))
        std[self.propagator.network_size :] = LOOSE_STD
        return self.cost(record, memory, self.misfit, mean, std)

    def learning(
        self,
        record: Record,
        memory: float,
        stiffness: float,
        mean: np.ndarray,
        parameter_std: float = HELD_STD,
    ) -> JointCost:
        """The cost of the hybrid. `mean` holds the untrained network and the calibrated physics."""
        model = self.propagator.model
        std = np.full(len(mean), parameter_std)
        std[: model.network_size] = np.where(in_last_layer(model), LAST_LAYER_STD, HIDDEN_LAYER_STD)
        return self.cost(
            record, memory, np.hypot(self.noise, stiffness * self.obs_spread), mean, std
        )

    def filtering(self, record: Record, memory: float) -> JointCost:
        """The cost whose filter finds the states that forecasts start from."""
        held = np.zeros(self.propagator.size)
        return self.cost(record, memory, np.hypot(self.noise, 0.03 * self.obs_spread), held, held)

    @property
    def stiffnesses(self) -> list[float]:
        """The network's ladder. It ends where the errors are the noise alone."""
        least = (self.noise / self.obs_spread).min()
        ladder = [stiffness for stiffness in STIFFNESSES if stiffness > least]
        return ladder if len(ladder) == len(STIFFNESSES) else [*ladder, 0.0]

    def with_network(self, propagator: Propagator) -> Fitter:
        """The same for a model that has a network beside the same physics."""
        pinned = np.pad(self.pinned, [(0, 0), (propagator.network_size, 0)])
        return replace(self, propagator=propagator, pinned=pinned)


def first_fit(
    propagator: Propagator, record: Record, noise: np.ndarray, start: np.ndarray | None = None
) -> tuple[Fitter, Fit]:
    """A fitter, and the model's trajectory as it stands, reset to whatever is observed.

    `start` [n] stands in for the physics' own initial state.
    """
    physics, n, m = propagator.physics, propagator.n, propagator.m
    given = np.full((len(record), m), np.nan)
    for column, site in enumerate(record.sites):
        if site < n:
            given[:, site] = record.values[:, column]
    given[:, :n] = physics.within_bounds(given[:, :n])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        typical = np.nanmean(given[:, :n], 0)
    if start is None and not physics.computes_initial:
        start = physics.initial_state(np.random.default_rng(0))
    known = physics.computes_initial or (start is not None and bool(record.doses.any()))
    if start is None:
        # Nothing says where a hidden variable lies. At a bound it might never move.
        inside = physics.within_bounds(np.array([-np.ones(n), np.ones(n)])).mean(0)
        start = np.where(np.isnan(typical), inside, typical)
    opening = np.r_[start, np.zeros(m - n)]
    starts = Starts(opening, opening, np.full(m, LOOSE_STD), known)
    weights, ones = np.zeros(propagator.size), np.ones(len(noise))
    weights[: propagator.network_size] = propagator.model.weight_vector()[: propagator.network_size]
    fitter = Fitter(propagator, starts, np.ones(n), ones, noise, ones, np.zeros((0, len(weights))))
    opens = record.begins
    means = starts.means(propagator, record, weights, np.zeros((opens.sum(), m - n)))
    given[opens] = np.where(np.isnan(given[opens]), means, given[opens])
    ahead, _ = propagator.advance(record, weights, given)
    states = np.where(np.isnan(given), np.roll(ahead, 1, 0), given)
    size = np.nanmax(np.abs(np.r_[np.nan_to_num(given[:, :n]).ravel(), 1.0]))
    if not (np.abs(states) < 1e9 * size).all():
        # The first guess runs away. Every state then begins at its start or at an observation.
        states = _interpolated(record, given, means)
    return resized(fitter, record, states), Fit(states, weights)


def _interpolated(record: Record, given: np.ndarray, means: np.ndarray) -> np.ndarray:
    states, nodes = means[record.chain], np.arange(len(record))
    for column in np.flatnonzero(~np.isnan(given[~record.begins]).all(0)):
        known = ~np.isnan(given[:, column])
        states[:, column] = np.interp(nodes, nodes[known], given[known, column])
    return states


def resized(fitter: Fitter, record: Record, states: np.ndarray) -> Fitter:
    """The fitter with the spreads of the observations, and of a trajectory [N, m]."""
    n, starts = fitter.propagator.n, fitter.starts
    obs_spread = _spread(record.values).clip(fitter.noise)
    spread, observed = _spread(states[:, :n]), np.zeros(n, bool)
    for site, own in zip(record.sites, obs_spread, strict=True):
        spread[site : site + 1], observed[site : site + 1] = own, True
    # What is observed needs no prior, which would only bias a short experiment.
    std = np.r_[spread * np.where(observed, 10, 1), starts.std[n:]]
    starts = replace(starts, usual=np.r_[states[:, :n].mean(0), starts.usual[n:]], std=std)
    misfit = np.maximum(fitter.noise, PILOT_MISFIT * obs_spread)
    return replace(fitter, starts=starts, spread=spread, obs_spread=obs_spread, misfit=misfit)


def _spread(values: np.ndarray) -> np.ndarray:
    """The deviation of each column. For one that hardly moves, a share of its size, or else 1."""
    std, size = np.nanstd(values, 0), np.abs(np.nanmean(values, 0))
    return np.where(std > 1e-6 * size, std, np.where(size > 0, 0.1 * size, 1.0))


def with_symmetries_pinned(fitter: Fitter, record: Record, fit: Fit) -> Fitter:
    """The fitter, holding each combination of parameters that changes no observation.

    The unit of a hidden variable is the usual one. Left free, a fit would shrink that variable,
    since its errors shrink with it. The test is the information that exact pieces of trajectory
    from the states of `fit` hold, when their starts are unknown.
    """
    propagator, first = fitter.propagator, fitter.propagator.network_size
    pieces = replace(record, begins=record.begins | (np.arange(len(record)) % PIECE == 0))
    given = np.where(pieces.begins[:, None], fit.states, np.nan)
    ahead, _ = propagator.advance(pieces, fit.weights, given)
    states = np.where(pieces.begins[:, None], given, np.roll(ahead, 1, 0))
    std = np.r_[1e4 * fitter.starts.std[: propagator.n], fitter.starts.std[propagator.n :]]
    cost = replace(fitter, starts=replace(fitter.starts, std=std)).calibration(pieces, 64.0)
    # Short pieces see little if observations are few, so every node counts as observed.
    cost = replace(cost, record=replace(pieces, values=np.zeros_like(record.values)))
    if not (
        len(cost.free)
        and (
            np.abs(states[:, : propagator.n]) < std[: propagator.n] + np.abs(fit.states).max()
        ).all()
    ):
        return fitter
    try:
        precision = NormalEquations(cost, states, fit.weights).factor()[2]
    except np.linalg.LinAlgError:
        return fitter
    information, directions = np.linalg.eigh(precision * LOOSE_STD**2 - np.eye(len(precision)))
    blind = directions.T[information < NO_INFORMATION]
    return replace(fitter, pinned=np.pad(blind, [(0, 0), (first, 0)]))


def network_scaling(fitter: Fitter, record: Record, states: np.ndarray) -> Scaling:
    """The mean, the spread and the typical rate of change of each variable of a trajectory."""
    physics, links = fitter.propagator.physics, record.links
    states = states[:, : physics.size]
    changes = (np.roll(states, -1, 0) - states - record.doses)[links]

    def by_variable(values: np.ndarray) -> np.ndarray:
        return (
            values.reshape(len(values), physics.channels, -1)
            .swapaxes(1, 2)
            .reshape(-1, physics.channels)
        )

    rate = np.sqrt(np.square(by_variable(changes)).mean(0)) / record.lengths[links].mean()
    spread = _spread(by_variable(states))
    slowest = spread / record.lengths.sum()
    period = fitter.propagator.model.period or 1.0
    output = 1.0 if fitter.propagator.model.multiplicative else np.maximum(rate, slowest) * period
    return Scaling(by_variable(states).mean(0), spread, output)


def untrained_weights(model: Hybrid, seed: int) -> np.ndarray:
    """The network's weights to start from, and to be drawn back to.

    Keras starts a network nearly linear and odd in its inputs. So unless it is trained already,
    its kernels are drawn for outputs of unit variance, and its biases are spread over that range.
    """
    weights, last = model.weight_vector()[: model.network_size], in_last_layer(model)
    if weights[last].any():
        return weights
    generator, parts = np.random.default_rng(seed), []
    for variable in model.network.trainable_weights:
        drawn = generator.normal(size=variable.shape) / np.sqrt(np.prod(variable.shape[:-1]))
        parts.append((drawn if variable.name in ("kernel", "bias") else variable.numpy()).ravel())
    return np.where(last, weights, np.concatenate(parts))


def in_last_layer(model: Hybrid) -> np.ndarray:
    """[network weights], whether each belongs to the last layer that has any."""
    variables = model.network.trainable_weights
    owner = variables[-1].path.rpartition("/")[0]
    is_last = [variable.path.rpartition("/")[0] == owner for variable in variables]
    return np.repeat(is_last, [int(np.prod(variable.shape)) for variable in variables])


def require_finite(fit: Fit, fitter: Fitter, record: Record, labels: list[str]) -> Fit:
    """`fit`, unless the model breaks down on it. Then say where."""
    if np.isfinite(fit.cost):
        return fit
    ahead, outputs = fitter.propagator.advance(record, fit.weights, fit.states)
    node = int(np.argmax(~(np.abs(np.c_[ahead, outputs]) < 1e150).all(1)))
    where = f" of experiment {labels[record.experiment[node]]!r}" if labels else ""
    raise ComputationError(
        f"{fitter.propagator.physics.name} gives no finite forecast from time "
        f"{record.times[node]:.10g}{where}. Check the data there, give a smaller step or a better "
        "first guess, or give the model `bounds` if it takes a root or a logarithm."
    )
