"""Bringing a run folder to its end: the members that are left, the results and the report."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tfhybrid.errors import ComputationError, HybridWarning, InputError
from tfhybrid.parallel.cluster import connect
from tfhybrid.parallel.tasks import run_tasks
from tfhybrid.problem.data import Data
from tfhybrid.problem.preparation import code_objects, gather_settings, own_physics, reopen
from tfhybrid.problem.problem import Problem
from tfhybrid.progress import Progress
from tfhybrid.running.edited_code import warn_if_edited
from tfhybrid.running.member_results import Entry, finished_member
from tfhybrid.running.run import Run
from tfhybrid.settings import Settings
from tfhybrid.storage.analysis_file import is_readable
from tfhybrid.storage.checkpoints import load_checkpoints
from tfhybrid.storage.run_file import read_document, update_run_file
from tfhybrid.storage.run_folder import RunFolder
from tfhybrid.storage.series_file import describe_stored

MOST_WARNINGS_SHOWN = 10


def complete(
    folder: RunFolder, changes: dict[str, Any], progress: Progress, notes: list[str], began: float
) -> Run:
    """Do whatever the locked folder still lacks.

    Args:
        changes: Settings that replace those of its run file.
        notes: The warnings so far.
        began: When the command started, by `time.perf_counter`.
    """
    settings, data = gather_settings(folder.run_file, **changes), Data.restore(folder)
    times = len(data.observations.times)
    entries = [finished_member(folder, index, times) for index in range(settings.members or 1)]
    if all(entries) and _is_written_up(folder):
        progress.say("The run has already finished.")
    else:
        problem = reopen(folder, changes, data)
        if (start := next(load_checkpoints(folder.start), None)) is not None:
            warn_if_edited(problem, start.arrays)
        about = _about(folder, problem)
        folder.mark_running(about)
        finished = _run_members(folder, problem, changes, entries, progress)
        _write_up(folder, problem, finished, about, notes, began)
    folder.forget_replaced()
    summary = folder.read_summary()
    if summary["status"] != "ok":
        raise ComputationError(f"{summary['message']} What was computed is in {folder.path}.")
    return Run(folder.path, own_physics(settings))


def _is_written_up(folder: RunFolder) -> bool:
    """The report is written last."""
    return (
        folder.status() not in (None, "running")
        and (folder.path / "report.html").exists()
        and is_readable(folder.path / "analysis.nc")
    )


def _about(folder: RunFolder, problem: Problem) -> dict[str, Any]:
    table = problem.table
    held = int(table.last[-1] - table.first[-1]) + 1
    return {
        "command": read_document(folder.run_file)["command"],
        "method": problem.settings.method,
        "data": describe_stored(folder.series("observations")),
        "planned_windows": len(table.first),
        "last_window": {"times": held, "provisional": held < problem.length},
    }


def _run_members(
    folder: RunFolder,
    problem: Problem,
    changes: dict[str, Any],
    entries: list[Entry | None],
    progress: Progress,
) -> list[Entry]:
    from tfhybrid.running.results import finish_member

    settings = problem.settings
    done = {index: entry for index, entry in enumerate(entries) if entry is not None}
    left = [index for index in range(len(entries)) if index not in done]
    if (left and settings.scheduler) or (len(left) > 1 and settings.workers > 1):
        require_workers(settings)
        progress.say("Compiling in each worker, unless this model's program is cached.")
        with progress.bar("Members", len(entries), len(done)) as advance:

            def note(task: int, entry: Entry) -> None:
                done[left[task]] = entry
                advance(len(done))

            tasks = [(str(folder.path.absolute()), index, changes) for index in left]
            run_tasks(_member_task, tasks, settings.workers, settings.scheduler, note)
    else:
        for index in left:
            done[index] = finish_member(folder, problem, index, progress)
    return [done[index] for index in range(len(entries))]


def require_workers(settings: Settings) -> None:
    """Refuse workers that cannot be reached, or cannot be given the model."""
    if (settings.workers > 1 or settings.scheduler) and (names := code_objects(settings)):
        raise InputError(
            f"Other processes cannot get the Python object given as `{next(iter(names))}`. Give it "
            "as file.py:name."
        )
    if settings.scheduler:
        connect(settings.scheduler).close()


def _member_task(path: str, index: int, changes: dict[str, Any]) -> Entry:
    """One member, in a worker."""
    from tfhybrid.running.results import finish_member

    folder = RunFolder(Path(path))
    if not folder.run_file.is_file():
        raise InputError(f"A worker cannot see {path}. Put --out on a shared file system.")
    return finish_member(folder, reopen(folder, changes), index, Progress(False))


def _write_up(
    folder: RunFolder,
    problem: Problem,
    entries: list[Entry],
    about: dict[str, Any],
    notes: list[str],
    began: float,
) -> None:
    from tfhybrid.running.results import write_results

    summary = write_results(folder, problem, about["command"], entries) | about
    found = summary["warnings"]
    for text in found[:MOST_WARNINGS_SHOWN]:
        warnings.warn(text, HybridWarning, stacklevel=2)
    summary["warnings"] = list(dict.fromkeys(notes + found))
    summary["timings"] = {
        "total_seconds": time.perf_counter() - began,
        "member_seconds": [entry["seconds"] for entry in entries],
    }
    derived = {"interval": problem.interval, "longest_gap": problem.longest_gap}
    update_run_file(folder.run_file, {}, derived | entries[0]["derived"])
    folder.write_summary(summary)
    write_figures_and_report(folder, about["planned_windows"] * problem.settings.rounds)


def write_figures_and_report(folder: RunFolder, step: int) -> None:
    """`step` is the one at which TensorBoard shows the overview."""
    from tfhybrid.reporting.report import overview_figure, write_report
    from tfhybrid.storage.board import Board

    with Board(folder.path / "tensorboard" / "figures", step) as board:
        board.figure("overview", overview_figure(folder.path), step)
    write_report([folder.path])


@contextlib.contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """The texts of our warnings, for the summary. Each is also shown as usual, once."""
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
