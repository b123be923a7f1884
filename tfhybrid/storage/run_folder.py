"""Where each part of a run lives, and the lock that keeps a second process out."""

from __future__ import annotations

import contextlib
import json
import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.storage.atomic import remove_leftovers, replacing
from tfhybrid.storage.formats import FORMAT_VERSION, require_known_version

_RESULTS = (
    *("run.toml", "summary.json", "analysis.nc", "diagnostics.nc", "report.html"),
    *("model.keras", "model-member-*.keras", "posterior.nc", "posterior-member-*.nc"),
    *("checkpoints", "tensorboard", "figures"),
)


@dataclass(frozen=True)
class RunFolder:
    """The folder of one run."""

    path: Path

    @property
    def run_file(self) -> Path:
        return self.path / "run.toml"

    @property
    def checkpoints(self) -> Path:
        """All that `resume` needs, the run's copies of its data among it."""
        return self.path / "checkpoints"

    def model(self, member: int = 0) -> Path:
        return self.path / (f"model-member-{member}.keras" if member else "model.keras")

    def posterior(self, member: int = 0) -> Path:
        return posterior_beside(self.model(member))

    def board(self, member: int) -> Path:
        return self.path / "tensorboard" / f"member-{member}"

    def stage(self, member: int, name: str) -> Path:
        """The checkpoint of one stage of a member's work."""
        return self.checkpoints / f"member-{member}" / f"{name}.npz"

    def _results(self) -> list[Path]:
        return [found for pattern in _RESULTS for found in self.path.glob(pattern)]

    def require_free(self, overwrite: bool) -> None:
        """Refuse a path that is a file, or that holds results, unless they are ours to replace."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a folder for --out.")
        found = self._results()
        is_run = (self.checkpoints / "inputs.npz").exists() or (self.path / "summary.json").exists()
        if found and not (is_run and overwrite):
            remedy = "`tfhybrid resume` to go on, --overwrite to replace it, or " if is_run else ""
            held = "a run" if is_run else found[0].name
            raise InputError(f"{self.path} already holds {held}. Use {remedy}another --out.")

    def require_run(self) -> None:
        """Refuse a path that holds no run."""
        if not self.run_file.is_file():
            raise InputError(
                f"There is no run in {self.path}: it has no run.toml. Give the --out folder of "
                "`learn` or `assimilate`."
            )

    def clear(self) -> None:
        """Delete what a run wrote, and nothing else."""
        for found in self._results():
            shutil.rmtree(found) if found.is_dir() and not found.is_symlink() else found.unlink()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder. The system lets go of it when the process ends, however it ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.path / ".lock")
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(
                f"Another process is writing to {self.path}. Wait for it, or use another --out."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror}. Use another --out."
            ) from None
        try:
            remove_leftovers(self.path)
            yield
        finally:
            lock.release()

    def member_locked(self, member: int) -> filelock.BaseFileLock:
        """Hold one member's files, after waiting for a worker that outlived its run to let go."""
        path = self.stage(member, "result").with_name(".lock")
        path.parent.mkdir(parents=True, exist_ok=True)
        return filelock.FileLock(path)

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_json(self.path / "summary.json", summary)

    def read_summary(self) -> dict[str, Any]:
        path = self.path / "summary.json"
        try:
            summary = json.loads(path.read_text(encoding="utf-8"))
            version = summary["format_version"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} is missing or damaged. `tfhybrid resume` writes it again."
            ) from None
        require_known_version(version, path)
        return summary


def posterior_beside(model: Path) -> Path:
    """The file with the weights' posterior that belongs to a run's model."""
    return model.with_name(model.stem.replace("model", "posterior", 1) + ".nc")


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write versioned, strict JSON, in which null stands for a number that is not finite."""
    text = json.dumps(plain({"format_version": FORMAT_VERSION, **content}), indent=2)
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def plain(value: Any) -> Any:
    """`value` in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
