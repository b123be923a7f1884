"""`check`: the tests of a model, on a state from the user's file if they give one."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.api.outputs import require_room
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError
from tfhybrid.problem.data import STATES_FIRST, read_data
from tfhybrid.problem.layout import as_states
from tfhybrid.problem.models import Model, open_model
from tfhybrid.progress import Progress
from tfhybrid.series import Series
from tfhybrid.settings import Settings
from tfhybrid.usercode.user_code import load_network

if TYPE_CHECKING:
    from tfhybrid.evaluation.checks import Check
    from tfhybrid.hybrid.models import Hybrid

# For a function that does not state its size: a ring, or else a small system of equations.
TRIAL_SIZES = (36, *range(1, 17), 40)
# A network's output of 1 moves a state by this share of its size in one step.
OUTPUT_SHARE = 0.01


def check(
    states: Any = None, *, size: int | None = None, progress: bool = True, **settings: Any
) -> list[Check]:
    """Test a model's shapes, output, stability and accuracy at dt, derivatives, and XLA.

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
        series = read_data(chosen, states, STATES_FIRST, need_times=False)
        say(f"Read {series.describe()}")
    physics = open_model(chosen).physics
    from tfhybrid.evaluation.checks import Check, check_model, first_state

    if physics.shape is None and not physics.variables:
        stated = (size,) if size else None if series is None else series.shape
        try:
            shape = _working_shape(physics, [stated] if stated else [(n,) for n in TRIAL_SIZES])
        except InputError as error:
            return [Check("shapes", False, str(error))]
        if stated is None:
            (size,) = shape
            say(
                f"{physics.name} states no size, so it gets {size} values. Change that with --size."
            )
    opened = open_model(chosen, series, size)
    state = _typical_state(series, opened.physics, first_state(opened.hybrid(), None))
    time = 0.0 if series is None else float(series.times[0])
    return check_model(_hybrid(opened, chosen, state), state, time)


def _working_shape(physics: Physics, shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    """The first shape that the tendency takes. If there is none, the fault with the first."""
    faults = []
    for shape in shapes:
        try:
            if physics.tendency is not None:
                sized = dataclasses.replace(physics, shape=shape, periodic=(True,) * len(shape))
                sized(np.ones((2, *shape)))
            return shape
        except InputError as error:
            faults.append(error)
    raise faults[0]


def _typical_state(series: Series | None, physics: Physics, default: np.ndarray) -> np.ndarray:
    """Each site's earliest value in the file, and `default` where it has none."""
    if series is None:
        return default
    rows = as_states(series, physics)[0]
    earliest = rows[np.isnan(rows).argmin(0), np.arange(physics.size)]
    return np.where(np.isnan(earliest), default, earliest)


def _hybrid(opened: Model, settings: Settings, state: np.ndarray) -> Hybrid:
    from tfhybrid.hybrid.models import ResolventHybrid, Scaling, TendencyHybrid

    physics, trained, network = opened.physics, opened.trained, settings.network
    if trained is not None and trained.network is not None:
        return trained.variant(physics=physics, estimate=settings.estimate or trained.estimate)
    if isinstance(network, str) and ":" not in network and not network.endswith(".py"):
        network = None if network == "none" else network
    elif network is not None:
        network = load_network(network, physics, seed=settings.seed)
    sizes = np.abs(state).reshape(physics.channels, -1).max(1)
    sizes[sizes == 0] = 1.0
    resolvent = settings.correction == "resolvent"
    output = OUTPUT_SHARE * sizes / (1.0 if resolvent else physics.step_size)
    return (ResolventHybrid if resolvent else TendencyHybrid)(
        physics,
        network,
        estimate=settings.estimate,
        scaling=Scaling(0.0, sizes, output),
        seed=settings.seed,
    )
