"""Bringing a run folder to its end: the members that are left, the results and the report."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tfhybrid.errors import InputError
from tfhybrid.methods.choice import reopen
from tfhybrid.problem.data import Data
from tfhybrid.problem.preparation import merge_settings, own_physics
from tfhybrid.problem.setup import Setup
from tfhybrid.progress import Progress
from tfhybrid.running.member_results import Entry, finished_member, load_result, save_result
from tfhybrid.running.members import require_workers, run_in_workers, uses_workers
from tfhybrid.running.results import RunResults, combine, describe, run_member
from tfhybrid.running.run import Run, require_ok
from tfhybrid.settings import Settings
from tfhybrid.storage.analysis_file import is_readable
from tfhybrid.storage.checkpoints import load_checkpoints
from tfhybrid.storage.run_file import read_document, read_run_file, write_document
from tfhybrid.storage.run_folder import RunFolder
from tfhybrid.storage.series_file import describe_stored, write_dataset
from tfhybrid.storage.stores import FolderStore


def complete(
    folder: RunFolder,
    document: dict[str, Any],
    settings: Settings,
    progress: Progress,
    notes: list[str],
    began: float,
) -> Run:
    """Run the unfinished members of a locked folder, and write the results.

    `document` is the content of its run.toml. `notes` and `began` are as for `combine`.
    """
    data = Data.restore(folder)
    times, members = len(data.observations.times), range(settings.members or 1)
    done = {i: entry for i in members if (entry := finished_member(folder, i, times))}
    if len(done) == len(members) and _is_written_up(folder):
        progress.say("The run has already finished.")
    else:
        from tfhybrid.methods.edited_code import warn_if_edited

        problem = reopen(document["command"], settings, data)
        if (start := next(load_checkpoints(folder.start), None)) is not None:
            warn_if_edited(problem, start.arrays)
        about = describe(problem, describe_stored(folder.series("observations")))
        folder.mark_running(about)
        left = [index for index in members if index not in done]
        if uses_workers(settings, len(left)):
            require_workers(settings, progress)
            tasks = {index: (str(folder.path.absolute()), index) for index in left}
            done |= run_in_workers(_member_task, tasks, settings, progress)
        else:
            done |= {index: _finish_member(folder, problem, index, progress) for index in left}
        results = [load_result(folder, done[index]) for index in members]
        write_up(folder, document, combine(problem, results, about, notes, began))
    folder.forget_replaced()
    return require_ok(Run(folder.path, own_physics(settings.sources)))


def _is_written_up(folder: RunFolder) -> bool:
    """Whether the run has all its results, of which the report is written last."""
    return (
        folder.status() not in (None, "running")
        and (folder.path / "report.html").exists()
        and is_readable(folder.path / "analysis.nc")
    )


def _finish_member(folder: RunFolder, problem: Setup, index: int, progress: Progress) -> Entry:
    with folder.member_locked(index):
        result = run_member(problem, index, FolderStore(folder, index), progress)
        return save_result(folder, problem, index, result)


def _member_task(path: str, index: int) -> Entry:
    """Run one member, in a worker."""
    folder = RunFolder(Path(path))
    if not folder.run_file.is_file():
        raise InputError(f"A worker cannot see {path}. Put --out on a shared file system.")
    document = read_document(folder.run_file)
    settings = merge_settings(read_run_file(folder.run_file, document))
    problem = reopen(document["command"], settings, Data.restore(folder))
    return _finish_member(folder, problem, index, Progress(False))


def write_up(folder: RunFolder, document: dict[str, Any], results: RunResults) -> None:
    """Write the files that belong to the whole run."""
    results.analyses.write(folder.path / "analysis.nc")
    if results.diagnostics is None:
        (folder.path / "diagnostics.nc").unlink(missing_ok=True)
    else:
        write_dataset(results.diagnostics, folder.path / "diagnostics.nc")
    document = document | {"derived": results.derived}
    write_document(folder.run_file, document)
    folder.write_summary(results.summary)
    write_figures_and_report(folder, document)


def write_figures_and_report(folder: RunFolder, document: dict[str, Any]) -> None:
    """Write the figures, with the overview for TensorBoard too, and then report.html."""
    from tfhybrid.reporting.report import write_page
    from tfhybrid.reporting.run import read_run
    from tfhybrid.storage.board import Board

    run = read_run(folder.path, document=document)
    step = run.summary.get("planned_windows", 0)

    def show(overview: bytes) -> None:
        with Board(folder.path / "tensorboard" / "figures", step) as board:
            board.image("overview", overview, step)

    write_page([run], [folder.path], show=show)
