"""NumPy arrays, and .npy and .npz files. Nothing is ever unpickled."""

from __future__ import annotations

import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.limits import MAX_VALUES, check_shape
from tfhybrid.reading.common.options import Request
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
                variables.append(_variable(name, shape, dtype, partial(_load, opener, repr(name))))
        yield variables


def variable_from_array(array: np.ndarray) -> Variable:
    """An array in memory, copied when loaded so that the caller's is never shared."""
    return _variable("values", array.shape, array.dtype, array.copy)


def _variable(
    name: str, shape: tuple[int, ...], dtype: np.dtype, loader: Callable[[], np.ndarray]
) -> Variable:
    # Objects pass for numbers here, so that choosing them gives the message about pickles.
    kind = {"S": "U", "O": "f"}.get(dtype.kind, dtype.kind)
    return Variable(name, {f"axis_{i}": size for i, size in enumerate(shape)}, kind, loader)


def name_axes(variables: list[Variable], request: Request) -> list[Variable]:
    """Give bare arrays dimensions: time is the first axis that is as long as the times."""
    wanted = request.options.time_column
    clocks = [
        variable
        for variable in variables
        if len(variable.long_dims) <= 1
        and (names.matches(wanted, [variable.name]) if wanted else names.is_time(variable.name))
    ]
    clocks.sort(key=lambda variable: (names.key(variable.name) != "time", variable.name == "T"))
    length = math.prod(clocks[0].sizes.values()) if clocks else None
    tables = [variable for variable in variables if len(variable.long_dims) > 1]

    def dims(variable: Variable) -> list[str]:
        shape = list(variable.sizes.values())
        labels = variable.kind == "U" or names.key(variable.name) in names.SITE | names.POSITION
        if len(shape) == 1 and tables and labels and variable not in clocks:
            return ["site"]
        if length is None:
            axis = 0 if shape and not (len(shape) == 1 and request.vector_is_state) else None
        else:
            axis = shape.index(length) if length in shape else None
        members = axis == 1 and len(shape) > 2
        space = len(shape) - (axis is not None) - members
        found = ["site"] if space == 1 else [f"axis_{i + 1}" for i in range(space)]
        if members:
            found.insert(0, "member")
        if axis is not None:
            found.insert(axis, "time")
        return found

    return [
        replace(variable, sizes=dict(zip(dims(variable), variable.sizes.values(), strict=True)))
        for variable in variables
    ]
