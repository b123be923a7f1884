"""The report's words and tables: the answer, the key figures and what is suspect."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from tfhybrid.keywords import with_flags
from tfhybrid.methods.choice import BUILT_IN_METHODS, METHODS
from tfhybrid.reporting.run import Run

# Beyond these limits the page raises a doubt.
MOST_RELATIVE_TMSE = 1.05
COVERAGES = (0.8, 0.97)
MOST_EXPERIMENTS = 100  # In a table. summary.json has them all.

MISSING = "–"
SCORES = {
    "unseen_reduction": "Forecast MSE removed on unseen observations, noise aside",
    "unseen_ratio": "Forecast MSE / that of the physics, on unseen observations with their noise",
    "calibration_reduction": "Of the physics' forecast MSE, removed by calibration alone",
    "network_reduction": "Of the calibrated physics' forecast MSE, removed by the network",
    "innovation_rms": "Innovation RMS / stated error",
    "residual_rms": "Residual RMS / stated error",
    "obs_std_factor": "Estimated / stated observation error",
    "relative_tmse": "Forecast MSE / that of the physics, against the truth",
    "tmse": "Forecast MSE against the truth (tMSE)",
    "tmse_physics": "tMSE of the physics alone",
    "srmse": "Analysis RMSE against the truth (sRMSE)",
    "end_rmse": "Analysis RMSE at the window's end",
    "coverage_test": "Test observations within the free simulation's 90% range",
    "coverage_analysis": "Truth within the analyses' 90% intervals",
    "coverage_forecast": "Truth within the forecasts' 90% intervals",
}
_HEADLINE = ("coverage_test", "relative_tmse", "srmse", "obs_std_factor", "innovation_rms")
_VERDICTS = {
    "helped": ("good", "The correction helped"),
    "harmed": ("bad", "The correction made forecasts worse"),
    "undecided": ("unsure", "The data do not show whether the correction helps"),
}
_UNFINISHED = {
    "running": ("unsure", "The run has not finished"),
    "diverged": ("bad", "The run diverged"),
}


class Answer(NamedTuple):
    """How a page opens. `tone` is good, bad, unsure or plain."""

    tone: str
    headline: str
    details: list[str]


class Table(NamedTuple):
    title: str
    head: list[str]
    rows: list[list[str]]


def answer(run: Run) -> Answer:
    """The verdict on the correction, unless the run did not end well."""
    evidence = run.summary.get("evidence") or {}
    judged = evidence.get("verdict") in _VERDICTS
    details = [evidence[key] for key in ("text", "method") if judged and evidence.get(key)]
    if run.status != "ok":
        tone, headline = _UNFINISHED.get(run.status, ("bad", "The run failed"))
        lost = sum(member.get("status") == "diverged" for member in run.members)
        if run.status == "diverged" and 0 < lost < len(run.members):
            headline = f"{lost} of {len(run.members)} members diverged"
            details.insert(0, "The scores are those of the members that finished.")
        message = run.summary.get("message")
        return Answer(tone, headline, [message, *details] if message else details)
    if judged:
        tone, headline = _VERDICTS[evidence["verdict"]]
        if details and ". " in details[0]:  # The verdict's own first sentence says the same.
            headline, details[0] = details[0].split(". ", 1)
        return Answer(tone, headline, details)
    if run.learns:
        reason = "There was no correction to judge, or no unseen observation to judge it on."
        return Answer("unsure", "No correction was tested", [reason])
    reason = "This run estimates the state and learns no correction."
    return Answer("plain", "The observations were assimilated", [reason])


def doubts(run: Run) -> list[str]:
    """The run's own warnings, then what its scores give reason to doubt."""
    found = [with_flags(str(text)) for text in run.summary.get("warnings") or []]
    found += [f"{name} is damaged, so its figures are missing." for name in run.unreadable]
    for name, what in (("coverage_analysis", "analyses"), ("coverage_forecast", "forecasts")):
        share = run.score(name)
        if share is not None and not COVERAGES[0] <= share <= COVERAGES[1]:
            found.append(f"The 90% intervals of the {what} hold the truth {share:.0%} of the time.")
    if (ratio := run.score("relative_tmse")) and ratio > MOST_RELATIVE_TMSE:
        found.append(f"Against the truth, the forecast MSE is {ratio:.3g} times the physics'.")
    return list(dict.fromkeys(found))


def number(value: Any, digits: int = 3) -> str:
    """A value for a table, with a dash for one that is missing or not finite."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return MISSING
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return ", ".join(number(item, digits) for item in value) or MISSING
    if isinstance(value, dict):
        return (
            ", ".join(f"{key} = {number(item, digits)}" for key, item in value.items()) or MISSING
        )
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def score_text(run: Run, name: str) -> str:
    """A score with its standard error, where that is known."""
    if name == "unseen_ratio":
        physics, hybrid = run.score("unseen_mse_physics"), run.score("unseen_mse_hybrid")
        return number(hybrid / physics) if physics and hybrid is not None else MISSING
    # The reduction is clipped at 100% either way, so it misleads unless the gain is real.
    if (value := run.score(name)) is None:
        return MISSING
    if name.endswith("_reduction"):
        stem = name.removesuffix("_reduction")
        # With only one of the two, its share is the whole.
        both = all(run.score(f"{part}_gain") is not None for part in ("calibration", "network"))
        if not _gained(run, stem) or not (both or stem == "unseen"):
            return MISSING
        gain, error = run.score(f"{stem}_gain"), run.score(f"{stem}_gain_error")
        return f"{value:.0%}" + (f" ± {abs(value * error / gain):.0%}" if gain and error else "")
    if name.startswith("coverage"):
        return f"{value:.0%}"
    error = run.score(f"{name}_error")
    return number(value) + (f" ± {error:.1g}" if error else "")


def _gained(run: Run, stem: str = "unseen") -> bool:
    word = (run.summary.get("evidence") or {}).get("verdict" if stem == "unseen" else stem)
    if word is not None:
        return word == "helped"
    # One member of several has no verdict of its own.
    return (run.score(f"{stem}_gain") or 0) > 2 * (run.score(f"{stem}_gain_error") or 0)


def _key_scores(run: Run) -> list[str]:
    names = ("unseen_reduction" if _gained(run) else "unseen_ratio", *_HEADLINE)
    return [name for name in names if score_text(run, name) != MISSING]


def key_figures(run: Run) -> list[tuple[str, str]]:
    """Up to four (value, meaning) for the top of the page."""
    return [(score_text(run, name), SCORES[name]) for name in _key_scores(run)[:4]]


def score_table(runs: Sequence[Run]) -> Table:
    rows = [
        [text, *(score_text(run, name) for run in runs)]
        for name, text in SCORES.items()
        if any(score_text(run, name) != MISSING for run in runs)
    ]
    if any("windows" in run.summary for run in runs):
        rows.append(["Windows", *(number(run.summary.get("windows")) for run in runs)])
    seconds = [(run.summary.get("timings") or {}).get("total_seconds") for run in runs]
    times = [MISSING if time is None else f"{time:,.1f} s" for time in seconds]
    rows.append(["Time of the last command", *times])
    return Table("Scores", _head(runs), rows)


def baseline_columns(summary: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each quantity's RMSE by the title of its column, for the page and for the terminal."""
    columns = {name.capitalize(): rmse for name, rmse in (summary.get("baselines") or {}).items()}
    if (summary.get("evidence") or {}).get("verdict") == "none":  # The others repeat the physics.
        columns = {name: columns[name] for name in ("Persistence", "Physics") if name in columns}
    noise = summary.get("obs_std")
    return columns | ({"Estimated noise": noise} if columns and noise else {})


def baseline_table(run: Run) -> Table:
    """Each quantity's forecast RMSE by model, and its error if that was found from the data."""
    columns = baseline_columns(run.summary)
    names = list(columns.get("Physics", ()))
    rows = [[name, *(number(rmse.get(name), 4) for rmse in columns.values())] for name in names]
    return Table("Forecast RMSE on unseen observations, in the data's units", ["", *columns], rows)


def parameter_table(runs: Sequence[Run]) -> Table:
    """Estimated parameters, each with its standard deviation and first guess."""

    def text(found: dict[str, Any]) -> str:
        std, initial = found.get("std"), found.get("initial")
        spread = "" if std is None else f" ± {number(std, 2)}"
        start = "" if initial is None else f" (from {number(initial, 5)})"
        return number(found.get("value"), 5) + spread + start

    estimates = [run.summary.get("parameters") or {} for run in runs]
    names = dict.fromkeys(name for one in estimates for name in one)
    rows = [[name, *(text(one.get(name, {})) for one in estimates)] for name in names]
    return Table("Estimated parameters", _head(runs), rows)


def experiment_table(run: Run) -> Table:
    """The parameters that differ between experiments: their spread, and each one's own value."""
    varied = {k: v for k, v in (run.summary.get("parameters") or {}).items() if "experiments" in v}
    rows = [["Spread", *(number(one["spread"]) for one in varied.values())]] if varied else []
    for label in list(next(iter(varied.values()))["experiments"] if varied else ())[
        :MOST_EXPERIMENTS
    ]:
        own = (one["experiments"][label] for one in varied.values())
        rows.append(
            [label, *(f"{number(one['value'], 4)} ± {number(one['std'], 2)}" for one in own)]
        )
    return Table("By experiment", ["", *varied], rows)


def member_table(run: Run) -> Table:
    """Each member's fate, where there are several."""
    members = run.members if len(run.members) > 1 else []
    names = _key_scores(run)[:3]
    rows = []
    for member in members:
        alone = Run(run.name, run.settings, member)
        facts = (number(member.get(key)) for key in ("member", "status", "windows"))
        rows.append([*facts, *(score_text(alone, name) for name in names)])
    return Table("Members", ["Member", "Status", "Windows", *(SCORES[n] for n in names)], rows)


def setting_tables(runs: Sequence[Run]) -> list[Table]:
    """The settings, derived values and versions. Of several runs, those that differ come first."""
    parts = {"derived": "Derived from the data", "versions": "Versions"}
    hidden = (*parts, "format_version")
    groups = {"Options": [{k: v for k, v in _used(r).items() if k not in hidden} for r in runs]}
    groups |= {title: [run.settings.get(key, {}) for run in runs] for key, title in parts.items()}
    differing, tables = Table("What differs", _head(runs), []), []
    for title, columns in groups.items():
        tables.append(Table(title if len(runs) == 1 else f"{title}, in common", [], []))
        for name in dict.fromkeys(name for column in columns for name in column):
            cells = [
                number(column.get(name), 10 if title == "Options" else 4) for column in columns
            ]
            if len(set(cells)) > 1:
                differing.rows.append([name, *cells])
            elif cells[0] != MISSING:
                tables[-1].rows.append([name, cells[0]])
    return [differing, *tables]


def _used(run: Run) -> dict[str, Any]:
    """The run's settings, without those of other methods."""
    method = BUILT_IN_METHODS.get(str(run.settings.get("method")))
    unused = {name for one in METHODS if one is not method for name in one.own_settings}
    return {name: value for name, value in run.settings.items() if name not in unused}


def _head(runs: Sequence[Run]) -> list[str]:
    return ["", *(run.name for run in runs)] if len(runs) > 1 else []
