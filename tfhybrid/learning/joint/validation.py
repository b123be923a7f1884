"""Cross-validation: parts of a record are hidden from the fit in turn, and then forecast."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tfhybrid.learning.joint.cost import Fit
from tfhybrid.learning.joint.fitting import Fitter
from tfhybrid.learning.joint.forecasts import Forecasts, forecast_errors, plan_forecasts
from tfhybrid.learning.joint.record import Record

FOLDS, BLOCKS, FEWEST_EXPERIMENTS, ORIGINS_PER_HORIZON = 4, 8, 3, 4
# The squared error, in spreads, of a forecast that ran away.
RUNAWAY = 1e4


class Fitted(NamedTuple):
    """A model that can forecast: its weights, and the fitter that runs them."""

    fitter: Fitter
    weights: np.ndarray


class Fold(NamedTuple):
    """`fitted` has the nodes `kept` of the whole record. `plan` forecasts the rest in `judged`."""

    kept: np.ndarray
    fitted: Record
    judged: Record
    plan: Forecasts
    blocks: np.ndarray  # For each row of the plan.
    learned: np.ndarray  # The nodes of `fitted` that are not hidden.

    def part(self, fit: Fit) -> Fit:
        """A fit to the whole record, as a start for this fold's."""
        return Fit(fit.states[self.kept], fit.weights)


class Validation:
    """The folds of a record. Each hides some *blocks*: stretches of time, or whole experiments.

    A fold takes every fourth block, so that it is judged in several regimes.
    """

    def __init__(self, record: Record, horizon: int, known_starts: bool) -> None:
        has_data = record.has_data
        counts = np.bincount(record.experiment, has_data)
        by_experiment = np.count_nonzero(counts > 1) >= FEWEST_EXPERIMENTS
        rank = (np.cumsum(has_data) - 1).clip(0)
        if by_experiment:
            number = (np.cumsum(counts > 1) - 1).clip(0)[record.experiment]
            pieces = math.ceil(BLOCKS / (number.max() + 1))
            within = (rank - (np.cumsum(counts) - counts)[record.experiment]).clip(0)
            block = number * pieces + (within * pieces // counts.clip(1)[record.experiment])
        else:
            number = block = rank * BLOCKS // has_data.sum()
        self.record, self.by_experiment, self.folds = record, by_experiment, []
        for hidden in (number % FOLDS == fold for fold in range(FOLDS)):
            if by_experiment:
                kept, fitted, shown = ~hidden, record.select(~hidden), hidden
            else:
                kept = shown = np.ones(len(record), bool)
                fitted = record.hide(hidden)
            if not hidden.any():
                continue
            judged = record.select(shown)
            plan = plan_forecasts(judged, hidden[shown], horizon, known_starts, ORIGINS_PER_HORIZON)
            if plan.scored.any():
                blocks = block.astype(int)[shown][plan.nodes]
                self.folds.append(Fold(kept, fitted, judged, plan, blocks, ~hidden[kept]))

    def errors(self, models: Sequence[Fitted], memory: float) -> list[np.ndarray]:
        """Each fold's `forecast_errors` with its own model, from a filter of this `memory`."""
        return [
            forecast_errors(fitter.filtering(fold.judged, memory), weights, fold.plan)
            for fold, (fitter, weights) in zip(self.folds, models, strict=True)
        ]

    def scores(self, models: Sequence[Fitted], memories: Sequence[float]) -> np.ndarray:
        """The forecasts' RMSE [memories, blocks], in spreads of the observations."""
        blocks, rows = np.concatenate([fold.blocks for fold in self.folds]), []
        filters = any(not fold.plan.blind.all() for fold in self.folds)
        for memory in memories if filters else memories[:1]:
            errors = np.concatenate(self.errors(models, memory)) / models[0].fitter.obs_spread
            squares = np.square(np.abs(errors).clip(max=RUNAWAY**0.5))
            counts = np.bincount(blocks, (~np.isnan(squares)).sum(1))
            rows.append(np.bincount(blocks, np.nansum(squares, 1))[counts > 0] / counts[counts > 0])
        return np.sqrt(np.broadcast_to(rows, (len(memories), len(rows[0]))))


def gains(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The fall in each block's log RMSE. In logarithms, no hard block outvotes the rest."""
    return np.log(before.clip(1e-12) / after.clip(1e-12))


def is_clear(gains: np.ndarray, errors: float = 1.0, least: float = 0.0) -> bool:
    """Whether the mean gain exceeds `least` by so many of its standard errors."""
    return len(gains) > 1 and gains.mean() - least > errors * gains.std(ddof=1) / len(gains) ** 0.5
