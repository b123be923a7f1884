"""Stored tasks read back as scores, with one row per repetition. Infinity is a diverged run."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from tfhybrid.experiments.paper.plan import Model, Plan, Task


class NotRun(LookupError):
    """A score was asked for whose tasks are not stored."""


class Results:
    """The scores of a plan. `load` gives a task's arrays, or None."""

    def __init__(self, plan: Plan, load: Callable[[Task], Mapping[str, np.ndarray] | None]) -> None:
        self.plan, self._load = plan, load

    def of(self, tasks: list[Task], field: str) -> np.ndarray:
        """One field of some tasks [tasks, ...]."""
        rows = []
        for task in tasks:
            if (stored := self._load(task)) is None:
                raise NotRun(task.key)
            rows.append(stored[field])
        return np.array(rows, float)

    def tmse(self, model: Model) -> np.ndarray:
        """The tMSE over the physical model's."""
        return self.of(self.plan.fit(model), "tmse")

    def skill(self, model: Model) -> np.ndarray:
        """The forecast RMSE over the variability [repetitions, leads in windows]."""
        return self.of(self.plan.skill(model), "skill")

    def srmse(self, model: Model, window: int = 6, quasi_static: bool = False) -> np.ndarray:
        """The sRMSE at the best b."""
        return self.of(self.plan.tuned(model, window, quasi_static), "srmse")

    def srmse_pair(self, first: Model, second: Model, window: int = 6) -> list[np.ndarray]:
        """Two models' sRMSE over the windows that both have analysed."""
        errors = [self.of(self.plan.tuned(model, window), "errors") for model in (first, second)]
        count = min(part.shape[1] for part in errors)
        return [part[:, :count].mean(1) for part in errors]

    def online_tmse(self, run: str) -> np.ndarray:
        """The relative tMSE [repetitions, marks]."""
        return self.of(self.plan.online(run), "tmse")

    def online_srmse(self, run: str) -> np.ndarray:
        """The sRMSE over the latter half of the windows up to each mark [repetitions, marks]."""
        errors = self.of(self.plan.online(run), "errors")
        return np.stack([errors[:, mark // 2 : mark].mean(1) for mark in self.plan.marks(run)], 1)
