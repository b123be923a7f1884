"""`evaluate`: several models side by side, on the same observations."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfhybrid.api.arguments import as_model
from tfhybrid.api.outputs import require_room
from tfhybrid.errors import ComputationError, InputError, warn
from tfhybrid.evaluation.scores import Skill, average, rmse, skill_of
from tfhybrid.evaluation.unseen import mean_of_known
from tfhybrid.keywords import checks_keywords
from tfhybrid.methods.choice import prepare
from tfhybrid.methods.four_d_var import FourDVar
from tfhybrid.progress import Progress
from tfhybrid.scoring.compared_models import model_names, own_settings, times_trained_on
from tfhybrid.scoring.evidence import sample
from tfhybrid.scoring.free_runs import model_climate, reference_climate
from tfhybrid.scoring.scoring import UNSEEN_METHOD, Analyses, Leads, Scorer
from tfhybrid.settings import Settings
from tfhybrid.storage.evaluation_file import evaluation_dataset
from tfhybrid.storage.series_file import write_dataset
from tfhybrid.storage.study_folder import StudyFolder

SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0)  # The b to choose from, over the observation error.
LARGEST_SHARE = 64
LEAD_WINDOWS = 4
FREE_RUN_INTERVALS = 4096
MOST_FREE_STEPS = 1e8


@checks_keywords
def evaluate(
    observations: Any,
    models: Sequence[Any],
    *,
    out: str | os.PathLike[str],
    leads: int | None = None,
    free_run: float | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> dict[str, Any]:
    """Score models by their analyses, their forecasts and a long free run.

    Each assimilates with 4D-Var. Unless the settings give a background error, each gets the one
    that `tune` would choose for it without a truth.

    Args:
        models: Built-ins, physics, hybrids, .keras files or run folders. The first is the baseline.
        leads: Observation times to the last lead. By default four windows.
        free_run: The time that the free run covers, or 0. By default 4096 observation intervals.
        settings: As for `assimilate`. `set`, `dt` and `scheme` leave trained
            models alone, unless all the models are trained.

    Returns:
        The summary. Each of its `models` has a `status`, `scores` and a `free_run`.

    Raises:
        ComputationError: 4D-Var diverged with every model. The results have been written.
    """
    models = [*map(as_model, models if isinstance(models, list | tuple) else [models])]
    chosen = Settings.of({**settings, "observations": observations})
    if not models or chosen.model is not None:
        raise InputError("Give one model or more as `models`.")
    if (leads is not None and leads < 1) or not 0 <= (free_run or 0) < math.inf:
        raise InputError("--leads is at least 1, and --free-run is a time from 0.")
    folder, shown, names = StudyFolder(out, "evaluate"), Progress(progress), model_names(models)
    folder.require_free(overwrite, "an evaluation")
    scorers = [
        Scorer(
            prepare("assimilate", own.but(method=FourDVar.name), Progress(progress and not index))
        )
        for index, own in enumerate([own_settings(chosen, spec, models) for spec in models])
    ]
    problem = scorers[0].problem
    if len(problem.times) < 2 * chosen.window:
        raise InputError(
            f"{len(problem.times)} times are too few to score windows of {chosen.window}. Give a "
            "shorter --window or more data."
        )
    leads = min(leads or LEAD_WINDOWS * chosen.window, len(problem.times) - 1)
    duration = FREE_RUN_INTERVALS * problem.interval if free_run is None else free_run
    if duration > MOST_FREE_STEPS * min(one.problem.physics.step_size for one in scorers):
        raise InputError(f"The free run is over {MOST_FREE_STEPS:g} steps. Shorten --free-run.")
    size = max(one.problem.physics.size for one in scorers)
    require_room(4 * leads * size * len(sample(problem.times, size)), "Ask for fewer --leads.")
    summary: dict[str, Any] = {
        "data": problem.data.observations.describe(),
        "method": _method(problem.truth is not None, chosen.window * problem.interval),
        "window": chosen.window,
        "reference": reference_climate(problem),
    }
    with folder.run.locked():
        folder.require_free(overwrite, "an evaluation")
        entries: list[dict[str, Any]] = []
        skills = []
        for name, spec, scorer in zip(names, models, scorers, strict=True):
            shown.say(f"Scoring {name} ({len(entries) + 1} of {len(names)}), which may compile.")
            entry, skill = _score(scorer, leads, duration)
            seen = times_trained_on(spec, scorer.problem.data.observations)
            entries.append({"name": name, **entry, "times_trained_on": seen})
            skills.append(skill)
        _add_relative_tmse(entries)
        failed = all(entry["status"] == "diverged" for entry in entries)
        doubts = [text for entry in entries for text in _doubts(entry)]
        summary |= {"status": "failed" if failed else "ok", "models": entries, "warnings": doubts}
        _write(folder, summary, skills)
    for text in doubts:
        warn(text)
    if failed:
        raise ComputationError(f"4D-Var diverged with every model. The rest is in {folder.path}.")
    return summary


def _method(has_truth: bool, span: float) -> str:
    if has_truth:
        return f"Scored against the truth. The tMSE is over {span:g} time units."
    return f"There is no truth, so later observations are the judge:\n{UNSEEN_METHOD}."


def _score(scorer: Scorer, leads: int, duration: float) -> tuple[dict[str, Any], dict[str, Skill]]:
    problem, lead_times = scorer.problem, scorer.problem.interval * np.arange(1, leads + 1)
    analyses = _best_analyses(scorer)
    scores, errors = dict(analyses.scores), {"skill": _from_analyses(scorer, analyses, leads)}
    if (true := _from_true_states(scorer, max(leads, problem.length))) is not None:
        with np.errstate(over="ignore"):
            scores["tmse"], scores["tmse_error"] = average(true[:, problem.length - 1] ** 2)
        errors["skill_from_truth"] = true[:, :leads]
    climate = model_climate(scorer, analyses, duration) if duration else None
    entry = {"status": "ok", "scores": scores, "free_run": climate}
    if analyses.diverged_at is not None:
        when = str(problem.data.observations.labels[analyses.diverged_at])
        entry |= {"status": "diverged", "diverged_at": when}
    elif math.inf in scores.values() or any(np.isinf(part).any() for part in errors.values()):
        entry["status"] = "blew up"
    elif climate and not climate["bounded"]:
        entry["status"] = "unbounded"
    return entry, {name: skill_of(part, lead_times) for name, part in errors.items()}


def _best_analyses(scorer: Scorer) -> Analyses:
    """A model's analyses at its own best background deviation b, chosen without the truth.

    One b for all would favour some models.
    """
    settings, (error, pattern) = scorer.problem.settings, scorer.error_pattern()
    if settings.has_background_error:
        return scorer.assimilate(settings.window)
    withhold = scorer.can_withhold(settings.window)

    @functools.cache
    def badness(share: float) -> tuple[bool, float]:
        found = scorer.assimilate(settings.window, share * error * pattern, withhold)
        score = found.scores["withheld_mse" if withhold else "unseen_mse"]
        return found.diverged_at is not None, math.inf if math.isnan(score) else score

    # A poor model with precise observations wants a b beyond the usual ones.
    shares = list(SHARES)
    while (best := min(shares, key=badness)) == shares[-1] and best < LARGEST_SHARE:
        shares.append(2 * best)
    found = scorer.assimilate(settings.window, best * error * pattern)
    return found._replace(scores=found.scores | {"background_std": best * error})


def _from_analyses(scorer: Scorer, analyses: Analyses, count: int) -> np.ndarray:
    """The RMSE [k, leads] against the truth, or against the observations in their errors."""
    problem = scorer.problem
    if analyses.diverged_at is not None:
        return np.full((1, count), np.inf)
    some = sample(np.arange(len(analyses.rows)), problem.physics.size)
    leads = Leads.after(problem, analyses.rows[some], count)
    states = scorer.forecast(leads, analyses.ends[some])
    if problem.truth is None:
        return np.sqrt(mean_of_known(scorer.misfits(leads, states), 2))
    return rmse(states, leads.masked(problem.truth.at(0, problem.times[leads.rows[:, 1:]])))


def _from_true_states(scorer: Scorer, count: int) -> np.ndarray | None:
    """The RMSE [k, leads]. None unless the truth holds whole states of this model."""
    problem, truth = scorer.problem, scorer.problem.truth
    if truth is None:
        return None
    rows = sample(np.flatnonzero(truth.rows(problem.times) >= 0), problem.physics.size)
    starts = truth.at(0, problem.times[rows])
    if not (whole := np.isfinite(starts).all(1)).any():
        return None
    leads = Leads.after(problem, rows[whole], count)
    reference = leads.masked(truth.at(0, problem.times[leads.rows[:, 1:]]))
    return rmse(scorer.forecast(leads, starts[whole]), reference)


def _add_relative_tmse(entries: list[dict[str, Any]]) -> None:
    """Add each model's tMSE over the first model's, or NaN if that one blew up."""
    baseline = entries[0]["scores"].get("tmse", math.nan)
    for scores in (entry["scores"] for entry in entries if "tmse" in entry["scores"]):
        scores["relative_tmse"] = scores["tmse"] / baseline if 0 < baseline < math.inf else math.nan


def _doubts(entry: dict[str, Any]) -> list[str]:
    name, seen = entry["name"], entry["times_trained_on"]
    advice = "Try a smaller --dt, and `tfhybrid check` it."
    failures = {
        "diverged": f"4D-Var with {name} diverged at time {entry.get('diverged_at')}. {advice}",
        "blew up": f"Some forecasts of {name} blew up. {advice}",
        "unbounded": f"The free run of {name} does not stay bounded.",
    }
    texts = [failures[entry["status"]]] if entry["status"] in failures else []
    if seen:
        texts.append(
            f"{name} was trained on {seen} of these times, so its scores may flatter it. Evaluate "
            "it on later observations."
        )
    return texts


def _write(folder: StudyFolder, summary: dict[str, Any], skills: list[dict[str, Skill]]) -> None:
    from tfhybrid.reporting.evaluation import evaluation_png

    data = evaluation_dataset(summary, skills)
    figure = evaluation_png(data)
    folder.write_summary({"status": "running"})
    write_dataset(data, folder.path / "evaluation.nc")
    folder.write("evaluation.png", figure)
    folder.write_summary(summary)
