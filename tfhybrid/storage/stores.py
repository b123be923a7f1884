"""Where a method keeps one member's unfinished work: in a run folder, or in memory."""

from __future__ import annotations

import abc
import copy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tfhybrid.storage.atomic import write_bytes
from tfhybrid.storage.checkpoints import (
    Checkpoint,
    RecordFile,
    RecordsInMemory,
    load_checkpoints,
    save_checkpoint,
)
from tfhybrid.storage.run_folder import RunFolder

if TYPE_CHECKING:
    from tfhybrid.storage.board import Board


class Store(abc.ABC):
    """Named checkpoints and records. What `resume` finds here need not be computed again."""

    @abc.abstractmethod
    def save(self, name: str, checkpoint: Checkpoint) -> None:
        """Keep a checkpoint, in place of the last of that name."""

    @abc.abstractmethod
    def load(self, name: str) -> Iterator[Checkpoint]:
        """The sound checkpoints of that name, newest first. They may be from before newer data."""

    @abc.abstractmethod
    def records(self, name: str, mark: Mapping[str, Any] | None = None) -> RecordFile:
        """Rows to append to: none at first, or those that `mark` describes."""

    def board(self, first_step: int, part: str = "") -> Board | None:
        """A TensorBoard log that takes over at `first_step`, if there is a place for one."""
        return None


class FolderStore(Store):
    """A member's files in a run folder."""

    def __init__(self, folder: RunFolder, member: int) -> None:
        self._folder, self._member = folder, member

    def save(self, name: str, checkpoint: Checkpoint) -> None:
        save_checkpoint(self._folder.stage(self._member, name), checkpoint)

    def load(self, name: str) -> Iterator[Checkpoint]:
        return load_checkpoints(self._folder.stage(self._member, name))

    def records(self, name: str, mark: Mapping[str, Any] | None = None) -> RecordFile:
        return RecordFile(self._folder.stage(self._member, name).with_suffix(".bin"), mark)

    def board(self, first_step: int, part: str = "") -> Board:
        from tfhybrid.storage.board import Board

        return Board(self._folder.board(self._member) / part, first_step)


class MemoryStore(Store):
    """The store of a run that has no folder."""

    def __init__(self) -> None:
        self._checkpoints: dict[str, Checkpoint] = {}
        self._records: dict[str, bytearray] = {}

    def save(self, name: str, checkpoint: Checkpoint) -> None:
        self._checkpoints[name] = copy.deepcopy(checkpoint)

    def load(self, name: str) -> Iterator[Checkpoint]:
        if name in self._checkpoints:
            yield self._checkpoints[name]

    def records(self, name: str, mark: Mapping[str, Any] | None = None) -> RecordFile:
        buffer = self._records.setdefault(name, bytearray())
        return RecordsInMemory(Path(f"{name}.bin"), mark, buffer)

    def copy_to(self, store: FolderStore) -> None:
        """Write everything to a folder's store."""
        for name, buffer in self._records.items():
            write_bytes(store.records(name).path, buffer)
        for name, checkpoint in self._checkpoints.items():
            store.save(name, checkpoint)
