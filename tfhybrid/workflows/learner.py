"""Learning from observations that arrive batch by batch."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from tfhybrid.workflows.run import Run
from tfhybrid.workflows.runs import learn, resume


class Learner:
    """Feeds batches to one run. However they are cut, the result is that of one run over them all.

    The run lives in `out`, so a new `Learner` on the same folder carries on where another stopped.
    Each batch needs its times. The settings are those of `learn`.

    Example:
        learner = Learner("run", model="lorenz96", obs_std=1)
        for batch in batches:
            model = learner.update(batch).model()
    """

    def __init__(
        self, out: str | os.PathLike[str], *, progress: bool = False, **settings: Any
    ) -> None:
        self._out, self._progress, self._settings = Path(out), progress, settings

    def update(self, observations: Any, **newer: Any) -> Run:
        """Learn from a batch. `newer` may extend the `predictors` or the `truth`."""
        if not (self._out / "run.toml").exists():
            return learn(
                observations, out=self._out, progress=self._progress, **self._settings | newer
            )
        # The folder remembers everything but code that came as an object.
        code = {
            name: self._settings.get(name) for name in ("model", "physics", "network", "operator")
        }
        objects = {
            name: value for name, value in code.items() if not isinstance(value, str | os.PathLike)
        }
        return resume(self._out, observations, progress=self._progress, **objects | newer)
