"""`assimilate`, `learn` and `resume`: a run from its files to its report."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tfhybrid.problem.preparation import PathLike, merge_settings
from tfhybrid.progress import OnWindow, Progress
from tfhybrid.running.in_memory import run_in_memory
from tfhybrid.running.resuming import go_on
from tfhybrid.running.run import Run
from tfhybrid.running.starting import start
from tfhybrid.storage.run_file import read_run_file
from tfhybrid.storage.run_folder import RunFolder


def assimilate(
    observations: Any = None,
    *,
    out: PathLike | None = None,
    config: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
    on_window: OnWindow | None = None,
    **settings: Any,
) -> Run:
    """Estimate the state with cycled 4D-Var. The arguments are those of `learn`."""
    given = {"observations": observations, **settings}
    return _run("assimilate", given, out, config, overwrite, Progress(progress, on_window))


def learn(
    observations: Any = None,
    *,
    out: PathLike | None = None,
    config: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
    on_window: OnWindow | None = None,
    **settings: Any,
) -> Run:
    """Learn a correction of a model from observations.

    Args:
        observations: A file, or an xarray, pandas or NumPy object.
        out: The folder for the results.
        config: A run file. The other arguments win over it.
        overwrite: Replace a run that `out` already holds.
        progress: Report on standard error.
        settings: Any of `Settings`, which are the command's flags. `model` and `obs_std` are
            needed. `model`, `network` and `operator` may be Python objects.

    Raises:
        InputError: A file or a setting cannot be used. What `out` held is still there.
        ComputationError: A member diverged. The results of the others have been written.
    """
    given = {"observations": observations, **settings}
    return _run("learn", given, out, config, overwrite, Progress(progress, on_window))


def resume(
    folder: PathLike, observations: Any = None, *, progress: bool = True, **settings: Any
) -> Run:
    """Go on with a run that was stopped, or give it newer observations.

    The result is that of one unbroken run over all the data. Times that the run already has are
    not assimilated again.

    Args:
        folder: The run's folder.
        observations: Newer observations, which may overlap the old.
        settings: How to read them; `workers` or `scheduler`; longer `predictors` or `truth`; and
            a `model`, `physics`, `network` or `operator` that was a Python object or has moved.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    return go_on(RunFolder(Path(folder)), observations, given, Progress(progress))


def _run(
    command: str,
    given: dict[str, Any],
    out: PathLike | None,
    config: PathLike | None,
    overwrite: bool,
    progress: Progress,
) -> Run:
    stored = {} if config is None else read_run_file(config)
    settings, out = merge_settings(stored, given), out or stored.get("out")
    if out is not None:
        return start(command, settings, RunFolder(Path(out)), overwrite, progress)
    return run_in_memory(command, settings, progress)
