"""The values that a stored array stands for, by the CF attributes beside it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from tfhybrid.errors import warn

# What netCDF leaves where nothing was written.
UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
UNWRITTEN |= {"i8": -9223372036854775806, "u8": 18446744073709551614}
_UNWRITTEN_REAL = 9.969209968386869e36


def unpack(stored: np.ndarray, attrs: Mapping[str, Any], name: str) -> np.ndarray:
    """Scale an array, with NaN for its fill values and for values outside its valid range."""
    if stored.dtype.kind not in "fiu":
        return stored
    kind = stored.dtype
    unwritten = _UNWRITTEN_REAL if kind.kind == "f" else UNWRITTEN.get(kind.str[1:])
    stated = [attrs.get(name) for name in ("missing_value", "FillValue", "fill_value")]
    fills = [x for found in (attrs.get("_FillValue", unwritten), *stated) for x in _numbers(found)]
    missing = np.zeros(stored.shape, dtype=bool)
    for fill in fills:
        missing |= stored == _as(fill, kind)
    low, high = valid_range(attrs)
    if str(attrs.get("_Unsigned")).lower() == "true" and kind.kind == "i":
        stored = stored.view(kind.str.replace("i", "u"))
        low, high = (x + 256**kind.itemsize if -np.inf < x < 0 else x for x in (low, high))
    values = stored
    for scale in _numbers(attrs.get("scale_factor"))[:1]:
        values = values * _real(scale)
    for offset in _numbers(attrs.get("add_offset"))[:1]:
        values = values + _real(offset)
    if low > -np.inf or high < np.inf:
        judged = values if is_unpacked_range(attrs, kind) else stored
        outside = ~missing & (
            (judged < _as(low, judged.dtype)) | (judged > _as(high, judged.dtype))
        )
        if 2 * outside.sum() > (~missing).sum():
            message = f"Most of {name!r} is outside its stated valid range, and so is missing."
            warn(f"{message} If it is not, drop that attribute.")
        missing |= outside
    return np.where(missing, np.nan, values.astype(np.float64)) if missing.any() else values


def valid_range(attrs: Mapping[str, Any]) -> tuple[float, float]:
    """The least and the greatest valid value, as stated."""
    if len(both := _numbers(attrs.get("valid_range"))) == 2:
        return float(both[0]), float(both[1])
    low, high = _numbers(attrs.get("valid_min")), _numbers(attrs.get("valid_max"))
    return float(low[0]) if len(low) else -np.inf, float(high[0]) if len(high) else np.inf


def is_unpacked_range(attrs: Mapping[str, Any], stored: np.dtype) -> bool:
    """Whether the range is of the scaled values: real limits are, beside stored integers."""
    limits = (_numbers(attrs.get(key)) for key in ("valid_range", "valid_min", "valid_max"))
    return stored.kind != "f" and any(len(x) and x.dtype.kind == "f" for x in limits)


def _numbers(attribute: Any) -> np.ndarray:
    """An attribute as a vector. Some programs write numbers as text."""
    found = np.atleast_1d([] if attribute is None else attribute).ravel()
    try:
        return found if found.dtype.kind in "fiu" else found.astype(np.float64)
    except (TypeError, ValueError):
        return np.zeros(0)


def _as(number: Any, kind: np.dtype) -> Any:
    """A number as the array would hold it: -9.99 is another number in single precision."""
    with np.errstate(over="ignore"):
        return kind.type(number) if kind.kind == "f" else number


def _real(number: np.generic) -> Any:
    return number if number.dtype.kind == "f" else np.float64(number)  # type: ignore[arg-type]
