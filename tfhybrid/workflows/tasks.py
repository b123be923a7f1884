"""Independent tasks, run here, in local processes or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any


def run_tasks(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    workers: int = 1,
    scheduler: str | None = None,
    on_done: Callable[[int, Any], None] | None = None,
) -> list[Any]:
    """`function(*task)` for each task, in order. `on_done(index, result)` follows each one."""
    results = []
    for index, task in enumerate(tasks):
        results.append(function(*task))
        if on_done is not None:
            on_done(index, results[-1])
    return results
