"""Forecasts of a record from a filter's states, which judge every choice of the joint method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tfhybrid.learning.joint.cost import JointCost
from tfhybrid.learning.joint.record import Record

# Forecasts start this many times within one horizon.
ORIGINS_PER_HORIZON = 8
# Observation times that a filter sees before its first forecast, at most.
SPIN_UP = 8


class Forecasts(NamedTuple):
    """Which forecasts to make: one row for each node that each of them passes."""

    nodes: np.ndarray
    origins: np.ndarray  # The node that the row's forecast starts from.
    leads: np.ndarray  # In observation times.
    scored: np.ndarray
    blind: np.ndarray  # Whether the forecast starts from a known start, with no observation.


def plan_forecasts(
    record: Record,
    targets: np.ndarray,
    horizon: int,
    known_starts: bool,
    per_horizon: int = ORIGINS_PER_HORIZON,
) -> Forecasts:
    """Forecasts of up to `horizon` observation times that reach the nodes of the mask `targets`.

    An experiment with a known start that the horizon spans is forecast from that start alone.
    """
    ticks, stride = record.ticks, max(1, horizon // per_horizon)
    has_data, spans = record.has_data, []
    for first in np.flatnonzero(record.begins):
        chain = np.arange(first, record.last_of_chain[first] + 1)
        due, rows = chain[(targets & has_data)[chain]], chain[has_data[chain]]
        if not len(due):
            continue
        blind = known_starts and record.opens[first]
        earliest = rows[min(SPIN_UP, max(2, len(rows) // 4), max(len(rows) - 1, 1)) - 1]
        # One origin lies just before the first target, as a user's own would.
        offsets = ticks[chain] - (ticks[due[0]] - 1 if due[0] > earliest else ticks[earliest])
        chosen = (offsets % stride == 0) & (offsets > -horizon) & (record.row[chain] >= 0)
        origins = chain[chosen & (chain >= earliest) & (chain < due[-1])]
        if blind and ticks[due[-1]] - ticks[first] <= horizon:
            origins = origins[:0]
        for origin, unseen in [*((first, True),) * int(blind), *((at, False) for at in origins)]:
            last = min(np.searchsorted(ticks, ticks[origin] + horizon), due[-1])
            if last >= due[0]:
                spans.append((origin, last + 1 - origin, unseen))
    origins, lengths, blind = np.array(spans, int).reshape(-1, 3).T
    origins, blind = np.repeat(origins, lengths), np.repeat(blind, lengths).astype(bool)
    nodes = origins + np.arange(len(origins)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    scored = (targets & has_data)[nodes] & (nodes > origins)
    return Forecasts(nodes, origins, ticks[nodes] - ticks[origins], scored, blind)


def forecast_errors(
    cost: JointCost, weights: np.ndarray, plan: Forecasts, states: np.ndarray | None = None
) -> np.ndarray:
    """Forecasts less observations [rows, q]. NaN where not scored, infinite where one ran away.

    They start from `states` [N, m], or else from those of the model's own filter.
    """
    record, propagator = cost.record, cost.propagator
    given = np.full((len(plan.nodes), propagator.m), np.nan)
    first = plan.nodes == plan.origins
    if (first & ~plan.blind).any():
        states = cost.filter(weights).states if states is None else states
        given[first] = states[plan.origins[first]]
    if (blind := first & plan.blind).any():
        own = np.zeros((record.begins.sum(), len(propagator.vary)))
        means = cost.starts.means(propagator, record, weights, own)
        given[blind] = means[record.chain[plan.origins[blind]]]
    given[first] = np.nan_to_num(given[first], nan=np.inf)
    outputs = propagator.advance(record, weights, given, plan.nodes)[1][:, propagator.sites]
    return _errors(record, plan, np.where(np.isnan(outputs), np.inf, outputs))


def persistence_errors(record: Record, plan: Forecasts) -> np.ndarray:
    """The same for forecasts that repeat the last observation, or the first if there is none."""
    nodes = np.arange(len(record))[:, None]
    latest = np.maximum.accumulate(np.where(record.seen, nodes, -1))
    coming = np.minimum.accumulate(np.where(record.seen, nodes, len(record) - 1)[::-1])[::-1]
    begins = np.flatnonzero(record.begins)[record.chain, None]
    source = np.where(latest >= begins, latest, coming)[plan.origins]
    return _errors(record, plan, np.take_along_axis(record.values, source, 0))


def _errors(record: Record, plan: Forecasts, forecasts: np.ndarray) -> np.ndarray:
    return np.where(plan.scored[:, None], forecasts - record.values[plan.nodes], np.nan)
