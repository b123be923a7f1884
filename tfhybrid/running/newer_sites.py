"""Putting the columns of newer data in the order of a run's own."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.series import Series


def on_same_sites(old: Series, new: Series) -> tuple[Series, Series]:
    """`old` with the labels of any scattered points that `new` adds, and `new` on those sites.

    Sites are matched by name, or else by position, or else by their order. Those that `new`
    lacks are not observed in it.
    """
    if len(old.dims) != len(new.dims):
        raise _other_shape(old, new)
    if sorted(old.dims) == sorted(new.dims) and old.dims != new.dims:
        order = (0, 1, *(2 + new.dims.index(dim) for dim in old.dims))
        new = new.mapped(lambda part: part.transpose(order), dims=old.dims)
    for axis, (dim, their_dim) in enumerate(zip(old.dims, new.dims, strict=True)):
        same_coordinates = bool(old.positions) and set(old.positions) == set(new.positions)
        if dim in old.labelled and their_dim in new.labelled:
            ours, theirs = _keys(old.coords[dim]), _keys(new.coords[their_dim])
        elif same_coordinates:
            ours, theirs = _points(old), _points(new)
        elif old.shape[axis] != new.shape[axis]:
            raise _other_shape(old, new)
        else:
            continue
        if ours == theirs:
            continue
        if len(set(ours)) < len(ours) or len(set(theirs)) < len(theirs):
            raise InputError(
                f"Two sites have one name or position, so those of {new.source} cannot be matched "
                "to the run's. Give the same sites in the same order."
            )
        places = {key: place for place, key in enumerate(dict.fromkeys(ours + theirs))}
        added = [column for column, key in enumerate(theirs) if places[key] >= len(ours)]
        if added and not same_coordinates:
            raise InputError(
                f"{new.source} has the {their_dim} {new.coords[their_dim][added[0]]}, which the "
                "run's data lack. Leave it out, or start a new run."
            )
        old = _with_points(old, new, added) if added else old
        new = _spread_out(new, axis, [places[key] for key in theirs], len(places))
    return old, new


def _other_shape(old: Series, new: Series) -> InputError:
    return InputError(
        f"{new.source} has the shape {new.shape} at each time, but the run's data have "
        f"{old.shape}. Give the same sites, with empty values for those not observed."
    )


def _keys(labels: np.ndarray) -> list[str]:
    """Equal for labels that differ only in case, or in the type of their number."""

    def key(label: Any) -> str:
        try:
            number = float(label)
        except (TypeError, ValueError):
            return str(label).strip().casefold()
        return str(int(number)) if number.is_integer() else str(np.float32(number))

    return [key(label) for label in labels]


def _points(series: Series) -> list[str]:
    columns = [_keys(series.positions[name]) for name in sorted(series.positions)]
    return [" ".join(point) for point in zip(*columns, strict=True)]


def _spread_out(series: Series, axis: int, places: list[int], size: int) -> Series:
    def spread(part: np.ndarray) -> np.ndarray:
        last = np.moveaxis(part, 2 + axis, -1)
        wide = np.full((*last.shape[:-1], size), np.nan)
        wide[..., places] = last
        return np.moveaxis(wide, -1, 2 + axis)

    return series.mapped(spread)


def _with_points(old: Series, new: Series, added: list[int]) -> Series:
    labels = np.arange(old.shape[0] + len(added))
    if old.labelled:
        labels = np.r_[old.coords[old.dims[0]], new.coords[new.dims[0]][added]]
    positions = {k: np.r_[values, new.positions[k][added]] for k, values in old.positions.items()}
    return dataclasses.replace(old, coords={old.dims[0]: labels}, positions=positions)
