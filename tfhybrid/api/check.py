"""`check`: the tests of a model, on a state from the user's file if they give one."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.api.outputs import require_room
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError
from tfhybrid.keywords import checks_keywords
from tfhybrid.problem.columns import match_observed, named_columns, state_part
from tfhybrid.problem.data import STATES_FIRST, read_data, read_inputs
from tfhybrid.problem.forcing import Signal, input_signals, replace_forcing, values_at
from tfhybrid.problem.models import Model, open_model
from tfhybrid.problem.step_choice import Errors, Stretch
from tfhybrid.problem.steps import (
    chosen_step,
    describe_step,
    needs_step,
    stretch_of,
    with_trial_step,
)
from tfhybrid.progress import Progress
from tfhybrid.series import Series
from tfhybrid.settings import NetworkSettings, Settings

if TYPE_CHECKING:
    from tfhybrid.evaluation.checks import Check
    from tfhybrid.hybrid.models import Hybrid

# For a function that does not state its size: a ring, or else a small system of equations.
TRIAL_SIZES = (36, *range(1, 17), 40)
# A network's output of 1 moves a state by this share of its size in one step.
OUTPUT_SHARE = 0.01
STEPS = 6  # In one call of a model, which is the period of a resolvent correction.
# A state on a bound is moved inside by this share of its size.
BOUND_INSET = 0.1
# With no times in a file, a step is chosen on intervals in which the state changes by this share.
INTERVALS, CHANGE_PER_INTERVAL = 64, 0.3


@checks_keywords
def check(
    states: Any = None, *, size: int | None = None, progress: bool = True, **settings: Any
) -> list[Check]:
    """Test a model's shapes, output, stability and accuracy at dt, derivatives, and XLA.

    For your own model it also says how the arguments are understood, whether the code is compiled,
    and which step would be chosen if none is given.

    Args:
        states: A file of states or observations, which gives the size and a typical state.
        size: The number of values in a state, where neither the model nor a file gives it.
        settings: `model`, with its `physics`, `set`, `dt` and `scheme`; a `network` and parameters
            to `estimate`, whose derivatives are then tested too; and how to read.

    Returns:
        The outcomes. The model is sound if every one that is `required` has `passed`.

    Raises:
        InputError: The model or the file cannot be loaded.
    """
    chosen, say, series = Settings.of(settings), Progress(progress).say, None
    if size is not None and (size < 1 or states is not None):
        raise InputError("Give a file of states, or a --size of at least 1, but not both.")
    require_room(1000 * (size or 0), "Give a smaller --size.")
    if states is not None:
        series = read_data(chosen.sources, states, STATES_FIRST, need_times=False)
        say(f"Read {series.describe()}")
    physics = open_model(chosen.sources).physics
    from tfhybrid.evaluation.checks import Check, check_integration, check_output, first_state

    if physics.shape is None and not physics.variables:
        stated = (size,) if size else None if series is None else state_part(series, physics).shape
        try:
            shape = _working_shape(physics, [stated] if stated else [(n,) for n in TRIAL_SIZES])
        except InputError as error:
            return [*_arguments(physics), Check("shapes", False, str(error))]
        if stated is None:
            (size,) = shape
            say(
                f"{physics.name} states no size, so it gets {size} values. Change that with --size."
            )
    opened = open_model(chosen.sources, series, size)
    time = 0.0 if series is None else float(series.times[0])
    given = read_inputs(chosen.sources, states, series)
    times = [part.times for part in (series, given) if part is not None]
    is_open, opened = needs_step(opened.physics), with_trial_step(opened, *times)
    time = float(given.times[0]) if series is None and given is not None else time
    inputs = _typical_inputs(opened, [given, series], time, say)
    own = opened.physics.initial_state(np.random.default_rng(0), values_at(inputs, time))
    default = first_state(opened.hybrid(), own)
    state = _typical_state(series, opened.physics, default, bool(chosen.column))

    def hybrid(physics: Physics) -> Hybrid:
        model = _hybrid(physics, opened.trained, chosen.only(NetworkSettings), chosen.seed, state)
        return model.copy(predictors=replace_forcing(model, inputs)) if inputs else model

    model = hybrid(opened.physics)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is called as it is")  # A line below says so.
        checks = [*_arguments(model.physics), *check_output(model, state, time)]
        if not checks[-1].passed:
            return checks
        checks += _routes(model)
        if not is_open:
            return checks + check_integration(model, state, time)
        stretch = _free_stretch(model, state, time, times, inputs)
        try:
            physics = chosen_step(
                model, [stretch], Errors(np.full(state.size, np.nan)), chosen.scheme
            )
        except InputError as error:
            return [*checks, Check("step", False, str(error))]
        interval = np.median(np.diff(stretch.times))
        basis = f"That is for intervals of {interval:.3g}, and `learn` chooses anew."
        checks.append(Check("step", True, f"{describe_step(physics, model.physics)} {basis}"))
        first_step = float(physics.steps_between(*stretch.times[:2])[1])
        rest = check_integration(hybrid(dataclasses.replace(physics, dt=first_step)), state, time)
    return checks + [check for check in rest if check.name != "accuracy"]


def _arguments(physics: Physics) -> list[Check]:
    """How the arguments of a user's functions are understood."""
    from tfhybrid.evaluation.checks import Check

    lines = [
        f"{'observe: ' if role == 'observe' else ''}"
        f"{signature.describe(physics.parameters, physics.inputs)}."
        for role, signature in physics.signatures.items()
    ]
    return [Check("arguments", True, "\n".join(lines))] if physics.options is None else []


def _routes(model: Hybrid) -> list[Check]:
    """How a user's functions are evaluated. The slow route gets a warning."""
    from tfhybrid.evaluation.checks import Check

    return [
        Check(
            "route" + " (observe)" * (role == "observe"),
            role == "step" or not route.calls_python(model.estimate),
            f"It {route.describe(model.estimate)}",
            required=False,
        )
        for role, route in model.physics.routes.items()
        if model.physics.options is None
    ]


def _free_stretch(
    model: Hybrid,
    state: np.ndarray,
    time: float,
    known: list[np.ndarray],
    inputs: dict[str, Signal],
) -> Stretch:
    """A free run over a file's first rising times, or else over a few of the model's own."""
    times = known[0] if known else np.zeros(1)
    times = times[: 1 + np.argmin(np.r_[np.diff(times) > 0, False])]
    if len(times) < 2:
        physics = model.physics
        brief = dataclasses.replace(physics, dt=1e-3)
        rate = brief(state.reshape(physics.state_shape), time, **values_at(inputs, time))
        speed = np.linalg.norm(rate) / (np.linalg.norm(state) or 1.0) or 1.0
        times = time + 10 ** np.floor(np.log10(CHANGE_PER_INTERVAL / speed)) * np.arange(INTERVALS)
    return stretch_of(times, state[None], inputs)


def _typical_inputs(
    opened: Model, sources: list[Series | None], time: float, say: Callable[[str], None]
) -> dict[str, Signal]:
    """The inputs in the files. With none there, a trained model keeps its own and others get 1."""
    names = opened.physics.inputs
    if sources[0] is not None or (sources[1] is not None and named_columns(sources[1], names)):
        return input_signals(opened.physics, sources, np.array([time]))
    if not names or (opened.trained is not None and opened.trained.forcing.shape[1] > 1):
        return {}
    say(f"No values are given for {', '.join(names)}, so 1 is used. Give a file with some.")
    return dict.fromkeys(names, Signal(np.array([time]), np.ones(1), held=True))


def _working_shape(physics: Physics, shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    """The first shape that the tendency takes. If there is none, the fault with the first."""
    faults = []
    for shape in shapes:
        try:
            if physics.tendency is not None:
                sized = dataclasses.replace(physics, shape=shape, periodic=(True,) * len(shape))
                with warnings.catch_warnings(action="ignore"):
                    sized(np.ones((2, *shape)), **dict.fromkeys(physics.inputs, 1.0))
            return shape
        except InputError as error:
            faults.append(error)
    raise faults[0]


def _typical_state(
    series: Series | None, physics: Physics, default: np.ndarray, ignore_others: bool
) -> np.ndarray:
    """Each site's earliest value in the file, and `default` where it has none."""
    state = default.copy()
    if series is not None:
        columns, sites = match_observed(series, physics, ignore_others)
        rows = series.values[0].reshape(len(series.times), -1)[:, columns]
        earliest = rows[np.isnan(rows).argmin(0), np.arange(len(columns))]
        known = (sites < physics.size) & ~np.isnan(earliest)
        state[sites[known]] = earliest[known]
    if physics.box is None:
        return state
    # A bound is a kink, where no derivative can be tested.
    low, high = physics.box
    inset = BOUND_INSET * np.minimum(high - low, np.abs(state).max() or 1.0)
    return np.where(
        (state <= low) | (state >= high), np.clip(state, low + inset, high - inset), state
    )


def _hybrid(
    physics: Physics,
    trained: Hybrid | None,
    settings: NetworkSettings,
    seed: int,
    state: np.ndarray,
) -> Hybrid:
    from tfhybrid.hybrid.models import Scaling
    from tfhybrid.hybrid.predictors import Predictors
    from tfhybrid.problem.first_model import new_model

    if trained is not None and trained.network is not None:
        return trained.variant(physics=physics, estimate=settings.estimate or trained.estimate)
    sizes = np.abs(state).reshape(physics.channels, -1).max(1)
    sizes[sizes == 0] = 1.0
    period = 1.0 if settings.correction == "resolvent" else physics.step_size
    scaling = Scaling(0.0, sizes, OUTPUT_SHARE * sizes / period)
    return new_model(settings, physics, Predictors.unscaled(physics.inputs), scaling, seed, STEPS)
