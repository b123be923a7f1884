"""analysis.nc, written block by block so that its size does not matter."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from tfhybrid.storage.cf_conventions import apply_conventions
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
    "radius": "localisation radius, in grid points",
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


class Analyses(NamedTuple):
    """The content of analysis.nc.

    Attributes:
        frame: The coordinates, the attributes and any variables that fit in memory.
        records: For each member, a row for each of the frame's times. They add variables.
        space: The frame's dimensions that a state in the records spans.
        units: The units of those states.
    """

    frame: xr.Dataset
    records: Sequence[RecordFile] = ()
    space: tuple[str, ...] = ()
    units: str = ""

    def write(self, path: Path) -> None:
        """Write the file, atomically."""
        with writing_netcdf(path) as temporary, netCDF4.Dataset(temporary, "w") as data:
            self._put(data)

    def load(self) -> xr.Dataset:
        """What xarray would read from that file. Nothing is written."""
        data = netCDF4.Dataset("analysis.nc", "w", memory=1)
        self._put(data)
        apply_conventions(data)
        with xr.open_dataset(xr.backends.NetCDF4DataStore(data)) as opened:
            return opened.load()

    def _put(self, data: netCDF4.Dataset) -> None:
        never_missing = self.frame.variables if self.records else self.frame.coords
        encoding = {name: {"_FillValue": None} for name in never_missing}
        self.frame.dump_to_store(xr.backends.NetCDF4DataStore(data), encoding=encoding)
        _fill(data, self.records, self.space, self.units)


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
