"""The true run of one experiment: its times, inputs and doses, and the states that they give."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tfhybrid.assimilation.timetable import snap_times
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import ComputationError, InputError
from tfhybrid.problem.columns import column_labels
from tfhybrid.problem.forcing import SAME_TIME, Signal, input_signals
from tfhybrid.problem.step_choice import Errors
from tfhybrid.problem.steps import chosen_step, stretch_of
from tfhybrid.reading.common.names import find
from tfhybrid.series import Series

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

TIMES_PER_CALL = 256
# A truth's steps are chosen as for observations with this relative error, on so many experiments.
RELATIVE_ERROR, TRIED_EXPERIMENTS = 1e-3, 8


class Design(NamedTuple):
    """One experiment.

    Attributes:
        times: [time], those of the observations and of the doses.
        observed: [time], whether each is one of the observations'.
        doses: For each variable that gets some, the amounts [time].
        interval: The time from each to the next, if that is always the same.
    """

    times: np.ndarray
    observed: np.ndarray
    inputs: dict[str, Signal]
    doses: dict[str, np.ndarray]
    interval: float | None


def plan_experiment(
    physics: Physics,
    table: Series | None,
    count: int | None,
    interval: float,
    dose: Mapping[str, str],
    held: bool,
) -> Design:
    """`count` times from the first of the `table`, or else the table's own times."""
    if table is None:
        assert count is not None
        return Design(interval * np.arange(count), np.ones(count, bool), {}, {}, interval)
    own = snap_times(table.times, physics.step_size)
    wanted = own if count is None else own[0] + interval * np.arange(count)
    nearest = wanted[np.searchsorted(wanted, own - SAME_TIME * interval).clip(max=len(wanted) - 1)]
    own = np.where(np.abs(nearest - own) <= SAME_TIME * interval, nearest, own)
    amounts = {}
    for name, title in dose.items():
        if name not in physics.variables or physics.periodic:
            known = "none" if physics.periodic else ", ".join(physics.variables) or "none by name"
            raise InputError(f"--dose adds to {name}, but the variables to add to are: {known}.")
        amounts[name] = np.nan_to_num(
            table.values[0, :, find(title, column_labels(table), "--dose")]
        )
    dosed = (own <= wanted[-1]) & np.any([np.zeros(len(own)), *amounts.values()], 0)
    times = np.union1d(wanted, own[dosed])
    doses = {name: np.zeros(len(times)) for name in amounts}
    for name, given in amounts.items():
        doses[name][np.searchsorted(times, own[dosed])] = given[dosed]
    inputs = input_signals(physics, [table], times, held)
    even = count is not None and not doses
    return Design(times, np.isin(times, wanted), inputs, doses, interval if even else None)


def accurate_steps(
    model: Hybrid, runs: Sequence[tuple[Design, np.ndarray]], obs_std: float, scheme: Any
) -> Physics:
    """The model's physics, with steps that serve some experiments from their starts [n]."""
    physics, stretches = model.physics, []
    for design, state in runs[:: -(-len(runs) // TRIED_EXPERIMENTS)]:
        # A single time has no interval of its own, and its spin-up still needs a step.
        times = (
            design.times if len(design.times) > 1 else design.times + np.r_[0, physics.step_size]
        )
        doses = np.zeros((len(times), physics.size)) if design.doses else None
        for name, amounts in design.doses.items():
            doses[:, physics.variables.index(name)] = amounts  # type: ignore[index]
        stretch = stretch_of(times, state[None], design.inputs, doses)
        series = [design.inputs[name].at(stretch.times) for name in physics.inputs]
        stretches.append(stretch._replace(series=np.transpose(series)) if series else stretch)
    is_finer = obs_std < RELATIVE_ERROR * np.abs(runs[0][1]).max()
    errors = Errors(np.full(physics.size, obs_std if is_finer else np.nan), RELATIVE_ERROR)
    return chosen_step(model, stretches, errors, scheme)


def true_states(
    model: Hybrid, state: np.ndarray, design: Design, spin_up: float, advance: Callable[[int], None]
) -> np.ndarray:
    """The states [time, resolved] from one that holds `spin_up` before the first time.

    A state at the time of a dose is from just before it. `advance` is told how many times are done.
    """
    from tfhybrid.evaluation.unseen import forecasts_to

    physics, times = model.physics, design.times
    if spin_up:
        state = _even_run(model, state, times[0] - spin_up, spin_up, 1)[-1]
    dosed = np.flatnonzero(np.any([np.zeros(len(times)), *design.doses.values()], 0))
    states, done = state[None], 0
    rows = [states[:, : physics.resolved]]
    while done < len(times) - 1:
        state = states[-1].copy()
        for name, amounts in design.doses.items():
            state[physics.variables.index(name)] += amounts[done]
        state = physics.within_bounds(state)
        stop = dosed[dosed > done].min(initial=min(done + TIMES_PER_CALL, len(times) - 1))
        if design.interval is not None:
            states = _even_run(model, state, times[done], design.interval, stop - done)
        else:
            # Always the same number of leads, so that only one program is compiled.
            ends = times[np.minimum(done + np.arange(TIMES_PER_CALL + 1), stop)]
            states = forecasts_to(model, state[None], ends[None])[0, : stop - done]
        if not np.isfinite(states).all():
            raise _blew_up(physics)
        rows.append(states[:, : physics.resolved])
        advance((done := stop) + 1)
    return np.concatenate(rows)


def _even_run(
    model: Hybrid, state: np.ndarray, time: float, interval: float, count: int
) -> np.ndarray:
    """The states [count, n] at the ends of `count` intervals."""
    from tfhybrid.hybrid.forecasting import forecast

    steps, size = (
        part.item() for part in model.physics.steps_between(np.zeros(1), np.array([interval]))
    )
    if size != model.physics.step_size:
        model = model.copy(physics=dataclasses.replace(model.physics, dt=size))
    leads = 1 if count == 1 else TIMES_PER_CALL
    states = forecast(model, state, leads * steps, time, steps)[1 : count + 1]
    if not np.isfinite(states).all():
        raise _blew_up(model.physics)
    return states


def _blew_up(physics: Physics) -> ComputationError:
    return ComputationError(
        f"{physics.name} blew up. Try a smaller --dt, or another --start. If it takes a root or a "
        "logarithm, give it `bounds`. If it is stiff, give --scheme sdirk4."
    )
