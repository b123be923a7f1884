"""One member's cycle, with checkpoints as it goes. A stage that has finished is skipped."""

from __future__ import annotations

import contextlib
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.assimilation.cycle import Chunk, Cycle
from tfhybrid.assimilation.priors import Background, Record
from tfhybrid.errors import InputError
from tfhybrid.evaluation.domain import advice_on_bounds
from tfhybrid.methods.live_log import log_windows
from tfhybrid.problem.forcing import values_at
from tfhybrid.problem.member import Member
from tfhybrid.problem.problem import CALIBRATION_TIMES, Problem
from tfhybrid.progress import Progress
from tfhybrid.scoring.outcome import Outcome
from tfhybrid.storage.analysis_file import STATES
from tfhybrid.storage.checkpoints import (
    Checkpoint,
    RecordFile,
    prefixed,
    warn_damaged,
)
from tfhybrid.storage.stores import Store

if TYPE_CHECKING:
    from tfhybrid.methods.cycled import CycledMethod

SECONDS_BETWEEN_CHECKPOINTS = 2.0


class Stages:
    """Runs the stages of a member, or whatever of them its store does not hold yet.

    Attributes:
        derived: What the method took from the data, for run.toml.
    """

    def __init__(
        self, method: CycledMethod, problem: Problem, index: int, store: Store, progress: Progress
    ) -> None:
        self.began = time.perf_counter()
        self.method, self.problem, self.store, self.progress = method, problem, store, progress
        self.member, self.times = Member(problem, index), len(problem.times)
        self.label = f"Member {index}: " if problem.members > 1 else ""
        self.derived: dict[str, Any] = {}

    def diverged(self, records: RecordFile, window: int, remedy: str = "") -> Outcome:
        """The outcome of a cycle that failed. Windows count from 0, as in analysis.nc."""
        label = self.problem.data.observations.labels[self.problem.table.first[window]]
        remedy = remedy or f"{self._advice_on_bounds()} {self.method.remedy}".strip()
        message = f"Diverged in window {window} (time {label}). {remedy}"
        return Outcome(records, "diverged", message, diverged_in=window)

    def _advice_on_bounds(self) -> str:
        physics, time = self.problem.physics, self.problem.times[0]
        typical = np.repeat(self.member.guess.scales.mean, physics.size // physics.channels)
        advice = advice_on_bounds(physics, typical, time, values_at(self.problem.inputs, time))
        return advice and f"{advice} If that is not it:"

    def latest(self, name: str, grows: bool) -> tuple[Checkpoint | None, RecordFile]:
        """The newest checkpoint of a stage that still holds for the run's data, and its records.

        More data leave a cycle's past as it was, unless they change the defaults that it used.
        """
        for checkpoint in self.store.load(name):
            then = checkpoint.facts["times"]
            records = self.store.records(name, checkpoint.facts.get("records"))
            if then != self.times and not (grows and CALIBRATION_TIMES <= then < self.times):
                continue
            if then == self.times and "final" in checkpoint.facts:
                final = self.store.records(name, checkpoint.facts["final"])
                if final.is_intact():
                    return checkpoint, final
            if records.is_intact():
                return checkpoint._replace(
                    facts={k: v for k, v in checkpoint.facts.items() if k != "final"}
                ), records
            warn_damaged(records.path)
        return None, self.store.records(name)

    def save(self, name: str, facts: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Take a checkpoint of a stage."""
        self.store.save(name, Checkpoint({"times": self.times, **facts}, arrays))

    def assimilate(self, number: int = 0) -> Outcome:
        """Pass `number` over the windows. The member's model is left with the last weights."""
        first_step = number * len(self.problem.table.first)
        records, background = self.run(
            f"cycle-{number}", self.member.cycle(), number == 0, first_step
        )
        if background is None:
            return self.diverged(records, records.rows - 1)
        self.member.model.set_weight_vector(background.weights)
        posterior = self.member.prior.posterior(background, self.problem.cycle_time)
        return Outcome(records, posterior=posterior, background=background)

    def run(
        self,
        name: str,
        cycle: Cycle,
        grows: bool,
        first_step: int | None = None,
        first: Background | None = None,
    ) -> tuple[RecordFile, Background | None]:
        """A cycle's records, and the background that it leaves unless it diverges.

        Args:
            grows: Whether newer data leave its past as it was.
            first_step: The step of its first window in the logs. None keeps it out of them.
            first: Its first background, if not the member's.
        """
        checkpoint, records = self.latest(name, grows)
        if checkpoint is None or "final" not in checkpoint.facts:
            background = first or self.member.first_background()
            if checkpoint is not None:
                background = _same_kind(_background(checkpoint, "next"), background)
            checkpoint = self._cycle(name, cycle, background, records, first_step)
        return records, None if checkpoint.facts["diverged"] else _background(checkpoint, "last")

    def _cycle(
        self,
        name: str,
        cycle: Cycle,
        background: Background,
        records: RecordFile,
        first_step: int | None,
    ) -> Checkpoint:
        """Analyse the remaining windows, taking checkpoints, and return the last checkpoint.

        The last window is analysed on its own, since newer data may add to it.
        """
        total, title = len(self.problem.table.first), name.capitalize()
        if first_step is not None:
            title = "Windows"
            self.progress.say(f"{self.label}Compiling, unless this model's program is cached.")
        saved, settled = time.monotonic(), (records.mark(), background)
        board = None if first_step is None else self.store.board(first_step + records.rows)
        with (
            board or contextlib.nullcontext(),
            self.progress.bar(f"{self.label}{title}", total, records.rows) as advance,
        ):

            def keep(chunk: Chunk) -> None:
                if first_step is not None:
                    if board is not None:
                        log_windows(board, self.member, chunk.records, records.rows, first_step)
                    self._tell(chunk.records, records.rows)
                records.append(chunk.records)
                advance(records.rows)

            chunk = None
            for chunk in cycle.run(background, records.rows, total - 1):
                keep(chunk)
                due = (
                    time.monotonic() - saved > SECONDS_BETWEEN_CHECKPOINTS
                    or chunk.stop == total - 1
                )
                if due and not chunk.diverged:
                    saved, settled = time.monotonic(), (records.mark(), chunk.background)
                    self.save(name, {"records": settled[0]}, _arrays("next", settled[1]))
            if chunk is None or not chunk.diverged:
                (chunk,) = cycle.run(settled[1], total - 1)
                keep(chunk)
        facts = {"records": settled[0], "final": records.mark(), "diverged": chunk.diverged}
        arrays = _arrays("next", settled[1]) | _arrays("last", chunk.background)
        self.save(name, facts, arrays)
        return Checkpoint(facts, arrays)

    def _tell(self, records: Record, first: int) -> None:
        """Call the user's `on_window` for each of the windows from number `first` on."""
        if self.progress.on_window is None:
            return
        labels, shape = self.problem.data.observations.labels, self.problem.physics.state_shape
        for row in range(len(records["status"])):
            window = {
                name: rows[row].reshape(shape if name in STATES else rows[row].shape).copy()
                for name, rows in records.items()
            }
            place = {"member": self.member.index, "window": first + row}
            time = labels[self.problem.table.first[first + row]]
            self.progress.on_window({**place, "time": time, **window})


def _same_kind(stored: Background, first: Background) -> Background:
    sizes = [(np.size(one.state), np.size(one.weights), set(one.errors)) for one in (stored, first)]
    if sizes[0] != sizes[1]:
        raise InputError(
            "The checkpoint is for a model or a network of another size. Put back the code that "
            "the run started with, or start a new run."
        )
    return stored


def _arrays(prefix: str, background: Background) -> dict[str, Any]:
    arrays = {
        "state": background.state,
        "weights": background.weights,
        **prefixed("errors", background.errors),
    }
    return prefixed(prefix, arrays)


def _background(checkpoint: Checkpoint, prefix: str) -> Background:
    arrays = checkpoint.under(prefix)
    return Background(arrays["state"], arrays["weights"], checkpoint.under(f"{prefix}.errors"))
