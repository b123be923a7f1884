"""Freeing the network by degrees, and keeping it only if the record shows that it helps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tfhybrid.learning.joint.cost import Fit, JointCost
from tfhybrid.learning.joint.fitting import HELD_STD, LOOSE_STD, MEMORIES, Fitter
from tfhybrid.learning.joint.record import Record
from tfhybrid.learning.joint.relevance import fit_relevant
from tfhybrid.learning.joint.selection import (
    FILTER_MEMORIES,
    LAST_ITERATIONS,
    Arrays,
    Candidate,
    Journal,
    best_filter,
    judged,
    pooled,
)
from tfhybrid.learning.joint.uncertainty import deviance
from tfhybrid.learning.joint.validation import Validation, gains, is_clear

# The ladder of stiffnesses is at the memory nearest this share of the horizon.
HORIZON_SHARE = 1 / 8
# It ends after so many rungs that forecast worse than its best, or one that is clearly worse.
PATIENCE = 2
# A network must lower the RMSE by this share, beyond a standard error.
LEAST_GAIN = 0.01
# A hybrid *explains* a record if, at this memory, 2J for each observation is below this.
EXACT_MEMORY, EXPLAINED = 256.0, 1.5
# Twice the logarithm of a Bayes factor that leaves no doubt.
DECISIVE = 10.0


@dataclass(frozen=True, eq=False)
class NetworkSearch:
    """The search for a hybrid that beats the calibrated physics.

    Attributes:
        fitter: With the network on.
        untrained: The network's weights to start from, and to be drawn back to.
    """

    fitter: Fitter
    untrained: np.ndarray
    calibrated: Candidate
    validation: Validation
    journal: Journal

    def by_forecasts(self, horizon: int) -> tuple[Candidate, bool]:
        """The best hybrid, and whether it is worth keeping. If not, only its folds are fitted.

        Of the settings whose gain over the blocks is clear, it has the greatest.
        """
        memory = MEMORIES[
            1 + np.abs(np.log(MEMORIES[1:-1] / np.float64(HORIZON_SHARE * horizon))).argmin()
        ]
        found = self.journal.stage("network", lambda: self._ladder(memory))
        best, is_kept = self._best(found["scores"])
        own_memory, stiffness = found["settings"][best].tolist()
        record, start = self.validation.record, self._with_network(self.calibrated.fit)
        cost, fit = self.fitter.learning(record, own_memory, stiffness, start.weights), start
        if is_kept:
            path = [(memory, one) for one in self.fitter.stiffnesses if one >= stiffness]
            path += [(own_memory, stiffness)] * (own_memory != memory)
            *_, (cost, fit) = self._descent(record, start, path)
            fit = cost.minimise(fit)
        weights = found["weights"][best]
        return judged(
            self.fitter, cost, fit, own_memory, stiffness, weights, self.validation
        ), is_kept

    def _best(self, scores: Sequence[np.ndarray] | np.ndarray) -> tuple[int, bool]:
        rungs = [gains(self.calibrated.scores, own) for own in scores]
        ranks = [(is_clear(own, least=LEAST_GAIN), own.mean()) for own in rungs]
        best = max(range(len(ranks)), key=ranks.__getitem__)
        return best, bool(ranks[best][0])

    def _ladder(self, memory: float) -> Arrays:
        """Each stiffness in turn, and then the best one at the memories on either side."""
        folds, plain = self.validation.folds, self.calibrated
        starts = [
            self._with_network(
                plain.fitter.calibration(fold.fitted, plain.memory).minimise(
                    Fit(plain.fit.states[fold.kept], own)
                )
            )
            for fold, own in zip(folds, plain.fold_weights, strict=True)
        ]
        settings: list[tuple[float, float]] = []
        fits: list[list[Fit]] = []
        scores: list[np.ndarray] = []

        def add_rung(memory: float, stiffness: float, before: list[Fit]) -> None:
            costs = (
                self.fitter.learning(fold.fitted, memory, stiffness, start.weights)
                for fold, start in zip(folds, starts, strict=True)
            )
            fits.append([fit_relevant(*pair)[1] for pair in zip(costs, before, strict=True)])
            weights = [fit.weights for fit in fits[-1]]
            scores.append(
                best_filter(self.validation.scores(self.fitter, weights, FILTER_MEMORIES))
            )
            settings.append((memory, stiffness))
            self.journal.note(memory=memory, stiffness=stiffness, forecast_rmse=pooled(scores[-1]))

        for stiffness in self.fitter.stiffnesses:
            add_rung(memory, stiffness, fits[-1] if fits else starts)
            lowest = int(np.log(np.clip(scores, 1e-12, None)).mean(1).argmin())
            is_lost = len(scores) - lowest > PATIENCE or is_clear(gains(scores[-1], scores[lowest]))
            # A stiff network does little, so the first rungs say little of the next.
            if is_lost and stiffness < 0.5:
                break
        best = self._best(scores)[0]
        for other in (4 * memory, memory / 4):
            if self._best(scores)[0] == best and gains(plain.scores, scores[best]).mean() > 0:
                add_rung(other, settings[best][1], fits[best])
        weights = np.array([[fit.weights for fit in rung] for rung in fits])
        return {"settings": np.array(settings), "weights": weights, "scores": np.array(scores)}

    def by_likelihood(self, rival: Candidate, may_undo: bool) -> Candidate | None:
        """A hybrid that needs no error but the observations' own, if one deserves it.

        The folds are timid where every part of a record shows something new. But if a hybrid
        explains the record, its errors are white, and the likelihood can weigh the network against
        the noise. It must be decisively likelier than physics that fails to explain the record, and
        its forecasts must not be much worse than those of `rival`.

        Args:
            may_undo: Whether the parameters may go back to their first guesses. Calibration moves
                them to make up for a missing term, which the network would then have to undo.
        """
        record, plain = self.validation.record, self.calibrated
        count, changes = record.seen.sum(), plain.fit.weights
        alone = replace(plain.fitter, misfit=self.fitter.noise).calibration(record, EXACT_MEMORY)
        fit = alone.minimise(plain.fit)
        if fit.cost < count + 2 * np.sqrt(2 * count):
            return None
        to_beat, found = deviance(alone, fit) - DECISIVE, []
        for moves in [True, *[False] * bool(may_undo and changes.any())]:
            cost, fit = self._exact_fit(record, plain.fit, moves)
            if fit.cost > 2 * EXPLAINED * count:
                break
            if fit.cost < EXPLAINED * count and (own := deviance(cost, fit)) < to_beat:
                # The user's values stand unless the record speaks decisively against them.
                price = moves * (np.square(changes / LOOSE_STD).sum() + DECISIVE)
                found.append((own + price, moves, cost, fit))
        if not found:
            return None
        _, moves, cost, fit = min(found, key=lambda one: one[0])

        def folds() -> Arrays:
            weights = [
                self._exact_fit(fold.fitted, Fit(plain.fit.states[fold.kept], own), moves)[
                    1
                ].weights
                for fold, own in zip(self.validation.folds, plain.fold_weights, strict=True)
            ]
            return {"weights": np.array(weights)}

        weights = self.journal.stage("likelihood", folds)["weights"]
        hybrid = judged(self.fitter, cost, fit, EXACT_MEMORY, 0.0, weights, self.validation)
        return None if is_clear(gains(hybrid.scores, rival.scores), 2.0) else hybrid

    def _exact_fit(self, record: Record, plain: Fit, moves: bool) -> tuple[JointCost, Fit]:
        """Down to no stiffness, or to the rung at which J shows that the record is unexplained."""
        start = self._with_network(Fit(plain.states, moves * plain.weights))
        path = [(EXACT_MEMORY, one) for one in (*self.fitter.stiffnesses[:-1], 0.0, 0.0)]
        for cost, fit in self._descent(record, start, path, HELD_STD * moves):
            if fit.cost > 2 * EXPLAINED * record.seen.sum():
                return cost, fit._replace(cost=np.inf)
        return cost, cost.minimise(fit, LAST_ITERATIONS, 1e-5)

    def _with_network(self, fit: Fit) -> Fit:
        return Fit(fit.states, np.r_[self.untrained, fit.weights])

    def _descent(
        self,
        record: Record,
        start: Fit,
        path: Sequence[tuple[float, float]],
        parameter_std: float = HELD_STD,
    ) -> Iterator[tuple[JointCost, Fit]]:
        """The fit at each memory and stiffness. The weights of `start` are the prior's mean."""
        fit = start
        for memory, stiffness in path:
            cost = self.fitter.learning(record, memory, stiffness, start.weights, parameter_std)
            cost, fit = fit_relevant(cost, fit)
            yield cost, fit
