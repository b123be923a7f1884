"""Open whatever the user gave. A file is known by its content, never by its extension."""

from __future__ import annotations

import os
import re
import stat
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError
from tfhybrid.reading.common.limits import MAX_TEXT_BYTES, check_shape
from tfhybrid.reading.common.options import ReadOptions, Request
from tfhybrid.reading.formats.archives import COMPRESSED, decompress, unzip_table, zip_entries
from tfhybrid.reading.formats.matlab import read_matlab
from tfhybrid.reading.formats.netcdf import open_netcdf
from tfhybrid.reading.formats.numpy_files import open_npz, read_npy
from tfhybrid.reading.formats.parquet import read_parquet
from tfhybrid.reading.formats.workbook import read_workbook
from tfhybrid.reading.formats.zarr_store import is_zarr, open_zarr
from tfhybrid.reading.grids.variables import Variable, variables_from_xarray
from tfhybrid.reading.tables.table import Table, table_from_pandas
from tfhybrid.reading.tables.text import read_text

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_BINARY = (*_NETCDF, *_ZIP, b"\x93NUMPY", b"MATLAB ", b"PAR1")
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as .xlsx or CSV",
    b"ARROW1": "a Feather file. Save it as Parquet, or pass the pandas frame from Python",
    b"GRIB": "a GRIB file. Convert it with `cdo -f nc4 copy IN OUT.nc` or with ecCodes' "
    "`grib_to_netcdf -o OUT.nc IN`",
    b"%PDF": "a PDF document. Save the table as CSV",
    b"\x80\x04\x95": "a pickle, which is never loaded because it can run code. Save it as CSV",
    b"\x80\x05\x95": "a pickle, which is never loaded because it can run code. Save it as CSV",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the data with `git lfs pull`",
}


@dataclass(frozen=True)
class Variables:
    """The arrays of a file. Those of NumPy and MATLAB have no names for their dimensions."""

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
                yield _prepare(content, options)
        else:
            yield _prepare(_from_object(source, options), options)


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


def _prepare(content: Content, options: ReadOptions) -> Content:
    if isinstance(content, np.ndarray) and content.dtype.names:
        if any(content.dtype[name].shape for name in content.dtype.names):
            raise InputError("its fields are arrays themselves. Save them with `numpy.savez`.")
        native = content.ravel().astype(content.dtype.newbyteorder("="))
        return table_from_pandas(pd.DataFrame(native), options.decimal)
    if isinstance(content, Table):
        return content.without([fill for fill in options.fill_value if isinstance(fill, str)])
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
        if not is_zarr(path):
            usual = Counter(file.suffix for file in path.iterdir()).most_common(1)
            pattern = path / f"*{usual[0][0] if usual else ''}"
            raise InputError(f"it is a folder. Give a file in it, or a pattern: '{pattern}'.")
        found = open_zarr(path)
        yield found if isinstance(found, np.ndarray) else Variables(found)
    elif not stat.S_ISREG(status.st_mode):
        raise InputError("it is a pipe or a device. Save the data to a file first.")
    else:
        with _open_by_content(path, request, name) as content:
            yield content


@contextmanager
def _open_by_content(path: Path, request: Request, name: str) -> Iterator[Content]:
    options = request.options
    with path.open("rb") as stream:
        start = stream.read(128)
    if not start:
        raise InputError("the file is empty.")
    entries = zip_entries(path) if start.startswith(_ZIP) else []
    if start.startswith(_NETCDF):
        with open_netcdf(path) as variables:
            yield Variables(variables)
    elif start.startswith(b"\x93NUMPY"):
        yield read_npy(path)
    elif start.startswith(b"PAR1"):
        yield read_parquet(path, options.decimal)
    # Version 4 has no mark of its own.
    elif re.match(rb"MATLAB \d\.\d MAT", start) or (path.suffix == ".mat" and b"\0\0" in start[:4]):
        yield Variables(read_matlab(path, start, options), named_dims=False)
    elif "xl/workbook.xml" in entries:
        yield read_workbook(path, options)
    elif any(entry.endswith(".npy") for entry in entries):
        with open_npz(path) as variables:
            yield Variables(variables, named_dims=False)
    elif start.startswith(_ZIP):
        yield _read_text(unzip_table(path, entries, options.sheet), request, name)
    elif start.startswith(COMPRESSED):
        yield _read_text(decompress(path, start), request, name)
    elif path.stat().st_size > MAX_TEXT_BYTES and not start.startswith(tuple(_FOREIGN)):
        raise InputError(f"it is over the limit of {MAX_TEXT_BYTES:,} bytes for text. Use netCDF.")
    else:
        _refuse_foreign(start)
        yield read_text(path.read_bytes(), request, name)


def _read_text(unpacked: bytes, request: Request, name: str) -> Table:
    _refuse_foreign(unpacked)
    if unpacked.startswith((*_BINARY, *COMPRESSED)):
        raise InputError("only text tables are read while compressed. Unpack it first.")
    return read_text(unpacked, request, name)


def _refuse_foreign(start: bytes) -> None:
    start = re.sub(rb"(?s)^.*?(?=GRIB...[\1\2])", b"", start[:128])  # A bulletin's heading.
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"it is {what}.")
