"""Writing a file or a folder so that a reader finds the old one or the new one, never a part."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from tfhybrid.errors import InputError

_PREFIX = ".partial-"


@contextlib.contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A free name beside `path`, with its suffix, at which to make a file or a folder.

    When the block ends, what was made goes to disk and takes the place of `path`. If the block
    fails, it is removed and `path` stays as it was. Missing parent folders are made.
    """
    suffix, target = Path(path).suffix, Path(os.path.realpath(path))  # Write through a link.
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise InputError(f"{path} is neither a file nor a folder. Give another path.")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f"{_PREFIX}{secrets.token_hex(6)}{suffix}")
    try:
        yield temporary
        for written in (*temporary.rglob("*"), temporary):
            _sync(written)
        if temporary.is_dir() and target.is_dir():
            _swap_folders(temporary, target)
        else:
            temporary.replace(target)
        _sync(target.parent)
    finally:
        _remove(temporary)


def write_bytes(path: str | Path, content: bytes | bytearray) -> None:
    """Write a whole file, atomically."""
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def delete(path: Path) -> None:
    """Delete a file, a link or a folder."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink()


def remove_leftovers(folder: str | Path) -> None:
    """Delete what killed writers left under a folder. No writer may be at work in it."""
    for leftover in list(Path(folder).rglob(f"{_PREFIX}*")):
        _remove(leftover)


def _swap_folders(new: Path, target: Path) -> None:
    """Replace a folder, keeping the old one until the new is in place. No portable call does it."""
    old = target.with_name(f"{target.name}.old-{secrets.token_hex(4)}")
    try:
        target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
    _remove(old)


def _sync(path: Path) -> None:
    is_folder = path.is_dir()
    try:
        # Windows syncs only files that are open for writing.
        handle = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
    except OSError:
        if not is_folder:  # Not every system can sync a folder.
            raise


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()
