"""A finished run, as Python sees it."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from tfhybrid.storage.formats import require_known_version
from tfhybrid.storage.run_folder import RunFolder
from tfhybrid.storage.saved_models import load_model

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid


class Run:
    """The results in a run folder. `physics` is the user's own, if the run's model has any."""

    def __init__(self, path: str | os.PathLike[str], physics: Any = None) -> None:
        self.path, self._physics = Path(path), physics
        self._folder = RunFolder(self.path)
        self._folder.require_run()

    @property
    def summary(self) -> dict[str, Any]:
        """summary.json: the status, the scores and the estimated parameters."""
        return self._folder.read_summary()

    @property
    def analysis(self) -> xr.Dataset:
        """analysis.nc, in memory."""
        data = xr.load_dataset(self.path / "analysis.nc", engine="netcdf4")
        require_known_version(int(data.attrs["format_version"]), self.path / "analysis.nc")
        return data

    def model(self, member: int = 0) -> Hybrid:
        """A member's corrected model."""
        return load_model(self._folder.model(member), self._physics)

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"
