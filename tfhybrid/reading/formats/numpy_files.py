"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

from __future__ import annotations

import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from tfhybrid.errors import InputError
from tfhybrid.reading.common.limits import MAX_VALUES, check_shape
from tfhybrid.reading.grids.bare_arrays import bare_variable
from tfhybrid.reading.grids.variables import Variable

Opener = Callable[[], IO[bytes]]


@contextmanager
def _reading(opener: Opener) -> Iterator[IO[bytes]]:
    try:
        with opener() as stream:
            yield stream
    except InputError:
        raise
    except (
        ValueError, EOFError, SyntaxError, TokenError, RuntimeError, zipfile.BadZipFile, zlib.error
    ) as error:  # fmt: skip
        raise InputError(
            f"the NumPy file is cut short or damaged ({error}). Copy or save it again."
        ) from None


def _header(opener: Opener) -> tuple[tuple[int, ...], np.dtype]:
    with _reading(opener) as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    return shape, dtype


def _load(opener: Opener, name: str) -> np.ndarray:
    shape, dtype = _header(opener)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded because they can run "
            "code. Save it as numbers, with `array.astype(float)`."
        )
    check_shape(shape, name)
    if math.prod(shape) * dtype.itemsize > 8 * MAX_VALUES:
        raise InputError(f"{name} is over the limit of {8 * MAX_VALUES:,} bytes. Save less of it.")
    with _reading(opener) as stream:
        return npy.read_array(stream, allow_pickle=False)


def read_npy(path: Path) -> np.ndarray:
    """The array of a .npy file."""
    return _load(lambda: path.open("rb"), "the array")


@contextmanager
def open_npz(path: Path) -> Iterator[list[Variable]]:
    """The arrays of a .npz file, to be loaded while it is open."""
    with zipfile.ZipFile(path) as archive:
        variables = []
        for entry in archive.namelist():
            if entry.endswith(".npy"):
                name, opener = entry.removesuffix(".npy"), partial(archive.open, entry)
                shape, dtype = _header(opener)
                variables.append(
                    bare_variable(name, shape, dtype, partial(_load, opener, repr(name)))
                )
        yield variables
