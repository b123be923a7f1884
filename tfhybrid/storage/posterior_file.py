"""posterior.nc: what an adaptive run knows about the errors of its model."""

from __future__ import annotations

from pathlib import Path

import xarray as xr

from tfhybrid.errors import InputError
from tfhybrid.learning.posterior import Posterior
from tfhybrid.storage.formats import provenance, require_known_version
from tfhybrid.storage.series_file import write_dataset

_AXES = {
    "mean": ("weight",),
    "unit": ("weight",),
    "basis": ("direction", "weight"),
    "variances": ("direction",),
    "rest": (),
    "model_noise": ("channel",),
    "cycle_time": (),
}


def write_posterior(posterior: Posterior, path: Path) -> None:
    """Write the weights' posterior to a netCDF file."""
    variables = {name: (axes, getattr(posterior, name)) for name, axes in _AXES.items()}
    about = provenance("Posterior of a hybrid model's weights")
    about["comment"] = (
        "covariance = U [basis' diag(variances) basis + rest (I - basis' basis)] U, U = diag(unit)"
    )
    write_dataset(xr.Dataset(variables, attrs=about), path)


def read_posterior(path: Path) -> Posterior:
    """Undo `write_posterior`."""
    try:
        with xr.open_dataset(path, engine="netcdf4") as data:
            require_known_version(int(data.attrs["format_version"]), path)
            return Posterior(**{name: data[name].values for name in _AXES})
    except (OSError, KeyError):
        raise InputError(
            f"An ensemble is drawn from {path}, which is missing or damaged. `learn` writes it "
            "beside the model with `method='adaptive'`."
        ) from None
