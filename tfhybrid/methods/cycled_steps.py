"""A cycled method's step: chosen on its first observations, and checked on its analyses."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.problem import steps
from tfhybrid.problem.first_guess import FirstGuess
from tfhybrid.problem.step_choice import Errors

if TYPE_CHECKING:
    from tfhybrid.methods.base import Result
    from tfhybrid.problem.member import Member
    from tfhybrid.problem.problem import Problem
    from tfhybrid.scoring.outcome import Outcome


def choose_steps(problem: Problem) -> tuple[dict[str, Any], str]:
    """The settings for the steps that a problem needs, and a remark that tells of them."""
    physics, settings = problem.physics, problem.settings
    with warnings.catch_warnings(action="ignore"):  # Its free run takes the trial step.
        guess = FirstGuess(problem, 0)
    states = guess.seen_states(steps.trial_times(physics.size))
    # A single time has no interval of its own.
    times = problem.times[: problem.early_rows]
    times = times if len(times) > 1 else np.r_[times, times + problem.interval]
    model = problem.model.hybrid(problem.inputs).variant(estimate=settings.estimate)
    stretch = steps.stretch_of(times, states, problem.inputs)
    chosen = steps.chosen_step(model, [stretch], Errors(guess.error), settings.scheme)
    return steps.step_settings(chosen), steps.describe_step(chosen, physics)


def check_steps(member: Member, outcome: Outcome, result: Result) -> None:
    """Add the fitted model's `step_error`, from analyses all along the record, to a result."""
    problem, model, records = member.problem, member.model, outcome.records
    # A resolvent correction belongs to its step, and makes up for it by design.
    if model.period is not None or not problem.states_no_step:
        return
    count = min(records.rows, 1 + steps.trial_times(problem.physics.size) // problem.length)
    windows = np.unique(np.linspace(0, records.rows - 1, count).astype(int))
    rows = zip(problem.table.first[windows], problem.table.last[windows], strict=True)
    stretches = [
        steps.stretch_of(problem.times[first : last + 2], state[None], problem.inputs)
        for (first, last), state in zip(rows, records.read("analysis", windows), strict=True)
        if np.isfinite(state).all()
    ]
    errors = Errors(member.guess.error)
    result.derived["step_error"], notes = steps.step_warnings(model, stretches, errors)
    result.warnings += notes
