"""Checkpoints, and the file of per-window records that they vouch for."""

from __future__ import annotations

import contextlib
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tfhybrid.errors import warn
from tfhybrid.storage.atomic import replacing
from tfhybrid.storage.formats import FORMAT_VERSION, require_known_version

BLOCK_BYTES = 2**23
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(KeyError, ValueError, TypeError, SyntaxError, tokenize.TokenError),  # From NumPy's headers.
)


class Checkpoint(NamedTuple):
    """Plain facts and named arrays."""

    facts: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def under(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays that `prefixed` named."""
        start = f"{prefix}."
        return {k.removeprefix(start): v for k, v in self.arrays.items() if k.startswith(start)}


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Names that keep a group of arrays apart from the others."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def _previous(path: Path) -> Path:
    return path.with_suffix(".previous.npz")


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Write a checkpoint, and keep the one before."""
    facts = json.dumps({"format_version": FORMAT_VERSION, **checkpoint.facts})
    with replacing(path) as temporary:
        np.savez(temporary, facts=np.array(facts), **checkpoint.arrays)  # type: ignore[arg-type]
        if path.exists():
            path.replace(_previous(path))


def load_checkpoints(path: Path) -> Iterator[Checkpoint]:
    """The sound checkpoints at `path`, newest first."""
    for candidate in (path, _previous(path)):
        if not candidate.exists():
            continue
        try:
            with candidate.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            facts = json.loads(str(arrays.pop("facts")))
            version = facts["format_version"]
        except _DAMAGE:
            warn_damaged(candidate)
            continue
        require_known_version(version, candidate)
        yield Checkpoint(facts, arrays)


def require_known_checkpoint(path: Path) -> None:
    """Refuse a checkpoint from a later release. A damaged one passes."""
    version = FORMAT_VERSION
    with (
        contextlib.suppress(*_DAMAGE),
        path.open("rb") as file,
        np.load(file, allow_pickle=False) as archive,
    ):
        version = json.loads(str(archive["facts"]))["format_version"]
    require_known_version(version, path)


def warn_damaged(path: Path) -> None:
    """Warn that a file is damaged, and that its work will be done again."""
    warn(f"{path} is damaged, so the run goes back to the last sound point before it.")


class RecordFile:
    """One row of little-endian float64 per window, only ever appended to.

    `mark()` describes the rows so far. A checkpoint keeps it, and whatever follows is dropped when
    the file is next appended to.
    """

    def __init__(self, path: Path, mark: Mapping[str, Any] | None = None) -> None:
        mark = mark or {"rows": 0, "crc": 0, "shapes": {}}
        self.path, self.rows, self._crc = path, int(mark["rows"]), int(mark["crc"])
        self.shapes = {name: tuple(shape) for name, shape in mark["shapes"].items()}

    @property
    def _row(self) -> np.dtype:
        return np.dtype([(name, "<f8", shape) for name, shape in self.shapes.items()])

    def append(self, records: Mapping[str, np.ndarray]) -> None:
        """Add rows."""
        self.shapes = self.shapes or {name: rows.shape[1:] for name, rows in records.items()}
        columns = [records[name] for name in self.shapes]
        flat = [rows.reshape(len(rows), math.prod(rows.shape[1:])) for rows in columns]
        data = np.concatenate(flat, 1).astype("<f8").tobytes()
        self._write(self.rows * self._row.itemsize, data)
        self.rows, self._crc = self.rows + len(flat[0]), zlib.crc32(data, self._crc)

    def mark(self) -> dict[str, Any]:
        """Flush the rows to the disk, and return the description that a checkpoint keeps."""
        if self.rows:
            self._sync()
        return {"rows": self.rows, "crc": self._crc, "shapes": self.shapes}

    def is_intact(self) -> bool:
        """Whether the file still holds the rows of its mark."""
        crc = 0
        try:
            for _, block in self.blocks():
                crc = zlib.crc32(block.tobytes(), crc)
        except (OSError, ValueError):
            return False
        return crc == self._crc

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """The rows, a few megabytes at a time, each block with the number of its first."""
        size = max(1, BLOCK_BYTES // max(1, self._row.itemsize))
        for first in range(0, self.rows, size):
            yield first, self._read(first * self._row.itemsize, min(size, self.rows - first))

    def read(self, name: str, rows: np.ndarray | None = None) -> np.ndarray:
        """One field, of all rows or of some in rising order."""
        rows = np.arange(self.rows) if rows is None else rows
        parts = [np.zeros((0, *self.shapes[name]))]
        for first, block in self.blocks():
            parts.append(block[name][rows[(rows >= first) & (rows < first + len(block))] - first])
        return np.concatenate(parts)

    def _write(self, offset: int, data: bytes) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("ab") as file:
            file.truncate(offset)
            file.write(data)

    def _read(self, offset: int, count: int) -> np.ndarray:
        return np.fromfile(self.path, self._row, count, offset=offset)

    def _sync(self) -> None:
        with self.path.open("ab") as file:
            os.fsync(file.fileno())


class RecordsInMemory(RecordFile):
    """The same rows in `buffer`. `path` only names them."""

    def __init__(self, path: Path, mark: Mapping[str, Any] | None, buffer: bytearray) -> None:
        super().__init__(path, mark)
        self._buffer = buffer

    def _write(self, offset: int, data: bytes) -> None:
        self._buffer[offset:] = data

    def _read(self, offset: int, count: int) -> np.ndarray:
        return np.frombuffer(self._buffer, self._row, count, offset).copy()

    def _sync(self) -> None:
        pass
