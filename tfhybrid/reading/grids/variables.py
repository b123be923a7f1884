"""Named arrays that load on demand, from netCDF, .npz or xarray."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.reading.common.calendars import decode_cf
from tfhybrid.reading.common.limits import check_shape
from tfhybrid.reading.grids.unpacking import UNWRITTEN, is_unpacked_range, unpack, valid_range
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
        return self.kind == "M" or bool(re.search(" since | as %y", self.text("units").lower()))

    def text(self, attribute: str) -> str:
        """An attribute, or ""."""
        return str(self.attrs.get(attribute, ""))

    def load(self) -> np.ndarray:
        """The values, with CF times as dates and text as `str`."""
        check_shape(self.sizes.values(), repr(self.name))
        data = self.loader()
        if self.is_numeric and self.is_dates:
            return decode_cf(np.atleast_1d(data), self.text("units"), self.text("calendar"))
        if data.dtype.kind in "OSU":
            return np.array([spell(cell) for cell in data.flat], dtype=str).reshape(data.shape)
        return data

    def numbers(self, dims: tuple[str, ...] | None = None) -> np.ndarray:
        """The values as float64 along `dims`, with length one along those that it lacks."""
        if not self.is_numeric or self.is_dates:
            raise InputError(f"{self.name!r} does not hold real numbers. Check `variable=`.")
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
    found, coordinates = [], set(data.coords)
    for name, array in data.variables.items():
        if array.dtype.kind == "S" and array.dtype.itemsize == 1:  # Text as an array of letters.
            array = xr.decode_cf(xr.Dataset({"text": array}))["text"].variable
        array = _as_stored(array)
        attrs, kind = dict(array.attrs), array.dtype.kind
        if name in coordinates:
            attrs["is_coordinate"] = True
        sizes = sizes_of(tuple(map(str, array.dims)), array.shape)
        loader = partial(_load, array, str(name))
        found.append(Variable(str(name), sizes, "U" if kind in "OST" else kind, loader, attrs))
    return found


def _as_stored(array: Any) -> Any:
    """Durations as counts again, and dates too where their calendar or precision matters."""
    first = array.values.flat[0] if array.dtype.kind == "O" and array.size else None
    is_coarse = array.dtype.kind == "M" and array.encoding.get("dtype") == np.float32
    as_it_was = (is_coarse or array.dtype.kind == "m") and "units" in array.encoding
    if not hasattr(first, "calendar") and not as_it_was:
        return array
    from xarray.conventions import encode_cf_variable

    array = array.copy(deep=False)
    if not as_it_was and array.encoding.get("dtype") != np.float32:
        array.encoding = {"units": "seconds since 1970-01-01", "dtype": np.dtype("f8")}
    return encode_cf_variable(array)


def _load(array: Any, name: str) -> np.ndarray:
    """Finish what xarray leaves undone: all if it was told not to decode, and the valid range."""
    attrs, encoding = dict(array.attrs), array.encoding
    if not {"scale_factor", "add_offset"} & set(encoding):
        attrs.setdefault("missing_value", encoding.get("missing_value"))
    elif not is_unpacked_range(attrs, stored := np.dtype(encoding.get("dtype", float))):
        slack = np.array([-0.5, 0.5]) * (stored.kind != "f")
        limits = (valid_range(attrs) + slack) * encoding.get("scale_factor", 1)
        attrs["valid_range"] = np.sort(limits) + encoding.get("add_offset", 0)
        if "source" in encoding and "_FillValue" not in encoding:  # Cells never written.
            unwritten = np.array(UNWRITTEN.get(stored.str[1:], np.nan), array.dtype)
            unwritten *= encoding.get("scale_factor", 1)
            attrs["_FillValue"] = unwritten + array.dtype.type(encoding.get("add_offset", 0))
    if array.dtype.kind != "f" and "source" not in encoding:
        attrs.setdefault("_FillValue", [])  # Only a file has unwritten cells.
    return unpack(array.to_numpy(), attrs, name)


def settle_dimensions(variables: list[Variable]) -> list[Variable]:
    """Call an ensemble's dimension `member`, and merge ERA5's final and preliminary `expver`."""
    axes = [v for v in variables if v.name in v.sizes]
    members = [v.name for v in axes if v.text("standard_name") == "realization"]
    variables = [
        replace(v, sizes={"member" if d in members else d: n for d, n in v.sizes.items()})
        for v in variables
        if v.name not in members
    ]

    def merged(variable: Variable) -> np.ndarray:
        versions = np.moveaxis(variable.load(), list(variable.sizes).index("expver"), 0)
        return reduce(lambda final, later: np.where(np.isnan(final), later, final), versions)

    return [
        replace(
            v, sizes={d: n for d, n in v.sizes.items() if d != "expver"}, loader=partial(merged, v)
        )
        if v.sizes.get("expver") and v.is_numeric and not v.is_dates
        else v
        for v in variables
        if v.name != "expver"
    ]
