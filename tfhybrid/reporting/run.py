"""What the report needs from a run folder, read once."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from tfhybrid.reporting.sampling import (
    Field,
    History,
    drawable,
    read_fields,
    read_history,
    shown_member,
)
from tfhybrid.storage.formats import FORMAT_VERSION, require_known_version
from tfhybrid.storage.run_file import read_document
from tfhybrid.storage.run_folder import RunFolder


@dataclass(eq=False)
class Run:
    """A run's settings and scores, with a bounded sample of its analyses."""

    name: str
    settings: dict[str, Any]
    summary: dict[str, Any]
    diagnostics: xr.Dataset = field(default_factory=xr.Dataset)
    history: History = field(default_factory=History)
    fields: list[Field] = field(default_factory=list)
    member: int = 0
    unreadable: list[str] = field(default_factory=list)

    @property
    def learns(self) -> bool:
        return (self.summary.get("command") or self.settings.get("command")) == "learn"

    @property
    def status(self) -> str:
        return self.summary.get("status") or "running"

    @property
    def members(self) -> list[dict[str, Any]]:
        return self.summary.get("members") or []

    def score(self, name: str) -> float | None:
        """A score, or None where it is absent or not finite."""
        value = (self.summary.get("scores") or {}).get(name)
        return float(value) if isinstance(value, int | float) and math.isfinite(value) else None

    def has(self, name: str) -> bool:
        """Whether a diagnostic is there, with something to draw."""
        return name in self.diagnostics and bool(self.diagnostics[name].notnull().any())

    def take_diagnostics(self, data: xr.Dataset) -> None:
        """Keep a copy of the diagnostics, without the values that cannot be drawn."""
        self.diagnostics = data.load().copy()
        for values in self.diagnostics.data_vars.values():
            values.values = drawable(values.values)

    def take_analysis(self, data: xr.Dataset, with_fields: bool = True) -> None:
        """Keep a sample of one member's analyses. The diagnostics must have been taken."""
        # A whole record's states are drawn with its simulation, from the diagnostics.
        if data.sizes.get("time") and data.sizes.get("member") and not self.has("simulation_mean"):
            self.member = shown_member(self.members)
            own = data.isel(member=self.member)
            self.history = read_history(own)
            self.fields = read_fields(own, self.diagnostics) if with_fields else []


def read_run(
    folder: str | Path, with_fields: bool = True, document: dict[str, Any] | None = None
) -> Run:
    """Read a run in any state. A damaged netCDF file is noted, and the rest is still shown.

    `document` is the content of its run.toml, if that is at hand.
    """
    place = RunFolder(Path(folder))
    place.require_run()
    summary = place.read_summary() if (place.path / "summary.json").exists() else {}
    run = Run(place.path.resolve().name, document or read_document(place.run_file), summary)
    with _opened(place.path / "diagnostics.nc", run) as data:
        run.take_diagnostics(data)
    with _opened(place.path / "analysis.nc", run) as data:
        run.take_analysis(data, with_fields)
    return run


@contextlib.contextmanager
def _opened(path: Path, run: Run) -> Iterator[xr.Dataset]:
    try:
        data = xr.open_dataset(path, engine="netcdf4", cache=False, decode_timedelta=False)
    except (OSError, ValueError):
        data = xr.Dataset()
        if path.exists():
            run.unreadable.append(path.name)
    with data:
        version = data.attrs.get("format_version", FORMAT_VERSION)
        require_known_version(version.item() if hasattr(version, "item") else version, path)
        yield data
