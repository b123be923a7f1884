"""Checks on a result before the work that makes it."""

from __future__ import annotations

import os
from pathlib import Path

from tfhybrid.errors import InputError

MOST_VALUES = 2**29  # 4 GB.


def require_new_file(out: str | os.PathLike[str] | None, overwrite: bool) -> None:
    """Refuse to replace a file unasked, or to write one where none can be."""
    if out is None:
        return
    path = Path(out)
    if path.is_dir():
        raise InputError(f"{out} is a folder. Give a file name for --out.")
    if path.exists() and not overwrite:
        raise InputError(f"{out} exists. Add --overwrite to replace it, or give another --out.")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write in {parent}. Give another --out.")


def require_room(values: float, remedy: str) -> None:
    """Refuse a result that would not fit in memory."""
    if values > MOST_VALUES:
        raise InputError(
            f"The result would hold {values:.3g} values; the limit is {MOST_VALUES:.3g}. {remedy}"
        )
