"""Open whatever the user gave. A file is known by its content, never by its extension."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import re
import stat
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError
from tfhybrid.reading.common.limits import MAX_TEXT_BYTES, check_shape
from tfhybrid.reading.common.options import ReadOptions, Request
from tfhybrid.reading.grids.arrays import open_npz, read_npy
from tfhybrid.reading.grids.netcdf import open_netcdf
from tfhybrid.reading.grids.variables import Variable, variables_from_xarray
from tfhybrid.reading.tables.table import Table, table_from_pandas
from tfhybrid.reading.tables.text import read_text
from tfhybrid.reading.tables.workbook import read_workbook

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_PACKED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# Tables pack to about a third of their size, and nearly empty ones to a fiftieth.
_MAX_PACKING = 200
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as .xlsx or CSV",
    b"PAR1": "a Parquet file. Save it as CSV, or pass the pandas frame from Python",
    b"GRIB": "a GRIB file. Convert it to netCDF",
    b"MATLAB ": "a MATLAB file. Save it as CSV or netCDF",
    b"%PDF": "a PDF document. Save the table as CSV",
    b"\x80\x04\x95": "a pickle, which is never loaded because it can run code. Save it as CSV",
    b"\x80\x05\x95": "a pickle, which is never loaded because it can run code. Save it as CSV",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the data with `git lfs pull`",
}


@dataclass(frozen=True)
class Variables:
    """The arrays of a file. Those of a .npz file have no names for their dimensions."""

    variables: list[Variable]
    named_dims: bool = True


Content = Table | Variables | np.ndarray


def source_name(source: object) -> str:
    """What to call the data in messages."""
    if isinstance(source, str | os.PathLike):
        return os.fsdecode(source)
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        return source_name(source[0]) + f" and {len(source) - 1} more" * (len(source) > 1)
    return "the array" if isinstance(source, np.ndarray) else f"the {type(source).__name__}"


@contextmanager
def open_source(source: object, request: Request) -> Iterator[Content]:
    """The content of a file or an object. Every error raised meanwhile gets the source's name."""
    name, options = source_name(source), request.options
    with naming(name):
        if isinstance(source, str | os.PathLike):
            with _open_file(name, request) as content:
                yield _unpack_records(content, options)
        else:
            yield _unpack_records(_from_object(source, options), options)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Turn every error of reading into an `InputError` that starts with the source's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{name}: it cannot be read: {error.strerror or error}.") from None
    except MemoryError:
        raise InputError(f"{name}: it does not fit in memory. Save a shorter period.") from None


def _unpack_records(content: Content, options: ReadOptions) -> Content:
    if isinstance(content, np.ndarray) and content.dtype.names:
        if any(content.dtype[name].shape for name in content.dtype.names):
            raise InputError("its fields are arrays themselves. Save them with `numpy.savez`.")
        native = content.ravel().astype(content.dtype.newbyteorder("="))
        return table_from_pandas(pd.DataFrame(native), options.decimal)
    return content


def _from_object(source: object, options: ReadOptions) -> Content:
    if isinstance(source, dict):
        try:
            source = pd.DataFrame(source)
        except ValueError:
            raise InputError("its entries are not columns of one length.") from None
    if isinstance(source, pd.DataFrame | pd.Series):
        return table_from_pandas(source, options.decimal)
    xarray = sys.modules.get("xarray")  # Slow to import, and loaded already if this is its object.
    if xarray and isinstance(source, xarray.Dataset | xarray.DataArray):
        return Variables(variables_from_xarray(source))
    try:
        array = np.asanyarray(source)
        check_shape(array.shape, "it")
        if array.dtype.kind == "O" and array.ndim:
            array = array.astype(np.float64)
        if np.ma.isMaskedArray(array) and array.dtype.kind in "fiu":
            array = np.ma.filled(array.astype(np.float64), np.nan)
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError("it is not a rectangular array of numbers.") from None
    if array.dtype.kind == "O":
        raise InputError("give a path, or an xarray, pandas or NumPy object.")
    return np.asarray(array)


@contextmanager
def _open_file(name: str, request: Request) -> Iterator[Content]:
    if re.match(r"(\[.*\])?[A-Za-z][A-Za-z0-9+.-]+://", name):
        raise InputError("only local files are read. Download it first.")
    if not name or "\x00" in name:
        raise InputError("that is not the name of a file.")
    path = Path(os.path.expanduser(name))  # noqa: PTH111 - pathlib's raises for an unknown user.
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise InputError("it is a folder. Give a file in it.")
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is a pipe or a device. Save the data to a file first.")
    with path.open("rb") as stream:
        start = stream.read(32)
    if not start:
        raise InputError("the file is empty.")
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"it is {what}.")
    if start.startswith(_NETCDF):
        with open_netcdf(path) as variables:
            yield Variables(variables)
    elif start.startswith(b"\x93NUMPY"):
        yield read_npy(path)
    elif not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield read_text(_text_bytes(path, start, status.st_size), request, name)
    elif _is_npz(path):
        with open_npz(path) as variables:
            yield Variables(variables, named_dims=False)
    else:
        yield read_workbook(path, request.options)


def _is_npz(path: Path) -> bool:
    """Tell a .npz file from a workbook, and refuse any other zip archive."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError(
            "the workbook or .npz file is cut short or damaged. Save it again."
        ) from None
    if "xl/workbook.xml" in entries:
        return False
    if any(entry.endswith(".npy") for entry in entries):
        return True
    raise InputError(
        "it is a zip archive, but neither an xlsx workbook nor a .npz file with arrays. Unpack it, "
        "or save the table as .xlsx or CSV."
    )


def _text_bytes(path: Path, start: bytes, size: int) -> bytes:
    opener = next((opener for magic, opener in _PACKED.items() if start.startswith(magic)), None)
    if size > MAX_TEXT_BYTES:
        raise InputError(f"it is over the limit of {MAX_TEXT_BYTES:,} bytes for text. Use netCDF.")
    if opener is None:
        return path.read_bytes()
    limit = min(MAX_TEXT_BYTES, max(_MAX_PACKING * size, 20_000_000))
    data = bytearray()
    try:
        with opener(path) as stream:
            while len(data) <= limit and (chunk := stream.read(1 << 20)):
                data += chunk
    except (EOFError, OSError, zlib.error, lzma.LZMAError):
        raise InputError("the compressed file is cut short or damaged. Copy it again.") from None
    if len(data) > limit:
        raise InputError(f"it unpacks to over the limit of {limit:,} bytes. Unpack it first.")
    if data.startswith((*_NETCDF, b"\x93NUMPY", b"PK\x03\x04")):
        raise InputError("only text tables are read while compressed. Unpack it first.")
    return bytes(data)
