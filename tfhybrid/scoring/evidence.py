"""Did the correction help? Forecasts against observations that it had not seen, and the truth."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from tfhybrid.evaluation.scores import average, rmse
from tfhybrid.evaluation.unseen import forecasts_to, mean_of_known, predicted, squared_misfits
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.problem.member import Member
from tfhybrid.problem.models import Model
from tfhybrid.problem.problem import read_rows
from tfhybrid.scoring.outcome import Outcome

# Scores use an even sample of the windows, so that their cost does not grow with the run.
MOST_FORECASTS, MOST_VALUES = 1024, 200_000
INTERVAL_90 = 1.6449


class Findings(NamedTuple):
    """Numbers for summary.json, and variables for diagnostics.nc."""

    scores: dict[str, float]
    variables: dict[str, Any]


def sample(numbers: np.ndarray, size: int) -> np.ndarray:
    """An even sample of `numbers`, fewer for states of a larger size."""
    most = min(MOST_FORECASTS, max(16, MOST_VALUES // size))
    return numbers[np.unique(np.linspace(0, len(numbers) - 1, min(most, len(numbers))).astype(int))]


def compared_models(member: Member) -> dict[str, Hybrid]:
    """The physics as the user gave it and, if it differs from that, the member's model."""
    model, trained = member.model, member.problem.model.trained
    physics = model.physics
    if trained is not None:
        physics = dataclasses.replace(
            physics, parameters={**trained.physics.parameters, **member.settings.set}
        )
    return {"physics": Model(physics).hybrid(member.problem.inputs)} | (
        {"hybrid": model} if model.learned else {}
    )


def _lead_count(member: Member) -> int:
    """A window's worth of times, or as many as a resolvent correction or a snapshot pair spans."""
    problem, period = member.problem, member.model.period
    if member.settings.snapshots:
        return member.settings.pair_lag
    if period is not None and member.model.steps > 1:
        return max(1, min(problem.length, round(period / problem.interval)))
    return problem.length


def against_unseen(member: Member, outcome: Outcome) -> Findings:
    """Forecast from the ends of the later windows to the observations that follow each.

    A cycled method forecasts with the weights that it had at that time, and the offline method
    only within its validation stretch. Physics and hybrid start from the same analyses.
    """
    problem, records, leads = member.problem, outcome.records, _lead_count(member)
    numbers = np.arange((records.rows - 1) // 2, records.rows)
    if outcome.held_out_from is not None:
        numbers = np.flatnonzero(problem.times[problem.table.last] >= outcome.held_out_from)
    numbers = numbers[problem.table.last[numbers] < problem.training_rows - 1]
    numbers = sample(numbers, problem.physics.size)
    wanted = problem.table.last[numbers, None] + np.arange(leads + 1)
    rows = np.minimum(wanted, len(problem.times) - 1)
    starts = records.read("analysis_end", numbers)
    usable = (np.diff(problem.times[rows]) <= problem.longest_gap).all(1)
    usable &= np.isfinite(starts).all(1)
    if not usable.any():
        return Findings({}, {})
    numbers, wanted, rows, starts = (part[usable] for part in (numbers, wanted, rows, starts))
    times, observations = problem.times[rows], problem.observations(member.index)
    values = np.where(
        (wanted == rows)[:, 1:, None], read_rows(observations.values, rows[:, 1:]), np.nan
    )
    std = (
        observations.std
        if len(observations.std.shape) == 1
        else read_rows(observations.std, rows[:, 1:])
    )
    noise = np.where(np.isnan(values), np.nan, std**2)
    # Each value counts by its stated error, so that variables in different units can be added.
    scale = std**2 if np.all(np.nan_to_num(std, nan=1.0) > 0) else np.ones(1)
    weights = records.read("weights", numbers) if "weights" in records.shapes else None
    models = compared_models(member)
    states = {
        name: forecasts_to(model, starts, times, weights if name == "hybrid" else None)
        for name, model in models.items()
    }
    squares = {
        name: squared_misfits(
            predicted(
                models[name],
                problem.operator,
                part,
                times[:, 1:],
                weights if name == "hybrid" else None,
            ),
            values,
        )
        for name, part in states.items()
    }
    errors = {name: mean_of_known(part / scale, (1, 2)) for name, part in squares.items()}
    scores = {f"unseen_mse_{name}": average(part).mean for name, part in errors.items()}
    scores["unseen_noise"] = float(mean_of_known(noise / scale, None))
    if "hybrid" in errors:
        with np.errstate(all="ignore"):
            gain = average(errors["physics"] - errors["hybrid"])
        avoidable = max(
            scores["unseen_mse_physics"] - scores["unseen_noise"], abs(gain.mean), 1e-300
        )
        scores |= {
            "unseen_forecasts": int(np.sum(~np.isnan(errors["physics"]))),
            "unseen_gain": gain.mean,
            "unseen_gain_error": gain.error,
            "unseen_reduction": gain.mean / avoidable,
        }
    by_lead = np.array(
        [[average(row) for row in mean_of_known(part, 2).T] for part in squares.values()]
    )
    with np.errstate(all="ignore"):
        variables = {
            "model": ("model", list(models)),
            "lead": ("lead", problem.interval * np.arange(1, leads + 1)),
            "unseen_rmse": (("model", "lead"), np.sqrt(by_lead[..., 0])),
            "unseen_rmse_error": (
                ("model", "lead"),
                by_lead[..., 1] / (2 * np.sqrt(by_lead[..., 0])),
            ),
            "unseen_noise_rms": ((), np.sqrt(mean_of_known(noise, None))),
        }
    if problem.truth is not None:
        truth = problem.truth.at(member.index, times[:, 1:])
        truth[(wanted != rows)[:, 1:]] = np.nan
        variables["truth_rmse"] = (
            ("model", "lead"),
            [mean_of_known(rmse(part, truth), 0) for part in states.values()],
        )
    return Findings(scores, variables)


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

    errors = {name: test_mse(model) for name, model in compared_models(member).items()}
    if "hybrid" not in errors:
        return Findings({"tmse": errors["physics"]}, {})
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


def verdict(scores: dict[str, float]) -> dict[str, str]:
    """The answer in words. A gain counts if its 95% interval, by Student's t, leaves out zero."""
    gain, error = (scores.get(name, np.nan) for name in ("unseen_gain", "unseen_gain_error"))
    margin = error * scipy.special.stdtrit(max(scores.get("unseen_forecasts", 0) - 1, 1), 0.975)
    helped = "The correction helped on observations that it had not seen."
    if np.isnan(gain):
        word = "none"
        text = "There was no correction to judge, or no unseen observation to judge it on."
    elif gain == np.inf:
        word, text = "helped", f"{helped} The physics alone blew up."
    elif gain > margin:
        word = "helped"
        text = (
            f"{helped} It removed {scores['unseen_reduction']:.0%} of the physics' squared "
            "forecast error beyond the stated noise."
        )
    elif gain == -np.inf or gain < -margin:
        word = "harmed"
        text = "The correction made forecasts of unseen observations worse than the physics alone."
    elif np.isnan(margin):
        word, text = "undecided", "There are too few windows to tell whether the correction helps."
    else:
        word = "undecided"
        text = "On unseen observations the correction's effect is within its uncertainty."
    return {"verdict": word, "text": text}
