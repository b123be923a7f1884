"""`init`: a small project that works as it stands."""

from __future__ import annotations

import os
from importlib import resources
from pathlib import Path

from tfhybrid.errors import InputError
from tfhybrid.keywords import checks_keywords
from tfhybrid.storage.atomic import write_bytes

# The model's template is not a .py file, so that tools do not take it for part of the package.
_TEMPLATES = {
    "model.py": "model.py.txt",
    "run.toml": "run.toml",
    "observations.csv": "observations.csv",
}


@checks_keywords
def init(folder: str | os.PathLike[str] = ".", *, overwrite: bool = False) -> list[Path]:
    """Write model.py, run.toml and observations.csv in `folder`, and return their paths."""
    paths = [Path(folder) / name for name in _TEMPLATES]
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give another DIR.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Give another DIR, or add --overwrite to replace it.")
    templates = resources.files("tfhybrid") / "data" / "starter"
    try:
        for path in paths:
            write_bytes(path, (templates / _TEMPLATES[path.name]).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Give another DIR.") from None
    return paths
