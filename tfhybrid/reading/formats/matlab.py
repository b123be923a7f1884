"""MATLAB files: versions 4 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.limits import MAX_TEXT_BYTES, check_shape, unpacked_limit
from tfhybrid.reading.common.options import ReadOptions
from tfhybrid.reading.formats.optional import damage_reported
from tfhybrid.reading.grids.bare_arrays import variable_from_array
from tfhybrid.reading.grids.variables import Variable

_FILE = "the MATLAB file"
_ARRAY, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _CHARACTERS, _NUMBERS = 1, 2, 4, range(6, 16)
_DATENUM_1970 = 719_529


def read_matlab(path: Path, start: bytes, options: ReadOptions) -> list[Variable]:
    """The arrays of numbers and the lists of names. A structure gives its fields."""
    with damage_reported(_FILE):
        arrays = list(_hdf5_arrays(path) if start.startswith(b"MATLAB 7.3") else _arrays(path))
    if not arrays:
        raise InputError("it holds no plain arrays. Save a table with `writetable`, as CSV.")
    short = [name.rpartition(".")[2] for name, _ in arrays]
    variables = []
    for (name, array), field in zip(arrays, short, strict=True):
        if array.dtype.kind == "c":  # Spectral solvers leave round-off there.
            if np.abs(array.imag).max(initial=0) <= 1e-6 * np.abs(array).max(initial=0):
                array = array.real
            else:
                warn(f"{name!r} is complex, and was left out. Save its two parts apart.")
        # To MATLAB a vector is a matrix.
        variable = variable_from_array(array.squeeze(), field if short.count(field) == 1 else name)
        is_clock = names.is_time(field) or names.matches(options.time_column or "", [field])
        counts = is_clock and options.time_unit and variable.is_numeric and array.size
        if counts and (np.abs(array - _DATENUM_1970) < 75_000).all():
            variable = variable_from_array(array.squeeze() - float(_DATENUM_1970), variable.name)
            variable = replace(variable, attrs={"units": "days since 1970-01-01"})
        variables.append(variable)
    return variables


def _arrays(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    import scipy.io

    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"it is over the limit of {MAX_TEXT_BYTES:,} bytes. Save less of it.")
    data = path.read_bytes()
    stream = io.BytesIO(_checked(data) if data.startswith(b"MATLAB") else data)
    for name, shape, _ in scipy.io.whosmat(stream):
        check_shape(shape, repr(name))
    for name, value in scipy.io.loadmat(stream).items():
        yield from _fields(name, value)


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if type(value) is not np.ndarray or name.startswith("__"):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "fiucU":
        yield name, value
    elif value.dtype.kind == "O" and all(_is_text(cell) for cell in value.flat):
        yield name, np.array([cell.item() for cell in value.flat], dtype=str)


def _is_text(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size == 1


def _checked(data: bytes) -> bytes:
    """A version 5 file with its plain arrays only, uncompressed.

    SciPy trusts the types and sizes that a file declares, and a wrong one can end the process.
    """
    order, room, kept = "<" if data[126:128] == b"IM" else ">", unpacked_limit(len(data)), []
    for kind, body in _elements(memoryview(data)[128:], order):
        if kind == _COMPRESSED:
            plain = zlib.decompressobj().decompress(body, room + 1)
            if (room := room - len(plain)) < 0:
                limit = unpacked_limit(len(data))
                raise InputError(f"it unpacks to over {limit:,} bytes. Save it with -v6 or -v7.3.")
            kind, body = next(_elements(memoryview(plain), order))
        if kind == _ARRAY and _is_plain(body, order):
            kept += [struct.pack(f"{order}II", kind, len(body)), bytes(body)]
    return b"".join([data[:128], *kept])


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # Up to four bytes share the tag.
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("an array runs past the end")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _is_plain(array: memoryview, order: str) -> bool:
    """Whether an array holds only numbers, text, cells and structures."""
    if not (parts := list(_elements(array, order))):
        return True
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    if (form := flags & 0xFF) not in (_CELL, _STRUCT, _CHARACTERS, *_NUMBERS):
        return False
    shape = np.frombuffer(parts[1][1], f"{order}i4")
    check_shape(shape, "an array")
    size, rest = math.prod(shape.tolist()), parts[5 if form == _STRUCT else 3 :]
    if form == _STRUCT:
        size *= len(parts[4][1]) // struct.unpack_from(f"{order}i", parts[3][1])[0]
    nested = form in (_CELL, _STRUCT)
    count = size if nested else 1 + bool(flags & 0x800)  # Complex numbers come in two parts.
    kinds = {_ARRAY} if nested else _NUMBER_TYPES
    if len(parts[0][1]) != 8 or len(rest) != count or not {kind for kind, _ in rest} <= kinds:
        raise ValueError("an array is not as it is declared")
    return not nested or all(_is_plain(body, order) for _, body in rest)


def _hdf5_arrays(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    import h5py

    with h5py.File(path, "r") as file:
        found: dict[str, Any] = {}
        file.visititems(lambda name, item: found.update({name: item}))  # It follows no links.

        def load(item: Any) -> np.ndarray:
            if item.external or item.is_virtual:
                raise InputError(f"{item.name} is kept in another file. Save it in this one.")
            check_shape(item.shape, item.name)
            return np.asarray(item[()]).T  # MATLAB stores columns first.

        def form(item: Any) -> str:
            plain = isinstance(item, h5py.Dataset) and not {
                "MATLAB_empty",
                "MATLAB_object_decode",
            } & set(item.attrs)
            return np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item() * plain

        items = {n.replace("/", "."): x for n, x in found.items() if form(x) and n[0] != "#"}
        check_shape([sum(item.size for item in items.values())], "it")
        for name, item in items.items():
            if form(item) == "cell":
                cells = [file[reference] for reference in load(item).flat]
                if all(form(cell) == "char" for cell in cells):
                    yield name, np.array(["".join(map(chr, load(cell).flat)) for cell in cells])
            elif form(item) == "char":
                yield name, np.array(["".join(map(chr, row)) for row in load(item)])
            elif item.dtype.kind in "fiu":
                yield name, load(item)
