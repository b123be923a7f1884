"""Where each part of a run lives, and the lock that keeps a second process out."""

from __future__ import annotations

import contextlib
import json
import math
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.storage.atomic import delete, remove_leftovers, replacing, write_bytes
from tfhybrid.storage.checkpoints import require_known_checkpoint
from tfhybrid.storage.formats import FORMAT_VERSION, require_known_version

# run.toml comes first: a folder that is being cleared must not pass for a run.
_RESULTS = (
    *("run.toml", "summary.json", "analysis.nc", "diagnostics.nc", "report.html"),
    *("model.keras", "model-member-*.keras", "posterior.nc", "posterior-member-*.nc"),
    *("checkpoints", "tensorboard/member-*", "tensorboard/figures", "figures/*.png"),
    "formula/formula.*",
)
# A new run that is complete but not yet in place, and the run that it replaces.
_NEW, _REPLACED = ".new-run", ".replaced-run"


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

    @property
    def start(self) -> Path:
        """The checkpoint with the settings and the warnings that the run started with."""
        return self.checkpoints / "start.npz"

    def series(self, name: str) -> Path:
        """The run's copy of its observations, truth, background or predictors."""
        return self.checkpoints / f"{name}.nc"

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

    def owns(self, path: str | os.PathLike[str]) -> bool:
        """Whether a file would go if the run were replaced."""
        return any(Path(path).resolve().is_relative_to(own.resolve()) for own in self._results())

    def require_free(self, overwrite: bool, keyword: str = "out") -> None:
        """Refuse a path that is a file, or that holds results, unless they are ours to replace.

        `keyword` is the argument by which the user gave the path.
        """
        out = f"`{keyword}=`"
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a folder for {out}.")
        if command := self._study():
            raise InputError(
                f"{self.path} holds the results of `tfhybrid {command}`. Use another {out}."
            )
        is_run = self._is_run()
        if is_run and not overwrite:
            raise InputError(
                f"{self.path} already holds a run. Use `tfhybrid resume` to go on, "
                f"`overwrite=True` to replace it, or another {out}."
            )
        if not is_run and (found := self._results()):
            raise InputError(
                f"{found[0]} is not part of a run, but a run would replace it. Move it, or use "
                f"another {out}."
            )

    def _study(self) -> str | None:
        """The command, if it is `evaluate` or `tune` that has its results here."""
        with contextlib.suppress(InputError):
            if (command := self.read_summary().get("command")) in ("evaluate", "tune"):
                return command
        return None

    def _is_run(self) -> bool:
        """Whether the folder holds a run, by its files' content: users have their own run.toml."""
        if (self.checkpoints / "inputs.npz").exists() or (self.path / _NEW).exists():
            return True
        with contextlib.suppress(OSError, ValueError, TypeError):
            summary = json.loads((self.path / "summary.json").read_bytes())
            return {"format_version", "status", "command"} <= set(summary)
        return False

    def require_run(self, or_set_up: bool = False) -> None:
        """Refuse a path that holds no run. `or_set_up` admits one that `locked` would move in."""
        if self.run_file.is_file() or (or_set_up and (self.path / _NEW).exists()):
            return
        remedy = "Give the `out=` folder of `learn` or `assimilate`."
        if command := self._study():
            remedy += f" If it was stopped, give the same `tfhybrid {command}` command again."
        elif (self.path / ".lock").exists() and not self._results():
            remedy = "It was stopped before it had started. Give the first command again."
        raise InputError(f"There is no run in {self.path}: it has no run.toml. {remedy}")

    def require_known_formats(self) -> None:
        """Refuse a folder that a later release has worked in, before anything is changed."""
        self.status()
        for path in self.checkpoints.rglob("*.npz"):
            require_known_checkpoint(path)

    @contextlib.contextmanager
    def setting_up(self) -> Iterator[RunFolder]:
        """A hidden folder for a new run's run.toml and checkpoints, which then move in together."""
        with replacing(self.path / _NEW) as temporary:
            temporary.mkdir()
            yield RunFolder(temporary)
            self.forget_replaced()
        self._move_in()

    def _move_in(self) -> None:
        """Move a new run into place by renames, which the next process can finish if need be."""
        new = RunFolder(self.path / _NEW)
        if new.checkpoints.exists():
            self._move_results(RunFolder(self.path / _REPLACED))
            new.checkpoints.rename(self.checkpoints)
        if new.run_file.exists():
            new.run_file.rename(self.run_file)
        if new.path.exists():
            shutil.rmtree(new.path)

    def _move_results(self, to: RunFolder) -> None:
        for found in self._results():
            target = to.path / found.relative_to(self.path)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(found, target)

    def copy_to(self, other: RunFolder) -> None:
        """Copy the run into a folder that is locked and free. The report goes last, as in a run."""
        with other.setting_up() as draft:
            shutil.copytree(self.checkpoints, draft.checkpoints)
            shutil.copyfile(self.run_file, draft.run_file)
        for found in sorted(self._results(), key=lambda path: path.name == "report.html"):
            if not (target := other.path / found.relative_to(self.path)).exists():
                with replacing(target) as temporary:
                    (shutil.copytree if found.is_dir() else shutil.copyfile)(found, temporary)
        other.forget_replaced()

    def undo_setting_up(self) -> None:
        """Delete the new run, and put back the one that it replaced, if any."""
        for found in self._results():
            delete(found)
        RunFolder(self.path / _REPLACED)._move_results(self)

    def forget_replaced(self) -> None:
        """Delete the run that this one replaced, if any."""
        shutil.rmtree(self.path / _REPLACED, ignore_errors=True)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder. The system lets go of it when the process ends, however it ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.path / ".lock")
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(
                f"Another process is writing to {self.path}. Wait for it, or use another folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror}. Check its permissions and the "
                "free space, or use another folder."
            ) from None
        try:
            # Not everything below the folder: another run may be at work in a subfolder.
            for leftover in list(self.path.glob(".partial-*")):
                delete(leftover)
            for name in ("checkpoints", "tensorboard", "figures"):
                remove_leftovers(self.path / name)
            self._move_in()
            yield
        finally:
            lock.release()

    def member_locked(self, member: int) -> filelock.BaseFileLock:
        """Hold one member's files, after waiting for a worker that outlived its run to let go."""
        path = self.stage(member, "result").with_name(".lock")
        path.parent.mkdir(parents=True, exist_ok=True)
        return filelock.FileLock(path)

    def mark_running(self, about: dict[str, Any] | None = None) -> None:
        """Set the status to "running", and delete the report."""
        self.write_summary({"status": "running", **(about or {})})
        (self.path / "report.html").unlink(missing_ok=True)

    def status(self) -> str | None:
        """The summary's status. None if there is no sound summary."""
        return (read_json(self.path / "summary.json") or {}).get("status")

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_json(self.path / "summary.json", summary)

    def read_summary(self) -> dict[str, Any]:
        if (summary := read_json(self.path / "summary.json")) is None:
            raise InputError(
                f"{self.path / 'summary.json'} is missing or damaged. `tfhybrid resume` writes it "
                "again."
            )
        return summary


def posterior_beside(model: Path) -> Path:
    """The file with the weights' posterior that belongs to a run's model."""
    return model.with_name(model.stem.replace("model", "posterior", 1) + ".nc")


def read_json(path: Path) -> dict[str, Any] | None:
    """Undo `write_json`. None if the file is missing or damaged."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    require_known_version(version, path)
    return content


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write versioned, strict JSON, in which null stands for a number that is not finite."""
    text = json.dumps(plain({"format_version": FORMAT_VERSION, **content}), indent=2)
    write_bytes(path, f"{text}\n".encode())


def plain(value: Any) -> Any:
    """`value` in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
