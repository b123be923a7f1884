"""A model's long free run, and the moments of the data that it is held against."""

from __future__ import annotations

from typing import Any

import numpy as np

from tfhybrid.dynamics.physics import Physics
from tfhybrid.evaluation.climate import free_run
from tfhybrid.evaluation.unseen import mean_of_known
from tfhybrid.problem.problem import Problem
from tfhybrid.scoring.scoring import Analyses, Scorer

MOST_VALUES = 2**23
UNNAMED = "the state"


def model_climate(scorer: Scorer, analyses: Analyses, duration: float) -> dict[str, Any]:
    """The free run from the first scored analysis, or the first background if there is none."""
    problem, physics = scorer.problem, scorer.problem.physics
    row, state = 0, scorer.member.guess.first_background()
    if len(analyses.rows):
        row, state = analyses.rows[0], analyses.ends[0]
    steps = max(1, round(duration / physics.step_size))
    run = free_run(scorer.member.model, state, steps, time=float(problem.times[row]))
    return {
        "duration": duration,
        "bounded": run.bounded,
        "left_at": run.left_at,
        **_by_name(physics, run.mean, run.variance),
        "lyapunov": run.lyapunov.mean,
        "lyapunov_error": run.lyapunov.error,
    }


def reference_climate(problem: Problem) -> dict[str, Any]:
    """The moments of the truth, or of the observations less their stated noise."""
    physics, count = problem.physics, len(problem.times)
    rows = np.arange(0, count, -(-count * physics.size // MOST_VALUES))
    states, noise = np.full((2, len(rows), physics.size), np.nan)
    if problem.truth is not None:
        name, states = "Truth", problem.truth.at(0, problem.times[rows])
    else:
        name = "Observations"
        if problem.match is not None:  # Through an operator they are not values of the state.
            values, std = (part[rows] for part in problem.observations(0).rows(0, count))
            values, std = (part[:, : len(problem.match.sites)] for part in (values, std))
            states[:, problem.match.sites] = values
            noise[:, problem.match.sites] = np.where(np.isnan(values), np.nan, std**2)
    fields, noise = (part.reshape(len(rows), physics.channels, -1) for part in (states, noise))
    mean = mean_of_known(fields, (0, 2))
    variance = mean_of_known((fields - mean[:, None]) ** 2 - np.nan_to_num(noise), (0, 2))
    return {"name": name, **_by_name(physics, mean, np.maximum(variance, 0))}


def _by_name(physics: Physics, mean: np.ndarray, variance: np.ndarray) -> dict[str, Any]:
    """Variables with no names are pooled, over the part of the state that files hold."""
    names = physics.variables or (UNNAMED,)
    if not physics.variables:
        means, variances = mean[: physics.resolved], variance[: physics.resolved]
        mean = mean_of_known(means[None], 1)
        variance = mean_of_known((variances + (means - mean) ** 2)[None], 1)
    return {
        "mean": dict(zip(names, mean.tolist(), strict=True)),
        "variance": dict(zip(names, variance.tolist(), strict=True)),
    }
