"""Running a member to its end, and writing what a run leaves behind."""

from __future__ import annotations

import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tfhybrid.learning.adaptive import LARGEST_FULL_FORM
from tfhybrid.problem.member import Member
from tfhybrid.problem.problem import Problem
from tfhybrid.progress import Progress
from tfhybrid.running.member_results import Entry, records_of
from tfhybrid.running.stages import Stages, diverged
from tfhybrid.scoring import diagnostics, evidence
from tfhybrid.scoring.outcome import Outcome
from tfhybrid.storage.analysis_file import write_analysis
from tfhybrid.storage.atomic import replacing
from tfhybrid.storage.checkpoints import Checkpoint, save_checkpoint
from tfhybrid.storage.formats import provenance
from tfhybrid.storage.posterior_file import write_posterior
from tfhybrid.storage.run_file import read_document
from tfhybrid.storage.run_folder import RunFolder, plain
from tfhybrid.storage.saved_models import save_model
from tfhybrid.storage.series_file import write_dataset

_LOST = (
    "The later analyses fit the observations no better than their mean. If the data hold gross "
    "errors, try --outlier-threshold. If not, try {}a shorter --window or a larger --obs-std."
)


def finish_member(folder: RunFolder, problem: Problem, index: int, progress: Progress) -> Entry:
    """Run what is left of a member, score it, and save its model."""
    with folder.member_locked(index):
        entry = _finish(folder, problem, index, progress)
        save_checkpoint(folder.stage(index, "result"), Checkpoint(entry, {}))
    return entry


def _finish(folder: RunFolder, problem: Problem, index: int, progress: Progress) -> Entry:
    began, member = time.perf_counter(), Member(problem, index)
    adaptive = problem.settings.method == "adaptive"
    if adaptive and index == 0 and member.form == "reduced" and problem.settings.form == "auto":
        progress.say(
            f"{problem.physics.size} states and {len(member.first_weights)} weights are more than "
            f"{LARGEST_FULL_FORM} together, so the reduced form is used, whose cost is linear."
        )
    outcome = Stages(member, folder, progress).run()
    worked = time.perf_counter() - began
    counts, scores, notes = diagnostics.health(member, outcome)
    lost = diagnostics.window_lost(member, outcome, scores) if outcome.status == "ok" else None
    if lost is not None:
        other = "" if adaptive else "--method adaptive, a larger --background-std, "
        outcome = diverged(problem, outcome.records, lost, _LOST.format(other))
    files = []
    if outcome.status == "diverged":
        outcome = outcome._replace(message=outcome.message + _withdraw_model(folder, index))
    else:
        if read_document(folder.run_file)["command"] == "learn":
            files += _save(folder, member, outcome)
        scores |= _score(folder, member, outcome)
        files.append(_diagnostics_file(folder, index))
    entry = {
        "member": index,
        "status": outcome.status,
        "message": outcome.message,
        "windows": outcome.records.rows if outcome.diverged_in is None else outcome.diverged_in,
        **counts,
        "scores": scores,
        "parameters": {}
        if outcome.status == "diverged"
        else diagnostics.estimated_parameters(member, outcome),
        "warnings": notes,
        "seconds": worked,
        "derived": {**member.guess.scales._asdict(), **({"form": member.form} if adaptive else {})},
        "times": len(problem.times),
        "records": outcome.records.mark(),
        "records_file": outcome.records.path.name,
        "files": [path.relative_to(folder.path).as_posix() for path in files],
    }
    # Unlike the summary, a checkpoint keeps infinite scores.
    return plain(entry) | {"scores": {name: float(value) for name, value in scores.items()}}


def _save(folder: RunFolder, member: Member, outcome: Outcome) -> list[Path]:
    model, posterior = folder.model(member.index), folder.posterior(member.index)
    if outcome.posterior is not None:
        write_posterior(outcome.posterior, posterior)
    save_model(member.model, model)
    return [model] if outcome.posterior is None else [model, posterior]


def _withdraw_model(folder: RunFolder, index: int) -> str:
    """A model from before newer data must not pass for their result. Says where it went."""
    folder.posterior(index).unlink(missing_ok=True)
    kept = folder.stage(index, "before-divergence").with_suffix(".keras")
    if folder.model(index).exists():
        folder.model(index).replace(kept)
    where = kept.relative_to(folder.path).as_posix()
    return f" The model from before the newer data is {where}." if kept.exists() else ""


def _diagnostics_file(folder: RunFolder, index: int) -> Path:
    return folder.stage(index, "diagnostics").with_suffix(".nc")


def _score(folder: RunFolder, member: Member, outcome: Outcome) -> dict[str, float]:
    unseen, true = evidence.against_unseen(member, outcome), evidence.against_truth(member, outcome)
    variables = unseen.variables | true.variables | diagnostics.learned_variables(member, outcome)
    about = provenance("Diagnostics of a tfhybrid run")
    about["correction"] = "tendency" if member.model.period is None else "resolvent"
    write_dataset(xr.Dataset(variables, attrs=about), _diagnostics_file(folder, member.index))
    return unseen.scores | true.scores


def write_results(
    folder: RunFolder, problem: Problem, command: str, entries: list[Entry]
) -> dict[str, Any]:
    """Write analysis.nc and diagnostics.nc, and return what the summary says of the members."""
    data, settings = problem.data.observations, problem.settings
    about = provenance("Analyses of a tfhybrid run") | {
        "history": f"tfhybrid {command} --config run.toml",
        "observations": data.source,
        "model": problem.physics.name,
        "method": settings.method,
    }
    labels = data.labels[problem.table.first], data.labels[problem.table.last]
    records = [records_of(folder, entry) for entry in entries]
    write_analysis(folder.path / "analysis.nc", records, labels, problem.space, data.units, about)
    scored = [entry for entry in entries if entry["status"] != "diverged"]
    if scored:
        with replacing(folder.path / "diagnostics.nc") as temporary:
            shutil.copyfile(_diagnostics_file(folder, scored[0]["member"]), temporary)
    else:
        (folder.path / "diagnostics.nc").unlink(missing_ok=True)
    scores = _mean_scores([entry["scores"] for entry in scored])
    failed = [entry for entry in entries if entry["status"] != "ok"]
    named = [f"Member {entry['member']}: " if len(entries) > 1 else "" for entry in entries]
    hidden = ("records", "records_file", "files", "times", "derived", "warnings", "format_version")
    return {
        "status": failed[0]["status"] if failed else "ok",
        "message": " ".join(named[entry["member"]] + entry["message"] for entry in failed),
        "evidence": evidence.verdict(scores, str(settings.method)),
        "scores": scores,
        "windows": max(entry["windows"] for entry in entries),
        "parameters": scored[0]["parameters"] if scored else {},
        "warnings": [
            named[entry["member"]] + note for entry in entries for note in entry["warnings"]
        ],
        "members": [{k: v for k, v in entry.items() if k not in hidden} for entry in entries],
    }


def _mean_scores(members: list[dict[str, float]]) -> dict[str, float]:
    """Members may share their data, so errors are averaged too, and not shrunk."""
    names = dict.fromkeys(name for scores in members for name in scores)
    with np.errstate(all="ignore"):
        return {name: float(np.mean([s[name] for s in members if name in s])) for name in names}
