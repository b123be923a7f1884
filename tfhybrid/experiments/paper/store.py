"""The folder of a reproduction, which keeps each finished task."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.experiments.paper.plan import Task
from tfhybrid.experiments.paper.scales import Scale
from tfhybrid.storage.atomic import remove_leftovers
from tfhybrid.storage.checkpoints import Checkpoint, load_checkpoints, save_checkpoint
from tfhybrid.storage.formats import FORMAT_VERSION, require_known_version
from tfhybrid.storage.run_folder import write_json

_LOCK = ".lock"


class Store:
    """`reproduction.json` holds the scale, and `tasks/` one file per task."""

    def __init__(self, path: Path) -> None:
        self.path, self._marker = path, path / "reproduction.json"
        self._loaded: dict[str, dict[str, np.ndarray]] = {}

    @contextlib.contextmanager
    def opened(self, scale: Scale) -> Iterator[None]:
        """Take the folder, if it is new, empty, or a reproduction at the same scale."""
        sizes = json.loads(json.dumps(dataclasses.asdict(scale)))
        self._require_own(sizes)
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / _LOCK)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(
                f"Another reproduction is at work in {self.path}. Wait, or give another --out."
            ) from None
        try:
            remove_leftovers(self.path)
            write_json(self._marker, {"format_version": FORMAT_VERSION, "scale": sizes})
            yield
        finally:
            lock.release()

    def _require_own(self, sizes: dict[str, Any]) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a folder for --out.")
        if not any(not found.name.startswith(".") for found in self.path.glob("*")):
            return
        try:
            held = json.loads(self._marker.read_bytes())
            version, name = held["format_version"], held["scale"]["name"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.path} holds files, but no reproduction. Give a new or empty --out."
            ) from None
        require_known_version(version, self._marker)
        if name != sizes["name"]:
            raise InputError(
                f"{self.path} holds the {name} scale. Give --scale {name}, or another --out."
            )
        if held["scale"] != sizes:
            raise InputError(
                f"{self.path} holds other sizes of the {name} scale. Give another --out."
            )

    def _file(self, task: Task) -> Path:
        return self.path / "tasks" / f"{task.key}.npz"

    def load(self, task: Task) -> dict[str, np.ndarray] | None:
        """A task's result, unless it is missing, damaged or was made with other arguments."""
        if task.key not in self._loaded:
            stored = next(load_checkpoints(self._file(task)), None)
            if stored is None or stored.facts.get("task") != _described(task):
                return None
            self._loaded[task.key] = stored.arrays
        return self._loaded[task.key]

    def save(self, task: Task, result: dict[str, Any]) -> None:
        """Keep a task's result."""
        self._loaded.pop(task.key, None)
        save_checkpoint(self._file(task), Checkpoint({"task": _described(task)}, result))


def _described(task: Task) -> list[Any]:
    return [task.arguments, None if task.needs is None else _described(task.needs)]
