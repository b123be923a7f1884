"""Freeing the network by degrees, and keeping it only if the record shows that it helps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tfhybrid.learning.joint.cost import Fit, JointCost
from tfhybrid.learning.joint.domain import confined, visited_box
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
from tfhybrid.learning.joint.validation import Fitted, Validation, gains, is_clear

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


class Rung(NamedTuple):
    """The folds' fits at the end of a `path` of (memory, stiffness), and the blocks' gains."""

    path: tuple[tuple[float, float], ...]
    fits: list[Fit]
    gains: np.ndarray

    @property
    def helps(self) -> bool:
        """Whether the gain over the calibrated physics is clear."""
        return bool(is_clear(self.gains, least=LEAST_GAIN))

    def rank(self) -> tuple[bool, float]:
        """A clear gain comes before a greater one."""
        return self.helps, self.gains.mean()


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
        """The best hybrid, and whether it is worth keeping. If not, only its folds are fitted."""
        memory = min(MEMORIES[1:-1], key=lambda one: abs(np.log(one / (HORIZON_SHARE * horizon))))
        found = self.journal.stage("network", lambda: self._choose(memory))
        path, is_kept = found["path"].tolist(), bool(found["is_kept"])
        memory, stiffness = path[-1]
        record, start = self.validation.record, self._with_network(self.calibrated.fit)
        cost, fit = self.fitter.learning(record, memory, stiffness, start.weights), start
        if is_kept:
            cost, fit = self.whole_fit(path)
        return replace(self._judged(cost, fit, memory, stiffness, found), path=path), is_kept

    def whole_fit(self, path: Sequence[tuple[float, float]]) -> tuple[JointCost, Fit]:
        """The fit to the whole record at the end of a path of (memory, stiffness)."""
        start = self._with_network(self.calibrated.fit)
        *_, (cost, fit) = self._descent(self.validation.record, start, path)
        return cost, cost.minimise(fit)

    def _choose(self, memory: float) -> Arrays:
        """Each stiffness in turn, and then the best one at the memories on either side."""
        plain, stiffnesses, starts = self.calibrated, self.fitter.stiffnesses, []
        for fold, (_, weights) in zip(self.validation.folds, plain.folds, strict=True):
            cost = plain.fitter.calibration(fold.fitted, plain.memory)
            starts.append(
                self._with_network(cost.minimise(Fit(plain.fit.states[fold.kept], weights)))
            )
        rungs: dict[tuple[float, float], Rung] = {}

        def rung_after(before: Rung, memory: float, stiffness: float) -> Rung:
            if (memory, stiffness) not in rungs:
                rungs[memory, stiffness] = self._rung(before, memory, stiffness, starts)
            return rungs[memory, stiffness]

        rung = Rung((), starts, np.zeros(0))
        for stiffness in stiffnesses:
            rung = rung_after(rung, memory, stiffness)
            lead = max(rungs.values(), key=lambda one: one.gains.mean())
            is_lost = len(rung.path) - len(lead.path) >= PATIENCE or is_clear(
                lead.gains - rung.gains
            )
            # A stiff network does little, so the first rungs say little of the next.
            if is_lost and stiffness < 0.5:
                break
        best = first = max(rungs.values(), key=Rung.rank)
        for other in (4 * memory, memory / 4):
            if best is first and best.gains.mean() > 0:
                best = max(best, rung_after(first, other, first.path[-1][1]), key=Rung.rank)
        return self._stored(best.fits) | {
            "path": np.array(best.path),
            "is_kept": np.array(best.helps),
        }

    def _rung(self, before: Rung, memory: float, stiffness: float, starts: list[Fit]) -> Rung:
        fits = [
            fit_relevant(self.fitter.learning(fold.fitted, memory, stiffness, start.weights), fit)[
                1
            ]
            for fold, start, fit in zip(self.validation.folds, starts, before.fits, strict=True)
        ]
        scores = best_filter(
            self.validation.scores(self._models(self._stored(fits)), FILTER_MEMORIES)
        )
        self.journal.note(memory=memory, stiffness=stiffness, forecast_rmse=pooled(scores))
        return Rung(
            (*before.path, (memory, stiffness)), fits, gains(self.calibrated.scores, scores)
        )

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
            fits = [
                self._exact_fit(fold.fitted, Fit(plain.fit.states[fold.kept], own), moves)[1]
                for fold, (_, own) in zip(self.validation.folds, plain.folds, strict=True)
            ]
            return self._stored(fits)

        hybrid = self._judged(cost, fit, EXACT_MEMORY, 0.0, self.journal.stage("likelihood", folds))
        return None if is_clear(gains(hybrid.scores, rival.scores), 2.0) else hybrid

    def _exact_fit(self, record: Record, plain: Fit, moves: bool) -> tuple[JointCost, Fit]:
        """Down to no stiffness, or to the rung at which J shows that the record is unexplained."""
        start = self._with_network(Fit(plain.states, moves * plain.weights))
        path = [(EXACT_MEMORY, one) for one in (*self.fitter.stiffnesses[:-1], 0.0, 0.0)]
        for cost, fit in self._descent(record, start, path, HELD_STD * moves):
            if fit.cost > 2 * EXPLAINED * record.seen.sum():
                return cost, fit._replace(cost=np.inf)
        return cost, cost.minimise(fit, LAST_ITERATIONS, 1e-5)

    def _stored(self, fits: list[Fit]) -> Arrays:
        """What is kept of the folds' fits: their weights, and the boxes that they visited."""
        boxes = [
            visited_box(self.fitter.propagator.model, fold.fitted, fit.states, fold.learned)
            for fold, fit in zip(self.validation.folds, fits, strict=True)
        ]
        return {"weights": np.array([fit.weights for fit in fits]), "boxes": np.array(boxes)}

    def _models(self, stored: Arrays) -> list[Fitted]:
        pairs = zip(stored["boxes"], stored["weights"], strict=True)
        return [Fitted(confined(self.fitter, box), weights) for box, weights in pairs]

    def _judged(
        self, cost: JointCost, fit: Fit, memory: float, stiffness: float, folds: Arrays
    ) -> Candidate:
        box = visited_box(
            self.fitter.propagator.model, cost.record, fit.states, np.ones(len(cost.record), bool)
        )
        return judged(
            confined(self.fitter, box),
            cost,
            fit,
            memory,
            stiffness,
            self._models(folds),
            self.validation,
        )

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
