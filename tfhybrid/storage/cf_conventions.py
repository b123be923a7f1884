"""The attributes by which other programs understand our netCDF files."""

from __future__ import annotations

import netCDF4
import numpy as np

from tfhybrid.version import __version__

_LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
_LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
_PLACES = {"lat": _LATITUDE, "latitude": _LATITUDE, "lon": _LONGITUDE, "longitude": _LONGITUDE}


def apply_conventions(data: netCDF4.Dataset) -> None:
    """Add to an open file what the CF conventions ask for. What it states already stays."""
    history = f"Written by tfhybrid {__version__}"
    _default(data, {"Conventions": "CF-1.11", "title": "Results", "history": history})
    for name, variable in data.variables.items():
        _default(variable, {"long_name": name.replace("_", " ")})
        is_axis = variable.dimensions == (name,)
        if is_axis and "_FillValue" in variable.ncattrs():
            variable.delncattr("_FillValue")
        if " since " in getattr(variable, "units", ""):
            if getattr(variable, "calendar", "").endswith(("standard", "gregorian", "julian")):
                _default(variable, {"units_metadata": "leap_seconds: none"})
            _default(variable, {"standard_name": "time", "axis": "T"} if is_axis else {})
        elif name.lower() in _PLACES and np.dtype(variable.dtype).kind in "fiu":
            _default(variable, _PLACES[name.lower()])


def _default(owner: netCDF4.Dataset | netCDF4.Variable, attributes: dict[str, str]) -> None:
    owner.setncatts({key: text for key, text in attributes.items() if key not in owner.ncattrs()})
