"""The folder of `evaluate` or `tune`, which never takes the place of anything else."""

from __future__ import annotations

import contextlib
import os
import shutil
from pathlib import Path
from typing import Any

from tfhybrid.errors import InputError
from tfhybrid.storage.atomic import replacing
from tfhybrid.storage.run_folder import RunFolder

_RESULTS = {
    "evaluate": ("summary.json", "evaluation.nc", "evaluation.png"),
    "tune": ("summary.json", "tuning.png", "background-std.csv", "tensorboard", "checkpoints"),
}


class StudyFolder:
    """The folder of `evaluate` or `tune`. It has a run folder's lock, summary and checkpoints."""

    def __init__(self, path: str | os.PathLike[str], command: str) -> None:
        self.path, self.command, self.run = Path(path), command, RunFolder(Path(path))

    def _results(self) -> list[Path]:
        return [self.path / name for name in _RESULTS[self.command] if (self.path / name).exists()]

    def earlier(self) -> dict[str, Any] | None:
        """The summary that this command left here, if any. Refuses a folder with other results."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a folder for `out=`.")
        if not (found := self._results()):
            return None
        summary: dict[str, Any] = {}
        with contextlib.suppress(InputError):
            summary = self.run.read_summary()
        if summary.get("command") != self.command:
            raise InputError(
                f"{found[0]} exists, and is not from this version of `tfhybrid {self.command}`. "
                "Give another `out=`."
            )
        return summary

    def clear(self) -> None:
        """Delete what the command wrote. The summary, which says whose it all is, goes last."""
        for found in reversed(self._results()):
            shutil.rmtree(found) if found.is_dir() and not found.is_symlink() else found.unlink()

    def write_summary(self, summary: dict[str, Any]) -> None:
        self.run.write_summary({"command": self.command, **summary})

    def write(self, name: str, content: bytes) -> None:
        with replacing(self.path / name) as temporary:
            temporary.write_bytes(content)
