"""Calibrating the physics, with the memory chosen by forecasts inside the training record.

`survey` fits the physics at every memory, and measures the sizes of things. `calibrate` takes the
longest memory whose forecasts are not clearly worse than the best.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from tfhybrid.learning.joint.cost import Fit, JointCost
from tfhybrid.learning.joint.fitting import (
    MEMORIES,
    PILOT_MISFIT,
    Fitter,
    require_finite,
    resized,
    with_symmetries_pinned,
)
from tfhybrid.learning.joint.record import Record
from tfhybrid.learning.joint.uncertainty import fitted_values, with_fitted_spreads
from tfhybrid.learning.joint.validation import Fitted, Validation, gains, is_clear

FILTER_MEMORIES = (0.25, 4.0, 64.0)
LAST_ITERATIONS = 60

Arrays = dict[str, np.ndarray]


class Journal(Protocol):
    """Where the search reports, and keeps the stages that it has finished."""

    def stage(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """What `compute` gives, or gave before the run was stopped."""

    def note(self, **values: float) -> None:
        """A rung of the present stage is done."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model, and how the same recipe forecast the folds.

    Attributes:
        cost, fit: On the whole training record.
        folds: The model that each fold gave.
        filter_memory: That of the filter whose states forecast best.
        scores: [blocks], the RMSE of those forecasts.
        path: The memories and stiffnesses by which the folds led to a hybrid.
    """

    fitter: Fitter
    cost: JointCost
    fit: Fit
    memory: float
    stiffness: float
    folds: list[Fitted]
    filter_memory: float
    scores: np.ndarray
    path: Sequence[tuple[float, float]] = ()


class Survey(NamedTuple):
    """The physics' fit to the whole record at each of `MEMORIES`."""

    fitter: Fitter
    fits: list[Fit]


def survey(
    fitter: Fitter, record: Record, fit: Fit, labels: list[str], noise_is_known: bool
) -> Survey:
    """Calibrate with ever longer memories, twice: the first pass finds the sizes of the errors."""
    fit = require_finite(
        fitter.calibration(record, MEMORIES[0]).minimise(fit), fitter, record, labels
    )
    fitter = with_symmetries_pinned(resized(fitter, record, fit.states), record, fit)
    fits = []
    for memory in MEMORIES:
        fits.append(fit := fitter.calibration(record, memory).minimise(fit))
    fitter = resized(fitter, record, fits[len(fits) // 3].states)
    for _ in range(3 if fitter.propagator.vary else 1):
        cost = fitter.calibration(record, MEMORIES[-1])
        fit = cost.minimise(fit)
        squares = np.square(cost.residuals(fit.states, fit.weights).observations).sum(0)
        used = fitted_values(cost) + record.opens.sum() * len(fitter.propagator.vary)
        freedom = record.seen.sum(0) * max(1 - used / record.seen.sum(), 0.25)
        misfit = (cost.obs_std * np.sqrt(squares / freedom)).clip(1e-4 * fitter.obs_spread)
        noise = fitter.noise if noise_is_known else np.minimum(fitter.noise, misfit)
        misfit = np.maximum(noise, np.minimum(misfit, PILOT_MISFIT * fitter.obs_spread))
        fitter = replace(fitter, noise=noise, misfit=misfit)
        fitter, fit = with_fitted_spreads(fitter, record, MEMORIES[-1], fit)
    fits[-1] = fit
    costs = (fitter.calibration(record, memory) for memory in MEMORIES)
    return Survey(fitter, [cost.minimise(fit) for cost, fit in zip(costs, fits, strict=True)])


def as_given(surveyed: Survey, validation: Validation) -> Candidate:
    """The physics with its first guesses. Only its filter is chosen, and its fit is a stand-in."""
    fitter, record = surveyed.fitter, validation.record
    fit = Fit(surveyed.fits[0].states, np.zeros(fitter.propagator.size))
    folds = [Fitted(fitter, fit.weights)] * len(validation.folds)
    return judged(fitter, fitter.filtering(record, 1.0), fit, 1.0, 0.0, folds, validation)


def calibrate(surveyed: Survey, validation: Validation, journal: Journal) -> Candidate:
    """The calibrated physics. A long memory fits whole simulations, and a short one each step."""
    fitter, record = surveyed.fitter, validation.record

    def ladder() -> Arrays:
        weights, scores = [], []
        for memory, whole in zip(MEMORIES, surveyed.fits, strict=True):
            weights.append(
                [
                    fitter.calibration(fold.fitted, memory).minimise(fold.part(whole)).weights
                    if len(fitter.propagator.model.estimate)
                    else whole.weights
                    for fold in validation.folds
                ]
            )
            models = [Fitted(fitter, own) for own in weights[-1]]
            scores.append(best_filter(validation.scores(models, FILTER_MEMORIES)))
            journal.note(memory=memory, forecast_rmse=pooled(scores[-1]))
        return {"weights": np.array(weights), "scores": np.array(scores)}

    found = journal.stage("calibration", ladder)
    best = best_filter(found["scores"])
    rung = max(i for i, own in enumerate(found["scores"]) if not is_clear(gains(own, best)))
    cost = fitter.calibration(record, MEMORIES[rung])
    fit = cost.minimise(surveyed.fits[rung], LAST_ITERATIONS, 1e-8)
    folds = [Fitted(fitter, own) for own in found["weights"][rung]]
    return judged(fitter, cost, fit, MEMORIES[rung], 0.0, folds, validation)


def judged(
    fitter: Fitter,
    cost: JointCost,
    fit: Fit,
    memory: float,
    stiffness: float,
    folds: list[Fitted],
    validation: Validation,
) -> Candidate:
    """A candidate with the filter that suits its `folds`."""
    scores = validation.scores(folds, MEMORIES)
    # Among equals the longest memory, which gives the narrowest range.
    best = len(MEMORIES) - 1 - int(scores.mean(1)[::-1].argmin())
    return Candidate(fitter, cost, fit, memory, stiffness, folds, MEMORIES[best], scores[best])


def best_filter(scores: np.ndarray) -> np.ndarray:
    """The row of scores [filters, blocks] that is lowest on average."""
    return scores[scores.mean(1).argmin()]


def pooled(scores: np.ndarray) -> float:
    """One RMSE from those of the blocks."""
    return float(np.sqrt(np.square(scores).mean()))
