"""The folder of `explain`, whose files never take the place of anything else."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tfhybrid.errors import InputError
from tfhybrid.storage.atomic import replacing
from tfhybrid.storage.run_folder import write_json

SUFFIXES = ("json", "tex", "py", "png", "html")


def require_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder with files of these names, unless they are ours to replace."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for `out=`.")
    found = [path for suffix in SUFFIXES if (path := folder / f"formula.{suffix}").exists()]
    command = None
    with contextlib.suppress(OSError, ValueError, AttributeError):
        command = json.loads((folder / "formula.json").read_bytes()).get("command")
    if found and command != "explain":
        raise InputError(
            f"{found[0]} exists, and is not from `tfhybrid explain`. Give another `out=`."
        )
    if found and not overwrite:
        raise InputError(
            f"{folder} holds a formula. Add `overwrite=True` to replace it, or give another `out=`."
        )


def write_formula(folder: Path, summary: dict[str, Any], files: Mapping[str, bytes]) -> None:
    """Write formula.json, and a file formula.SUFFIX for each of `files`."""
    folder.mkdir(parents=True, exist_ok=True)
    # This claims the names, so that a folder that was left half written can be replaced.
    write_json(folder / "formula.json", {"command": "explain", "status": "running"})
    for suffix, content in files.items():
        with replacing(folder / f"formula.{suffix}") as temporary:
            temporary.write_bytes(content)
    write_json(folder / "formula.json", {"command": "explain", "status": "ok", **summary})
