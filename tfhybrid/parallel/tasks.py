"""Independent tasks, run here, in local processes or on a Dask cluster."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

from tfhybrid.errors import warn
from tfhybrid.parallel.cluster import run_on_cluster
from tfhybrid.parallel.local_workers import run_locally
from tfhybrid.parallel.worker import pack


def run_tasks(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    workers: int = 1,
    scheduler: str | None = None,
    on_done: Callable[[int, Any], None] | None = None,
) -> list[Any]:
    """The list of `function(*task)` for each task.

    A task whose worker dies is run again, so it must be safe to repeat. The first exception stops
    the rest and is raised here. The tasks' `HybridWarning`s are given here too.

    Args:
        workers: The number of local processes. With one, the tasks run in this process.
        scheduler: The address of a Dask scheduler, whose workers are used instead. Paths in the
            tasks must be absolute, and on a file system that the workers share.
        on_done: Called here with (index, result) as each task finishes, in any order.
    """
    if not tasks:
        return []
    results: list[Any] = [None] * len(tasks)

    def finish(index: int, result: Any) -> None:
        results[index] = result
        if on_done is not None:
            on_done(index, result)

    if not scheduler and min(workers, len(tasks)) <= 1:
        for index, task in enumerate(tasks):
            finish(index, function(*task))
        return results
    parcels = [pack(function, task) for task in tasks]
    replies = run_on_cluster(parcels, scheduler) if scheduler else run_locally(parcels, workers)
    with contextlib.closing(replies):
        for index, reply in replies:
            for text in reply.warnings:
                warn(text)
            finish(index, reply.result)
    return results
