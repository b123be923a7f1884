"""A finished run, as Python sees it."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from tfhybrid.errors import ComputationError
from tfhybrid.problem.preparation import merge_settings
from tfhybrid.settings import Settings
from tfhybrid.storage.formats import require_known_version
from tfhybrid.storage.run_file import read_run_file
from tfhybrid.storage.run_folder import RunFolder
from tfhybrid.storage.saved_models import load_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tfhybrid.hybrid.models import Hybrid
    from tfhybrid.learning.posterior import Posterior
    from tfhybrid.problem.data import Data
    from tfhybrid.reporting.run import Run as Reported


class Run:
    """The results of `learn`, `assimilate` or `resume`. A notebook shows its verdict and scores.

    Args:
        path: A run folder to open.
        physics: The user's own physics, if the run's model has any.
    """

    def __init__(self, path: str | os.PathLike[str], physics: Any = None) -> None:
        self._folder, self._physics = RunFolder(Path(path)), physics
        self._folder.require_run()

    @property
    def path(self) -> Path:
        """The run's folder."""
        return self._folder.path

    @property
    def summary(self) -> dict[str, Any]:
        """summary.json: the status, the verdict, the scores and the estimated parameters."""
        return self._folder.read_summary()

    @property
    def analysis(self) -> xr.Dataset:
        """analysis.nc: the estimated states, by member and time."""
        data = xr.load_dataset(self.path / "analysis.nc", engine="netcdf4")
        require_known_version(int(data.attrs["format_version"]), self.path / "analysis.nc")
        return data

    def model(self, member: int = 0) -> Hybrid:
        """A member's corrected model. Each call returns a copy of its own."""
        return load_model(self._folder.model(member), self._physics)

    def posterior(self, member: int = 0) -> Posterior:
        """The `mean` and `std` of a member's weights, and `draw`s, if its method gives them."""
        from tfhybrid.storage.posterior_file import read_posterior

        return read_posterior(self._folder.posterior(member))

    def figures(self) -> dict[str, Figure]:
        """The report's figures by name, "overview" first, as matplotlib objects."""
        from tfhybrid.reporting.report import run_figures

        return run_figures(self._reported())

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Run:
        """Write the run to a folder, from which it can be resumed, and return that run.

        Args:
            overwrite: Replace a run that the folder already holds.
        """
        target = RunFolder(Path(folder))
        if not self._is_in(target):
            target.require_free(overwrite, "folder")
            with target.locked():
                target.require_free(overwrite, "folder")
                self._write(target)
        return Run(folder, self._physics)

    def _settings(self) -> Settings:
        return merge_settings(read_run_file(self._folder.run_file))

    def _data(self) -> Data:
        from tfhybrid.problem.data import Data

        return Data.restore(self._folder)

    def _learned(self, member: int, physics: Any, network: str | None) -> Hybrid:
        return load_model(self._folder.model(member), physics, network=network)

    def _is_in(self, folder: RunFolder) -> bool:
        return folder.path.resolve() == self.path.resolve()

    def _write(self, folder: RunFolder) -> None:
        self._folder.copy_to(folder)

    def _reported(self) -> Reported:
        from tfhybrid.reporting.run import read_run

        return read_run(self.path)

    def _where(self) -> str:
        return f"in {self.path}"

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def _repr_html_(self) -> str:
        from tfhybrid.reporting.report import notebook_html

        return notebook_html(self._reported())


def require_ok(run: Run) -> Run:
    """Return a run that ended well. For any other, raise an error that holds it."""
    summary = run.summary
    if summary["status"] != "ok":
        error = ComputationError(f"{summary['message']} What was computed is {run._where()}.")
        error.run = run
        raise error
    return run
