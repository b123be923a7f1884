"""What TensorBoard shows while a run goes on. The step is the window's or the epoch's number."""

from __future__ import annotations

import numpy as np

from tfhybrid.assimilation.priors import Record
from tfhybrid.evaluation.scores import rmse
from tfhybrid.learning.offline import TrainingState
from tfhybrid.problem.member import Member
from tfhybrid.storage.board import Board

# Every window is logged at first, and then one in so many, to keep the logs small.
DENSE_WINDOWS, LATER_STRIDE = 2048, 16
HISTOGRAM_STRIDE = 64
_TAGS = {
    "innovation_rms": "scores/innovation_rms",
    "residual_rms": "scores/residual_rms",
    "cost": "cost/total",
    "background_cost": "cost/background",
    "iterations": "minimiser/iterations",
    "status": "minimiser/status",
    "b_x": "prior/b_x",
    "b_p": "prior/b_p",
    "model_noise": "prior/q",
    "weight_noise": "prior/q_p",
}


def log_windows(board: Board, member: Member, records: Record, first: int, first_step: int) -> None:
    """Log the records of the windows from number `first` on."""
    numbers = first + np.arange(len(records["status"]))
    kept = (numbers < DENSE_WINDOWS) | (numbers % LATER_STRIDE == 0)
    if not kept.any():
        return
    numbers, records = numbers[kept], {name: rows[kept] for name, rows in records.items()}
    scalars = {
        tag: records[name].reshape(len(numbers), -1).mean(1)
        for name, tag in _TAGS.items()
        if name in records
    }
    scalars["cost/observations"] = records["cost"] - records["background_cost"]
    problem, model = member.problem, member.model
    if problem.truth is not None:
        truth = problem.truth.at(member.index, problem.times[problem.table.first[numbers]])
        scalars["scores/analysis_rmse"] = rmse(records["analysis"], truth)
    if "weights" in records:
        values = model.parameter_map.values(records["weights"][:, model.network_size :])
        scalars |= {
            f"parameters/{name}": row for name, row in zip(model.estimate, values.T, strict=True)
        }
        for row in np.flatnonzero(numbers % HISTOGRAM_STRIDE == 0):
            board.histogram(
                "weights", records["weights"][row, : model.network_size], first_step + numbers[row]
            )
    board.scalars(first_step + numbers, scalars)
    board.flush()


def log_epochs(board: Board, state: TrainingState, epochs: np.ndarray, first_step: int) -> None:
    """Log the losses of some epochs, and the weights after the last."""
    losses = {"loss/training": state.training_loss, "loss/validation": state.validation_loss}
    board.scalars(first_step + epochs, {k: v[epochs] for k, v in losses.items() if len(v)})
    board.histogram("weights", state.weights, first_step + int(state.epochs))
    board.flush()
