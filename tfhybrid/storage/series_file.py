"""Series as netCDF: coordinates for every file that we write, and a run's copy of its data."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from tfhybrid.errors import ComputationError, InputError
from tfhybrid.series import Series
from tfhybrid.storage.atomic import replacing
from tfhybrid.storage.cf_conventions import apply_conventions
from tfhybrid.storage.formats import provenance, require_known_version

_TITLE = "A run's copy of its data"
VALUES_PER_BLOCK = 2**19
VALUES_PER_CHUNK = 2**13  # Each chunk has a checksum.


@contextlib.contextmanager
def writing_netcdf(path: str | Path) -> Iterator[Path]:
    """`replacing` for a netCDF file, which gets the CF attributes. A full disk is told plainly."""
    with replacing(path) as temporary:
        try:
            yield temporary
            with netCDF4.Dataset(temporary, "a") as data:
                apply_conventions(data)
        except (InputError, ComputationError):
            raise
        except (RuntimeError, OSError) as error:
            reason = getattr(error, "strerror", None) or error
            raise OSError(f"Cannot write {path} ({reason})") from error


def write_dataset(dataset: xr.Dataset, path: str | Path) -> None:
    """Write a netCDF file atomically."""
    with writing_netcdf(path) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4")


def store_series(series: Series, path: Path) -> None:
    """Keep a series exactly. Its values are flat, and pass through memory a block at a time."""
    variables: dict[str, Any] = {
        "model_time": ("time", series.times),
        "label": ("time", series.labels),
    }
    for index, dim in enumerate(series.dims):
        about = {"dim": dim, "labelled": int(dim in series.labelled)}
        variables[f"labels_{index}"] = (f"axis_{index}", np.asarray(series.coords[dim]), about)
    for index, (name, values) in enumerate(series.positions.items()):
        variables[f"position_{index}"] = ("point", values, {"coordinate": name})
    if series.experiments is not None:
        variables["experiment"] = ("time", series.experiments)
    for index, (name, amounts) in enumerate(series.doses.items()):
        variables[f"dose_{index}"] = ("time", amounts, {"variable": name})
    about = {"value_units": series.units, "origin": series.source, "axes": len(series.dims)}
    about |= {"time_unit": series.time_unit, "model_calendar": series.calendar}
    about["is_long"] = int(series.is_long)
    with writing_netcdf(path) as temporary:
        frame = xr.Dataset(variables, attrs=provenance(_TITLE) | about)
        frame.to_netcdf(temporary, engine="netcdf4")
        with netCDF4.Dataset(temporary, "a") as data:
            data.createDimension("member", series.values.shape[0])
            data.createDimension("value", math.prod(series.shape))
            data.missing_share = _store_rows(data, "values", series.values)
            if series.std is not None:
                _store_rows(data, "std", series.std)


def _store_rows(data: netCDF4.Dataset, name: str, values: Any) -> float:
    """Write the values block by block, and return the share that is missing."""
    (members, times), width = values.shape[:2], math.prod(values.shape[2:])
    chunk = (1, min(times, max(1, VALUES_PER_CHUNK // width)), width)
    axes = ("member", "time", "value")
    stored = data.createVariable(name, "f8", axes, fletcher32=True, chunksizes=chunk)
    stored.set_var_chunk_cache(size=8 * VALUES_PER_BLOCK)
    missing = 0
    for member in range(members):
        for first, block in row_blocks(values, member):
            stored[member, first : first + len(block)] = block
            missing += np.isnan(block).sum()
    return missing / math.prod(values.shape)


def is_stored_series(source: Any) -> bool:
    """Whether `source` is the path of a file that `store_series` put in a run folder."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source).absolute()
    if path.parent.name != "checkpoints" or path.suffix != ".nc":
        return False
    with contextlib.suppress(OSError, RuntimeError), netCDF4.Dataset(path) as data:
        return getattr(data, "title", "") == _TITLE
    return False


def describe_stored(path: Path) -> str:
    """One line on a stored series, without reading its values."""
    with netCDF4.Dataset(path.absolute()) as data:
        return restore_series(path, lazy=True).describe(float(data.missing_share))


def restore_series(path: Path, lazy: bool = False) -> Series:
    """Undo `store_series`. Lazy values are `StoredRows`, and stay on disk until they are sliced."""
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as data:
            require_known_version(int(data.attrs["format_version"]), path)
            axes = [data[f"labels_{index}"] for index in range(data.attrs["axes"])]
            shape = (*data["values"].shape[:2], *(axis.size for axis in axes))

            def read(name: str) -> Any:
                return StoredRows(path, name, shape) if lazy else data[name].values.reshape(shape)

            points = [data[name] for name in data.data_vars if str(name).startswith("position_")]
            doses = [data[name] for name in data.data_vars if str(name).startswith("dose_")]
            return Series(
                times=data["model_time"].values,
                labels=data["label"].values,
                values=read("values"),
                dims=tuple(axis.attrs["dim"] for axis in axes),
                coords={axis.attrs["dim"]: axis.values for axis in axes},
                labelled=frozenset(axis.attrs["dim"] for axis in axes if axis.attrs["labelled"]),
                std=read("std") if "std" in data else None,
                positions={point.attrs["coordinate"]: point.values for point in points},
                units=data.attrs["value_units"],
                source=data.attrs["origin"],
                experiments=data["experiment"].values.astype(str) if "experiment" in data else None,
                doses={dose.attrs["variable"]: dose.values for dose in doses},
                time_unit=data.attrs.get("time_unit", ""),
                calendar=data.attrs.get("model_calendar", ""),
                is_long=bool(data.attrs.get("is_long")),
            )
    except (OSError, KeyError, RuntimeError) as error:
        raise _damaged(path) from error


def _damaged(path: Path) -> InputError:
    return InputError(
        f"The run's copy of its data, {path}, is missing or damaged. Start again from your own "
        "files, with `config=` on the folder's run.toml."
    )


class StoredRows:
    """Values [member, time, ...] on disk. Indexing by (member, slice) gives flat rows."""

    def __init__(self, path: Path, name: str, shape: tuple[int, ...]) -> None:
        self._path, self._name, self.shape = path.absolute(), name, shape

    def __getitem__(self, index: tuple[int, slice]) -> np.ndarray:
        try:
            with netCDF4.Dataset(self._path) as data:
                data.set_auto_mask(False)
                return data[self._name][index]
        except (OSError, RuntimeError) as error:
            raise _damaged(self._path) from error


class JoinedRows:
    """`earlier` and then `later`, indexed like `StoredRows`. `later` may have more last columns."""

    def __init__(self, earlier: Any, later: np.ndarray) -> None:
        self._earlier, self._later = earlier, later
        self.shape = (len(later), earlier.shape[1] + later.shape[1], *later.shape[2:])

    def __getitem__(self, index: tuple[int, slice]) -> np.ndarray:
        member, (start, stop, _) = index[0], index[1].indices(self.shape[1])
        count = self._earlier.shape[1]
        later = flat_rows(self._later, member, slice(max(start - count, 0), max(stop - count, 0)))
        if start >= count:
            return later
        earlier = flat_rows(self._earlier, member, slice(start, min(stop, count)))
        added = ((0, 0), (0, later.shape[1] - earlier.shape[1]))
        return np.concatenate([np.pad(earlier, added, constant_values=np.nan), later])


def flat_rows(values: Any, member: int, rows: slice) -> np.ndarray:
    """Some rows [time, value] of values [member, time, ...], in memory or not."""
    block = values[member, rows]
    return block.reshape(len(block), math.prod(values.shape[2:]))


def row_blocks(
    values: Any, member: int, start: int = 0, stop: int | None = None
) -> Iterator[tuple[int, np.ndarray]]:
    """`flat_rows`, a few megabytes at a time, each block with the number of its first row."""
    size = max(1, VALUES_PER_BLOCK // math.prod(values.shape[2:]))
    stop = values.shape[1] if stop is None else stop
    for first in range(start, stop, size):
        yield first, flat_rows(values, member, slice(first, min(first + size, stop)))
