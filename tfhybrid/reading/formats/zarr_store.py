"""Zarr stores, as folders."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.reading.common.limits import check_shape
from tfhybrid.reading.formats.optional import damage_reported, library
from tfhybrid.reading.grids.variables import Variable, variables_from_xarray

_DESCRIPTIONS = ("zarr.json", ".zgroup", ".zarray")
_STORE = "the Zarr store"


def is_zarr(folder: Path) -> bool:
    """Whether a folder is a Zarr store."""
    return any((folder / name).is_file() for name in _DESCRIPTIONS)


def open_zarr(folder: Path) -> list[Variable] | np.ndarray:
    """The variables of a store that names its dimensions, or else its one array."""
    import xarray as xr

    zarr = library("zarr", "a Zarr store")
    with damage_reported(_STORE):
        # Each array's own description is read, since only that is checked here.
        store = zarr.open(folder.resolve(), mode="r")
        single = isinstance(store, zarr.Array)
        if not single:
            store = zarr.open_group(folder.resolve(), mode="r", use_consolidated=False)
        for name, array in [("the array", store)] if single else store.arrays():
            if "pickle" in str(array.metadata.to_dict() | {"attributes": None}).lower():
                raise InputError(f"{name} is pickled, which can run code. Save it as numbers.")
            check_shape(array.chunks, f"a chunk of {name}")
            if single or array.ndim == 1:  # Coordinates are loaded at once.
                check_shape(array.shape, name)
        if single:
            return np.asarray(store[...])
        data = xr.open_zarr(folder.resolve(), chunks=None, decode_cf=False, consolidated=False)
        return [replace(v, loader=partial(_load, v)) for v in variables_from_xarray(data)]


def _load(variable: Variable) -> np.ndarray:
    with damage_reported(_STORE):
        return variable.loader()
