"""Starting a run. Whatever the folder held stays until the new command has proved sound."""

from __future__ import annotations

import os
import time

from tfhybrid.errors import InputError
from tfhybrid.parallel.local_workers import started_early
from tfhybrid.problem.data import SERIES
from tfhybrid.problem.models import is_hybrid
from tfhybrid.problem.preparation import code_objects, prepare
from tfhybrid.problem.problem import Problem
from tfhybrid.progress import Progress
from tfhybrid.running.completion import complete, noted_warnings, require_workers
from tfhybrid.running.edited_code import probe_code
from tfhybrid.running.run import Run
from tfhybrid.settings import Settings
from tfhybrid.storage.checkpoints import Checkpoint, save_checkpoint
from tfhybrid.storage.run_file import fixed_settings, write_run_file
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
        problem = prepare(command, settings, progress)
        from tfhybrid.problem.trial import try_out

        require_workers(problem.settings)
        try_out(problem)
        with folder.locked():
            folder.require_free(overwrite)
            with folder.setting_up() as draft:
                objects = code_objects(_set_up(command, problem, draft, folder, notes))
            del problem  # Lets go of the observations, which are now read from the folder.
            try:
                return complete(folder, objects, progress, notes, began)
            except InputError:  # Some faults show only when the model is compiled.
                if not any(folder.checkpoints.glob("member-*/*.npz")):
                    folder.undo_setting_up()
                raise


def _set_up(
    command: str, problem: Problem, draft: RunFolder, folder: RunFolder, notes: list[str]
) -> Settings:
    """Write into `draft` all that `resume` needs. Paths are those that it will have in `folder`."""
    settings, trained = problem.settings, problem.model.trained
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
    write_run_file(draft.run_file, command, settings, {}, home=folder.path)
    facts = {"settings": fixed_settings(draft.run_file), "warnings": notes}
    save_checkpoint(draft.start, Checkpoint(facts, probe_code(problem)))
    return settings
