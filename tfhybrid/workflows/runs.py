"""`assimilate`, `learn` and `resume`: a run from its files to its report."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tfhybrid.errors import ComputationError, HybridWarning, InputError
from tfhybrid.settings import OPTIONS, Settings, flag
from tfhybrid.storage.run_file import FROM_PYTHON, read_document, read_run_file, write_run_file
from tfhybrid.storage.run_folder import RunFolder
from tfhybrid.workflows.cluster import connect
from tfhybrid.workflows.defaults import choose_method, resolve
from tfhybrid.workflows.inputs import Inputs, read_companion, read_data, read_inputs
from tfhybrid.workflows.models import is_hybrid, is_saved
from tfhybrid.workflows.newer_data import append_newer
from tfhybrid.workflows.problem import Problem
from tfhybrid.workflows.progress import Progress
from tfhybrid.workflows.run import Run
from tfhybrid.workflows.tasks import run_tasks

PathLike = str | os.PathLike[str]
_CODE = ("model", "physics", "network", "operator")
_MAY_CHANGE = (*_CODE, "workers", "scheduler", "predictors", "truth")


def assimilate(
    observations: Any = None,
    *,
    out: PathLike | None = None,
    config: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> Run:
    """Estimate the state with cycled 4D-Var. The arguments are those of `learn`."""
    return _start(
        "assimilate",
        gather_settings(config, observations=observations, **settings),
        out or configured_out(config),
        overwrite,
        Progress(progress),
    )


def learn(
    observations: Any = None,
    *,
    out: PathLike | None = None,
    config: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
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
        InputError: A file or a setting cannot be used.
        ComputationError: A member diverged. The results of the others have been written.
    """
    return _start(
        "learn",
        gather_settings(config, observations=observations, **settings),
        out or configured_out(config),
        overwrite,
        Progress(progress),
    )


def gather_settings(config: PathLike | None, **given: Any) -> Settings:
    """The settings of a run file, overridden by those given."""
    values = {} if config is None else read_run_file(config)
    values.pop("out", None)
    given = {name: value for name, value in given.items() if value is not None}
    if isinstance(values.get("set"), dict) and isinstance(given.get("set"), dict):
        given["set"] = values["set"] | given["set"]
    return Settings.of(values | given)


def configured_out(config: PathLike | None) -> str | None:
    """The folder that a run file names for the results."""
    return None if config is None else read_run_file(config).get("out")


def prepare(command: str, settings: Settings, progress: Progress) -> Problem:
    """Read the files and resolve the settings. Nothing is written."""
    settings = choose_method(command, settings)
    if settings.model is None:
        raise InputError("Say which model to use with --model, for example --model lorenz96.")
    problem = Problem(settings, read_inputs(settings, progress.say))
    problem.settings = resolve(command, problem)
    return problem


def _start(
    command: str, settings: Settings, out: PathLike | None, overwrite: bool, progress: Progress
) -> Run:
    if out is None:
        raise InputError("Say where the results go with --out.")
    began, folder = time.perf_counter(), RunFolder(Path(out))
    folder.require_free(overwrite)
    with _noted_warnings() as notes:
        problem = prepare(command, settings, progress)
        _try_out(problem)
        with folder.locked():
            folder.require_free(overwrite)
            folder.clear()
            problem.inputs.store(folder)
            settings = _keep_trained_model(folder, problem)
            write_run_file(folder.run_file, command, settings, {})
            data, objects = problem.inputs.observations.describe(), _objects(settings)
            del (
                problem
            )  # From here on the observations are read from the folder, a stretch at a time.
            return _complete(folder, objects, progress, notes, data, began)


def _try_out(problem: Problem) -> None:
    """Meet the faults of the model and the settings before anything on disk is touched."""
    from tfhybrid.workflows.trial import try_out

    if (problem.settings.workers > 1 or problem.settings.scheduler) and (
        names := _objects(problem.settings)
    ):
        raise InputError(
            f"Other processes cannot get the Python object given as `{next(iter(names))}`. Give it as file.py:name."
        )
    if problem.settings.scheduler:
        connect(problem.settings.scheduler).close()
    try_out(problem)


def _keep_trained_model(folder: RunFolder, problem: Problem) -> Settings:
    """Copy a trained starting model into the folder, since the original may be trained further."""
    from tfhybrid.storage.saved_models import save_model

    settings, trained = problem.settings, problem.model.trained
    if trained is None:
        return settings
    save_model(trained, folder.checkpoints / "start.keras")
    if is_hybrid(settings.model) and trained.physics.options is None:
        settings = settings.but(physics=trained.physics)
    return settings.but(model=str(folder.checkpoints / "start.keras"))


def _objects(settings: Settings) -> dict[str, Any]:
    """The code that came as Python objects, which no file can hold."""
    values = {name: getattr(settings, name) for name in _CODE}
    is_data = {
        "operator": not callable(values["operator"]),
        "model": is_saved(values["model"]) or is_hybrid(values["model"]),
    }
    return {
        name: value
        for name, value in values.items()
        if not (value is None or isinstance(value, str) or is_data.get(name))
    }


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
    began, run = time.perf_counter(), RunFolder(Path(folder))
    run.require_run()
    given = {name: value for name, value in settings.items() if value is not None}
    for name in Settings.of(given) and given:
        if name not in _MAY_CHANGE and OPTIONS[name].group != "reading":
            raise InputError(
                f"{flag(name)} cannot change in the middle of a run. Start a new one from its model.keras."
            )
    with _noted_warnings() as notes, run.locked():
        current = gather_settings(run.run_file, **given)
        described = _add_data(run, current, observations, given, Progress(progress))
        return _complete(
            run,
            {k: v for k, v in given.items() if k in _MAY_CHANGE[:6]},
            Progress(progress),
            notes,
            described,
            began,
        )


def _add_data(
    folder: RunFolder,
    settings: Settings,
    observations: Any,
    given: dict[str, Any],
    progress: Progress,
) -> str:
    """Check the newer data against the run, then put them in its folder."""
    old = Inputs.restore(folder, lazy=False)
    changes = {
        name: read_companion(settings, name, given[name])
        for name in ("truth", "predictors")
        if name in given
    }
    if "predictors" in changes and old.predictors is None:
        raise InputError("This run's network reads no predictors. Drop --predictors.")
    if observations is not None:
        if settings.interval is not None and "interval" not in given:
            settings = settings.but(interval=None)  # Rows with no times could overlap unnoticed.
        newer = read_data(settings, observations)
        progress.say(f"Read {newer.describe()}")
        changes["observations"] = joined = append_newer(
            old.observations, newer, float(settings.dt or 0)
        )
        progress.say(f"{len(joined.times) - len(old.observations.times)} of these times are new.")
    for name in {"truth", "predictors"} & set(changes):
        if getattr(old, name) is not None:
            changes[name] = append_newer(getattr(old, name), changes[name], float(settings.dt or 0))  # type: ignore[arg-type]
    inputs = dataclasses.replace(old, **changes)  # type: ignore[arg-type]
    if changes:
        _try_out(Problem(settings.but(workers=1, scheduler=None), inputs))
        inputs.store(folder, only=changes)
        for stale in folder.checkpoints.glob("member-*/result*.npz"):
            stale.unlink()
        copies = {name: folder.checkpoints / f"{name}.nc" for name in changes}
        stored = gather_settings(folder.run_file).but(**copies)  # type: ignore[arg-type]
        write_run_file(folder.run_file, read_document(folder.run_file)["command"], stored, {})
    return inputs.observations.describe()


def _reopen(folder: RunFolder, changes: dict[str, Any]) -> tuple[str, Problem]:
    settings = gather_settings(folder.run_file, **changes)
    inputs = Inputs.restore(folder)
    if "operator" in inputs.arrays and settings.operator == FROM_PYTHON:
        settings = settings.but(operator=inputs.arrays["operator"])
    return read_document(folder.run_file)["command"], Problem(settings, inputs)


def _member_task(path: str, index: int, changes: dict[str, Any]) -> dict[str, Any]:
    """One member, in a worker."""
    from tfhybrid.workflows.results import finish_member

    folder = RunFolder(Path(path))
    if not folder.run_file.is_file():
        raise InputError(f"A worker cannot see {path}. Put --out on a shared file system.")
    with folder.member_locked(index):
        command, problem = _reopen(folder, changes)
        return finish_member(folder, problem, index, command, Progress(False))


def _complete(
    folder: RunFolder,
    changes: dict[str, Any],
    progress: Progress,
    notes: list[str],
    data: str,
    began: float,
) -> Run:
    from tfhybrid.workflows import results

    command, problem = _reopen(folder, changes)
    settings = problem.settings
    summary = {
        "command": command,
        "method": settings.method,
        "data": data,
        "windows": len(problem.table.first),
    }
    entries = [
        results.finished_member(folder, problem, index, command) for index in range(problem.members)
    ]
    left = [index for index, entry in enumerate(entries) if entry is None]
    folder.write_summary({"status": "running", **summary})
    if (left and settings.scheduler) or (len(left) > 1 and settings.workers > 1):
        progress.say("Compiling in each worker, unless this model's program is cached.")
        with progress.bar("Members", problem.members, problem.members - len(left)) as advance:

            def note(task: int, entry: dict[str, Any]) -> None:
                entries[left[task]] = entry
                advance(sum(entry is not None for entry in entries))

            tasks = [(str(folder.path.absolute()), index, changes) for index in left]
            run_tasks(_member_task, tasks, settings.workers, settings.scheduler, note)
    else:
        for index in left:
            with folder.member_locked(index):
                entries[index] = results.finish_member(folder, problem, index, command, progress)
    finished = [entry for entry in entries if entry is not None]
    summary = results.write_results(folder, problem, command, finished) | summary
    for text in summary["warnings"][:10]:
        warnings.warn(text, HybridWarning, stacklevel=4)
    summary["warnings"] = list(dict.fromkeys(notes + summary["warnings"]))
    summary["timings"] = {
        "total_seconds": time.perf_counter() - began,
        "member_seconds": [entry["seconds"] for entry in finished],
    }
    derived = {
        "interval": problem.interval,
        "longest_gap": problem.longest_gap,
        **finished[0]["derived"],
    }
    write_run_file(folder.run_file, command, gather_settings(folder.run_file), derived)
    folder.write_summary(summary)
    _report(folder, len(problem.table.first) * settings.rounds)
    if summary["status"] != "ok":
        raise ComputationError(f"{summary['message']} What was computed is in {folder.path}.")
    return Run(
        folder.path, changes.get("physics") or changes.get("model") or _own_physics(settings)
    )


def _own_physics(settings: Settings) -> Any:
    return settings.physics or (
        settings.model if ":" in str(settings.model) and not is_saved(settings.model) else None
    )


def _report(folder: RunFolder, step: int) -> None:
    from tfhybrid.reporting.report import overview_figure, write_report
    from tfhybrid.storage.board import Board

    write_report([folder.path])
    with Board(folder.path / "tensorboard" / "figures", step) as board:
        board.figure("overview", overview_figure(folder.path), step)


@contextlib.contextmanager
def _noted_warnings() -> Iterator[list[str]]:
    """The texts of our warnings, for the summary. They are shown as usual too."""
    notes: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Any, category: type[Warning], *more: Any, **named: Any) -> None:
            if issubclass(category, HybridWarning):
                if str(message) in notes:
                    return
                notes.append(str(message))
            show(message, category, *more, **named)

        warnings.showwarning = note
        yield notes
