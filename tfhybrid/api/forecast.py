"""`forecast`: from the states in a file, with one model or an ensemble drawn from its posterior."""

from __future__ import annotations

import datetime
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from tfhybrid.api.arguments import as_model
from tfhybrid.api.free_simulation import simulate_after, write_simulation
from tfhybrid.api.outputs import require_new_file, require_room
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import ComputationError, InputError, warn
from tfhybrid.keywords import checks_keywords
from tfhybrid.learning.posterior import Posterior
from tfhybrid.problem.columns import named_columns, state_part
from tfhybrid.problem.data import read_companion, read_data, read_inputs
from tfhybrid.problem.forcing import Signal, holds_inputs, input_signals, replace_forcing
from tfhybrid.problem.layout import as_states, match_sites, state_coordinates
from tfhybrid.problem.models import Model, is_saved, open_model
from tfhybrid.progress import Progress
from tfhybrid.reading.common.calendars import user_times
from tfhybrid.running.run import Run
from tfhybrid.series import Series
from tfhybrid.settings import Settings, Sources
from tfhybrid.storage.formats import provenance
from tfhybrid.storage.posterior_file import read_posterior
from tfhybrid.storage.run_folder import posterior_beside
from tfhybrid.storage.saved_models import model_file
from tfhybrid.storage.series_file import write_dataset

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid


@checks_keywords
def forecast(
    states: Any,
    *,
    model: object = None,
    steps: int | None = None,
    after: float | str | datetime.date | np.datetime64 | None = None,
    every: int = 1,
    members: int | None = None,
    start_std: float | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> xr.Dataset:
    """One forecast from each row of `states`, or one free simulation `after` a time.

    Args:
        states: A file or an array of whole states. Of a run's analysis.nc, the first member's.
        model: A `Run`, its folder, a hybrid or its file; or physics, as for `learn`.
        steps: The integration steps to the last lead.
        after: In place of `steps`. `states` are then observations and inputs. Those up to this
            time set the state, and the model runs on through the later times on the inputs alone.
        every: Keep one lead in so many.
        members: Add an `ensemble` of this size. Its weights and its model noise come from the
            posterior that an adaptive run saves beside its model.
        start_std: The deviation of the noise on the ensemble's starting states. By default
            that of the analyses, if `states` is an adaptive run's analysis.nc, and otherwise 0.
        out: A netCDF file to write the result to, or with `after` a .csv file.
        settings: The model's `physics`, `set`, `dt`, `inputs` and `predictors`; `seed`;
            how to read.

    Returns:
        `forecast(time, lead, site)`, and `ensemble(member, time, lead, site)` if asked for. Each
        quantity that the model observes is a further variable of `(time, lead)`.
        With `after`, `NAME`, `NAME_low` and `NAME_high` for each variable and quantity.
    """
    chosen = Settings.of({**settings, "model": as_model(model), "members": members})
    sources = chosen.sources
    if (steps is None) == (after is None):
        raise InputError("Give either --steps, to forecast from whole states, or --after TIME.")
    if steps is None:
        if every != 1 or members is not None or start_std is not None:
            raise InputError(
                "--after gives a range at each time. Drop --every, --members and --start-std."
            )
        require_new_file(out, overwrite)
        result = simulate_after(
            states, after, sources, chosen.predictors, _sources_of_run(model), Progress(progress)
        )
        if out is not None:
            write_simulation(result, Path(out))
        return result
    if steps < 0 or every < 1 or not 0 <= (start_std or 0) < np.inf:
        raise InputError("--steps and --start-std cannot be negative, and --every is at least 1.")
    require_new_file(out, overwrite)
    series = read_data(sources, states, ("analysis", "truth", "observations"), need_times=False)
    Progress(progress).say(f"Read {series.describe()}")
    forcing = read_companion(sources, "predictors", chosen.predictors, series)
    posterior = None if members is None else _posterior(model)
    opened = open_model(sources, series)
    inputs = _inputs(sources, opened, states, series, steps)
    series = state_part(series, opened.physics)
    starts = as_states(series, opened.physics)[0]
    if np.isnan(starts).any():
        row = np.isnan(starts).any(1).argmax()
        raise InputError(
            f"{series.source} lacks {np.isnan(starts[row]).sum()} of the {starts.shape[1]} values "
            f"of the state at time {series.labels[row]}. Forecast from whole states, such as a "
            "run's analysis.nc."
        )
    # Values as measured may lie a little beyond a bound.
    starts = opened.physics.within_bounds(starts)
    require_room(
        starts.size * (steps // every + 1) * (1 + (members or 0)),
        "Ask for fewer --steps, or use --every.",
    )
    model = (
        opened.hybrid()
        if posterior is None or opened.trained is None
        else opened.trained.variant(physics=opened.physics)
    )
    model = _with_forcing(model, inputs, forcing, series.times, steps)
    space = state_coordinates(opened.physics, series, match_sites(series, opened.physics))
    leads = np.arange(0, steps + 1, every)
    shape = (len(starts), len(leads), *opened.physics.state_shape)
    about = {"long_name": "forecast from the state at `time`", "units": series.units or "1"}
    variables = {
        "forecast": (
            ("time", "lead", *space),
            model.forecast(starts, steps, series.times, every).reshape(shape),
            about,
        )
    }
    if opened.physics.quantities:
        from tfhybrid.evaluation.unseen import observed_quantities

        paths = variables["forecast"][1].reshape(*shape[:2], -1)
        when = series.times[:, None] + leads * opened.physics.step_size
        for name, values in observed_quantities(model, paths, when).items():
            variables[name] = ("time", "lead"), values, {"long_name": f"forecast of {name}"}
    if posterior is not None:
        generator = np.random.default_rng(chosen.seed)
        std = _stated_std(sources, states, opened.physics) if start_std is None else start_std
        drawn = [
            _ensemble_member(
                model,
                posterior,
                weights,
                opened.physics.within_bounds(starts + std * generator.normal(size=starts.shape)),
                series.times,
                steps,
                generator,
            )[:, ::every]
            for weights in posterior.draw(generator, members or 0)
        ]
        variables["ensemble"] = (
            ("member", "time", "lead", *space),
            np.reshape(drawn, (-1, *shape)),
            about,
        )
    coords = {
        "time": user_times(series, series.labels),
        "lead": ("lead", leads, {"long_name": "integration steps"}),
        "lead_time": (
            "lead",
            leads * opened.physics.step_size,
            {"long_name": "time since the start, in the model's unit"},
        ),
    }
    result = xr.Dataset(
        variables, coords | space, provenance("Forecasts") | {"model": opened.physics.name}
    )
    _require_finite(result)
    _warn_if_unvisited(
        model, variables["forecast"][1], series.times[:, None] + result["lead_time"].values
    )
    if out is not None:
        write_dataset(result, Path(out))
    return result


def _sources_of_run(model: Any) -> Sources | None:
    if is_saved(model) and (Path(model) / "run.toml").is_file():
        model = Run(model)
    return model._settings().sources if isinstance(model, Run) else None


def _posterior(model: Any) -> Posterior:
    if isinstance(model, Run):
        return model.posterior()
    if not is_saved(model):
        raise InputError(
            "--members draws from the posterior of an adaptive run. Give its model.keras as "
            "--model."
        )
    return read_posterior(posterior_beside(model_file(model)))


def _stated_std(settings: Sources, states: Any, physics: Physics) -> np.ndarray | float:
    """The deviations [time, n] that stand beside the analyses in their file, or else 0."""
    name = f"{settings.variable or 'analysis'}_std"
    try:
        series = read_data(settings.but(variable=name), states, need_times=False)
    except InputError:
        return 0.0
    return as_states(series, physics)[0]


def _inputs(
    settings: Sources, opened: Model, source: Any, series: Series, steps: int
) -> dict[str, Signal]:
    """The inputs that the user gives. None at all leave a trained model with its own."""
    physics, given = opened.physics, read_inputs(settings, source, series)
    if opened.trained is not None and given is None and not named_columns(series, physics.inputs):
        return {}
    # Inputs among the states end with them, and `Hybrid.forecast` warns of that.
    last = series.times[-1] + (0 if settings.inputs is None else steps * physics.step_size)
    held = holds_inputs(settings, opened.trained)
    return input_signals(physics, [given, series], np.array([series.times[0], last]), held)


def _with_forcing(
    model: Hybrid, inputs: dict[str, Signal], forcing: Series | None, times: np.ndarray, steps: int
) -> Hybrid:
    if inputs or forcing is not None:
        model = model.variant(predictors=replace_forcing(model, inputs, forcing))
    known = model.forcing.numpy()[:, 0]
    if set(model.predictors.names) - set(model.physics.inputs) and (
        times[0] < known[0] or times[-1] + steps * model.physics.step_size > known[-1]
    ):
        warn(
            "The forecast goes beyond the forcing series, whose ends are held. Give longer "
            "--predictors."
        )
    return model


def _ensemble_member(
    model: Hybrid,
    posterior: Posterior,
    weights: np.ndarray,
    starts: np.ndarray,
    times: np.ndarray,
    steps: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """One member [time, steps + 1, n], to first order in its weights, as the posterior is.

    The model's noise was measured at the end of each cycle, so it builds up beside the forecast
    and joins it then.
    """
    from tfhybrid.hybrid.forecasting import forecast as run

    physics, step = model.physics, 1e-4
    nudged = model.weight_vector() + step * (weights - posterior.mean)
    std = np.repeat(
        np.sqrt(posterior.model_noise * physics.step_size), physics.size // physics.channels
    )
    per_cycle = max(1, round(float(posterior.cycle_time) / physics.step_size))
    rows = [starts[:, None]]
    for done in range(0, steps, per_cycle):
        now = times + done * physics.step_size
        plain, moved = (
            run(model, rows[-1][:, -1], per_cycle, now, 1, w)[:, 1:] for w in (None, nudged)
        )
        noise = std * generator.normal(size=plain.shape).cumsum(1)
        rows.append(physics.within_bounds(plain + (moved - plain) / step + noise))
    return np.concatenate(rows, 1)[:, : steps + 1]


def _warn_if_unvisited(model: Hybrid, states: np.ndarray, times: np.ndarray) -> None:
    if model.network is None or model.errors is None:
        return
    from tfhybrid.evaluation.visited import learned_ranges, value_names, value_ranges
    from tfhybrid.learning.joint.simulation import unvisited

    names = value_names(model)
    reached = value_ranges(model, states.reshape(times.size, -1), times.ravel())
    if beyond := unvisited(learned_ranges(model, names), reached, names):
        warn(f"The forecast leaves the states it was learned on: {'; '.join(beyond)}.")


def _require_finite(result: xr.Dataset) -> None:
    for values in result.data_vars.values():
        by_lead = values.transpose("lead", ...).values.reshape(result.sizes["lead"], -1)
        blown = ~np.isfinite(by_lead).all(1)
        if blown.any():
            lead = int(result["lead"][blown.argmax()])
            raise ComputationError(
                f"The forecast blew up by step {lead}, so nothing was written. Try a smaller "
                "--dt or fewer --steps, and check that the states are in the model's units."
            )
