"""From the outcome of a member's cycle to its result: its health, scores and diagnostics."""

from __future__ import annotations

import time

import xarray as xr

from tfhybrid.methods.base import Result
from tfhybrid.methods.baselines import Baselines
from tfhybrid.methods.cycled_steps import check_steps
from tfhybrid.methods.stages import Stages
from tfhybrid.scoring import diagnostics, evidence
from tfhybrid.scoring.outcome import Outcome
from tfhybrid.scoring.undetermined import undetermined_parameters

_LOST = (
    "The later analyses fit the observations no better than their mean. If the data hold gross "
    "errors, try --outlier-threshold. If not, try {}a shorter --window or a larger --obs-std."
)


def judge(stages: Stages, outcome: Outcome) -> Result:
    """Score a member. One that has lost the state counts as diverged."""
    member, problem, tunes_itself = stages.member, stages.problem, stages.method.tunes_itself
    worked = time.perf_counter() - stages.began
    counts, scores, notes = diagnostics.health(member, outcome, tunes_itself)
    lost = diagnostics.window_lost(member, outcome, scores) if outcome.status == "ok" else None
    if lost is not None:
        other = "" if tunes_itself else "--method adaptive, a larger --background-std, "
        outcome = stages.diverged(outcome.records, lost, _LOST.format(other))
    windows = outcome.records.rows if outcome.diverged_in is None else outcome.diverged_in
    spacing = {"interval": problem.interval, "longest_gap": problem.longest_gap}
    result = Result(
        outcome.records,
        member.model,
        outcome.posterior,
        status=outcome.status,
        message=outcome.message,
        scores=scores,
        warnings=notes,
        derived=spacing | member.guess.scales._asdict() | stages.derived,
        summary={"windows": windows, **counts, "seconds": worked},
    )
    if outcome.status == "diverged":
        return result
    baselines = Baselines(stages, outcome)
    unseen = evidence.against_unseen(member, baselines.rows, baselines.forecasters())
    true = evidence.against_truth(member, outcome)
    result.summary |= {"baselines": unseen.baselines} if unseen.baselines else {}
    check_steps(member, outcome, result)
    result.scores |= unseen.scores | true.scores
    result.parameters = diagnostics.estimated_parameters(member, outcome)
    if problem.command == "learn":
        result.warnings += undetermined_parameters(member, outcome)
        result.model = diagnostics.with_visited_ranges(member, outcome)
    result.diagnostics = xr.Dataset(
        unseen.variables | true.variables | diagnostics.learned_variables(member, outcome),
        attrs={"correction": "tendency" if member.model.period is None else "resolvent"},
    )
    return result
