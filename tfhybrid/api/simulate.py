"""`simulate`: a true run of a model, and noisy observations of it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tfhybrid.api.outputs import require_new_file, require_room
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError
from tfhybrid.keywords import checks_keywords
from tfhybrid.problem.columns import state_part
from tfhybrid.problem.data import read_companion, read_design
from tfhybrid.problem.forcing import holds_inputs, input_signals, time_labels, values_at
from tfhybrid.problem.layout import as_states, state_coordinates
from tfhybrid.problem.models import Model, open_model
from tfhybrid.problem.simulation import Design, accurate_steps, plan_experiment, true_states
from tfhybrid.problem.steps import describe_step, needs_step, with_trial_step
from tfhybrid.progress import Progress
from tfhybrid.series import Series
from tfhybrid.settings import Settings
from tfhybrid.storage.formats import provenance
from tfhybrid.storage.series_file import write_dataset
from tfhybrid.storage.table_file import write_table

# Experiments whose model has one fixed start begin this share of it apart.
START_SPREAD = 0.1


@checks_keywords
def simulate(
    *,
    times: int | None = None,
    obs_std: float,
    interval: float | None = None,
    observed_share: float = 1.0,
    spin_up: float | None = None,
    start: Any = None,
    experiments: int | None = None,
    vary: Mapping[str, float] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> xr.Dataset:
    """Make the data of a twin experiment.

    Args:
        times: The number of observation times. By default they are those of the `inputs`.
        obs_std: The deviation of the Gaussian noise.
        interval: The time between them: by default the model's step, or 0.05 for the Lorenz models.
            A model with no step needs it, and gets a step that is accurate over it.
        observed_share: The chance that a value is observed. The others are NaN.
        spin_up: The time run before the first observation. By default the model's, or none
            from a `start`.
        start: The first state, as a file or an array. By default the model's own. Experiments
            may have a row each.
        experiments: The number of experiments, if the `inputs` do not label some.
        vary: How much each run differs at random: for a parameter the deviation of its logarithm,
            and for a variable the deviation of its start.
        out: A netCDF file to write, or a .csv file for the observations alone.
        settings: `model`, with its `set`, `dt`, `scheme` and `physics`; `inputs`, a table that may
            also hold the amounts of a `dose`, and how to read it; `seed`; and `members`, for that
            many independent truths.

    Returns:
        `observations(time, site)` and `truth(time, site)`, whose sites end with the observed
        quantities; and each input, dose and varied parameter under its name. There is a `member` or
        an `experiment` axis first if there are several.
    """
    chosen, vary = Settings.of({**settings, "interval": interval}), dict(vary or {})
    if (
        min(1 if times is None else times, 1 if experiments is None else experiments) < 1
        or not all(0 <= size < np.inf for size in (obs_std, spin_up or 0, *vary.values()))
        or not 0 < observed_share <= 1
    ):
        raise InputError(
            "--times and --experiments must be at least 1, --obs-std, --vary and --spin-up not "
            "negative, and --observed-share above 0 and at most 1."
        )
    if times is None and chosen.inputs is None:
        raise InputError("Say how many times to observe with --times.")
    require_new_file(out, overwrite)
    given = read_companion(chosen.sources, "background", start)
    opened = open_model(chosen.sources, given)
    physics = opened.physics
    physics.require_parameters([name for name in vary if name not in physics.variables])
    table = read_design(chosen.sources, physics.inputs)
    if table is None:
        input_signals(physics, [], np.zeros(1))  # Refuses a model that needs some.
    axis, tables = _runs(table, experiments, chosen.members)
    longest = times or max(len(part.times) for part in tables.values() if part is not None)
    require_room(
        2.0 * len(tables) * longest * (physics.resolved or physics.size), "Ask for fewer --times."
    )
    interval, is_open = interval or physics.interval, needs_step(physics)
    if is_open and interval is None and times is not None:
        raise InputError("Say how far apart the observation times are with --interval.")
    spacings = [part.times for part in tables.values() if part is not None]
    opened = with_trial_step(opened, *spacings, *([[0, interval]] if interval else []))
    physics, interval = opened.physics, interval or opened.physics.step_size
    spin_up = (physics.spin_up if given is None else 0.0) if spin_up is None else spin_up
    starts = _given_starts(given, physics, len(tables), axis)
    from tfhybrid.evaluation.unseen import observed_quantities

    held, plans, runs = holds_inputs(chosen, opened.trained), [], []
    for number, (part, state) in enumerate(zip(tables.values(), starts, strict=True)):
        generator = np.random.default_rng([chosen.seed, number])
        design = plan_experiment(physics, part, times, interval, chosen.dose, held)
        parameters = _varied_parameters(physics, vary, generator)
        if state is None:
            named = values_at(design.inputs, design.times[0]) | parameters
            state = _first_state(physics, generator, named, axis == "experiment", vary)
        state = _varied_start(physics, state, vary, generator)
        plans.append((design, state, parameters, generator))
    if is_open:
        trial = _model(
            opened, plans[0][0], {name: physics.parameters[name] for name in plans[0][2]}
        )
        physics = accurate_steps(trial, [plan[:2] for plan in plans], obs_std, chosen.scheme)
        Progress(progress).say(describe_step(physics, opened.physics))
        opened = opened._replace(physics=physics)
    with Progress(progress).bar("Simulating", len(tables) * longest) as advance:
        for number, (design, state, parameters, generator) in enumerate(plans):
            model = _model(opened, design, parameters)
            states = true_states(
                model,
                state,
                design,
                spin_up,
                lambda done, before=number * longest: advance(before + min(done, longest)),  # type: ignore[misc]
            )
            quantities = (
                observed_quantities(model, states, design.times) if physics.quantities else {}
            )
            truth = np.column_stack([states, *quantities.values()])
            noisy = truth + obs_std * generator.normal(size=truth.shape)
            seen = (generator.random(truth.shape) < observed_share) & design.observed[:, None]
            runs.append((design, parameters, truth, np.where(seen, noisy, np.nan)))
    result = _as_dataset(runs, physics, axis, chosen.dose)
    result["observations"].attrs["noise_std"] = obs_std
    result.attrs = provenance("A simulated truth and its observations")
    result.attrs |= {"model": physics.name, "seed": str(chosen.seed)}
    if table is not None:
        result["time"] = time_labels(table, result["time"].values)
    if axis == "experiment":
        result[axis] = list(tables)
    elif len(tables) == 1:
        result = result.squeeze(axis)
    if out is not None:
        _write(result, Path(out))
    return result


def _runs(
    table: Series | None, experiments: int | None, members: int | None
) -> tuple[str, dict[Any, Series | None]]:
    """The axis along which the runs lie, and each one's label and part of the table."""
    labelled = table is not None and table.experiments is not None
    if not labelled and experiments is None:
        return "member", dict.fromkeys(range(members or 1), table)
    if (members or 1) > 1:
        raise InputError("Experiments cannot have --members. Run again with another --seed.")
    if table is None or not labelled:
        return "experiment", dict.fromkeys(range(1, 1 + (experiments or 1)), table)
    labels = [str(label) for label in table.experiment_labels]
    if experiments not in (None, len(labels)):
        raise InputError(f"{table.source} has {len(labels)} experiments. Drop --experiments.")
    return "experiment", {
        label: table.select(np.asarray(table.experiments) == label) for label in labels
    }


def _given_starts(given: Series | None, physics: Physics, count: int, axis: str) -> list[Any]:
    if given is None:
        return [None] * count
    rows = as_states(state_part(given, physics), physics)[0]
    if axis == "experiment" and len(rows) not in (1, count):
        raise InputError(
            f"--start has {len(rows)} rows. Give one, or one for each of the {count} experiments."
        )
    rows = rows if axis == "experiment" else rows[:1]
    if np.isnan(rows).any():
        raise InputError("--start must hold the whole state.")
    physics.require_within_bounds(rows, "--start")
    return list(np.broadcast_to(rows, (count, physics.size)))


def _first_state(
    physics: Physics,
    generator: np.random.Generator,
    named: dict[str, float],
    scatter: bool,
    vary: dict[str, float],
) -> np.ndarray:
    if (state := physics.initial_state(generator, named)) is None:
        return 1 + 0.1 * generator.normal(size=physics.size)
    if scatter and not callable(physics.initial) and not set(vary) & set(physics.variables):
        return state * (1 + START_SPREAD * generator.normal(size=state.size))
    return state


def _varied_start(
    physics: Physics, state: np.ndarray, vary: dict[str, float], generator: np.random.Generator
) -> np.ndarray:
    if any(std := [vary.get(name, 0.0) for name in physics.variables]):
        state = state + np.repeat(std, state.size // len(std)) * generator.normal(size=state.size)
    return physics.within_bounds(state)


def _varied_parameters(
    physics: Physics, vary: dict[str, float], generator: np.random.Generator
) -> dict[str, float]:
    return {
        name: float(
            np.clip(
                physics.parameters[name] * np.exp(std * generator.normal()),
                *physics.bounds.get(name, (-np.inf, np.inf)),
            )
        )
        for name, std in vary.items()
        if name in physics.parameters
    }


def _model(opened: Model, design: Design, parameters: dict[str, float]) -> Any:
    """Parameters that vary are weights, so that all the runs share a compiled program."""
    model = opened.hybrid(design.inputs)
    if not parameters:
        return model
    model = model.variant(estimate=tuple(parameters))
    changes = model.parameter_map.changes(np.array(list(parameters.values())))
    model.set_weight_vector(np.r_[model.weight_vector()[: model.network_size], changes])
    return model


def _as_dataset(
    runs: list[Any], physics: Physics, axis: str, dose: Mapping[str, str]
) -> xr.Dataset:
    """The runs on all their times together. Each is NaN at the times that are not its own."""
    designs, parameters, truths, observations = zip(*runs, strict=True)
    times = np.unique(np.concatenate([design.times for design in designs]))
    require_room(
        2.0 * len(runs) * len(times) * truths[0].shape[1], "Give --times, for all of them."
    )

    def gathered(parts: Any) -> np.ndarray:
        whole = np.full((len(runs), len(times), *parts[0].shape[1:]), np.nan)
        for row, design, part in zip(whole, designs, parts, strict=True):
            row[np.searchsorted(times, design.times)] = part
        return whole

    space = (
        {"site": np.arange(physics.resolved)} if physics.resolved else state_coordinates(physics)
    )
    variables: dict[str, Any] = {}
    beside = physics.quantities if physics.periodic or len(space) > 1 else ()
    if physics.quantities and not beside:
        names = physics.variables or [f"x{index}" for index in range(physics.size)]
        space = {"site": np.array([*names, *physics.quantities])}
    for name, parts, about in (
        ("observations", observations, "truth with noise"),
        ("truth", truths, "true state"),
    ):
        whole = gathered(parts)
        size = whole.shape[2] - len(beside)
        shaped = whole[..., :size].reshape(*whole.shape[:2], *map(len, space.values()))
        variables[name] = (axis, "time", *space), shaped, {"long_name": about}
        for index, quantity in enumerate(beside, size):
            title = quantity if name == "observations" else f"true_{quantity}"
            variables[title] = (axis, "time"), whole[..., index], {"long_name": about}
    for name in physics.inputs:
        values = np.array([design.inputs[name].at(times) for design in designs])
        shared = axis == "member"
        variables[name] = (
            ("time" if shared else (axis, "time")),
            values[0] if shared else values,
            {"long_name": "input"},
        )
    for name, title in dose.items():
        amounts = np.nan_to_num(gathered([design.doses[name] for design in designs]))
        variables[title] = (axis, "time"), amounts, {"long_name": f"amount added to {name}"}
    for name in parameters[0]:
        variables[name] = axis, [own[name] for own in parameters], {"long_name": "parameter"}
    return xr.Dataset(variables, {"time": times, **space})


def _write(result: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() != ".csv":
        write_dataset(result, path)
        return
    observations = result["observations"]
    if observations.dims not in (("time", "site"), ("experiment", "time", "site")):
        raise InputError(
            "A table holds one member with one space axis. Give an --out that ends in .nc."
        )
    rows = list(observations.dims[:-1])
    names = [
        n if isinstance(n, str) else f"x{i}" for i, n in enumerate(result["site"].values.tolist())
    ]
    index = pd.MultiIndex.from_product([result[dim].values for dim in rows], names=rows)
    table = pd.DataFrame(observations.values.reshape(len(index), -1), index, names)
    for name, values in result.data_vars.items():
        if list(values.dims) == rows and values.attrs["long_name"] != "true state":
            table[name] = values.values.ravel()
    table = table[result["truth"].notnull().any("site").values.ravel()].reset_index()
    write_table(table, path)
