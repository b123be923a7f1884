"""Learning from observations that arrive batch by batch."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tfhybrid.api.arguments import PathLike, Source
from tfhybrid.api.runs import learn, resume
from tfhybrid.keywords import checks_keywords
from tfhybrid.problem.models import is_hybrid
from tfhybrid.problem.preparation import CODE
from tfhybrid.progress import OnWindow
from tfhybrid.running.run import Run
from tfhybrid.settings import FROM_PYTHON, OPTIONS
from tfhybrid.storage.run_file import read_run_file
from tfhybrid.storage.run_folder import RunFolder


class Learner:
    """Feeds batches to one run. However they are cut, the result is that of one run over them all.

    The run lives in `out`, so a new `Learner` on the same folder carries on where another stopped,
    unless it is told to `overwrite` it. The settings are those of `learn`.

    Example:
        learner = Learner("run", model="lorenz96", obs_std=1)
        for batch in batches:
            model = learner.update(batch).model()
    """

    @checks_keywords
    def __init__(
        self,
        out: PathLike,
        *,
        overwrite: bool = False,
        progress: bool = False,
        config: PathLike | None = None,
        on_window: OnWindow | None = None,
        **settings: Any,
    ) -> None:
        self._folder, self._overwrite = RunFolder(Path(out)), overwrite
        self._config, self._settings = config, settings
        self._shown: dict[str, Any] = {"progress": progress, "on_window": on_window}

    def update(self, observations: Source, **newer: Any) -> Run:
        """Learn from a batch. `newer` may extend the `predictors` or the `truth`."""
        path = self._folder.path
        if self._folder.run_file.exists() and not self._overwrite:
            return resume(path, observations, **self._shown | self._again() | newer)
        settings = {
            "overwrite": self._overwrite,
            "config": self._config,
            **self._shown,
            **self._settings,
        }
        run = learn(observations, out=path, **settings | newer)
        self._overwrite = False
        return run

    def _again(self) -> dict[str, Any]:
        """The settings to give to `resume`: Python objects, and plain values for it to compare."""
        stored, given = read_run_file(self._folder.run_file), dict(self._settings)
        if is_hybrid(given.get("model")):
            given["physics"] = given["model"].physics

        def is_wanted(name: str, value: Any) -> bool:
            if name in CODE and stored.get(name) == FROM_PYTHON:
                return callable(value) or name != "operator"
            if name in OPTIONS and not OPTIONS[name].is_plain(value):
                return False
            # The run has replaced these by what it made of them.
            return name != "schedule" and (name, value) not in (
                ("scaling", "auto"),
                ("form", "auto"),
            )

        return {name: value for name, value in given.items() if is_wanted(name, value)}
