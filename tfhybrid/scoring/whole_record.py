"""The evidence for a joint fit: its forecasts beside the baselines', and its free simulation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tfhybrid.learning.joint.forecasts import (
    Forecasts,
    forecast_errors,
    persistence_errors,
    plan_forecasts,
)
from tfhybrid.learning.joint.record import Record
from tfhybrid.learning.joint.selection import Candidate
from tfhybrid.learning.joint.simulation import ModelErrors, forecast_ranges
from tfhybrid.learning.joint.validation import FEWEST_EXPERIMENTS, Validation
from tfhybrid.scoring.verdict import Comparison, compare_forecasts

LEAD_BINS, MOST_EXPERIMENTS_SHOWN = 24, 12


class Trial(NamedTuple):
    """The errors [rows, q] of each model in the same forecasts, and where each row lies."""

    errors: dict[str, np.ndarray]
    times: np.ndarray
    experiments: np.ndarray
    leads: np.ndarray  # In the model's time.
    reach: int  # The longest lead, in observation times.


def validation_trial(validation: Validation, models: Mapping[str, Candidate]) -> Trial:
    """The folds' forecasts, each by models that were fitted without its observations."""
    errors = {name: validation.errors(one.folds, one.filter_memory) for name, one in models.items()}
    return _trial([(fold.judged, fold.plan) for fold in validation.folds], errors)


def held_out_trial(
    record: Record, is_test: np.ndarray, horizon: int, models: Mapping[str, Candidate]
) -> Trial | None:
    """The finished models' forecasts of the nodes `is_test`. None if there is nothing to score."""
    used = np.isin(record.experiment, record.experiment[is_test])
    known = next(iter(models.values())).fitter.starts.known
    if not used.any():
        return None
    plan = plan_forecasts(record := record.select(used), is_test[used], horizon, known)
    if not plan.scored.any():
        return None
    errors = {
        name: [
            forecast_errors(one.fitter.filtering(record, one.filter_memory), one.fit.weights, plan)
        ]
        for name, one in models.items()
    }
    return _trial([(record, plan)], errors)


def _trial(plans: Sequence[tuple[Record, Forecasts]], errors: dict[str, list[np.ndarray]]) -> Trial:
    scored = np.concatenate([plan.scored for _, plan in plans])

    def joined(parts: Any) -> np.ndarray:
        return np.concatenate(list(parts))[scored]

    errors = {"persistence": [persistence_errors(*one) for one in plans], **errors}
    times = joined(record.times[plan.nodes] for record, plan in plans)
    return Trial(
        {name: joined(parts) for name, parts in errors.items()},
        times,
        joined(record.experiment[plan.nodes] for record, plan in plans),
        times - joined(record.times[plan.origins] for record, plan in plans),
        int(joined(plan.leads for _, plan in plans).max()),
    )


def compare(
    trial: Trial, names: Sequence[str], noise: np.ndarray, spread: np.ndarray
) -> Comparison:
    """The baselines and the gains. A case is an experiment, or else an observation time."""
    independent = len(np.unique(trial.experiments)) >= FEWEST_EXPERIMENTS
    keys = np.c_[trial.experiments, 0 * trial.times if independent else trial.times]
    case = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    squares = {name: _mean_squares(errors, case)[:, None] for name, errors in trial.errors.items()}
    found = compare_forecasts(
        squares,
        {name: index for index, name in enumerate(names)},
        spread**2,
        noise=float(np.mean(np.square(noise / spread))),
        overlap=max(min(trial.reach, (case.max() + 1) / 4), 1),
        independent=independent,
    )
    # Cases differ in size, and an RMSE is over all the forecasts.
    for name, rmse in found.baselines.items():
        errors = trial.errors.get(name, trial.errors.get("calibrated", trial.errors["physics"]))
        pooled = _mean_squares(errors, np.zeros(len(errors), int))[0]
        rmse |= dict(zip(names, np.sqrt(pooled).tolist(), strict=True))
    return found


def _mean_squares(errors: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """[groups, q]. NaN where a group has no value."""
    with np.errstate(over="ignore", invalid="ignore"):
        known = ~np.isnan(errors)
        sums = [np.bincount(groups, column) for column in np.where(known, errors**2, 0).T]
        return np.transpose(sums) / np.transpose([np.bincount(groups, own) for own in known.T])


def skill_by_lead(trial: Trial, spread: np.ndarray) -> dict[str, Any]:
    """Each model's RMSE against the lead: in the data's unit, or in spreads if there are more."""
    leads = np.round(trial.leads / trial.leads.max(), 9)
    edges = np.unique(np.quantile(leads, np.linspace(0, 1, LEAD_BINS), method="lower"))
    groups, unit = np.searchsorted(edges, leads), spread if len(spread) > 1 else 1.0
    rmse = [
        np.sqrt(np.ma.fix_invalid(_mean_squares(errors / unit, groups)).mean(1).filled(np.nan))
        for errors in trial.errors.values()
    ]
    return {
        "model": ("model", list(trial.errors)),
        "lead": ("lead", np.bincount(groups, trial.leads) / np.bincount(groups)),
        "unseen_rmse": (("model", "lead"), np.array(rmse)),
    }


def free_simulation(
    chosen: Candidate, errors: ModelErrors, record: Record, is_test: np.ndarray, length: int
) -> np.ndarray:
    """The mean, low and high [3, N, outputs] of simulations of `length` times, laid end to end.

    The test nodes get simulations of their own. Nodes that only set a first state are NaN.
    """
    propagator = chosen.fitter.propagator
    found = np.full((3, len(record), len(errors.spread)), np.nan)
    for targets in (~is_test, is_test):
        plan = plan_forecasts(record, targets, length, errors.known, per_horizon=1)
        if len(plan.nodes):
            rows = forecast_ranges(errors, propagator, record, chosen.fit.weights, plan)
            shown = targets[plan.nodes] & ((plan.nodes > plan.origins) | plan.blind)
            found[:, plan.nodes[shown]] = rows[:, shown]
    return found


def simulation_scores(
    record: Record, is_test: np.ndarray, simulation: np.ndarray
) -> dict[str, float]:
    """The share of the test observations that lie within the simulation's range."""
    _, low, high = simulation[:, is_test][..., list(record.sites)]
    values = record.values[is_test]
    known = ~np.isnan(values + low)
    return (
        {"coverage_test": float(((low <= values) & (values <= high))[known].mean())}
        if known.any()
        else {}
    )


def worst_experiments(
    record: Record, fitted: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The experiments' numbers, the worst first, and their RMSE in spreads. `fitted` is [N, q]."""
    squares = _mean_squares((fitted - record.values) / spread, record.experiment)
    rmse = np.sqrt(np.ma.masked_where(np.isnan(squares), squares).mean(1).filled(0))
    order = np.argsort(-rmse, kind="stable")
    return order, rmse[order]
