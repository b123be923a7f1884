"""Starting a run. Whatever the folder held stays until the new command has proved sound."""

from __future__ import annotations

import os
import time
from typing import Any

from tfhybrid.errors import InputError
from tfhybrid.methods.choice import prepare
from tfhybrid.parallel.local_workers import started_early
from tfhybrid.problem.data import SERIES
from tfhybrid.problem.models import is_hybrid
from tfhybrid.problem.setup import Setup
from tfhybrid.progress import Progress
from tfhybrid.running.completion import complete
from tfhybrid.running.members import require_workers
from tfhybrid.running.results import noted_warnings
from tfhybrid.running.run import Run
from tfhybrid.settings import Settings
from tfhybrid.storage.checkpoints import Checkpoint, save_checkpoint
from tfhybrid.storage.run_file import fixed_settings, run_document, write_document
from tfhybrid.storage.run_folder import RunFolder
from tfhybrid.storage.saved_models import save_model
from tfhybrid.storage.series_file import is_stored_series


def start(
    command: str, settings: Settings, folder: RunFolder, overwrite: bool, progress: Progress
) -> Run:
    """Check the command, set the folder up, and run."""
    began = time.perf_counter()
    folder.require_free(overwrite)
    local = 0 if settings.scheduler else min(settings.workers, settings.members or 1)
    with noted_warnings() as notes, started_early(local):
        problem = checked_problem(command, settings, progress)
        with folder.locked():
            folder.require_free(overwrite)
            settings, document = set_up(folder, problem, notes)
            del problem  # Lets go of the observations, which are now read from the folder.
            try:
                return complete(folder, document, settings, progress, notes, began)
            except InputError:  # Some faults show only when the model is compiled.
                if not any(folder.checkpoints.glob("member-*/*.npz")):
                    folder.undo_setting_up()
                raise


def checked_problem(command: str, settings: Settings, progress: Progress) -> Setup:
    """The problem of a new run, after every check that can be made before it starts."""
    problem: Setup = prepare(command, settings, progress)
    require_workers(problem.settings, progress)
    problem.method.try_out(problem)
    return problem


def set_up(folder: RunFolder, problem: Setup, notes: list[str]) -> tuple[Settings, dict[str, Any]]:
    """Put all that `resume` needs into a locked folder, and return its settings and run.toml."""
    settings, trained = problem.settings, problem.model.trained
    with folder.setting_up() as draft:
        problem.data.store(draft)
        problem.data.store(draft, only=())  # A spare, since nothing can compute the arrays again.
        if trained is not None:  # A copy, since the original may be trained further or replaced.
            save_model(trained, draft.checkpoints / "start.keras")
            if is_hybrid(settings.model) and trained.physics.options is None:
                settings = settings.but(physics=trained.physics)
            settings = settings.but(model=str(folder.checkpoints / "start.keras"))
        for name in SERIES:
            source = getattr(settings, name)
            lasts = isinstance(source, str | os.PathLike) and not (
                folder.owns(source) or is_stored_series(source)
            )
            if source is not None and not lasts:
                settings = settings.but(**{name: folder.series(name)})
        document = run_document(problem.command, settings, folder.path)
        write_document(draft.run_file, document)
        facts = {"settings": fixed_settings(document), "warnings": notes}
        save_checkpoint(draft.start, Checkpoint(facts, problem.method.probe(problem)))
    return settings, document
