"""One member's work, in stages that each checkpoint as they go and are skipped once finished."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from tfhybrid.assimilation.cycle import Chunk
from tfhybrid.assimilation.priors import Background
from tfhybrid.errors import ComputationError, InputError
from tfhybrid.learning.offline import Training, TrainingState, train
from tfhybrid.learning.self_tuning import SelfTuningPrior
from tfhybrid.problem.member import Member, offline_pairs
from tfhybrid.problem.problem import CALIBRATION_TIMES, Problem
from tfhybrid.progress import Progress
from tfhybrid.running.live_log import log_windows
from tfhybrid.scoring.outcome import Outcome
from tfhybrid.storage.board import Board
from tfhybrid.storage.checkpoints import (
    Checkpoint,
    RecordFile,
    load_checkpoints,
    prefixed,
    save_checkpoint,
    warn_damaged,
)
from tfhybrid.storage.run_folder import RunFolder

SECONDS_BETWEEN_CHECKPOINTS = 2.0
_REMEDY = {
    "online": "Try a smaller --weight-schedule or --dt, or --method adaptive.",
    "adaptive": "Try a smaller --dt or a shorter --window, and `tfhybrid check` the model.",
}
_USUAL_REMEDY = (
    "Try a smaller --dt, a shorter --window or --method adaptive, and `tfhybrid check` the model."
)


def diverged(problem: Problem, records: RecordFile, window: int, how: str = "") -> Outcome:
    """The outcome of a cycle that failed. Windows count from 0, as analysis.nc's index does."""
    label = problem.data.observations.labels[problem.table.first[window]]
    remedy = how or _REMEDY.get(str(problem.settings.method), _USUAL_REMEDY)
    message = f"Diverged in window {window} (time {label}). {remedy}"
    return Outcome(records, "diverged", message, diverged_in=window)


class Stages:
    """Runs a member, or whatever of it the run folder does not hold yet."""

    def __init__(self, member: Member, folder: RunFolder, progress: Progress) -> None:
        self.member, self.folder, self.progress = member, folder, progress
        self.problem, self.settings = member.problem, member.settings
        self.times = len(self.problem.times)
        self.label = f"Member {member.index}: " if self.problem.members > 1 else ""

    def run(self) -> Outcome:
        """Finish the member's work."""
        if self.settings.method != "offline":
            return self._assimilate(0)
        for number in range(self.settings.rounds):
            outcome = self._snapshots() if self.settings.snapshots else self._assimilate(number)
            if outcome.status == "ok":
                outcome = self._train(number, outcome)
            if outcome.status != "ok":
                break
        return outcome

    def _latest(self, name: str, grows: bool) -> tuple[Checkpoint | None, RecordFile]:
        """The newest checkpoint of a stage that still holds for the run's data, and its records.

        More data leave a cycle's past as it was, unless they change the defaults that it used.
        """
        path = self.folder.stage(self.member.index, name)
        for checkpoint in load_checkpoints(path):
            then, records = (
                checkpoint.facts["times"],
                RecordFile(path.with_suffix(".bin"), checkpoint.facts.get("records")),
            )
            if then != self.times and not (grows and CALIBRATION_TIMES <= then < self.times):
                continue
            if then == self.times and "final" in checkpoint.facts:
                final = RecordFile(records.path, checkpoint.facts["final"])
                if final.is_intact():
                    return checkpoint, final
            if records.is_intact():
                return checkpoint._replace(
                    facts={k: v for k, v in checkpoint.facts.items() if k != "final"}
                ), records
            warn_damaged(records.path)
        return None, RecordFile(path.with_suffix(".bin"))

    def _save(self, name: str, facts: dict[str, Any], arrays: dict[str, Any]) -> None:
        checkpoint = Checkpoint({"times": self.times, **facts}, arrays)
        save_checkpoint(self.folder.stage(self.member.index, name), checkpoint)

    def _assimilate(self, number: int) -> Outcome:
        name = f"cycle-{number}"
        checkpoint, records = self._latest(name, grows=number == 0)
        if checkpoint is None or "final" not in checkpoint.facts:
            background = self.member.first_background()
            if checkpoint is not None:
                background = _same_kind(_background(checkpoint, "next"), background)
            checkpoint = self._cycle(
                name, background, records, number * len(self.problem.table.first)
            )
        background, prior = _background(checkpoint, "last"), self.member.prior
        if checkpoint.facts["diverged"]:
            return diverged(self.problem, records, records.rows - 1)
        self.member.model.set_weight_vector(background.weights)
        posterior = (
            prior.posterior(background, self.problem.cycle_time)
            if isinstance(prior, SelfTuningPrior)
            else None
        )
        return Outcome(records, posterior=posterior)

    def _cycle(
        self, name: str, background: Background, records: RecordFile, first_step: int
    ) -> Checkpoint:
        """The last window is kept apart: newer data may fill it, and will say when it ends."""
        cycle, total = self.member.cycle(), len(self.problem.table.first)
        self.progress.say(f"{self.label}Compiling, unless this model's program is cached.")
        saved, settled = time.monotonic(), (records.mark(), background)
        with (
            Board(self.folder.board(self.member.index), first_step + records.rows) as board,
            self.progress.bar(f"{self.label}Windows", total, records.rows) as advance,
        ):

            def keep(chunk: Chunk) -> None:
                log_windows(board, self.member, chunk.records, records.rows, first_step)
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
                    self._save(name, {"records": settled[0]}, _arrays("next", settled[1]))
            if chunk is None or not chunk.diverged:
                (chunk,) = cycle.run(settled[1], total - 1)
                keep(chunk)
        facts = {"records": settled[0], "final": records.mark(), "diverged": chunk.diverged}
        arrays = _arrays("next", settled[1]) | _arrays("last", chunk.background)
        self._save(name, facts, arrays)
        return Checkpoint(facts, arrays)

    def _snapshots(self) -> Outcome:
        """The file's own states stand in for analyses."""
        records = RecordFile(self.folder.stage(self.member.index, "snapshots").with_suffix(".bin"))
        states = self.problem.observations(self.member.index).rows(0, self.times)[0]
        records.append({"analysis": states, "analysis_end": states})
        return Outcome(records)

    def _train(self, number: int, outcome: Outcome) -> Outcome:
        name, settings, model = f"training-{number}", self.settings, self.member.model
        checkpoint = self._latest(name, grows=False)[0]
        states = [] if checkpoint is None else [TrainingState(**checkpoint.arrays)]
        training, validation = offline_pairs(self.member, outcome.records.read("analysis"))
        done = int(states[0].epochs) if states else 0
        outcome = outcome._replace(
            held_out_from=None if validation is None else validation.times[0]
        )
        if done == settings.epochs:
            model.set_weight_vector(states[0].best_weights)
            return outcome._replace(training=states[0])
        self.progress.say(f"{self.label}Compiling the training on {len(training.times)} pairs.")
        first_step, folder = (
            number * settings.epochs,
            self.folder.board(self.member.index) / "training",
        )
        with (
            Board(folder, first_step + done + 1) as board,
            self.progress.bar(f"{self.label}Epochs", settings.epochs, done) as advance,
        ):

            def keep(state: TrainingState) -> None:
                new = np.arange(int(states[-1].epochs) + 1 if states else 1, int(state.epochs) + 1)
                losses = {
                    "loss/training": state.training_loss,
                    "loss/validation": state.validation_loss,
                }
                board.scalars(first_step + new, {k: v[new] for k, v in losses.items() if len(v)})
                board.histogram("weights", state.weights, first_step + int(state.epochs))
                board.flush()
                self._save(name, {}, state._asdict())
                states[:] = [state]
                advance(int(state.epochs))

            plan = Training(
                settings.epochs, settings.batch_size, settings.learning_rate, self.member.seed
            )
            try:
                train(
                    model,
                    training,
                    validation,
                    plan,
                    resume=states[0] if states else None,
                    on_progress=keep,
                )
            except ComputationError as error:
                outcome = outcome._replace(status="failed", message=str(error))
        return outcome._replace(training=states[0] if states else None)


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
