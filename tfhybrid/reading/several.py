"""Sources that are several files or objects: a pattern, a list or a dictionary."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.series import Series


def is_path(source: object) -> bool:
    """Whether a source names a file."""
    return isinstance(source, str | os.PathLike)


def split_source(source: Any, request: Request) -> dict[str, Any] | None:
    """The parts of a source by their labels. None if it is a single file or object."""
    if is_path(source):
        paths = _expand(source)
        return None if paths == [source] else _by_stem(paths)
    if isinstance(source, Mapping) and not hasattr(source, "data_vars"):
        if any(names.is_time(key) and np.ndim(source[key]) == 1 for key in source):
            return None  # The columns of one table.
        if not source or len(set(map(str, source))) < len(source):
            raise InputError("Give the dictionary one entry for each experiment, by its label.")
        return {str(label): part for label, part in source.items()}
    if not isinstance(source, list | tuple) or not source:
        return None
    if all(map(is_path, source)):
        return _by_stem([path for pattern in source for path in _expand(pattern)])
    if all(isinstance(part, np.ndarray) and part.ndim for part in source):
        # Arrays of one shape are the states at successive times, unless they look like tables.
        shape = source[0].shape
        tables = request.experiments and len(shape) == 2 and shape[1] <= len(request.names) + 1
        if not tables and len({part.shape for part in source}) == 1:
            return None
    elif not all(isinstance(p, pd.DataFrame | Series) or hasattr(p, "dims") for p in source):
        return None
    return {str(number): part for number, part in enumerate(source)}


def _expand(pattern: Any) -> list[Any]:
    name = os.path.expanduser(os.fsdecode(pattern))  # noqa: PTH111 - pathlib's may raise.
    if not re.search(r"[*?[]", name) or "\x00" in name or os.path.lexists(name):
        return [pattern]
    return sorted(glob.glob(name), key=names.natural_key) or [pattern]  # noqa: PTH207


def _by_stem(paths: list[Any]) -> dict[str, Any]:
    """Files by their stems, or by their folders or whole paths where those are the same."""
    for label in (lambda path: path.stem, lambda path: path.parent.name, str):
        parts = {label(Path(path)): path for path in paths}
        if len(parts) == len(paths):
            break
    return parts
