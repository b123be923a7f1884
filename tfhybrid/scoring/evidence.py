"""Did the correction help? Forecasts against observations that it had not seen, and the truth."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from tfhybrid.evaluation.scores import average, rmse
from tfhybrid.evaluation.unseen import forecasts_to, mean_of_known, predicted, squared_misfits
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.problem.member import Member
from tfhybrid.problem.problem import read_rows
from tfhybrid.scoring.outcome import Outcome
from tfhybrid.scoring.scoring import Leads, forecast_leads
from tfhybrid.scoring.verdict import compare_forecasts

# Scores use an even sample of the windows, so that their cost does not grow with the run.
MOST_FORECASTS, MOST_VALUES = 1024, 200_000
INTERVAL_90 = 1.6449
# Persistence looks so many times back for a value, and then takes the mean.
LONGEST_LOOK_BACK = 64


class Findings(NamedTuple):
    """Numbers for summary.json, and variables for diagnostics.nc."""

    scores: dict[str, float]
    variables: dict[str, Any]
    baselines: dict[str, dict[str, float]] | None = None


class Forecaster(NamedTuple):
    """A model, the states [k, n] that it starts from, and its weights [k, p] if not its own."""

    model: Hybrid
    starts: np.ndarray
    weights: np.ndarray | None


def sample(numbers: np.ndarray, size: int) -> np.ndarray:
    """An even sample of `numbers`, fewer for states of a larger size."""
    most = min(MOST_FORECASTS, max(16, MOST_VALUES // size))
    return numbers[np.unique(np.linspace(0, len(numbers) - 1, min(most, len(numbers))).astype(int))]


def without_network(model: Hybrid, **changes: Any) -> Hybrid:
    """The model with its network's output scaled to 0, and its parameters at their first guesses.

    It shares the model's compiled programs.
    """
    scaling = model.scaling._replace(output=0.0)
    return model.variant(**{"physics": model.physics, "scaling": scaling, **changes})


def given_physics(member: Member) -> tuple[Hybrid, np.ndarray]:
    """The physics as the user first gave it, as a model and its weights."""
    model, trained = member.model, member.problem.model.trained
    physics = model.physics
    if trained is not None:
        first = {**trained.physics.parameters, **member.settings.set}
        physics = dataclasses.replace(physics, parameters=first)
    return without_network(model, physics=physics), member.first_weights


def lead_count(member: Member) -> int:
    """The observation times ahead that the verdict's forecasts reach."""
    return member.settings.horizon or _lead_count(member)


def _lead_count(member: Member) -> int:
    """A window's worth of times, or as many as a resolvent correction or a snapshot pair spans."""
    problem, period = member.problem, member.model.period
    if member.settings.snapshots:
        return member.settings.pair_lag
    if period is not None and member.model.steps > 1:
        return max(1, min(problem.length, round(period / problem.interval)))
    return problem.length


def against_unseen(member: Member, starts: np.ndarray, models: dict[str, Forecaster]) -> Findings:
    """Forecast with each model from the rows `starts` to the observations that follow."""
    problem, count = member.problem, lead_count(member)
    usable = Leads.after(problem, starts, 1).reached[:, 0]
    if member.settings.snapshots:
        usable &= np.isfinite(models["physics"].starts).all(1)
    if not usable.any():
        return Findings({}, {})
    leads, observations = (
        Leads.after(problem, starts[usable], count),
        problem.observations(member.index),
    )
    times, later = problem.times[leads.rows], leads.rows[:, 1:]
    values = leads.masked(read_rows(observations.values, later))
    std = (
        observations.std if len(observations.std.shape) == 1 else read_rows(observations.std, later)
    )
    noise = np.where(np.isnan(values), np.nan, std**2)
    # Each value counts by its stated error, so that variables in different units can be added.
    scale = std**2 if np.all(np.nan_to_num(std, nan=1.0) > 0) else np.ones(1)
    states, squares = {}, {}
    for name, (model, first, weights) in models.items():
        weights = None if weights is None else weights[usable]
        states[name] = forecast_leads(model, first[usable], times, problem.interval, count, weights)
        seen = predicted(model, problem.operator, states[name], times[:, 1:], weights)
        squares[name] = squared_misfits(seen, values)
    latest = _latest_values(observations.values, starts[usable], mean_of_known(values, (0, 1)))
    baselines, scores = compare_forecasts(
        {"persistence": squared_misfits(latest[:, None], values), **squares},
        problem.quantities,
        scale,
        noise=float(mean_of_known(noise / scale, None)),
        overlap=max(1.0, count * len(later) / (np.ptp(later[:, 0]) + problem.shift)),
    )
    by_lead = np.array(
        [[average(row) for row in mean_of_known(part, 2).T] for part in squares.values()]
    )
    with np.errstate(all="ignore"):
        variables = {
            "model": ("model", list(models)),
            "lead": ("lead", problem.interval * np.arange(1, count + 1)),
            "unseen_rmse": (("model", "lead"), np.sqrt(by_lead[..., 0])),
            "unseen_rmse_error": (
                ("model", "lead"),
                by_lead[..., 1] / (2 * np.sqrt(by_lead[..., 0])),
            ),
            "unseen_noise_rms": ((), np.sqrt(mean_of_known(noise, None))),
        }
    if problem.truth is not None:
        truth = leads.masked(problem.truth.at(member.index, times[:, 1:]))
        variables["truth_rmse"] = (
            ("model", "lead"),
            [mean_of_known(rmse(part, truth), 0) for part in states.values()],
        )
    return Findings(scores, variables, baselines)


def _latest_values(values: Any, rows: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """[rows, m]: each column's last value at or before each row."""
    latest = read_rows(values, rows)
    for lag in range(1, LONGEST_LOOK_BACK):
        if not (lacking := (np.isnan(latest) & ~np.isnan(fallback)).any(1)).any():
            break
        earlier = read_rows(values, np.maximum(rows[lacking] - lag, 0))
        latest[lacking] = np.where(np.isnan(latest[lacking]), earlier, latest[lacking])
    return np.where(np.isnan(latest), fallback, latest)


def against_truth(member: Member, outcome: Outcome) -> Findings:
    """The analyses' errors over the latter half of the windows, and the paper's test MSE."""
    problem, records, truth = member.problem, outcome.records, member.problem.truth
    if truth is None:
        return Findings({}, {})
    series: dict[str, list[np.ndarray]] = {}
    for first, block in records.blocks():
        starts, ends = (
            truth.at(member.index, problem.times[rows[first : first + len(block)]])
            for rows in problem.table[:2]
        )
        found = {
            "srmse": rmse(block["analysis"], starts),
            "end_rmse": rmse(block["analysis_end"], ends),
        }
        for name, field in (("coverage_analysis", "analysis"), ("coverage_forecast", "background")):
            if f"{field}_std" in records.shapes:
                inside = np.abs(block[field] - starts) <= INTERVAL_90 * block[f"{field}_std"]
                found[name] = mean_of_known(np.where(np.isnan(starts), np.nan, inside), 1)
        for name, values in found.items():
            series.setdefault(name, []).append(values)
    whole = {name: np.concatenate(parts) for name, parts in series.items()}
    estimates = {name: average(values[records.rows // 2 :]) for name, values in whole.items()}
    scores = {name: found.mean for name, found in estimates.items()} | {
        "srmse_error": estimates["srmse"].error
    }
    shown = history_sample(records.rows)
    variables = {"window": ("window", shown), "analysis_rmse": ("window", whole["srmse"][shown])}
    test = _test_errors(member, outcome)
    return Findings(
        ({} if member.settings.snapshots else scores) | test.scores, variables | test.variables
    )


def history_sample(count: int) -> np.ndarray:
    """The windows at which histories are kept for the report."""
    return sample(np.arange(count), 1)


def _test_errors(member: Member, outcome: Outcome) -> Findings:
    """The MSE of forecasts over one window from true states, for the final and earlier weights."""
    problem, records, truth = member.problem, outcome.records, member.problem.truth
    assert truth is not None
    rows = sample(
        np.arange(0, len(problem.times) - _lead_count(member), _lead_count(member)),
        problem.physics.size,
    )
    times = problem.times[rows[:, None] + [0, _lead_count(member)]]
    starts, ends = truth.at(member.index, times).transpose(1, 0, 2)
    usable = np.isfinite(starts).all(1) & ~np.isnan(ends).all(1)
    usable &= np.diff(times)[:, 0] <= max(
        problem.longest_gap, 2 * _lead_count(member) * problem.interval
    )
    if not usable.any():
        return Findings({}, {})

    def test_mse(model: Hybrid, weights: np.ndarray | None = None) -> float:
        each = None if weights is None else np.tile(weights, (usable.sum(), 1))
        states = forecasts_to(model, starts[usable], times[usable], each)[:, 0]
        return float(np.mean(rmse(states, ends[usable]) ** 2))

    if not member.model.learned:
        return Findings({"tmse": test_mse(member.model)}, {})
    errors = {"physics": test_mse(*given_physics(member)), "hybrid": test_mse(member.model)}
    baseline = errors["physics"] or np.nan
    scores = {
        "tmse": errors["hybrid"],
        "tmse_physics": errors["physics"],
        "relative_tmse": errors["hybrid"] / baseline,
    }
    if "weights" not in records.shapes:
        return Findings(scores, {})
    learned = np.unique(np.r_[2 ** np.arange(int(np.log2(records.rows)) + 1), records.rows])
    curve = [
        test_mse(member.model, weights) / baseline
        for weights in records.read("weights", learned - 1)
    ]
    return Findings(scores, {"learned": ("learned", learned), "relative_tmse": ("learned", curve)})
