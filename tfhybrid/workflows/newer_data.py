"""Joining newer observations to those that a run already has."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from tfhybrid.assimilation.timetable import snap_times
from tfhybrid.errors import InputError
from tfhybrid.series import Series


def append_newer(old: Series, new: Series, dt: float) -> Series:
    """`old`, followed by the times of `new` that come after its last. Sites are joined by name."""
    if (old.labels.dtype.kind == "M") != (new.labels.dtype.kind == "M") or len(old.values) != len(
        new.values
    ):
        raise InputError(
            f"{new.source} differs from the run's data in its kind of times or its members."
        )
    if (old.std is None) != (new.std is None):
        raise InputError(
            f"{new.source} must give each value's error if, and only if, the run's data did."
        )
    # Rounded in another way, the run's last time must not count as a newer one.
    times = snap_times(np.r_[old.times[0], old.times[-1], new.times], dt, distinct=False)
    new = new.select(times[2:] > times[1])
    if (
        len(old.dims) > 1
        or not (old.labelled or old.positions)
        or not (new.labelled or new.positions)
    ):
        if sorted(old.dims) == sorted(new.dims) and old.dims != new.dims:
            order = (0, 1, *(2 + new.dims.index(dim) for dim in old.dims))
            std = None if new.std is None else new.std.transpose(order)
            new = dataclasses.replace(new, values=new.values.transpose(order), std=std)
        if old.shape != new.shape:
            raise InputError(
                f"{new.source} has the shape {new.shape}, but the run's data have {old.shape}."
            )
    else:
        old, new = _with_same_sites(old, new)
    return dataclasses.replace(
        old,
        times=np.r_[old.times, new.times],
        labels=np.concatenate([old.labels, new.labels]),
        values=np.concatenate([old.values, new.values], 1),
        std=None if old.std is None or new.std is None else np.concatenate([old.std, new.std], 1),
    )


def _with_same_sites(old: Series, new: Series) -> tuple[Series, Series]:
    def keys(series: Series) -> list[Any]:
        if series.labelled:
            return [str(label).casefold() for label in series.coords[series.dims[0]]]
        return list(
            zip(*(series.positions[name] for name in sorted(series.positions)), strict=True)
        )

    places = {key: place for place, key in enumerate(dict.fromkeys(keys(old) + keys(new)))}
    added = [column for column, key in enumerate(keys(new)) if places[key] >= old.shape[0]]
    if added and (not old.positions or set(old.positions) != set(new.positions)):
        raise InputError(
            f"{new.source} has the site {new.coords[new.dims[0]][added[0]]}, which the run's data "
            "lack. Leave it out with --variable, or start a new run."
        )

    def spread_out(series: Series) -> dict[str, Any]:
        parts = {}
        for name in ("values", "std") if series.std is not None else ("values",):
            parts[name] = np.full((*series.values.shape[:2], len(places)), np.nan)
            parts[name][..., [places[key] for key in keys(series)]] = getattr(series, name)
        return parts

    dim = old.dims[0]
    labels = (
        np.r_[old.coords[dim], new.coords[new.dims[0]][added]]
        if old.labelled and added
        else old.coords[dim]
        if old.labelled
        else np.arange(len(places))
    )
    positions = {
        name: np.r_[values, new.positions[name][added]] if added else values
        for name, values in old.positions.items()
    }
    joined = dataclasses.replace(old, coords={dim: labels}, positions=positions, **spread_out(old))
    return joined, dataclasses.replace(new, **spread_out(new))
