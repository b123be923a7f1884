"""Series as netCDF: coordinates for every file that we write, and a run's copy of its data."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from tfhybrid.errors import InputError
from tfhybrid.series import Series
from tfhybrid.storage.atomic import replacing
from tfhybrid.storage.formats import provenance, require_known_version


def write_dataset(dataset: xr.Dataset, path: str | Path) -> None:
    """Write a netCDF file atomically."""
    with replacing(path) as temporary:
        try:
            dataset.to_netcdf(temporary, engine="netcdf4")
        except RuntimeError as error:  # This is how the netCDF library reports a full disk.
            raise OSError(f"Cannot write {path}: {error}") from error


def store_series(series: Series, path: Path) -> None:
    """Keep a series exactly, with its values flat so that rows can be read one stretch at a time."""
    flat = ("member", "time", "value")
    shape = (*series.values.shape[:2], -1)
    variables: dict[str, Any] = {
        "values": (flat, series.values.reshape(shape)),
        "model_time": ("time", series.times),
        "label": ("time", series.labels),
    }
    if series.std is not None:
        variables["std"] = (flat, series.std.reshape(shape))
    for index, dim in enumerate(series.dims):
        about = {"dim": dim, "labelled": int(dim in series.labelled)}
        variables[f"labels_{index}"] = (f"axis_{index}", np.asarray(series.coords[dim]), about)
    for index, (name, values) in enumerate(series.positions.items()):
        variables[f"position_{index}"] = ("value", values, {"coordinate": name})
    about = {"value_units": series.units, "origin": series.source, "axes": len(series.dims)}
    write_dataset(xr.Dataset(variables, attrs=provenance("A run's copy of its data") | about), path)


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
            )
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"The run's copy of its data, {path}, is missing or damaged. Start again with "
            "--config on the folder's run.toml."
        ) from error


class StoredRows:
    """Values [member, time, ...] on disk. Indexing by (member, times) gives flat rows."""

    def __init__(self, path: Path, name: str, shape: tuple[int, ...]) -> None:
        self._path, self._name, self.shape = path, name, shape

    def __getitem__(self, index: tuple[int, Any]) -> np.ndarray:
        with netCDF4.Dataset(self._path) as data:
            data.set_auto_mask(False)
            return data[self._name][index]
