"""Online learning: Algorithm 1 of Farchi et al. (2021).

The weights join the state in the control, with the covariances B_x = b_x² B and B_p = b_p² I and
none between the two. Each window's weights are the background of the next.
"""

from __future__ import annotations

import numpy as np

from tfhybrid.assimilation.cost import Cost
from tfhybrid.assimilation.observations import Window
from tfhybrid.assimilation.priors import Background, Prior, Record, StateCovariance
from tfhybrid.backend import Tensor
from tfhybrid.learning.schedules import Schedule


class OnlinePrior(Prior):
    """The first `preliminary` windows hold the weights, and use `preliminary_state` for b_x."""

    def __init__(
        self,
        covariance: StateCovariance,
        state: Schedule,
        weights: Schedule,
        preliminary: int = 0,
        preliminary_state: float = 1.0,
    ) -> None:
        super().__init__(covariance)
        self._schedules = state, weights
        self._preliminary, self._held = preliminary, (preliminary_state, 0.0)

    def adjust(self, windows: Window, numbers: np.ndarray, restarts: np.ndarray) -> Window:
        elapsed = numbers - self._preliminary
        factors = np.stack([schedule.at(np.maximum(elapsed, 0)) for schedule in self._schedules], 1)
        return windows._replace(schedule=np.where(elapsed[:, None] < 0, self._held, factors))

    def control_size(self, background: Background) -> int:
        return int(background.state.shape[0] + background.weights.shape[0])

    def unpack(
        self, background: Background, window: Window, control: Tensor
    ) -> tuple[Tensor, Tensor]:
        size = background.state.shape[0]
        state, weights = super().unpack(background, window, control[:size])
        return state, weights + window.schedule[1] * control[size:]

    def record_shapes(self, background: Background) -> dict[str, tuple[int, ...]]:
        return {"weights": background.weights.shape, "b_x": (), "b_p": ()}

    def update(
        self, background: Background, cost: Cost, control: Tensor, record: Record
    ) -> tuple[dict[str, Tensor], Record]:
        schedule = cost.window.schedule
        return background.errors, {
            "weights": cost.unpack(control)[1],
            "b_x": schedule[0],
            "b_p": schedule[1],
        }
