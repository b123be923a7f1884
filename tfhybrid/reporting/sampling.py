"""Samples of analysis.nc whose size does not depend on the length of the run or of the state."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

BINS = 40
BLOCK = 16384
LAST_WINDOWS = 80
MAX_POINTS = 256
MAX_SERIES = 6
MAX_FIELDS = 3

_RMS = ("innovation_rms", "residual_rms")
_MEANS = ("innovation_mean", "iterations")
_STATES = ("analysis", "analysis_end", "background", "analysis_std", "analysis_end_std")


@dataclass
class History:
    """Per-window numbers averaged over bins, which widen as the run goes on."""

    windows: np.ndarray = field(default_factory=lambda: np.zeros(0))
    values: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass
class Field:
    """One variable over the last windows. `data` has time and up to two `space` dimensions."""

    name: str
    data: xr.Dataset
    space: tuple[str, ...]
    units: str


def shown_member(members: list[dict[str, Any]]) -> int:
    """The first member that finished, which is the one that the diagnostics describe."""
    return next((i for i, one in enumerate(members) if one.get("status") != "diverged"), 0)


def read_history(data: xr.Dataset) -> History:
    """Bin one member's per-window numbers, leaving out windows that have no analysis."""
    count = data.sizes["time"]
    starts = np.unique(np.geomspace(1, count + 1, BINS + 1).round().astype(int))[:-1] - 1
    starts = np.arange(count) if count <= BINS else starts
    history = History((starts + 1 + np.append(starts[1:], count)) / 2)
    for name in (name for name in (*_RMS, *_MEANS) if name in data):
        power, total, used = 2 if name in _RMS else 1, np.zeros(len(starts)), np.zeros(len(starts))
        for first in range(0, count, BLOCK):
            rows = slice(first, first + BLOCK)
            values = drawable(data[name].variable[rows].values)
            good = np.isfinite(values) & _was_analysed(data, rows)
            if "observed" in data:
                good &= data["observed"].variable[rows].values > 0
            bins = np.searchsorted(starts, first + np.flatnonzero(good), side="right") - 1
            total += np.bincount(bins, values[good] ** power, len(starts))
            used += np.bincount(bins, minlength=len(starts))
        if used.any():
            history.values[name] = (total / np.where(used, used, np.nan)) ** (1 / power)
    return history


def read_fields(data: xr.Dataset, diagnostics: xr.Dataset) -> list[Field]:
    """One member's last windows, variable by variable.

    The windows are consecutive: a chaotic state sampled over a whole run looks like noise.
    """
    if "analysis" not in data or not (end := _analysed_windows(data)):
        return []
    units = str(data["analysis"].attrs.get("units", "1"))
    states = data[[name for name in _STATES if name in data]]
    if "mean_correction" in diagnostics:
        for name in {"mean_correction", "last_correction"} & set(diagnostics):
            states[name] = (data["analysis"].dims[1:], diagnostics[name].values)
    fields = []
    for name, choice in _variables(data["analysis"]):
        space = tuple(str(dim) for dim in data["analysis"].dims[1:] if dim not in choice)
        strides = {dim: slice(0, None, math.ceil(data.sizes[dim] / MAX_POINTS)) for dim in space}
        last = slice(max(end - (1 if len(space) == 2 else LAST_WINDOWS), 0), end)
        sample = states.isel({"time": last, **choice, **strides}).load()
        for values in sample.data_vars.values():
            values.values = drawable(values.values)
        fields.append(Field(name, sample, space, "" if units == "1" else units))
    return fields


def drawable(values: np.ndarray) -> np.ndarray:
    """NaN for the huge values of a diverging run, which overflow a plot's arithmetic."""
    values = np.asarray(values, float)
    return np.where(np.abs(values) < 1e100, values, np.nan)


def _was_analysed(data: xr.Dataset, rows: slice) -> np.ndarray | bool:
    """False for windows that were not run or that diverged, whatever numbers they hold."""
    return np.isin(data["status"].variable[rows].values, (0, 1, 2)) if "status" in data else True


def _analysed_windows(data: xr.Dataset) -> int:
    """How many windows come before a divergence."""
    analysis = data["analysis"]
    one_site = analysis.variable[(slice(None), *[0] * (analysis.ndim - 1))]
    for end in range(len(one_site), 0, -BLOCK):
        rows = slice(max(end - BLOCK, 0), end)
        found = np.flatnonzero(np.isfinite(one_site[rows].values) & _was_analysed(data, rows))
        if found.size:
            return rows.start + int(found[-1]) + 1
    return 0


def _variables(analysis: xr.DataArray) -> list[tuple[str, dict[str, int]]]:
    """The name of each variable to show, with the indices that select it."""
    dims = [str(dim) for dim in analysis.dims[1:]]
    labels = analysis[dims[0]].values
    named = labels.dtype.kind in "OSU"
    if len(dims) == 1:
        limit = MAX_SERIES if len(labels) <= MAX_SERIES else 0
    else:
        limit = MAX_FIELDS if named or len(dims) > 2 or len(labels) <= MAX_FIELDS else 0
    if not limit:
        return [("", {})]
    # Of a volume, show the middle level.
    level = {dim: analysis.sizes[dim] // 2 for dim in dims[1:-2]}
    where = "".join(f", {dim} {analysis[dim].values[index]}" for dim, index in level.items())
    return [
        ((str(text) if named else f"{dims[0]} {text}") + where, {dims[0]: index, **level})
        for index, text in enumerate(labels[:limit])
    ]
