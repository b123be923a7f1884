"""From the members' results to those of the run, whether or not it has a folder."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tfhybrid.errors import HybridWarning, warn
from tfhybrid.methods.base import Result
from tfhybrid.problem.setup import Setup
from tfhybrid.progress import Progress
from tfhybrid.storage.analysis_file import Analyses
from tfhybrid.storage.formats import FORMAT_VERSION, provenance
from tfhybrid.storage.run_folder import plain
from tfhybrid.storage.stores import Store

MOST_WARNINGS_SHOWN = 10
_NOT_JUDGED = {"verdict": "none", "text": "The method gives no verdict.", "method": ""}


class RunResults(NamedTuple):
    """The content of summary.json, analysis.nc and diagnostics.nc, and run.toml's `derived`."""

    summary: dict[str, Any]
    analyses: Analyses
    diagnostics: xr.Dataset | None
    derived: dict[str, Any]


def run_member(problem: Setup, index: int, store: Store, progress: Progress) -> Result:
    """Run the method for one member. Only a `learn` that did not diverge keeps its model."""
    began = time.perf_counter()
    result = problem.method.run(problem, index, store, progress)
    result.summary.setdefault("seconds", time.perf_counter() - began)
    if problem.command != "learn" or result.status == "diverged":
        result.model = result.posterior = None
    if result.diagnostics is not None:
        result.diagnostics.attrs |= provenance("Diagnostics of a tfhybrid run")
    return result


def describe(problem: Setup, data: str) -> dict[str, Any]:
    """What the summary says from the start. `data` is a line on the observations."""
    about = {"command": problem.command, "method": problem.method.name, "data": data}
    return about | problem.method.describe(problem)


def combine(
    problem: Setup, results: Sequence[Result], about: dict[str, Any], notes: list[str], began: float
) -> RunResults:
    """Join the members' results, and show their warnings.

    Args:
        about: What `describe` returned.
        notes: The warnings that have been shown already.
        began: When the command started, by `time.perf_counter`.
    """
    scored = [one for one in results if one.status != "diverged"]
    scores = _mean_scores([one.scores for one in scored])
    named = {f"Member {i}: " if len(results) > 1 else "": one for i, one in enumerate(results)}
    failed = {name: one for name, one in named.items() if one.status != "ok"}
    found = [name + text for name, one in named.items() for text in one.warnings]
    for text in found[:MOST_WARNINGS_SHOWN]:
        warn(text)
    own = problem.method.summarise(problem, results, scores)
    summary = {
        "format_version": FORMAT_VERSION,
        "status": next((one.status for one in failed.values()), "ok"),
        "message": " ".join(name + one.message for name, one in failed.items()),
        "evidence": _NOT_JUDGED,
        "scores": scores,
        "parameters": scored[0].parameters if scored else {},
        **{key: value for key, value in own.items() if key != "seconds"},
        "warnings": list(dict.fromkeys(notes + found)),
        "members": [_member_summary(index, one) for index, one in enumerate(results)],
        **about,
        "timings": {
            "total_seconds": time.perf_counter() - began,
            "member_seconds": [one.summary["seconds"] for one in results],
        },
    }
    analyses = problem.method.analyses(problem, results)
    analyses.frame.attrs |= provenance("Analyses of a tfhybrid run") | {
        "history": f"tfhybrid {problem.command} --config run.toml",
        "observations": problem.data.observations.source,
        "model": problem.model.physics.name,
        "method": problem.method.name,
    }
    diagnostics = scored[0].diagnostics if scored else None
    return RunResults(plain(summary), analyses, diagnostics, plain(results[0].derived))


def _member_summary(index: int, result: Result) -> dict[str, Any]:
    own = {name: getattr(result, name) for name in ("status", "message", "scores", "parameters")}
    return {"member": index, **own, **result.summary}


def _mean_scores(members: list[dict[str, float]]) -> dict[str, float]:
    """Members may share their data, so errors are averaged too, and not shrunk."""
    names = dict.fromkeys(name for scores in members for name in scores)
    with np.errstate(all="ignore"):
        return {name: float(np.mean([s[name] for s in members if name in s])) for name in names}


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
