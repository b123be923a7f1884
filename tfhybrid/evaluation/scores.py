"""Scores of analyses and forecasts.

NaN in a reference is a value not known, and is skipped. NaN in what is being scored is a blow-up,
and scores infinity. States larger than the reference are compared on their first sites.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.hybrid.forecasting import forecast
from tfhybrid.learning.pair_loss import PairErrors, check_pairs
from tfhybrid.learning.pairs import Pairs, in_steps

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

# Forecasts are scored and dropped this many values at a time.
VALUES_IN_MEMORY = 2**24


class Estimate(NamedTuple):
    """A mean and its standard error, which is NaN where the data cannot give one."""

    mean: float
    error: float


class Skill(NamedTuple):
    """Forecast RMSE against lead. Each field is [leads]; a lead with no reference scores NaN.

    Attributes:
        leads: The lead times.
        mean, spread: The mean and the standard deviation of the RMSE over the forecasts.
        error: The standard error of `mean`.
        forecasts: How many had a reference.
    """

    leads: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    error: np.ndarray
    forecasts: np.ndarray


def rmse(states: Any, reference: Any) -> np.ndarray:
    """The RMSE [...] of flat states [..., n]. NaN where the reference has no value at all."""
    return np.sqrt(_mse(states, reference))


def _mse(states: Any, reference: Any) -> np.ndarray:
    states, reference = np.asarray(states, float), np.asarray(reference, float)
    if states.shape[-1] < reference.shape[-1]:
        raise InputError(
            f"The reference has {reference.shape[-1]} sites and the states only "
            f"{states.shape[-1]}. Check `truth=` against the model."
        )
    known = ~np.isnan(reference)
    with np.errstate(all="ignore"):
        squares = np.where(known, (states[..., : reference.shape[-1]] - reference) ** 2, 0.0)
        errors = squares.sum(-1) / known.sum(-1)
    return np.where(np.isfinite(states).all(-1) | ~known.any(-1), errors, np.inf)


def average(series: Any) -> Estimate:
    """The mean of a time series of scores, with an error that allows for autocorrelation.

    error² = (γ₀ + 2 Σ γ_k) / N. The sum of the autocovariances stops at the first pair of lags
    that is not positive (Geyer's rule), and never makes the error smaller than for independent
    values. NaN stands for a time with no score, as from `rmse`, and is skipped.
    """
    values = np.asarray(series, float).ravel()
    values = values[~np.isnan(values)]
    count = len(values)
    if not count:
        return Estimate(math.nan, math.nan)
    with np.errstate(all="ignore"):
        mean = float(values.mean())
        power = np.abs(np.fft.rfft(values - mean, 2 * count)) ** 2
        if count < 2 or not np.isfinite(power).all():
            return Estimate(mean, math.nan)
    covariances = np.fft.irfft(power)[:count] / (count - 1)
    twos = covariances[: count // 2 * 2].reshape(-1, 2).sum(1)
    total = 2 * twos[np.cumsum(twos <= 0) == 0].sum() - covariances[0]
    return Estimate(mean, math.sqrt(max(total, covariances[0]) / count))


def pair_mse(model: Hybrid, pairs: Pairs, weights: Any = None) -> Estimate:
    """The test MSE (tMSE) of forecasts from each start to its end, in the data's own units.

    `weights` stand in for the model's weight vector.
    """
    pairs = check_pairs(model, pairs)
    weights = model.weight_vector() if weights is None else np.asarray(weights, float)
    if model.period is None and not model.physics.has_fixed_step:
        errors = PairErrors(model, pairs, np.ones(pairs.ends.shape[1]))(weights)
        return average(np.where(np.isnan(errors), np.inf, errors))
    dt, errors = model.physics.step_size, np.empty(len(pairs.times))
    lengths = (
        np.full(len(errors), model.steps) if pairs.spans is None else in_steps(pairs.spans, dt)
    )
    if np.any(lengths % 1):
        raise InputError(
            f"This model only takes whole steps of {dt:g}, and some of the pairs end in between. "
            "Score it on times that lie on its step."
        )
    for steps in np.unique(lengths).astype(int).tolist():
        some = pairs.select(lengths == steps)
        ends = forecast(model, some.starts, steps, some.times, steps, weights)[:, 1]
        errors[lengths == steps] = _mse(ends, some.ends)
    return average(errors)


def forecast_skill(
    model: Hybrid,
    starts: Any,
    reference: Any,
    times: Any = 0.0,
    every: int = 1,
    weights: Any = None,
) -> Skill:
    """The RMSE of forecasts against lead.

    Args:
        starts: Flat states [k, n] in order of time, which hold at `times`.
        reference: [k, leads, sites], at leads of 0, `every`, ... steps. NaN is not known.
        weights: Stand in for the model's weight vector.
    """
    starts, reference = np.asarray(starts, float), np.asarray(reference, float)
    if starts.ndim != 2 or reference.ndim != 3 or not 0 < len(starts) == len(reference):
        raise InputError(
            f"Give starts [k, n] and a reference [k, leads, sites], not {starts.shape} and "
            f"{reference.shape}."
        )
    times, count = np.broadcast_to(np.asarray(times, float), len(starts)), reference.shape[1]
    size, steps = max(1, VALUES_IN_MEMORY // (count * starts.shape[1])), (count - 1) * every
    errors = np.empty((len(starts), count))
    for first in range(0, len(starts), size):
        rows = slice(first, first + size)
        states = forecast(model, starts[rows], steps, times[rows], every, weights)
        errors[rows] = rmse(states.reshape(len(states), count, -1), reference[rows])
    return skill_of(errors, np.arange(count) * every * model.physics.step_size)


def skill_of(errors: np.ndarray, leads: np.ndarray) -> Skill:
    """The skill of forecasts in order of time, from their RMSE [k, leads]."""
    mean, error = np.transpose([average(column) for column in errors.T])
    scored = [column[~np.isnan(column)] for column in errors.T]
    with np.errstate(all="ignore"):
        spread = np.array([column.std(ddof=1) if len(column) > 1 else np.nan for column in scored])
    spread[np.isinf(mean)] = np.inf
    return Skill(leads, mean, spread, error, np.array([len(column) for column in scored]))
