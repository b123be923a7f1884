"""The offline method's training, with a checkpoint after every few epochs."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from tfhybrid.errors import ComputationError
from tfhybrid.learning.offline import Training, TrainingState, train
from tfhybrid.learning.pairs import Pairs, keep_length, make_pairs, split_pairs
from tfhybrid.methods.live_log import log_epochs
from tfhybrid.methods.stages import Stages
from tfhybrid.problem.member import Member
from tfhybrid.scoring.outcome import Outcome
from tfhybrid.settings import OfflineSettings


def offline_pairs(member: Member, states: np.ndarray) -> tuple[Pairs, Pairs | None]:
    """The pairs to train and to validate on, from one state per window."""
    problem = member.problem
    settings = member.settings.only(OfflineSettings)
    dt = problem.physics.step_size
    pairs = make_pairs(problem.times[problem.table.first], states, dt, settings.pair_lag)[0]
    if member.model.period is not None:
        pairs = keep_length(pairs, member.model.steps, dt)
    return split_pairs(pairs, settings.validation_share)


def snapshots(stages: Stages) -> Outcome:
    """The file's own states, in place of analyses."""
    records = stages.store.records("snapshots")
    observations = stages.problem.observations(stages.member.index)
    states = observations.rows(0, stages.problem.training_rows)[0]
    records.append({"analysis": states, "analysis_end": states})
    return Outcome(records)


def train_round(stages: Stages, number: int, outcome: Outcome) -> Outcome:
    """Train the member's model on the analyses of round `number`."""
    member, name = stages.member, f"training-{number}"
    settings = member.settings.only(OfflineSettings)
    checkpoint = stages.latest(name, grows=False)[0]
    state = None if checkpoint is None else TrainingState(**checkpoint.arrays)
    training, validation = offline_pairs(member, outcome.records.read("analysis"))
    outcome = outcome._replace(
        held_out_from=math.inf if validation is None else validation.times[0]
    )
    done, first_step = 0 if state is None else int(state.epochs), number * settings.epochs
    if state is not None and done == settings.epochs:
        member.model.set_weight_vector(state.best_weights)
        return outcome._replace(training=state)
    stages.progress.say(f"{stages.label}Compiling the training on {len(training.times)} pairs.")
    board = stages.store.board(first_step + done + 1, "training")
    with (
        board or contextlib.nullcontext(),
        stages.progress.bar(f"{stages.label}Epochs", settings.epochs, done) as advance,
    ):

        def keep(newer: TrainingState) -> None:
            nonlocal state, done
            if board is not None:
                log_epochs(board, newer, np.arange(done, int(newer.epochs)) + 1, first_step)
            stages.save(name, {}, newer._asdict())
            state, done = newer, int(newer.epochs)
            advance(done)

        plan = Training(settings.epochs, settings.batch_size, settings.learning_rate, member.seed)
        try:
            train(member.model, training, validation, plan, resume=state, on_progress=keep)
        except ComputationError as error:
            outcome = outcome._replace(status="failed", message=str(error))
    return outcome._replace(training=state)
