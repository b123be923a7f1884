"""The errors of a model that no joint run has measured, found from the record so far."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.learning.joint.cost import Fit
from tfhybrid.learning.joint.fitting import MEMORIES, first_fit
from tfhybrid.learning.joint.propagator import Propagator
from tfhybrid.learning.joint.record import Record
from tfhybrid.learning.joint.simulation import ModelErrors, model_errors, with_rescaled_ranges
from tfhybrid.learning.joint.validation import Fitted, Validation

FEWEST_TIMES = 8


def errors_from_record(
    propagator: Propagator, weights: np.ndarray, record: Record, noise: np.ndarray, horizon: int
) -> ModelErrors:
    """Choose the filter and the size of the ranges by the model's forecasts of what is observed."""
    if (record.seen.sum(0) < FEWEST_TIMES).any():
        raise InputError(
            f"This model's errors are not known, and finding them takes {FEWEST_TIMES} values of "
            "each quantity. Give a later `after=`, or a model from `method='joint'`."
        )
    nodes = np.arange(len(record))
    coming = np.minimum.accumulate(np.where(record.has_data, nodes, len(record))[::-1])[::-1]
    record = record.select(coming <= record.last_of_chain)
    fitter, fit = first_fit(propagator, record, noise)
    horizon = int(np.clip(horizon, 1, max(np.bincount(record.chain).max() // 2, 1)))
    validation = Validation(record, horizon, fitter.starts.known)
    if not validation.folds:
        return model_errors(fitter, record, Fit(fit.states, weights), MEMORIES[2], noise)
    scores = validation.scores([Fitted(fitter, weights)] * len(validation.folds), MEMORIES)
    memory = MEMORIES[scores.mean(1).argmin()]
    errors = model_errors(fitter, record, Fit(fit.states, weights), memory, noise)
    # Nothing is known here of the states that the model was learned on.
    errors = replace(errors, visited=np.full_like(errors.visited, np.nan))
    trials = [(propagator, fold.judged, weights, fold.plan) for fold in validation.folds]
    return with_rescaled_ranges(errors, trials)
