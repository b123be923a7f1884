"""Parameters of a cycled run that the data cannot determine."""

from __future__ import annotations

import numpy as np

from tfhybrid.evaluation.unseen import predicted
from tfhybrid.problem.member import Member
from tfhybrid.reading.common.names import listing
from tfhybrid.scoring.evidence import lead_count, sample
from tfhybrid.scoring.outcome import Outcome
from tfhybrid.scoring.scoring import Leads, forecast_leads

# A parameter that keeps this share of its prior deviation is left to its first guess.
KEPT_SHARE = 0.5
NUDGE, LEAST_SINGULAR_VALUE = 1e-4, 1e-6


def undetermined_parameters(member: Member, outcome: Outcome) -> list[str]:
    """A warning that names them, if there are any."""
    model, own = member.model, slice(member.model.network_size, None)
    if not model.estimate:
        return []
    is_open = _can_be_offset(member, outcome)
    if outcome.posterior is not None:
        is_open |= outcome.posterior.std[own] > KEPT_SHARE * outcome.posterior.unit[own]
    return undetermined_notes(model.estimate, is_open)


def undetermined_notes(estimate: tuple[str, ...], is_open: np.ndarray) -> list[str]:
    """That warning, for the estimated parameters that are marked."""
    names = [name for name, left in zip(estimate, is_open, strict=True) if left]
    note = (
        f"The data cannot determine {listing(names)}: other values fit as well, so first guesses "
        "have a say. Hold a parameter by leaving it out of --estimate, or observe more."
    )
    return [note] * bool(names)


def _can_be_offset(member: Member, outcome: Outcome) -> np.ndarray:
    """[parameters]: whether each does nothing to the forecasts that the others cannot undo.

    The posterior misses these, since it gains confidence as its point of linearisation moves.
    """
    model, problem, count = member.model, member.problem, len(member.model.estimate)
    numbers = sample(np.arange(outcome.records.rows), 2 * count * problem.physics.size + 4096)
    leads = Leads.after(problem, problem.table.first[numbers], lead_count(member))
    nudges = NUDGE * np.pad(np.eye(count), [(0, 0), (model.network_size, 0)])
    weights = np.repeat(model.weight_vector() + np.r_[nudges, -nudges], len(numbers), 0)
    starts, times = (
        np.tile(part, (2 * count, 1))
        for part in (outcome.records.read("analysis", numbers), problem.times[leads.rows])
    )
    states = forecast_leads(model, starts, times, problem.interval, lead_count(member), weights)
    seen = predicted(model, problem.operator, states, times[:, 1:], weights).reshape(2, count, -1)
    seen = seen[..., np.isfinite(seen).all((0, 1))]
    if not seen.size:
        return np.zeros(count, bool)
    slopes = seen[0] - seen[1]
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300)
    squares, directions = np.linalg.eigh(slopes @ slopes.T)
    return (directions[:, squares < LEAST_SINGULAR_VALUE**2] ** 2).sum(1) > 0.01
