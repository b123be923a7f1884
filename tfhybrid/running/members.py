"""Running the members of a run, in this process or in workers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from tfhybrid.errors import InputError
from tfhybrid.parallel.cluster import connect
from tfhybrid.parallel.tasks import run_tasks
from tfhybrid.problem.preparation import code_objects
from tfhybrid.progress import Progress
from tfhybrid.settings import RunSettings, Settings


def uses_workers(settings: RunSettings, members: int) -> bool:
    """Whether so many members go to other processes."""
    return bool(members and settings.scheduler) or min(members, settings.workers) > 1


def require_workers(settings: Settings, progress: Progress) -> None:
    """Refuse workers that cannot be reached, or cannot be given the model."""
    if (settings.workers > 1 or settings.scheduler) and (names := code_objects(settings)):
        raise InputError(
            f"Other processes cannot get the Python object given as `{next(iter(names))}`. Give it "
            "as file.py:name."
        )
    if progress.on_window is not None and uses_workers(settings, settings.members or 1):
        raise InputError("Other processes cannot call `on_window`. Drop it, or drop the workers.")
    if settings.scheduler:
        connect(settings.scheduler).close()


def run_in_workers(
    function: Callable[..., Any],
    tasks: Mapping[int, tuple[Any, ...]],
    settings: RunSettings,
    progress: Progress,
) -> dict[int, Any]:
    """`function(*task)` for the task of each member that is left."""
    total = settings.members or 1
    counts = iter(range(total - len(tasks) + 1, total + 1))
    progress.say("Compiling in each worker, unless this model's program is cached.")
    with progress.bar("Members", total, total - len(tasks)) as advance:
        where = (settings.workers, settings.scheduler)
        found = run_tasks(function, list(tasks.values()), *where, lambda *_: advance(next(counts)))
    return dict(zip(tasks, found, strict=True))
