"""Free simulations from the state that a record's observations lead to, with a 90% range.

The filter's covariance gives a range its shape. Its size is rescaled, lead by lead, so that it
would have held 90% of the observations in the forecasts that validated the model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from tfhybrid.learning.joint.cost import Fit, JointCost
from tfhybrid.learning.joint.fitting import Fitter
from tfhybrid.learning.joint.forecasts import Forecasts
from tfhybrid.learning.joint.propagator import Filtered, Propagator
from tfhybrid.learning.joint.record import Record
from tfhybrid.learning.joint.starts import Starts

COVERAGE, NORMAL_QUANTILE = 0.9, 1.6448536269514722
# A linear forecast of the variance outgrows a chaotic model's own swings.
MOST_SPREADS = 1.5
FEWEST_ERRORS = 32
# The share of a variable's range by which a simulation may pass it without a word.
MARGIN = 0.1


@dataclass(frozen=True, eq=False)
class ModelErrors:
    """What a fit found out about a model's errors. A saved model carries it as plain data.

    *Outputs* are the state's n values and then the physics' own quantities.

    Attributes:
        vary: The parameters that differ between experiments.
        obs_std: [outputs], the error that the filter gives an observation.
        noise: [outputs], the observations' error. Zero for what was not observed.
        model_std: [n], the filter's model error over a time of `spacing`.
        opening, usual, start_std, known: As in `Starts`.
        spread: [outputs], each one's deviation about its mean.
        leads: [bins], rising times, and `factors` [bins, outputs], by which a range grows there.
        visited: [2, outputs + inputs], the least and the greatest values in the fit.
    """

    vary: tuple[str, ...]
    obs_std: np.ndarray
    noise: np.ndarray
    model_std: np.ndarray
    spacing: float
    opening: np.ndarray
    usual: np.ndarray
    start_std: np.ndarray
    known: bool
    spread: np.ndarray
    leads: np.ndarray
    factors: np.ndarray
    visited: np.ndarray

    def as_plain(self) -> dict[str, Any]:
        """For JSON."""
        return {f.name: np.asarray(getattr(self, f.name)).tolist() for f in fields(self)}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> ModelErrors:
        """Undo `as_plain`."""
        kinds: dict[str, Any] = {"np.ndarray": np.array, "float": float, "bool": bool}
        return cls(**{f.name: kinds.get(str(f.type), tuple)(plain[f.name]) for f in fields(cls)})

    def cost(self, propagator: Propagator, record: Record) -> JointCost:
        """The cost of another record, with every weight held."""
        starts = Starts(self.opening, self.usual, self.start_std, self.known)
        held = np.zeros(propagator.size)
        errors = (self.obs_std[list(record.sites)], self.model_std)
        prior = (held, held, held[None][:0])
        record = replace(record, spacing=self.spacing)
        return JointCost(propagator, record, starts, *errors, *prior, self.spread[: propagator.n])

    def deviations(self, variances: np.ndarray) -> np.ndarray:
        """An observation's deviation from a forecast with these variances [..., outputs]."""
        largest = np.square(MOST_SPREADS * self.spread)
        return np.sqrt(np.fmin(variances.clip(0), largest) + self.noise**2)


def model_errors(
    fitter: Fitter, record: Record, fit: Fit, memory: float, noise: np.ndarray
) -> ModelErrors:
    """The errors of the model in `fit`, for a filter of this `memory`. No range is rescaled yet."""
    propagator, starts, sites = fitter.propagator, fitter.starts, list(record.sites)
    cost, outputs = fitter.filtering(record, memory), propagator.outputs
    values = propagator.advance(record, fit.weights, fit.states)[1]
    spread = np.r_[fitter.spread, values.std(0)[propagator.n :] + 1e-300]
    own_noise = np.zeros(outputs)
    spread[sites], own_noise[sites] = fitter.obs_spread, noise
    obs_std = spread * np.exp(np.log(cost.obs_std / fitter.obs_spread).mean())
    obs_std[sites] = cost.obs_std
    values = np.c_[values, record.series]
    return ModelErrors(
        propagator.vary,
        obs_std,
        own_noise,
        cost.model_std,
        record.spacing,
        *(starts.opening, starts.usual, starts.std, starts.known),
        spread,
        leads=np.ones(1),
        factors=np.ones((1, outputs)),
        visited=np.array([values.min(0), values.max(0)]),
    )


def with_rescaled_ranges(
    errors: ModelErrors, trials: Sequence[tuple[Propagator, Record, np.ndarray, Forecasts]]
) -> ModelErrors:
    """`errors` with the factors that suit some trials: forecasts of records by models."""
    leads, sizes, sites = [], [], list(trials[0][1].sites)
    for propagator, record, weights, plan in trials:
        found = _forecasts(errors, propagator, record, weights, plan)
        with np.errstate(all="ignore"):
            misfits = np.nan_to_num(found.outputs[:, sites], nan=np.inf) - record.values[plan.nodes]
            sizes.append(
                (np.abs(misfits) / errors.deviations(found.variances)[:, sites])[plan.scored]
            )
        leads.append((record.times[plan.nodes] - record.times[plan.origins])[plan.scored])
    lead, size = np.concatenate(leads), np.concatenate(sizes).clip(max=1e6)
    if np.isnan(size).all(0).any():
        return errors
    centres, factors, left = [], [], np.argsort(lead, kind="stable")
    while len(left):
        # A bin spans a doubling of the lead, or more if it would hold too few errors.
        count = max(FEWEST_ERRORS, np.searchsorted(lead[left], 2 * lead[left[0]]))
        count = len(left) if len(left) - count < max(FEWEST_ERRORS, count // 4) else count
        inside, left = left[:count], left[count:]
        own = np.where(np.isnan(size[inside]).all(0), np.nanmax(size, 0), size[inside])
        own = np.nanquantile(own, COVERAGE, 0, method="higher").clip(1e-6) / NORMAL_QUANTILE
        factors.append(np.full(len(errors.spread), np.exp(np.log(own).mean())))
        factors[-1][sites] = own
        centres.append(np.median(lead[inside]))
    return replace(errors, leads=np.array(centres), factors=np.array(factors))


def _forecasts(
    errors: ModelErrors,
    propagator: Propagator,
    record: Record,
    weights: np.ndarray,
    plan: Forecasts,
) -> Filtered:
    """Each forecast of a plan, as a filter that sees nothing after its origin."""
    cost, first = errors.cost(propagator, record), plan.nodes == plan.origins
    found, origins, blind = cost.filter(weights), plan.origins[first], plan.blind[first]
    means, covariances = found.states[origins], found.covariances[origins]
    prior = cost.first_states(weights)
    means[blind], covariances[blind] = (part[record.chain[origins[blind]]] for part in prior)
    ahead = cost.record.take(plan.nodes, first).hide(np.ones(len(first), bool))
    return replace(cost, record=ahead).filter(
        weights, (np.nan_to_num(means, nan=np.inf), covariances)
    )


def forecast_ranges(
    errors: ModelErrors,
    propagator: Propagator,
    record: Record,
    weights: np.ndarray,
    plan: Forecasts,
) -> np.ndarray:
    """The mean, low and high [3, rows, outputs] of a plan's forecasts. Infinite after a blow-up."""
    found = _forecasts(errors, propagator, record, weights, plan)
    leads = record.times[plan.nodes] - record.times[plan.origins]
    rows = _with_range(errors, propagator, found.outputs, found.variances, leads)
    return np.where(np.isnan(rows), np.inf, rows)


def _with_range(
    errors: ModelErrors,
    propagator: Propagator,
    mean: np.ndarray,
    variances: np.ndarray,
    leads: np.ndarray,
) -> np.ndarray:
    at, known = np.log(leads.clip(errors.leads[0])), np.log(errors.leads)
    factors = np.stack([np.interp(at, known, column) for column in errors.factors.T], 1)
    with np.errstate(invalid="ignore", over="ignore"):
        reach = NORMAL_QUANTILE * factors * errors.deviations(variances)
        rows = np.array([mean, mean - reach, mean + reach])
    rows[..., : propagator.n] = propagator.physics.within_bounds(rows[..., : propagator.n])
    return rows


class Simulation(NamedTuple):
    """The outputs [N, outputs] at every node, and their 90% range."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def simulate_freely(
    propagator: Propagator, weights: np.ndarray, errors: ModelErrors, record: Record
) -> Simulation:
    """Filter a record as far as it has observations, and from there run on its inputs alone.

    The range of an observed quantity is that of its next observations, with their noise.
    """
    cost = errors.cost(propagator, record)
    found = cost.filter(weights)
    states, mean = found.states, found.outputs
    if propagator.vary and np.isfinite(states).all():
        # A filter linearises about parameters that are still wrong. The smoother mends that.
        states[:, propagator.n :] = states[record.last_of_chain, propagator.n :]
        states = cost.minimise(Fit(states, weights), 50, 1e-8).states
        mean = propagator.advance(record, weights, states)[1]
    latest = np.where(record.has_data | record.begins, np.arange(len(record)), 0)
    leads = record.times - record.times[np.maximum.accumulate(latest)]
    rows = _with_range(errors, propagator, mean, found.variances, leads)
    return Simulation(rows[0], rows[1], rows[2])


def unvisited(visited: np.ndarray, values: np.ndarray, names: Sequence[str]) -> list[str]:
    """In words, those of the outputs and inputs [rows, names] that go where the fit never was."""
    low, high = visited
    margin = MARGIN * (high - low) + 1e-9 * np.abs(high)
    least, most = values.min(0), values.max(0)
    return [
        f"{names[i]} reaches {least[i] if least[i] < low[i] - margin[i] else most[i]:.4g}, where "
        f"the fit saw {low[i]:.4g} to {high[i]:.4g}"
        for i in np.flatnonzero((least < low - margin) | (most > high + margin)).tolist()
    ]
