"""`reproduce`: the tasks that are missing, and then the figures and the claims."""

from __future__ import annotations

import csv
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tfhybrid.errors import InputError, warn
from tfhybrid.experiments.paper.claims import judge_claims
from tfhybrid.experiments.paper.costs import describe_cost
from tfhybrid.experiments.paper.drawing import COLUMNS, draw, rows_of
from tfhybrid.experiments.paper.figures import panels_of, remarks_without_figure
from tfhybrid.experiments.paper.plan import EXPERIMENTS, Plan, Task
from tfhybrid.experiments.paper.results import Results
from tfhybrid.experiments.paper.scales import SCALES
from tfhybrid.experiments.paper.store import Store
from tfhybrid.experiments.paper.verdicts import Claim
from tfhybrid.keywords import checks_keywords
from tfhybrid.progress import Progress
from tfhybrid.settings import Settings
from tfhybrid.storage.atomic import replacing

_NUMBERS = {str(number): name for number, name in enumerate(EXPERIMENTS[:-1], 1)}


@checks_keywords
def reproduce(
    name: str | int | None = None,
    *,
    scale: str = "quick",
    out: str | os.PathLike[str] = "tfhybrid-paper",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> list[Claim]:
    """Rerun the experiments of Farchi et al. (2021), or go on with those that `out` holds.

    Args:
        name: One experiment, or the number of its figure. By default all.
        scale: "quick", "standard" or "paper".
        out: The folder for each figure (.png), its numbers (.csv) and claims.csv.
        workers: Local processes.
        scheduler: The address of a Dask scheduler.
        progress: Report on standard error.

    Returns:
        The paper's claims that the folder's results bear on, each with its verdict.
    """
    names = EXPERIMENTS if name is None else (_NUMBERS.get(str(name), str(name)),)
    if names[0] not in EXPERIMENTS:
        raise InputError(
            f"There is no experiment {name!r}. Give one of {', '.join(EXPERIMENTS)}, or 1 to 8."
        )
    if scale not in SCALES:
        raise InputError(f"--scale must be one of {', '.join(SCALES)}, not {scale!r}.")
    settings = Settings.of({"workers": workers, "scheduler": scheduler})
    plan, store, shown = Plan(SCALES[scale]), Store(Path(out)), Progress(progress)
    with store.opened(plan.scale):
        phases = plan.phases(names)
        missing = [[task for task in tasks if store.load(task) is None] for tasks in phases]
        shown.say(describe_cost([*missing[0], *missing[1]], sum(map(len, phases))))
        for label, tasks in zip(("Training", "Scoring"), missing, strict=True):
            if tasks:
                _run(label, tasks, store, settings, shown)
        _warn_of_divergence([*phases[0], *phases[1]], store)
        results = Results(plan, store.load)
        for experiment in names:
            _write_figure(experiment, results, store.path)
        claims = judge_claims(results)
        _write_table(store.path / "claims.csv", ("claim", "ours", "verdict"), claims)
    return claims


def _run(label: str, tasks: list[Task], store: Store, settings: Settings, shown: Progress) -> None:
    from tfhybrid.experiments.paper.trials import perform
    from tfhybrid.parallel.tasks import run_tasks

    # A repetition's tasks share their truths, which a process keeps for a while.
    tasks = sorted(tasks, key=lambda task: task.arguments["repetition"])
    calls, done = [(task.kind, task.arguments | _inherited(task, store)) for task in tasks], []
    with shown.bar(label, len(tasks)) as advance:

        def keep(index: int, result: dict[str, Any]) -> None:
            store.save(tasks[index], result)
            done.append(index)
            advance(len(done))

        run_tasks(perform, calls, settings.workers, settings.scheduler, keep)


def _inherited(task: Task, store: Store) -> dict[str, Any]:
    """The arguments that come from the task that this one needs."""
    earlier = None if task.needs is None else store.load(task.needs)
    if earlier is None:
        return {}
    return {"first_std": float(earlier["b"])} if "b" in earlier else {"weights": earlier["weights"]}


def _warn_of_divergence(tasks: list[Task], store: Store) -> None:
    def diverged(result: Any) -> bool:
        scores = (result[name] for name in ("tmse", "srmse", "skill") if name in result)
        return not all(np.isfinite(score).all() for score in scores)

    if keys := [task.key for task in tasks if diverged(store.load(task))]:
        warn(
            f"{len(keys)} of {len(tasks)} tasks diverged, such as {keys[0]}. The figures and "
            "tables count them."
        )


def _write_figure(name: str, results: Results, folder: Path) -> None:
    panels = panels_of(name, results)
    stem = name if name == "remarks" else f"{EXPERIMENTS.index(name) + 1}-{name}"
    with replacing(folder / f"{stem}.png") as temporary:
        temporary.write_bytes(draw(panels))
    more = remarks_without_figure(results) if name == "remarks" else []
    _write_table(folder / f"{stem}.csv", COLUMNS, rows_of([*more, *panels]))


def _write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def cell(value: Any) -> Any:
        if not isinstance(value, float):
            return value
        return f"{value:.6g}" if math.isfinite(value) else ""

    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *(map(cell, row) for row in rows)])
