"""The folder of `evaluate`, `tune` or `explain`, which never takes the place of anything else."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import Any

from tfhybrid.errors import InputError
from tfhybrid.storage.atomic import delete, write_bytes
from tfhybrid.storage.run_folder import RunFolder, read_json, write_json

# The first is the summary, which says whose they all are.
_RESULTS = {
    "evaluate": ("summary.json", "evaluation.nc", "evaluation.png"),
    "tune": ("summary.json", "tuning.png", "background-std.csv", "tensorboard", "checkpoints"),
    "explain": ("formula.json", "formula.tex", "formula.py", "formula.png", "formula.html"),
}


class StudyFolder:
    """The results of one of those commands. `run` lends them a lock and a place for checkpoints.

    `keyword` is the argument by which the user gave the path.
    """

    def __init__(self, path: str | os.PathLike[str], command: str, keyword: str = "out") -> None:
        self.path, self.command, self.run = Path(path), command, RunFolder(Path(path))
        self._summary, self._out = self.path / _RESULTS[command][0], f"`{keyword}=`"

    def _results(self) -> list[Path]:
        return [self.path / name for name in _RESULTS[self.command] if (self.path / name).exists()]

    def earlier(self) -> dict[str, Any] | None:
        """The summary that this command left here, if any. Refuses a folder with other results."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a folder for {self._out}.")
        if not (found := self._results()):
            return None
        with contextlib.suppress(InputError):
            if (summary := read_json(self._summary) or {}).get("command") == self.command:
                return summary
        raise InputError(
            f"{found[0]} exists, and is not from this version of `tfhybrid {self.command}`. "
            f"Give another {self._out}."
        )

    def require_free(self, overwrite: bool, what: str) -> None:
        """Refuse a folder that holds results, `what` in words, unless they are ours to replace."""
        if self.earlier() is not None and not overwrite:
            raise InputError(
                f"{self.path} holds {what}. Add `overwrite=True` to replace it, or give another "
                f"{self._out}."
            )

    def clear(self) -> None:
        """Delete what the command wrote. The summary goes last."""
        for found in reversed(self._results()):
            delete(found)

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_json(self._summary, {"command": self.command, **summary})

    def write(self, name: str, content: bytes) -> None:
        write_bytes(self.path / name, content)
