"""What a task takes to another process, and how it runs there.

This module must not load TensorFlow: a worker's threads and cache are set before that.
"""

from __future__ import annotations

import os
import sys
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from tfhybrid.compiling import compile_cache
from tfhybrid.errors import HybridWarning, InputError
from tfhybrid.version import __version__

ATTEMPTS = 3  # A task that has killed this many workers would kill any number.
ONE_THREAD = dict.fromkeys(
    (
        *("TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS"),
        *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    ),
    "1",
)
# A Dask worker may have several threads, but programs and warnings belong to the whole process.
_one_at_a_time = threading.Lock()


class Parcel(NamedTuple):
    """A call, and what it needs of the process that made it. Sent to workers, never stored."""

    call: bytes
    version: str
    cached: bool
    import_paths: list[str]
    user_files: dict[str, dict[str, bytes]]


class Reply(NamedTuple):
    """A call's result, and the texts of its warnings."""

    result: Any
    warnings: list[str]


def pack(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Parcel:
    """Pack `function(*arguments)` for a worker."""
    user_code = sys.modules.get("tfhybrid.usercode.user_code")
    return Parcel(
        cloudpickle.dumps((function, arguments)),
        __version__,
        compile_cache.is_enabled(),
        [str(Path(entry).absolute()) for entry in sys.path],
        user_code.loaded_files() if user_code else {},
    )


def work(parcel: Parcel) -> Reply:
    """Make the call, in a worker."""
    if parcel.version != __version__:
        raise InputError(
            f"A worker has tfhybrid {__version__}, and this process {parcel.version}. Start the "
            "workers from the same environment."
        )
    with _one_at_a_time, warnings.catch_warnings(record=True) as caught:
        _set_up(parcel)
        warnings.simplefilter("always", HybridWarning)
        function, arguments = cloudpickle.loads(parcel.call)
        result = function(*arguments)
    ours = (str(w.message) for w in caught if issubclass(w.category, HybridWarning))
    return Reply(result, list(dict.fromkeys(ours)))


def _set_up(parcel: Parcel) -> None:
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    # Without this the first worker on a GPU takes all of its memory.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    if parcel.cached:
        compile_cache.enable()
    sys.path += [entry for entry in parcel.import_paths if entry not in sys.path]
    if parcel.user_files:
        from tfhybrid.usercode.user_code import receive_files

        receive_files(parcel.user_files)
