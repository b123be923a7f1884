"""`tune`: the window and the background deviation at which 4D-Var does best."""

from __future__ import annotations

import numbers
import os
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfhybrid.errors import ComputationError, InputError, warn
from tfhybrid.keywords import checks_keywords
from tfhybrid.methods.choice import method_of, prepare
from tfhybrid.methods.four_d_var import FourDVar
from tfhybrid.parallel.tasks import run_tasks
from tfhybrid.problem.problem import Problem
from tfhybrid.progress import Progress
from tfhybrid.running import grid_points
from tfhybrid.scoring.scoring import UNSEEN_METHOD, Scorer
from tfhybrid.settings import Settings, flag
from tfhybrid.storage.study_folder import StudyFolder

WINDOWS = (2, 4, 6, 8, 10, 12)
SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0, 1.5)  # b over the observation error.
FEWEST_WINDOWS = 4
_METHODS = {
    "srmse": "Analysis RMSE against the truth, at the window's start (sRMSE).",
    "withheld_mse": "MSE of the analyses against observations withheld from them at the window's "
    "start, in units of the stated error variance.",
    "unseen_mse": f"MSE of {UNSEEN_METHOD}.",
}
GOALS = ("analysis", "forecast")
Point = dict[str, Any]


@checks_keywords
def tune(
    observations: Any,
    *,
    out: str | os.PathLike[str],
    window: int | Sequence[int] | None = None,
    background_std: float | Sequence[float] | None = None,
    goal: str = "analysis",
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> dict[str, Any]:
    """Run 4D-Var on a grid of windows and background deviations, and find the best.

    Points that `out` already holds are not run again.

    Args:
        window, background_std: The values to try. By default windows of 2 to 12 times, and
            deviations of 0.1 to 1.5 times each variable's observation error.
        goal: "analysis" scores against the `truth`, or else against withheld observations.
            "forecast" scores forecasts against later observations, and stands in where too few
            can be withheld.
        overwrite: Start afresh, whatever tuning `out` holds.
        settings: As for `assimilate`. `model` is needed.

    Returns:
        The summary, with `best` and all the `points`.

    Raises:
        ComputationError: No point could be scored.
    """
    windows, deviations = _grid("window", window), _grid("background_std", background_std)
    if goal not in GOALS:
        raise InputError(f"--goal must be one of {', '.join(GOALS)}, not {goal!r}.")
    longest = max(windows or WINDOWS)
    chosen = Settings.of({**settings, "observations": observations, "window": longest})
    method = method_of(chosen.method or FourDVar.name)
    if chosen.background_cov is not None or type(method) is not FourDVar:
        raise InputError("`tune` is for plain 4D-Var with one deviation. Drop the other setting.")
    folder, shown = StudyFolder(out, "tune"), Progress(progress)
    folder.earlier()
    problem = prepare("assimilate", chosen.but(method=method.name), shown)
    windows = _fitting(windows, problem)
    scorer = Scorer(problem)
    error, pattern = scorer.error_pattern()
    relative = not deviations and not np.allclose(pattern, 1)
    deviations = deviations or [float(f"{share * error:.3g}") for share in SHARES]
    score = _score_for(goal, scorer, windows[-1], shown)
    summary = {
        "status": "running",
        "data": problem.data.observations.describe(),
        "model": problem.physics.name,
        "score": score,
        "method": _METHODS[score],
        "grid": {"window": windows, "background_std": deviations},
        "fingerprint": grid_points.fingerprint(scorer, chosen.shift, pattern * relative, score),
    }
    if relative:
        summary["method"] += " Each variable's b is in proportion to its observation error."
    if chosen.workers > 1 or chosen.scheduler:
        _require_named_code(problem)
    with folder.run.locked():
        if folder.earlier() is not None and overwrite:
            folder.clear()
        _require_same(folder, summary)
        folder.write_summary(summary)
        points = _run(folder, scorer, summary, relative, shown)
        return _conclude(folder, summary, points, pattern if relative else None)


def _grid(name: str, values: Any) -> list[Any]:
    """The values in order, each checked as the setting is."""
    values = [] if values is None else [values] if isinstance(values, numbers.Real) else values
    checked = [getattr(Settings.of({name: value}), name) for value in values]
    if not all(isinstance(value, numbers.Real) for value in checked):
        raise InputError(f"For `tune`, {flag(name)} takes numbers only.")
    return sorted(set(checked))


def _fitting(windows: list[int], problem: Problem) -> list[int]:
    """The user's windows, or the usual ones, of which the data must hold a few."""
    most = len(problem.times) // FEWEST_WINDOWS
    windows = windows or [length for length in WINDOWS if length <= most] or [1]
    if windows[-1] > most:
        raise InputError(
            f"{len(problem.times)} times are too few to judge --window {windows[-1]}, which needs "
            f"{FEWEST_WINDOWS * windows[-1]}. Give shorter windows or more data."
        )
    return windows


def _score_for(goal: str, scorer: Scorer, longest: int, progress: Progress) -> str:
    if goal == "analysis":
        if scorer.problem.truth is not None:
            return "srmse"
        if scorer.can_withhold(longest):
            return "withheld_mse"
        progress.say("Too few independent observations can be withheld, so forecasts are scored.")
    return "unseen_mse"


def _require_named_code(problem: Problem) -> None:
    for name in ("model", "physics", "network", "operator"):
        value = getattr(problem.settings, name)
        if not isinstance(value, str | os.PathLike | None) and name not in problem.data.arrays:
            raise InputError(
                f"Other processes cannot get the Python object given as `{name}`. Give it as "
                "file.py:name or a saved model."
            )


def _require_same(folder: StudyFolder, summary: dict[str, Any]) -> None:
    """Refuse a folder whose tuning has other data, other settings or points outside this grid."""
    if (earlier := folder.earlier()) is None:
        return
    remedy = "Add --overwrite to replace it, or give another --out."
    if earlier["fingerprint"] != summary["fingerprint"]:
        raise InputError(f"{folder.path} holds a tuning of other data, model or settings. {remedy}")
    if any(set(earlier["grid"][name]) - set(values) for name, values in summary["grid"].items()):
        raise InputError(f"{folder.path} holds a tuning with points outside this grid. {remedy}")


def _run(
    folder: StudyFolder, scorer: Scorer, summary: dict[str, Any], relative: bool, progress: Progress
) -> list[Point]:
    settings, ticket = scorer.problem.settings, secrets.token_hex(8)
    grid, how = summary["grid"], (relative, summary["score"])
    keys = [(window, b) for window in grid["window"] for b in grid["background_std"]]
    done = {key: point for key in keys if (point := grid_points.stored_point(folder.run, *key))}
    left = [key for key in keys if key not in done]
    if done:
        progress.say(f"{len(done)} of the {len(keys)} points are already in {folder.path}.")
    if left:
        progress.say("Compiling, unless this model's program is cached.")
    if left and (settings.workers > 1 or settings.scheduler):
        grid_points.share(folder.run, scorer.problem)
    with grid_points.lent(ticket, scorer), progress.bar("Points", len(keys), len(done)) as advance:

        def keep(index: int, point: Point) -> None:
            _log(folder, point)
            grid_points.store_point(folder.run, point)
            done[left[index]] = point
            advance(len(done))

        tasks = [(str(folder.path.absolute()), ticket, *key, *how) for key in left]
        run_tasks(grid_points.score_point, tasks, settings.workers, settings.scheduler, keep)
    return [done[key] for key in keys]


def _log(folder: StudyFolder, point: Point) -> None:
    from tfhybrid.storage.board import Board

    name = f"window-{point['window']}-b-{point['background_std']!r}"
    with Board(folder.path / "tensorboard" / name) as board:
        board.hparams(
            {key: point[key] for key in ("window", "background_std", "status")},
            {key: point[key] for key in _METHODS if key in point},
        )


def _conclude(
    folder: StudyFolder, summary: dict[str, Any], points: list[Point], pattern: np.ndarray | None
) -> dict[str, Any]:
    from tfhybrid.reporting.tuning import tuning_png

    scored = [point for point in points if point["status"] == "ok"]
    if not scored:
        folder.write_summary(summary | {"status": "failed", "best": None, "points": points})
        if all(point["status"] == "unscored" for point in points):
            raise InputError("No window has a true state or a later observation to be scored on.")
        raise ComputationError(
            "4D-Var diverged all over the grid. Try a smaller --dt or shorter windows, and "
            "`tfhybrid check` the model."
        )
    best = dict(min(scored, key=lambda point: point[summary["score"]]))
    if pattern is not None:
        best["file"] = "background-std.csv"
        values = (best["background_std"] * pattern).tolist()
        folder.write(best["file"], "".join(f"{value!r}\n" for value in values).encode())
    doubts = _edges(summary["grid"], best)
    if diverged := sum(point["status"] == "diverged" for point in points):
        doubts.append(f"4D-Var diverged at {diverged} of the {len(points)} points.")
    summary = summary | {"status": "ok", "best": best, "points": points, "warnings": doubts}
    folder.write("tuning.png", tuning_png(summary))
    folder.write_summary(summary)
    for text in doubts:
        warn(text)
    return summary


def _edges(grid: dict[str, Any], best: Point) -> list[str]:
    """A warning for each tuned setting whose best value lies on the edge of the grid."""
    return [
        f"The best {flag(name)}, {best[name]:g}, lies on the edge of the grid. Add "
        f"{'larger' if best[name] == values[-1] else 'smaller'} values and run it again."
        for name, values in grid.items()
        if len(values) > 1
        and best[name] in (values[0], values[-1])
        and (name, best[name]) != ("window", 1)
    ]
