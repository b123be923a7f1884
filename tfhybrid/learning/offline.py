"""Offline learning: Keras `fit` through the hybrid model, on pairs of snapshots.

loss = mean over pairs and sites of ((forecast from the start - end) / spread)²
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tfhybrid.backend import load, tf
from tfhybrid.errors import ComputationError, InputError
from tfhybrid.learning.pairs import Pairs, keep_length, make_pairs, split_pairs

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid
    from tfhybrid.learning.learner import Learner
    from tfhybrid.learning.pair_loss import PairErrors

__all__ = ["Pairs", "Training", "TrainingState", "make_pairs", "split_pairs", "train"]

# Progress is reported after this many epochs or seconds, whichever comes first.
REPORT_EPOCHS = 64
REPORT_SECONDS = 2.0


@dataclass(frozen=True)
class Training:
    """The settings of Adam and `fit`. The defaults are the paper's. `seed` orders the batches."""

    epochs: int = 1024
    batch_size: int = 32
    learning_rate: float = 1e-3
    seed: int = 0

    def __post_init__(self) -> None:
        if self.epochs < 0:
            raise InputError(f"`epochs=` is {self.epochs}. Give 0 or more.")
        if self.batch_size < 1:
            raise InputError(f"`batch_size=` is {self.batch_size}. Give 1 or more.")
        if not 0 < self.learning_rate < math.inf:
            raise InputError(f"`learning_rate=` is {self.learning_rate}. Give a positive number.")


class TrainingState(NamedTuple):
    """All that is needed to carry on. Every field is a NumPy array, so `np.savez` can store it.

    Attributes:
        epochs: How many are done.
        weights: The weight vector after the last of them.
        optimiser: Adam's variables, as one vector.
        best_weights, best_loss, best_epoch: Where the validation loss was lowest, or the training
            loss if there is no validation. Epoch 0 is the untrained model.
        training_loss: [epochs + 1]. With validation this is Keras's mean over the epoch's
            batches; without, it is the loss at the epoch's end.
        validation_loss: [epochs + 1], or empty if there is no validation.
    """

    epochs: np.ndarray
    weights: np.ndarray
    optimiser: np.ndarray
    best_weights: np.ndarray
    best_loss: np.ndarray
    best_epoch: np.ndarray
    training_loss: np.ndarray
    validation_loss: np.ndarray


def train(
    model: Hybrid,
    training_pairs: Pairs,
    validation_pairs: Pairs | None,
    settings: Training,
    *,
    resume: TrainingState | None = None,
    on_progress: Callable[[TrainingState], None] | None = None,
) -> TrainingState:
    """Train the model's network and estimated parameters, and leave the best weights in it.

    A tendency correction integrates each pair over its own span. A resolvent correction uses the
    pairs that are as long as its period.

    Args:
        resume: A state from `on_progress` or from an earlier call. The result is the same, bit
            for bit, as that of an unbroken run.
        on_progress: Called now and then, at the end, and with the last sound epoch on a failure.

    Raises:
        ComputationError: The loss is no longer finite. The model holds the best weights so far.
    """
    from tfhybrid.learning.learner import shared_learner

    if not model.learned:
        raise InputError(
            "There is nothing to learn. Give a `network=`, or `estimate=` a parameter."
        )
    training = _errors_of(model, training_pairs)
    validation = None if validation_pairs is None else _errors_of(model, validation_pairs)
    if resume is None:
        resume = _untrained(model.weight_vector(), training, validation)
    learner = shared_learner(model, training)
    progress = _Progress(learner, training, validation, resume, on_progress)
    try:
        _fit(learner, training, settings, progress)
    finally:
        model.set_weight_vector(progress.state.best_weights)
    progress.report()
    if progress.failed:
        raise ComputationError(
            f"The loss turned NaN or infinite in epoch {progress.state.epochs + 1}. The best "
            f"weights so far, of epoch {progress.state.best_epoch}, are kept. Try a smaller "
            "`learning_rate=` or `dt=`, or a shorter `window=`."
        )
    return progress.state


def _errors_of(model: Hybrid, pairs: Pairs) -> PairErrors:
    from tfhybrid.learning.pair_loss import PairErrors, check_pairs

    physics, pairs = model.physics, check_pairs(model, pairs)
    if model.period is not None:
        pairs = keep_length(pairs, model.steps, physics.step_size)
    spread = np.repeat(model.scaling.spread, physics.size // physics.channels)
    return PairErrors(model, pairs, spread[: pairs.ends.shape[1]])


def _untrained(
    weights: np.ndarray, training: PairErrors, validation: PairErrors | None
) -> TrainingState:
    losses = np.array([errors(weights).mean() for errors in (training, validation) if errors])
    if not np.isfinite(losses).all():
        raise ComputationError(
            "The loss is NaN or infinite before any training: the model blows up from some of "
            "the snapshots. Try a smaller `dt=` or a shorter `window=`."
        )
    zero, fresh_optimiser = np.array(0), np.zeros(0)
    best = (weights, np.array(losses[-1]), zero)
    return TrainingState(zero, weights, fresh_optimiser, *best, losses[:1], losses[1:])


def _fit(learner: Learner, training: PairErrors, settings: Training, progress: _Progress) -> None:
    callback = load("keras").callbacks.LambdaCallback(on_epoch_end=progress.end_epoch)
    state = progress.state
    fresh = np.zeros_like(learner.optimiser_vector())
    optimiser = state.optimiser if state.optimiser.size else fresh
    learner.restore(state.weights, optimiser, settings.learning_rate)
    epochs = range(int(state.epochs), settings.epochs)
    if not epochs:
        return
    try:
        learner.run_epochs(training, epochs, settings.batch_size, settings.seed, callback)
    except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError, tf.errors.InternalError):
        if not learner.uses_xla or progress.state.epochs > epochs.start:
            raise
        learner.give_up_xla()
        _fit(learner, training, settings, progress)


class _Progress:
    """Scores each epoch, and keeps the state after the last sound one."""

    def __init__(
        self,
        learner: Learner,
        training: PairErrors,
        validation: PairErrors | None,
        state: TrainingState,
        on_progress: Callable[[TrainingState], None] | None,
    ) -> None:
        self.state, self.failed = TrainingState(*map(np.asarray, state)), False
        same_size = self.state.weights.shape == tuple(learner.vector.shape)
        if not same_size or bool(self.state.validation_loss.size) != (validation is not None):
            raise InputError("The training to resume had another network or validation share.")
        self._learner, self._on_progress = learner, on_progress
        self._judge, self._validates = validation or training, validation is not None
        self._reported_epoch, self._reported_at = -1, time.monotonic()

    def end_epoch(self, index: int, logs: dict[str, Any]) -> None:
        old, epoch, weights = self.state, np.array(index + 1), self._learner.vector.numpy()
        loss = self._judge(weights).mean()
        if not np.isfinite([loss, logs["loss"], weights.sum()]).all():
            self.failed = self._learner.stop_training = True
            return
        self.state = old._replace(
            epochs=epoch,
            weights=weights,
            optimiser=self._learner.optimiser_vector(),
            training_loss=np.append(old.training_loss, logs["loss"] if self._validates else loss),
            validation_loss=np.append(old.validation_loss, [loss] if self._validates else []),
        )
        if loss < old.best_loss:
            self.state = self.state._replace(
                best_weights=weights, best_loss=np.array(loss), best_epoch=epoch
            )
        if epoch % REPORT_EPOCHS == 0 or time.monotonic() - self._reported_at > REPORT_SECONDS:
            self.report()

    def report(self) -> None:
        if self._on_progress is not None and self._reported_epoch != self.state.epochs:
            self._on_progress(self.state)
        self._reported_epoch, self._reported_at = int(self.state.epochs), time.monotonic()
