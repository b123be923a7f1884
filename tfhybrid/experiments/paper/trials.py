"""The computations. Each takes plain data, is independent of the others and returns arrays.

A score of infinity stands for a run that diverged.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from tfhybrid.assimilation.analysis import Status
from tfhybrid.assimilation.cycle import gather
from tfhybrid.assimilation.priors import Prior, StateCovariance
from tfhybrid.errors import ComputationError
from tfhybrid.evaluation.scores import forecast_skill, pair_mse, rmse
from tfhybrid.experiments.paper.twin import (
    PHYSICS_BACKGROUND_STD,
    TRUE_STEP,
    WINDOW,
    as_pairs,
    build_model,
    fine_truth,
    member_of,
    padded_cycle,
    true_states,
    twin,
)
from tfhybrid.learning.offline import Training, train
from tfhybrid.learning.pairs import Pairs
from tfhybrid.learning.wilks import fit_polynomial

Arrays = dict[str, Any]

# The values of b, a factor of 1.26 apart, from 0.03 to 2.
BACKGROUND_STDS = PHYSICS_BACKGROUND_STD * 2.0 ** (np.arange(-12, 7) / 3)
SEARCH_REACH = 3  # Points of that grid, which make a factor of 2.
LOST_SRMSE = 1.0  # The observations' own error.
SPIN_UP_WINDOWS = 32
LONGEST_LAG = 4
SKILL_LEADS = 16  # Windows.
MOST_TRUE_STEPS = 2**17  # Wilks' snapshots come from several truths if one would be longer.


def perform(kind: str, arguments: dict[str, Any]) -> Arrays:
    """Run one of the functions below, and add the CPU time that it took."""
    trials: dict[str, Any] = {
        "wilks": wilks,
        "offline": offline,
        "skill": skill,
        "tuned": tuned,
        "online": online,
    }
    began = time.process_time()
    result = trials[kind](**arguments)
    return result | {"seconds": time.process_time() - began}


@functools.lru_cache(maxsize=4)
def _test_pairs(repetition: int, count: int) -> tuple[Pairs, float]:
    """Pairs of true states, and the physical model's tMSE on them."""
    pairs = as_pairs(true_states("test", repetition, count + 1))
    return pairs, pair_mse(build_model("physics"), pairs).mean


def _relative_tmse(model: Any, repetition: int, count: int, weights: Any = None) -> float:
    pairs, physical = _test_pairs(repetition, count)
    return pair_mse(model, pairs, weights).mean / physical


def wilks(repetition: int, step: float, pairs: int, spacing: int, test_pairs: int) -> Arrays:
    """Fit the quartic to true tendencies over `step`, taken every `spacing` steps of the truth."""
    per_truth, parts = MOST_TRUE_STEPS // spacing, []
    for piece, done in enumerate(range(0, pairs, per_truth)):
        rows = spacing * np.arange(min(per_truth, pairs - done))
        truth = fine_truth(repetition, piece, rows[-1] + 2 * spacing)
        parts.append((truth[rows], truth[rows + round(step / TRUE_STEP)]))
    starts, ends = map(np.concatenate, zip(*parts, strict=True))
    chosen = Pairs(starts, ends, np.zeros(pairs))
    model = fit_polynomial("lorenz96", chosen, step)
    return {"weights": model.weight_vector(), "tmse": _relative_tmse(model, repetition, test_pairs)}


@functools.lru_cache(maxsize=8)
def _snapshots(source: str, use: str, repetition: int, count: int, longest: int) -> np.ndarray:
    """The truth, or the physical model's analyses, at `count` windows after a spin-up."""
    windows = SPIN_UP_WINDOWS + count
    if source == "truth":
        return true_states(use, repetition, windows)[SPIN_UP_WINDOWS:]
    data = twin(use, repetition, WINDOW * windows)
    member = member_of("assimilate", data, model="lorenz96", background_std=PHYSICS_BACKGROUND_STD)
    done = gather(padded_cycle(member, longest).run(member.first_background()))
    if done.diverged:
        raise ComputationError(f"4D-Var with Lorenz-96 diverged in window {done.stop - 1}.")
    return done.records["analysis"][SPIN_UP_WINDOWS:]


def offline(
    repetition: int,
    model: str,
    source: str,
    pairs: int,
    lag: int,
    epochs: int,
    learning_rate: float,
    most_pairs: int,
    test_pairs: int,
    longest: int,
) -> Arrays:
    """Train on `pairs` pairs of "analyses" or of the "truth", and validate on as many others."""
    hybrid = build_model(model, seed=repetition)
    try:
        sets = [
            _snapshots(source, use, repetition, most_pairs + LONGEST_LAG, longest)
            for use in ("training", "validation")
        ]
        training, validation = (as_pairs(states[: pairs + lag], lag) for states in sets)
        state = train(hybrid, training, validation, Training(epochs, 32, learning_rate, repetition))
    except ComputationError:
        return {"weights": np.nan * hybrid.weight_vector(), "tmse": math.inf, "best_epoch": 0}
    tmse = _relative_tmse(hybrid, repetition, test_pairs)
    return {"weights": state.best_weights, "tmse": tmse, "best_epoch": state.best_epoch}


def skill(
    repetition: int, model: str, forecasts: int, test_pairs: int, weights: Any = None
) -> Arrays:
    """The forecast RMSE over the model's variability, at leads of 0 to `SKILL_LEADS` windows."""
    truth = true_states("test", repetition, test_pairs + 1)
    rows = np.linspace(0, len(truth) - SKILL_LEADS - 1, forecasts).astype(int)
    reference = truth[rows[:, None] + np.arange(SKILL_LEADS + 1)]
    found = forecast_skill(build_model(model, weights), truth[rows], reference, every=WINDOW)
    variability = truth.std(0).mean()
    return {
        "skill": found.mean / variability,
        "spread": found.spread / variability,
        "variability": variability,
        "physical_tmse": _test_pairs(repetition, test_pairs)[1],
    }


def lowest_on_grid(score: Callable[[int], float], start: int, size: int, reach: int) -> int:
    """The index of the lowest sRMSE, searched for outwards from `start`.

    A cycle that loses the state scores at random, so one step uphill proves nothing. The search
    ends when the best point has `reach` worse ones on each side, and covers the whole grid before
    it settles for a cycle that was lost.
    """
    scores, best = {start: score(start)}, start
    while True:
        span = reach if scores[best] <= LOST_SRMSE else size
        near = range(max(0, best - span), min(size, best + span + 1))
        if not (untried := [index for index in near if index not in scores]):
            return best
        nearest = min(untried, key=lambda index: abs(index - best))
        scores[nearest] = score(nearest)
        best = min(scores, key=scores.__getitem__)


def tuned(
    repetition: int,
    model: str,
    window: int,
    spin_up: int,
    times: int,
    most_times: int,
    first_std: float,
    tunes: bool,
    quasi_static: bool,
    longest: int,
    weights: Any = None,
    fast_share: float = 1.0,
    **settings: Any,
) -> Arrays:
    """The sRMSE of 4D-Var at the best b, found by a search of `BACKGROUND_STDS`.

    Unless it `tunes`, b is `first_std`. All models see the same first `times` of `most_times`.
    The true model's fast variables get `fast_share` times b. `settings` are those of `assimilate`.

    Returns:
        `srmse` and its `b`; `tried`, the sRMSE at each b of the grid, or NaN; `errors`, the RMSE of
        each window at the best b; and `unconverged`, the share of those windows.
    """
    data = twin("assimilation", repetition, spin_up + most_times).isel(time=slice(spin_up + times))
    hybrid = build_model(model, weights)
    settings |= {"model": hybrid, "window": window, "quasi_static": quasi_static}
    member = member_of("assimilate", data, **settings)
    cycle, start, table = (
        padded_cycle(member, longest),
        member.first_background(),
        member.problem.table,
    )
    scored = (table.first >= spin_up) & (table.last - table.first == window - 1)
    truth = data["truth"].values[table.first]
    shares = np.where(np.arange(len(start.state)) < truth.shape[1], 1.0, fast_share)
    tried, runs = np.full(len(BACKGROUND_STDS), np.nan), {}

    def score(index: int) -> float:
        if index not in runs:
            prior = Prior(StateCovariance(BACKGROUND_STDS[index] * shares))
            done = gather(cycle.run(prior.first_background(start.state, start.weights)))
            errors, unconverged = np.full(len(truth), np.inf), np.ones(len(truth))
            if not done.diverged:
                errors = rmse(done.records["analysis"], truth)
                unconverged = done.records["status"] != Status.CONVERGED
            runs[index] = {"errors": errors[scored], "unconverged": unconverged[scored].mean()}
            tried[index] = errors[scored].mean()
        return tried[index]

    best = int(np.abs(BACKGROUND_STDS - first_std).argmin())
    score(best)
    if tunes:
        # The true model costs far more, and has no error to make it lose the state.
        best = lowest_on_grid(score, best, len(tried), 1 if model == "true" else SEARCH_REACH)
    return {"srmse": tried[best], "b": BACKGROUND_STDS[best], "tried": tried, **runs[best]}


def online(
    repetition: int,
    settings: dict[str, Any],
    lead_in: int,
    preliminary: int,
    marks: list[int],
    most_windows: int,
    test_pairs: int,
    longest: int,
    weights: Any = None,
) -> Arrays:
    """Learn with `settings` from window `lead_in` on, after `preliminary` windows without.

    Returns:
        `errors`, the RMSE of each window's analysis, and `tmse`, the relative tMSE after each of
        `marks` windows of learning.
    """
    window = settings.get("window", WINDOW)
    data = twin("online", repetition, window * (lead_in + most_windows))
    data = data.isel(time=slice(window * (lead_in - preliminary), window * (lead_in + marks[-1])))
    member = member_of(
        "learn",
        data,
        model="lorenz96",
        seed=repetition,
        preliminary_windows=preliminary,
        **settings,
    )
    cycle, background = padded_cycle(member, longest), member.first_background()
    background = background if weights is None else background._replace(weights=weights)
    truth = data["truth"].values[::window]
    errors, tmse, start = np.full(len(truth), np.inf), np.full(len(marks), np.inf), 0
    for index, mark in enumerate(marks):
        for chunk in cycle.run(background, start, preliminary + mark):
            if chunk.diverged:
                return {"errors": errors[preliminary:], "tmse": tmse}
            rows = slice(start, chunk.stop)
            errors[rows] = rmse(chunk.records["analysis"], truth[rows])
            background, start = chunk.background, chunk.stop
        tmse[index] = _relative_tmse(member.model, repetition, test_pairs, background.weights)
    return {"errors": errors[preliminary:], "tmse": tmse}
