"""Named arrays that load on demand, from netCDF, .npz or xarray."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.reading.common.dates import decode_cf
from tfhybrid.reading.common.limits import check_shape
from tfhybrid.reading.tables.table import spell


@dataclass(frozen=True, eq=False)
class Variable:
    """An array as its header declares it.

    Attributes:
        sizes: The length of each dimension, in order.
        kind: NumPy's letter for its type, with "U" for any text.
        loader: Reads the values, unpacked and with NaN for those missing.
    """

    name: str
    sizes: Mapping[str, int]
    kind: str
    loader: Callable[[], np.ndarray]
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def long_dims(self) -> tuple[str, ...]:
        """The dimensions whose length is not one."""
        return tuple(dim for dim, size in self.sizes.items() if size != 1)

    @property
    def is_numeric(self) -> bool:
        return self.kind in "fiu"

    @property
    def is_dates(self) -> bool:
        return self.kind == "M" or " since " in self.text("units").lower()

    def text(self, attribute: str) -> str:
        """An attribute, or ""."""
        return str(self.attrs.get(attribute, ""))

    def load(self) -> np.ndarray:
        """The values, with CF times as dates and text as `str`."""
        check_shape(self.sizes.values(), repr(self.name))
        data = self.loader()
        if self.is_numeric and self.is_dates:
            calendar = self.text("calendar") or "standard"
            return decode_cf(np.atleast_1d(data).astype(float), self.text("units"), calendar)
        if data.dtype.kind in "OSU":
            return np.array([spell(cell) for cell in data.flat], dtype=str).reshape(data.shape)
        return data

    def numbers(self, dims: tuple[str, ...] | None = None) -> np.ndarray:
        """The values as float64 along `dims`, with length one along those that it lacks."""
        if not self.is_numeric or self.is_dates:
            raise InputError(f"{self.name!r} does not hold real numbers. Check --variable.")
        data = self.load().astype(np.float64, copy=False)
        if dims is None:
            return data
        own = self.long_dims
        data = data.reshape([self.sizes[dim] for dim in own])
        data = data.transpose([own.index(dim) for dim in dims if dim in own])
        return data.reshape([self.sizes.get(dim, 1) for dim in dims])


def sizes_of(dims: tuple[str, ...], shape: tuple[int, ...]) -> dict[str, int]:
    """Dimensions with their lengths. A covariance may use one dimension twice."""
    distinct = [dim + "'" * dims[:i].count(dim) for i, dim in enumerate(dims)]
    return dict(zip(distinct, shape, strict=True))


def variables_from_xarray(data: Any) -> list[Variable]:
    """The variables of a Dataset, or a DataArray with its coordinates."""
    import xarray as xr

    if isinstance(data, xr.DataArray):
        unusable = data.name is None or data.name in data.coords or data.name in data.dims
        data = data.to_dataset(name="values" if unusable else data.name)
    # The user may have opened the file without unpacking it.
    data = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    found = []
    for name, array in data.variables.items():
        attrs, kind = dict(array.attrs), array.dtype.kind
        if kind == "O" and array.size and hasattr(first := array.values.flat[0], "calendar"):
            import cftime

            attrs.update(units="seconds since 1970-01-01", calendar=first.calendar)
            counts = cftime.date2num(array.values, attrs["units"], first.calendar)
            array, kind = xr.Variable(array.dims, counts), "f"
        if name in data.coords:
            attrs["is_coordinate"] = True
        sizes = sizes_of(tuple(map(str, array.dims)), array.shape)
        found.append(
            Variable(str(name), sizes, "U" if kind in "OST" else kind, array.to_numpy, attrs)
        )
    return found
