"""The joint method's choices, all made by forecasts inside the training record.

1. `survey` fits the physics at every memory, and measures the sizes of things.
2. `calibrate` takes the longest memory whose forecasts are not clearly worse than the best.
3. `correct` frees the network by degrees, and keeps it only if its forecasts are clearly better.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from tfhybrid.learning.joint.cost import Fit, JointCost
from tfhybrid.learning.joint.fitting import (
    HELD_STD,
    LOOSE_STD,
    MEMORIES,
    PILOT_MISFIT,
    Fitter,
    require_finite,
    resized,
    with_symmetries_pinned,
)
from tfhybrid.learning.joint.record import Record
from tfhybrid.learning.joint.uncertainty import deviance, fitted_values, with_fitted_spreads
from tfhybrid.learning.joint.validation import Validation, is_clear

FILTER_MEMORIES = (0.25, 4.0, 64.0)
# The network is tried at memories of these shares of the horizon.
HORIZON_SHARES = (1 / 8, 1 / 2)
# A ladder ends after so many rungs that forecast worse than its best.
PATIENCE = 2
# A hybrid *explains* a record if, at this memory, 2J for each observation is below this.
EXACT_MEMORY, EXPLAINED = 256.0, 1.5
# Twice the logarithm of a Bayes factor that leaves no doubt.
DECISIVE = 10.0
LAST_ITERATIONS = 60
LAB: list = []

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
        fold_weights: [folds, P].
        filter_memory: That of the filter whose states forecast best.
        scores: [blocks], the RMSE of those forecasts.
    """

    fitter: Fitter
    cost: JointCost
    fit: Fit
    memory: float
    stiffness: float
    fold_weights: np.ndarray
    filter_memory: float
    scores: np.ndarray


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
    weights = np.zeros((len(validation.folds), fitter.propagator.size))
    fit = Fit(surveyed.fits[0].states, weights[0])
    return _judged(fitter, fitter.filtering(record, 1.0), fit, 1.0, 0.0, weights, validation)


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
            scores.append(_best(validation.scores(fitter, weights[-1], FILTER_MEMORIES)))
            journal.note(memory=memory, forecast_rmse=_pooled(scores[-1]))
        return {"weights": np.array(weights), "scores": np.array(scores)}

    found = journal.stage("calibration", ladder)
    LAB.append(("cal", fitter, found, surveyed))
    best = _best(found["scores"])
    rung = max(i for i, own in enumerate(found["scores"]) if not is_clear(own - best))
    cost = fitter.calibration(record, MEMORIES[rung])
    fit = cost.minimise(surveyed.fits[rung], LAST_ITERATIONS, 1e-8)
    return _judged(fitter, cost, fit, MEMORIES[rung], 0.0, found["weights"][rung], validation)


def correct(
    fitter: Fitter,
    calibrated: Candidate,
    untrained: np.ndarray,
    validation: Validation,
    horizon: int,
    journal: Journal,
) -> tuple[Candidate, bool]:
    """The best hybrid, and whether it is worth keeping. If not, it has only the folds' fits.

    Args:
        fitter: With the network on.
        untrained: The network's weights to start from.
    """
    record, folds, size = validation.record, validation.folds, len(untrained)

    def with_network(fit: Fit) -> Fit:
        return Fit(fit.states, np.r_[untrained, fit.weights[size:]])

    def ladder(memory: float) -> Arrays:
        starts = (
            calibrated.fitter.calibration(fold.fitted, calibrated.memory).minimise(
                Fit(calibrated.fit.states[fold.kept], weights)
            )
            for fold, weights in zip(folds, calibrated.fold_weights, strict=True)
        )
        paths = [
            _descent(fitter, fold.fitted, memory, with_network(start), fitter.stiffnesses)
            for fold, start in zip(folds, starts, strict=True)
        ]
        weights, scores = [], []
        for stiffness, *rungs in zip(fitter.stiffnesses, *paths, strict=False):
            weights.append([fit.weights for _, fit in rungs])
            scores.append(_best(validation.scores(fitter, weights[-1], FILTER_MEMORIES)))
            journal.note(memory=memory, stiffness=stiffness, forecast_rmse=_pooled(scores[-1]))
            # A stiff network does little, so the first rungs say little of the next.
            worse = len(scores) - 1 - np.argmin(np.mean(scores, 1))
            if worse >= PATIENCE and stiffness < 0.5:
                break
        return {"weights": np.array(weights), "scores": np.array(scores)}

    tried = []
    for memory in network_memories(horizon):
        found = journal.stage(f"network-{memory:g}", lambda: ladder(memory))  # noqa: B023
        LAB.append(("net", fitter, memory, found, with_network(calibrated.fit)))
        tried += [(memory, i, *rung) for i, rung in enumerate(zip(*found.values(), strict=True))]
    memory, rung, weights, _ = min(tried, key=lambda one: one[-1].mean())
    start, stiffnesses = with_network(calibrated.fit), fitter.stiffnesses[: rung + 1]
    cost = fitter.learning(record, memory, stiffnesses[-1], start.weights)
    hybrid = _judged(fitter, cost, start, memory, stiffnesses[-1], weights, validation)
    if not is_clear(calibrated.scores - hybrid.scores):
        return hybrid, False
    *_, (cost, fit) = _descent(fitter, record, memory, start, stiffnesses)
    return replace(hybrid, cost=cost, fit=cost.minimise(fit)), True


def explaining(
    fitter: Fitter,
    calibrated: Candidate,
    rival: Candidate,
    untrained: np.ndarray,
    validation: Validation,
    may_undo: bool,
) -> Candidate | None:
    """A hybrid that needs no error but the observations' own, if there is one that deserves it.

    The folds are timid where every part of a record shows something new. But if a hybrid explains
    the record, its errors are white, and the likelihood can weigh the network against the noise. It
    must be decisively likelier than the physics, and forecast not clearly worse than `rival`.

    Args:
        may_undo: Whether the parameters may go back to their first guesses. Calibration moves them
            to make up for a missing term, which the network would then have to undo.
    """
    record, size = validation.record, len(untrained)
    stiffnesses, limit = [*fitter.stiffnesses[:-1], 0.0], EXPLAINED * record.seen.sum()

    def descend(
        record: Record, states: np.ndarray, changes: np.ndarray, std: float
    ) -> tuple[JointCost, Fit]:
        start = Fit(states, np.r_[untrained, changes])
        for cost, fit in _descent(fitter, record, EXACT_MEMORY, start, stiffnesses, std):
            if fit.cost > 2 * limit:
                return cost, fit
        return cost, cost.minimise(fit, LAST_ITERATIONS, 1e-5)

    changes, found = calibrated.fit.weights[size:], []
    for moved, std in [(1.0, HELD_STD), *[(0.0, 0.0)] * bool(may_undo and changes.any())]:
        cost, fit = descend(record, calibrated.fit.states, moved * changes, std)
        if fit.cost > 2 * limit:
            break
        if fit.cost < limit:
            price = np.square(moved * changes / LOOSE_STD).sum()
            found.append((deviance(cost, fit) + price, moved, std, cost, fit))
    if not found:
        return None
    least, moved, std, cost, fit = min(found, key=lambda one: one[0])
    plain = replace(calibrated.fitter, misfit=fitter.noise).calibration(record, EXACT_MEMORY)
    if least > deviance(plain, plain.minimise(calibrated.fit)) - DECISIVE:
        return None
    weights = [
        descend(fold.fitted, calibrated.fit.states[fold.kept], moved * own[size:], std)[1].weights
        for fold, own in zip(validation.folds, calibrated.fold_weights, strict=True)
    ]
    hybrid = _judged(fitter, cost, fit, EXACT_MEMORY, 0.0, np.array(weights), validation)
    LAB.append(("exact", hybrid.scores, rival.scores))
    return None if is_clear(hybrid.scores - rival.scores, 2.0) else hybrid


def network_memories(horizon: int) -> list[float]:
    """The memories at which the network is tried."""
    ladder = np.log(MEMORIES[1:-1])
    nearest = (np.abs(ladder - np.log(share * horizon)).argmin() for share in HORIZON_SHARES)
    return [MEMORIES[1 + index] for index in dict.fromkeys(nearest)]


def _descent(
    fitter: Fitter,
    record: Record,
    memory: float,
    start: Fit,
    stiffnesses: Sequence[float],
    parameter_std: float = HELD_STD,
) -> Iterator[tuple[JointCost, Fit]]:
    """The fit at each stiffness. The weights of `start` are the mean of their prior."""
    fit = start
    for stiffness in stiffnesses:
        cost = fitter.learning(record, memory, stiffness, start.weights, parameter_std)
        yield cost, (fit := cost.minimise(fit))


def _judged(
    fitter: Fitter,
    cost: JointCost,
    fit: Fit,
    memory: float,
    stiffness: float,
    weights: np.ndarray,
    validation: Validation,
) -> Candidate:
    scores = validation.scores(fitter, list(weights), MEMORIES)
    # Among equals the longest memory, which gives the narrowest range.
    best = len(MEMORIES) - 1 - int(scores.mean(1)[::-1].argmin())
    return Candidate(fitter, cost, fit, memory, stiffness, weights, MEMORIES[best], scores[best])


def _best(scores: np.ndarray) -> np.ndarray:
    return scores[scores.mean(1).argmin()]


def _pooled(scores: np.ndarray) -> float:
    return float(np.sqrt(np.square(scores).mean()))
