"""The integration step of a model that states none: chosen on the data, and checked after a fit."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.assimilation.timetable import snap_times
from tfhybrid.dynamics.named_schemes import USUAL_SCHEME
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import warn
from tfhybrid.problem.forcing import SAME_TIME, Signal
from tfhybrid.problem.models import Model
from tfhybrid.problem.step_choice import Errors, Stretch, choose_step, step_error, usual_length

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

# After a fit, an error over one interval of this share of the observations' calls for other steps.
WORST_SHARE = 0.25
# Steps are tried on this many intervals, or on fewer of a large state.
MOST_INTERVALS, MOST_VALUES, FEWEST_INTERVALS = 384, 2**15, 16


def needs_step(physics: Physics) -> bool:
    """Whether a step is to be chosen. A fixed step, or no physics, leaves no choice."""
    return physics.dt is None and not physics.has_fixed_step and physics.name != "none"


def with_trial_step(model: Model, *times: Any) -> Model:
    """The model with a step to serve until one is chosen: the least spacing of some times."""
    if (physics := model.physics).dt is not None:
        return model
    spacings = [usual_length(gaps[gaps > 0]) for gaps in map(np.diff, times) if (gaps > 0).any()]
    physics = dataclasses.replace(physics, dt=min(spacings, default=1.0))
    if physics.has_fixed_step:
        warn(
            f"{physics.name} has no `dt`, so its step is taken to last {physics.dt:g}, from one "
            "time to the next. If it does not, give --dt."
        )
    return model._replace(physics=physics)


def require_whole_steps(physics: Physics, times: np.ndarray) -> None:
    """Refuse rising times that a black box with a fixed step cannot reach."""
    if physics.has_fixed_step:
        snapped = snap_times(times, physics.step_size)
        physics.steps_between(snapped[:-1], snapped[1:])


def trial_times(size: int) -> int:
    """The number of times between which steps are tried, for a state of this size."""
    return 1 + int(np.clip(MOST_VALUES // size, FEWEST_INTERVALS, MOST_INTERVALS))


def stretch_of(
    times: np.ndarray,
    states: np.ndarray,
    inputs: Mapping[str, Signal],
    doses: np.ndarray | None = None,
) -> Stretch:
    """The first of some times [T], with `states` [1 to T, n] and `doses` [T, n] at them.

    The times at which an input changes are added, since no step should straddle one.
    """
    most = trial_times(states.shape[1])
    nodes = times = times[:most]
    for signal in inputs.values():
        own = signal.times[(signal.times > nodes[0]) & (signal.times < nodes[-1])]
        after = np.searchsorted(nodes, own)
        gaps = np.minimum(nodes[after] - own, own - nodes[after - 1])
        nodes = np.union1d(nodes, own[gaps > SAME_TIME * (nodes[after] - nodes[after - 1])])

    def at_nodes(rows: np.ndarray, blank: float) -> np.ndarray:
        full = np.full((len(nodes), rows.shape[1]), blank)
        full[np.searchsorted(nodes, times[: len(rows)])] = rows[:most]
        return full[:most]

    added = None if doses is None else at_nodes(doses, 0.0)
    return Stretch(nodes[:most], at_nodes(states, np.nan), None, added)


def chosen_step(
    model: Hybrid, stretches: Sequence[Stretch], errors: Errors, scheme: Any = None
) -> Physics:
    """The physics with the steps that it needs. A `scheme` that the user names is kept."""
    is_free = scheme is None and model.physics.scheme == USUAL_SCHEME
    # Steps that are too long are tried on purpose, and what goes wrong in them is no news.
    with warnings.catch_warnings(action="ignore"):
        physics = choose_step(model, stretches, errors, may_change_scheme=is_free)
    return dataclasses.replace(physics, substeps=max(physics.substeps, model.physics.substeps))


def step_settings(physics: Physics) -> dict[str, Any]:
    """The settings that give a model the steps of this one."""
    scheme = {"scheme": physics.scheme} if isinstance(physics.scheme, str) else {}
    return {"dt": physics.dt, "substeps": physics.substeps} | scheme


def step_flags(physics: Physics) -> str:
    """The same as flags, without those that go without saying."""
    usual = {"substeps": 1, "scheme": USUAL_SCHEME}
    values = step_settings(physics) | {"dt": f"{physics.dt:.12g}"}
    return " ".join(f"--{k} {value}" for k, value in values.items() if usual.get(k) != value)


def describe_step(physics: Physics, before: Physics) -> str:
    """What was chosen for a model that was as `before`, in a sentence or two."""
    is_stiff = physics.scheme != before.scheme  # Nothing else changes it.
    why = f"{physics.name} is stiff, so it gets an implicit scheme. " if is_stiff else ""
    return f"{why}Chose {step_flags(physics)}, by halving the step until the result stood still."


def step_warnings(
    model: Hybrid, stretches: Sequence[Stretch], errors: Errors
) -> tuple[float, list[str]]:
    """The `step_error` of a fitted model, and a warning with better steps if it is too large."""
    with warnings.catch_warnings(action="ignore"):
        error = step_error(model, stretches, errors)
    if error <= WORST_SHARE:
        return error, []
    better = chosen_step(model, stretches, errors)
    size = f"by {error:.2g} times the observations' error" if np.isfinite(error) else "utterly"
    return error, [
        f"The steps are too long for the fitted model: halving them changes a forecast over one "
        f"interval {size}, and the fit has made up for that. Run again with {step_flags(better)}."
    ]
