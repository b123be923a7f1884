"""The joint method's progress: on the terminal, in TensorBoard and in checkpoints."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.progress import Progress
from tfhybrid.storage.checkpoints import Checkpoint
from tfhybrid.storage.stores import Store

if TYPE_CHECKING:
    from tfhybrid.storage.board import Board


class RunJournal:
    """Keeps each finished stage of a search, so that a stopped run repeats at most one.

    A stage counts only for the number of `times` that it was computed on: newer data change all.
    """

    def __init__(self, store: Store, progress: Progress, member: int, times: int) -> None:
        self._store, self._progress, self._member, self._times = store, progress, member, times
        self._name, self._rung = "", 0
        self._board: Board | None = None

    def say(self, text: str) -> None:
        """Print one line."""
        self._progress.say(text)

    def stage(
        self, name: str, compute: Callable[[], dict[str, np.ndarray]]
    ) -> dict[str, np.ndarray]:
        """What `compute` gives, or gave before the run was stopped."""
        key = f"joint-{name.replace('.', '_')}"
        for facts, arrays in self._store.load(key):
            if facts["times"] == self._times:
                return arrays
        self._name, self._rung, self._board = name, 0, self._store.board(0, name)
        with self._board or contextlib.nullcontext():
            arrays = compute()
        self._store.save(key, Checkpoint({"times": self._times}, arrays))
        return arrays

    def note(self, **values: float) -> None:
        """Report a rung of the present stage."""
        self._rung += 1
        words = ", ".join(
            f"{name} {values[name]:g}" for name in ("memory", "stiffness") if name in values
        )
        stage = self._name.partition("-")[0].capitalize()
        self.say(f"  {stage}, {words}: forecast RMSE of {values['forecast_rmse']:.3g} spreads")
        if self._board is not None:
            self._board.scalars(self._rung, {f"joint/{name}": [v] for name, v in values.items()})
            self._board.flush()
        if self._progress.on_window is not None:
            about: dict[str, Any] = {
                "member": self._member,
                "stage": self._name,
                "rung": self._rung,
            }
            self._progress.on_window(about | values)
