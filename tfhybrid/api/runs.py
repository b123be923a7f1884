"""`assimilate`, `learn` and `resume`: a run from its files to its report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tfhybrid.api.arguments import Deviations, PathLike, Source, as_model
from tfhybrid.keywords import checks_keywords
from tfhybrid.problem.preparation import merge_settings
from tfhybrid.progress import OnWindow, Progress
from tfhybrid.running.in_memory import run_in_memory
from tfhybrid.running.resuming import go_on
from tfhybrid.running.run import Run
from tfhybrid.running.starting import start
from tfhybrid.storage.run_file import read_run_file
from tfhybrid.storage.run_folder import RunFolder

if TYPE_CHECKING:
    import datetime

    import numpy as np

    from tfhybrid.methods.base import Method


@checks_keywords
def learn(
    observations: Source | None = None,
    *,
    model: object = None,
    obs_std: Deviations | None = None,
    method: str | Method[Any] | type[Method[Any]] | None = None,
    network: object = None,
    estimate: str | Sequence[str] | None = None,
    set: Mapping[str, float] | None = None,
    dt: float | None = None,
    window: int | None = None,
    inputs: Source | None = None,
    horizon: int | None = None,
    test_from: float | str | datetime.date | np.datetime64 | None = None,
    truth: Source | None = None,
    seed: int | None = None,
    members: int | None = None,
    workers: int | None = None,
    out: PathLike | None = None,
    config: PathLike | Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    on_window: OnWindow | None = None,
    **settings: Any,
) -> Run:
    """Learn a correction of a model from observations.

    Example:
        run = tfhybrid.learn("obs.csv", model="lorenz96", obs_std=1)
        run.summary["evidence"]["text"], run.analysis, run.model()

    Args:
        observations: A file, or an xarray, pandas or NumPy object.
        model: The physics: a built-in's name, `file.py:name`, or a class, object or function. A
            `Run`, a hybrid or its file goes on learning.
        obs_std: The deviation of the observations' errors: a number, one for each site, or a
            covariance matrix.
        method: A method's name, or your own `Method`. By default it is chosen to suit the call.
        network: A built-in's name, a Keras model, a function that returns one, or "none".
        estimate: The physical parameters to learn too.
        set: Values for the model's parameters, such as {"forcing": 6}.
        dt: The integration step. By default the model's.
        window: The observation times in a window of a cycled method. By default 6.
        inputs: The model's inputs, if they are not columns of the observations.
        horizon: How many observation times ahead the forecasts that matter reach.
        test_from: The time from which the data are kept from every fit and every choice.
        truth: True states, which are only ever used for scores.
        seed: Fixes every random draw. By default 0.
        members: The number of independent repetitions.
        workers: The local processes that share the members.
        out: A folder for the results, from which a stopped run can be resumed. Without one
            nothing is written, until `Run.save`.
        config: A run file, or a dictionary of its settings. The other arguments win over it.
        overwrite: Replace a run that `out` already holds.
        progress: Report on standard error.
        on_window: Called with a dictionary after each window: its `member`, its number `window`,
            its first `time`, and its row of each variable of `Run.analysis`.
        settings: Any other of `Settings`, which are the flags of `tfhybrid learn --help-all`.

    Raises:
        InputError: A file or a setting cannot be used. What `out` held is still there.
        ComputationError: A member diverged. The error's `run` has the results of the others.
    """
    return _run("learn", **locals())


@checks_keywords
def assimilate(
    observations: Source | None = None,
    *,
    model: object = None,
    obs_std: Deviations | None = None,
    method: str | Method[Any] | type[Method[Any]] | None = None,
    background_std: Deviations | None = None,
    set: Mapping[str, float] | None = None,
    dt: float | None = None,
    window: int | None = None,
    truth: Source | None = None,
    seed: int | None = None,
    members: int | None = None,
    workers: int | None = None,
    out: PathLike | None = None,
    config: PathLike | Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    on_window: OnWindow | None = None,
    **settings: Any,
) -> Run:
    """Estimate the state with cycled 4D-Var, and leave the model as it is.

    Args:
        method: "4dvar", the default; "adaptive", which tunes its own background errors; or your
            own `Method`.
        background_std: The deviation of the background's errors: a number, or one for each site.
            By default half the observations'.

    The other arguments and the errors are those of `learn`.
    """
    return _run("assimilate", **locals())


@checks_keywords
def resume(
    folder: PathLike,
    observations: Source | None = None,
    *,
    progress: bool = True,
    on_window: OnWindow | None = None,
    **settings: Any,
) -> Run:
    """Go on with a run that was stopped, or give it newer observations.

    The result is that of one unbroken run over all the data. Times that the run already has are
    not assimilated again.

    Args:
        folder: The run's folder.
        observations: Newer observations, which may overlap the old.
        on_window: As for `learn`, for the windows that are analysed now.
        settings: How to read them; `workers` or `scheduler`; longer `predictors` or `truth`; and
            any code, such as the `model`, that was a Python object or has moved.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    return go_on(RunFolder(Path(folder)), observations, given, Progress(progress, on_window))


def _run(
    command: str,
    *,
    model: object,
    out: PathLike | None,
    config: PathLike | Mapping[str, Any] | None,
    overwrite: bool,
    progress: bool,
    on_window: OnWindow | None,
    settings: dict[str, Any],
    **named: Any,
) -> Run:
    stored = config if isinstance(config, Mapping) else read_run_file(config) if config else {}
    chosen = merge_settings(stored, {"model": as_model(model), **named, **settings})
    shown = Progress(progress, on_window)
    if (out := out or stored.get("out")) is None:
        return run_in_memory(command, chosen, shown)
    return start(command, chosen, RunFolder(Path(out)), overwrite, shown)
