"""analysis.nc, written block by block so that its size does not matter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from tfhybrid.storage.checkpoints import RecordFile
from tfhybrid.storage.series_file import writing_netcdf

STATES = {
    "analysis": "analysis at the window's first time",
    "analysis_end": "analysis at the window's last time",
    "background": "forecast from the window before, at the window's first time",
    "analysis_std": "standard deviation of the analysis error",
    "analysis_end_std": "standard deviation of the analysis error at the window's last time",
    "background_std": "standard deviation of the background error",
}
COUNTS = {
    "status": "how the minimisation ended",
    "iterations": "iterations of the minimiser",
    "evaluations": "evaluations of the cost and its gradient",
    "observed": "values assimilated",
    "rejected": "values set aside as outliers",
    "recovered": "1 where the state was lost and found again",
}
NUMBERS = {
    "cost": "cost at the analysis",
    "background_cost": "background term of the cost",
    "innovation_mean": "mean of observation minus background, over the observation error",
    "innovation_rms": "RMS of observation minus background, over the observation error",
    "residual_rms": "RMS of observation minus analysis, over the observation error",
    "noise_ratio": "estimated observation error variance over the stated one",
    "b_x": "factor on the state's background deviation",
    "b_p": "background deviation of the weights",
    "weight_noise": "noise of the weights, in units of their first prior variance",
    "model_noise": "variance of the model noise per unit time",
    "weights": "network weights in Keras order, then relative changes of estimated parameters",
    "weight_std": "standard deviation of the weights",
}
_LAST_AXIS = {"weights": "weight", "weight_std": "weight", "model_noise": "channel"}
_STATUS = {
    "flag_values": np.arange(-1, 4, dtype=np.int32),
    "flag_meanings": "not_run converged iteration_limit stalled diverged",
}


def write_analysis(
    path: Path,
    members: Sequence[RecordFile],
    labels: tuple[np.ndarray, np.ndarray],
    space: Mapping[str, np.ndarray],
    units: str,
    about: Mapping[str, Any],
) -> None:
    """Write the members' records. `labels` are the windows' first and last times."""
    # Dates get their units as they are written.
    unit = {} if labels[0].dtype.kind == "M" else {"units": "1"}
    coords = {
        "member": ("member", np.arange(len(members)), {"long_name": "independent repetition"}),
        "time": ("time", labels[0], {"long_name": "first time of the window", **unit}),
        **{dim: (dim, values, {"long_name": dim}) for dim, values in space.items()},
    }
    ends = {"end_time": ("time", labels[1], {"long_name": "last time of the window", **unit})}
    frame = xr.Dataset(ends, coords, dict(about))
    with writing_netcdf(path) as temporary:
        never_missing = {name: {"_FillValue": None} for name in frame.variables}
        frame.to_netcdf(temporary, engine="netcdf4", encoding=never_missing)
        with netCDF4.Dataset(temporary, "a") as data:
            _fill(data, members, tuple(space), units)


def is_readable(path: Path) -> bool:
    """Whether a netCDF file is there and opens, which one that was cut short does not."""
    try:
        netCDF4.Dataset(path.absolute()).close()
    except (OSError, RuntimeError):
        return False
    return True


def _fill(
    data: netCDF4.Dataset, members: Sequence[RecordFile], space: tuple[str, ...], units: str
) -> None:
    shapes = {name: shape for records in members for name, shape in records.shapes.items()}
    names = [name for name in STATES | COUNTS | NUMBERS if name in shapes and 0 not in shapes[name]]
    for name in names:
        axes = space if name in STATES else (_LAST_AXIS[name],) if name in _LAST_AXIS else ()
        if name in _LAST_AXIS and axes[0] not in data.dimensions:
            data.createDimension(axes[0], shapes[name][0])
        kind, fill = ("i4", False) if name in COUNTS else ("f8", np.nan)
        variable = data.createVariable(name, kind, ("member", "time", *axes), fill_value=fill)  # type: ignore[call-overload]
        variable.long_name = (STATES | COUNTS | NUMBERS)[name]
        variable.coordinates = "end_time"
        if name != "model_noise":
            variable.units = (units or "1") if name in STATES else "1"
        if name in COUNTS:
            variable[:] = -1 if name == "status" else 0
        variable.setncatts(_STATUS if name == "status" else {})
    for member, records in enumerate(members):
        for first, block in records.blocks():
            for name in names:
                rows = block[name].reshape(len(block), *data[name].shape[2:])
                data[name][member, first : first + len(block)] = rows
