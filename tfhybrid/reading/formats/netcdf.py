"""netCDF-3 and -4 files."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.reading.common.limits import check_shape
from tfhybrid.reading.grids.unpacking import unpack
from tfhybrid.reading.grids.variables import Variable, sizes_of

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_DAMAGED = "the netCDF file is cut short or damaged ({}). Copy or write it again."


@contextmanager
def open_netcdf(path: Path) -> Iterator[list[Variable]]:
    """The variables of a local file, to be loaded while it is open."""
    import netCDF4

    with path.open("rb") as stream:
        if stream.read(3) == b"CDF":
            _check_classic_length(stream, path.stat().st_size)
    try:
        # An absolute path, because the library would fetch anything that looks like a URL.
        dataset = netCDF4.Dataset(path.resolve())
    except (OSError, RuntimeError, ValueError, AttributeError) as error:
        raise InputError(_DAMAGED.format(getattr(error, "strerror", error))) from None
    with dataset:
        dataset.set_auto_chartostring(False)
        dataset.set_auto_maskandscale(False)
        try:
            variables = list(_walk(dataset, set()))
        except (OSError, RuntimeError, ValueError, AttributeError) as error:
            raise InputError(_DAMAGED.format(error)) from None
        yield variables


def _walk(group: Any, seen: set[str]) -> Iterator[Variable]:
    for name, stored in group.variables.items():
        dims, shape = stored.dimensions, stored.shape
        kind = "U" if stored.dtype is str else stored.dtype.kind
        if not isinstance(stored.datatype, np.dtype) and kind != "U":
            continue  # A compound or ragged type.
        if kind == "S":  # Text is stored as an array of letters.
            kind, dims, shape = "U", dims[:-1], shape[:-1]
        if name in seen:
            name = f"{group.path}/{name}".lstrip("/")
        seen.add(name)
        attrs = {attribute: stored.getncattr(attribute) for attribute in stored.ncattrs()}
        yield Variable(name, sizes_of(dims, shape), kind, partial(_load, stored, attrs), attrs)
    for child in group.groups.values():
        yield from _walk(child, seen)


def _load(stored: Any, attrs: dict[str, Any]) -> np.ndarray:
    check_shape(stored.shape, repr(stored.name))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            data = np.asarray(stored[...])
    except (OSError, RuntimeError, ValueError, TypeError, IndexError) as error:
        raise InputError(_DAMAGED.format(f"{stored.name}: {error}")) from None
    if data.dtype.kind == "S":
        letters = np.ascontiguousarray(np.atleast_1d(data))
        return letters.view(f"S{letters.shape[-1]}")[..., 0]
    return unpack(data, attrs, stored.name)


def _check_classic_length(stream: BinaryIO, length: int) -> None:
    """Refuse a netCDF-3 file shorter than its header says: the library would read zeros."""
    try:
        needed = _classic_length(stream, length)
    except (EOFError, LookupError):
        raise InputError(_DAMAGED.format("its header is incomplete")) from None
    if length < needed:
        raise InputError(_DAMAGED.format(f"it has {length:,} bytes of {needed:,}"))


def _classic_length(stream: BinaryIO, length: int) -> int:
    """Walk the header of the classic format, from its version byte, to find where it ends."""

    def integer(size: int) -> int:
        if len(data := stream.read(size)) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    count_bytes, offset_bytes = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[integer(1)]

    def count() -> int:
        if (number := integer(count_bytes)) > length:
            raise EOFError
        return number

    def skip(item_bytes: int = 1) -> None:
        stream.seek(-(-count() * item_bytes // 4) * 4, 1)

    def entries() -> Iterator[None]:
        integer(4)  # The list's tag.
        for _ in range(count()):
            yield skip()  # type: ignore[func-returns-value]  # The entry's name.

    def skip_attributes() -> None:
        for _ in entries():
            skip(_TYPE_BYTES[integer(4)])

    records = integer(count_bytes)
    dims = [integer(count_bytes) for _ in entries()]
    skip_attributes()
    ends, per_record = [0], []
    for _ in entries():
        shape = [dims[integer(count_bytes)] for _ in range(count())]
        skip_attributes()
        size = _TYPE_BYTES[integer(4)] * math.prod(filter(None, shape))
        integer(count_bytes)
        begin = integer(offset_bytes)
        if 0 in shape:  # The record dimension is declared with length 0.
            per_record.append((begin, size))
        else:
            ends.append(begin + size)
    padded = [size if len(per_record) == 1 else -(-size // 4) * 4 for _, size in per_record]
    if records:
        ends += [begin + (records - 1) * sum(padded) + size for begin, size in per_record]
    return max(ends)
