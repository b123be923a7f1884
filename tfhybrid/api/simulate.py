"""`simulate`: a true run of a model, and noisy observations of it."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from tfhybrid.api.outputs import require_new_file, require_room
from tfhybrid.errors import ComputationError, InputError
from tfhybrid.problem.data import read_companion
from tfhybrid.problem.layout import as_states, state_coordinates
from tfhybrid.problem.models import open_model
from tfhybrid.progress import Progress
from tfhybrid.settings import Settings
from tfhybrid.storage.atomic import replacing
from tfhybrid.storage.formats import provenance
from tfhybrid.storage.series_file import write_dataset

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

TIMES_PER_CALL = 256


def simulate(
    *,
    times: int,
    obs_std: float,
    interval: float | None = None,
    observed_share: float = 1.0,
    spin_up: float | None = None,
    start: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> xr.Dataset:
    """Make the data of a twin experiment.

    Args:
        times: The number of observation times.
        obs_std: The deviation of the Gaussian noise.
        interval: The time between them: by default the model's step, or 0.05 for the Lorenz models.
        observed_share: The chance that a value is observed. The others are NaN.
        spin_up: The time run before the first observation. By default the model's, or none
            from a `start`.
        start: The first state, as a file or an array. By default the model's own.
        out: A netCDF file to write, or a .csv file for the observations alone.
        settings: `model`, with its `set`, `dt`, `scheme` and `physics`; `seed`; and `members`, for
            that many independent truths.

    Returns:
        `observations(time, site)` and `truth(time, site)`, with a `member` axis first if there are
        several.
    """
    chosen = Settings.of({**settings, "interval": interval})
    if (
        times < 1
        or not 0 <= obs_std < np.inf
        or not 0 < observed_share <= 1
        or not 0 <= (spin_up or 0) < np.inf
    ):
        raise InputError(
            "--times must be at least 1, --obs-std and --spin-up not negative, and "
            "--observed-share above 0 and at most 1."
        )
    require_new_file(out, overwrite)
    given = read_companion(chosen, "background", start)
    opened = open_model(chosen, given)
    physics, members = opened.physics, chosen.members or 1
    if physics.shape is None and not callable(physics.initial) and np.ndim(physics.initial):
        opened = open_model(chosen, size=len(physics.initial))
        physics = opened.physics
    size = physics.resolved or physics.size
    require_room(2.0 * members * times * size, "Ask for fewer --times.")
    interval = interval or physics.interval or physics.step_size
    spin_up = (physics.spin_up if given is None else 0.0) if spin_up is None else spin_up
    model, truths, observations = opened.hybrid(), [], []
    with Progress(progress).bar("Simulating", members * times) as advance:
        for member in range(members):
            generator = np.random.default_rng([chosen.seed, member])
            state = (
                _first_state(physics, generator)
                if given is None
                else as_states(given, physics)[0, 0]
            )
            state = _run(model, state, -spin_up, spin_up, 1)[-1] if spin_up else state
            rows = [state[None, :size]]
            for done in range(1, times, TIMES_PER_CALL):
                states = _run(
                    model, state, (done - 1) * interval, interval, min(TIMES_PER_CALL, times - done)
                )
                state = states[-1]
                rows.append(states[:, :size])
                advance(member * times + done + len(states))
            truths.append(np.concatenate(rows))
            noisy = truths[-1] + obs_std * generator.normal(size=truths[-1].shape)
            observations.append(
                np.where(generator.random(noisy.shape) < observed_share, noisy, np.nan)
            )
    space = state_coordinates(physics)
    space = {"site": np.arange(size)} if physics.resolved else space
    dims, shape = ("member", "time", *space), (members, times, *map(len, space.values()))
    result = xr.Dataset(
        {
            "observations": (
                dims,
                np.reshape(observations, shape),
                {"long_name": "truth with noise", "noise_std": obs_std},
            ),
            "truth": (dims, np.reshape(truths, shape), {"long_name": "true state"}),
        },
        {"time": interval * np.arange(times), **space},
        provenance("A simulated truth and its observations")
        | {"model": physics.name, "seed": str(chosen.seed)},
    )
    result = result if members > 1 else result.squeeze("member")
    if out is not None:
        _write(result, Path(out))
    return result


def _first_state(physics: Any, generator: np.random.Generator) -> np.ndarray:
    if physics.initial is None:
        return 1 + 0.1 * generator.normal(size=physics.size)
    state = physics.initial(generator) if callable(physics.initial) else physics.initial
    if np.size(state) != physics.size:
        raise InputError(
            f"The `initial` state of {physics.name} has {np.size(state)} values, not "
            f"{physics.size}."
        )
    return np.asarray(state, float).ravel()


def _run(model: Hybrid, state: np.ndarray, time: float, interval: float, count: int) -> np.ndarray:
    """The states [count, n] at the ends of `count` intervals."""
    if np.isnan(state).any():
        raise InputError("--start must hold the whole state.")
    steps, size = (
        part.item() for part in model.physics.steps_between(np.zeros(1), np.array([interval]))
    )
    if size != model.physics.step_size:
        model = model.variant(physics=dataclasses.replace(model.physics, dt=size))
    # Always the same number of leads, so that only one program is compiled.
    leads = 1 if count == 1 else TIMES_PER_CALL
    states = model.forecast(state, leads * steps, time, steps)[1 : count + 1]
    if not np.isfinite(states).all():
        raise ComputationError(
            f"{model.physics.name} blew up. Try a smaller --dt, or another --start."
        )
    return states


def _write(result: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() != ".csv":
        write_dataset(result, path)
        return
    if result["observations"].dims != ("time", "site"):
        raise InputError(
            "A table holds one member with one space axis. Give an --out that ends in .nc."
        )
    table = result["observations"].to_pandas()
    # A leading quote keeps a spreadsheet from taking a name for a formula.
    table.columns = [
        f"'{name}" if str(name)[:1] in "=+-@" else name if isinstance(name, str) else f"x{index}"
        for index, name in enumerate(table.columns)
    ]
    with replacing(path) as temporary:
        table.to_csv(temporary)
