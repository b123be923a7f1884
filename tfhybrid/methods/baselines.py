"""Analyses for each model that the verdict compares, made with that model.

From the hybrid's analyses the physics would start with hidden variables that have drifted to suit
the network, and would lose even when it is perfect. So the cycle is run again for each. With the
network's output scaled to 0 and some weights held, they all share the member's compiled program.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses

import numpy as np

from tfhybrid.assimilation.cycle import Cycle
from tfhybrid.assimilation.priors import Background
from tfhybrid.assimilation.timetable import Timetable, plan_windows
from tfhybrid.errors import ComputationError
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.learning.offline import Training, train
from tfhybrid.methods.adaptive import Adaptive
from tfhybrid.methods.stages import Stages
from tfhybrid.methods.training import offline_pairs
from tfhybrid.problem.problem import Problem
from tfhybrid.scoring.evidence import Forecaster, given_physics, lead_count, sample, without_network
from tfhybrid.scoring.outcome import Outcome
from tfhybrid.storage.checkpoints import RecordFile

# A cycle is run again over at most so many scored windows, and half as many before them.
MOST_WINDOWS, FEWEST_WINDOWS = 256, 16
MOST_VALUES = 100_000


class Baselines:
    """The states from which the physics, the calibrated physics and the hybrid forecast.

    Attributes:
        rows: The observation times from which they forecast, each the last of a window.
    """

    def __init__(self, stages: Stages, outcome: Outcome) -> None:
        self._stages, self._outcome = stages, outcome
        self._member, problem = stages.member, stages.problem
        self._table, self._trained = _with_test_windows(problem), len(problem.table.first)
        self._is_tested = len(self._table.first) > self._trained
        self._learns_as_it_goes = "weights" in outcome.records.shapes
        most = min(MOST_WINDOWS, max(FEWEST_WINDOWS, MOST_VALUES // problem.physics.size))
        self._numbers = self._scored_windows(most)
        self.rows = self._table.last[self._numbers]
        # Where a cycle starts again. A short run is repeated whole.
        self._first = max(0, int(self._numbers.min(initial=self._trained - 1)) - most // 2)

    def _scored_windows(self, most: int) -> np.ndarray:
        problem, held_out_from = self._stages.problem, self._outcome.held_out_from
        numbers = np.arange((self._trained - 1) // 2, self._trained)
        if self._is_tested:
            numbers = np.arange(self._trained - 1, len(self._table.first))
        elif held_out_from is not None:
            numbers = np.flatnonzero(problem.times[self._table.last] >= held_out_from)
        numbers = numbers[self._table.last[numbers] < len(problem.times) - 1]
        is_run_again = self._member.model.learned and not problem.settings.snapshots
        numbers = numbers[-most:] if is_run_again and not self._is_tested else numbers
        return sample(
            numbers, problem.physics.size * -(-lead_count(self._member) // problem.length)
        )

    def forecasters(self) -> dict[str, Forecaster]:
        """By name: "physics", then "calibrated" and "hybrid" if they differ from the one before."""
        model = self._member.model
        if not model.learned:
            return {"physics": self._own()}
        physics, weights = given_physics(self._member)
        found = {"physics": self._fixed(physics, weights)}
        if model.network is None:
            return found | {"calibrated": self._own()}
        if model.estimate:
            found["calibrated"] = self._calibrated()
        elif physics.physics.parameters != model.physics.parameters:  # By an earlier run.
            found["calibrated"] = self._fixed(without_network(model), model.weight_vector())
        return found | {"hybrid": self._own()}

    def _own(self) -> Forecaster:
        model, outcome = self._member.model, self._outcome
        if outcome.training is not None:  # The run's analyses are from before the training.
            return self._fixed(model, model.weight_vector())
        return self._from_records(model, outcome.records, outcome.background)

    def _calibrated(self) -> Forecaster:
        """The parameters, estimated with no network beside them."""
        member, model = self._member, without_network(self._member.model)
        if not self._learns_as_it_goes:
            parameters = self._fitted_parameters(model.variant(network=None))
            return self._fixed(model, np.r_[member.first_weights[: model.network_size], parameters])
        held = member.first_weights.copy()
        held[model.network_size :] = np.nan
        cycle, first = self._cycle(model, held, member.problem.table), self._first_background()
        return self._from_records(model, *self._stages.run("calibration", cycle, True, None, first))

    def _fitted_parameters(self, bare: Hybrid) -> np.ndarray:
        """For the offline method: the weights of a model with no network, fitted to the data."""
        member, settings = copy.copy(self._member), self._member.settings
        self._stages.progress.say(f"{self._stages.label}Calibrating the physics alone, to compare.")
        if settings.snapshots:
            plan = Training(
                settings.epochs, settings.batch_size, settings.learning_rate, member.seed
            )
            with contextlib.suppress(ComputationError):  # It keeps the best weights so far.
                train(bare, *offline_pairs(member, self._outcome.records.read("analysis")), plan)
            return bare.weight_vector()
        # Analyses absorb a parameter's error into the hidden variables, so training on them would
        # calibrate poorly, and leave the network to take the credit.
        member.model, member.first_weights = bare, bare.weight_vector()
        member.prior = Adaptive().prior(member)
        background, stop = member.first_background(), self._numbers.min(initial=self._trained - 1)
        for chunk in member.cycle().run(background, 0, int(stop) + 1):
            background = chunk.background
        return background.weights

    def _from_records(
        self, model: Hybrid, records: RecordFile, last: Background | None
    ) -> Forecaster:
        """After a whole pass over the training windows. On test windows its weights are held."""
        if last is None:
            return self._forecaster(model, model.weight_vector(), {})
        if self._is_tested:
            ends = {self._trained - 1: records.read("analysis_end", self._numbers[:1])[0]}
            cycle = self._cycle(model, last.weights, self._table)
            return self._forecaster(
                model, last.weights, ends | self._ends(cycle, last, self._trained)
            )
        weights = records.read("weights", self._numbers) if self._learns_as_it_goes else None
        return Forecaster(model, records.read("analysis_end", self._numbers), weights)

    def _fixed(self, model: Hybrid, weights: np.ndarray) -> Forecaster:
        """A model that learns nothing, from a cycle of its own."""
        member, records, last = self._member, self._outcome.records, self._outcome.background
        if member.settings.snapshots:
            rows = member.problem.observations(member.index).rows
            states = {
                n: rows(row, row + 1)[0][0] for n, row in zip(self._numbers, self.rows, strict=True)
            }
            return self._forecaster(model, weights, states)
        background = self._first_background()
        if self._first and last is not None:
            # The run's self-tuned errors, lest a model lose only by having had less time to tune.
            background = last._replace(state=records.read("analysis", np.array([self._first]))[0])
        cycle = self._cycle(model, weights, self._table)
        return self._forecaster(model, weights, self._ends(cycle, background, self._first))

    def _first_background(self) -> Background:
        return self._member.first_background(self._member.first_weights)

    def _cycle(self, model: Hybrid, held: np.ndarray, table: Timetable) -> Cycle:
        cycle = self._member.cycle(model).shortened(table)
        return dataclasses.replace(cycle, held=held)

    def _ends(self, cycle: Cycle, background: Background, start: int) -> dict[int, np.ndarray]:
        """The analyses at the ends of the scored windows, up to a divergence."""
        ends: dict[int, np.ndarray] = {}
        stop = int(self._numbers.max(initial=-1)) + 1
        if stop <= start:
            return {}
        with self._stages.progress.bar(f"{self._stages.label}Comparing", stop - start) as advance:
            for chunk in cycle.run(background, start, stop):
                states = chunk.records["analysis_end"]
                numbers = np.arange(chunk.stop - len(states), chunk.stop - chunk.diverged)
                ends |= {n: states[n - numbers[0]] for n in np.intersect1d(numbers, self._numbers)}
                advance(chunk.stop - start)
        return ends

    def _forecaster(
        self, model: Hybrid, weights: np.ndarray, ends: dict[int, np.ndarray]
    ) -> Forecaster:
        lost = np.full(model.physics.size, np.nan)
        starts = np.reshape([ends.get(n, lost) for n in self._numbers], (-1, len(lost)))
        return Forecaster(model, starts, np.tile(weights, (len(starts), 1)))


def _with_test_windows(problem: Problem) -> Timetable:
    """The run's windows, and more over the test stretch. Those go on from its last time."""
    start, table = problem.training_rows - 1, problem.table
    if start == len(problem.times) - 1:
        return table
    test = plan_windows(problem.times[start:], problem.length, problem.shift, problem.longest_gap)
    test = test._replace(fresh=np.maximum(test.fresh, 1))
    return Timetable(*(np.r_[own, start + more] for own, more in zip(table, test, strict=True)))
