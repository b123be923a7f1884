"""Pictures of a free simulation over the data, with its range and its residuals."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from tfhybrid.reporting.fields import positions
from tfhybrid.reporting.panels import band, level
from tfhybrid.reporting.run import Run
from tfhybrid.reporting.style import HYBRID, INK, MUTED, PALETTE, label, legend, safe_text

FIT = PALETTE[2]


def experiments(run: Run) -> list[str]:
    """The labels of the experiments that can be drawn, the worst first."""
    data = run.diagnostics
    return (
        list(dict.fromkeys(map(str, data["row_experiment"].values)))
        if "row_experiment" in data.coords
        else []
    )


def is_observed(run: Run, quantity: int) -> bool:
    """Whether a quantity has observations, unlike a hidden variable."""
    return bool(run.diagnostics["simulation_observed"].isel(quantity=quantity).notnull().any())


def simulation(axes: Axes, run: Run, quantity: int = 0, experiment: str | None = None) -> None:
    """One quantity's free simulation and its 90% range, over the observations."""
    data = _rows(run, quantity, experiment)
    times, name = positions(axes.xaxis, data["row_time"].values), _name(data)
    observed, fitted, mean, low, high = (
        data[f"simulation_{part}"].values for part in ("observed", "fitted", "mean", "low", "high")
    )
    entries = []
    if np.isfinite(observed).any():
        entries.append((_dots(axes, times, observed, INK), "data"))
    # Where a record's fit passes through its data, it would only hide them.
    if np.isfinite(fitted).any() and (experiment is not None or not entries):
        entries.append((axes.plot(times, fitted, color=FIT, linewidth=1.2)[0], "fit"))
    entries.append((axes.plot(times, mean, color=HYBRID, linewidth=1.3)[0], "simulation"))
    entries.append((band(axes, times, low, high, HYBRID), "90%"))
    title = "Free simulation" if experiment is None else f"Experiment {safe_text(experiment, 18)}"
    is_test = data["row_is_test"].values > 0
    label(axes, title + " (test)" * bool(is_test.all()), "time", name)
    _mark_test(axes, times, is_test)
    legend(axes, entries)


def residuals(axes: Axes, run: Run, quantity: int = 0) -> None:
    """The observations less the free simulation, of every experiment that is shown."""
    data = _rows(run, quantity, None)
    times, is_test = positions(axes.xaxis, data["row_time"].values), data["row_is_test"].values > 0
    mean = data["simulation_mean"].values
    misfits, entries = data["simulation_observed"].values - mean, []
    if not experiments(run):
        low, high = (data[f"simulation_{part}"].values - mean for part in ("low", "high"))
        entries.append((band(axes, times, low, high, HYBRID), "90% range"))
    for rows, colour, text in ((~is_test, MUTED, "training"), (is_test, INK, "test")):
        if rows.any():
            entries.append((_dots(axes, times[rows], misfits[rows], colour), text))
    level(axes, 0)
    label(axes, "Residuals", "time", f"{_name(data)}, observed less simulated")
    legend(axes, entries)


def _rows(run: Run, quantity: int, experiment: str | None) -> xr.Dataset:
    data = run.diagnostics.isel(quantity=quantity)
    return (
        data if experiment is None else data.isel(row=data["row_experiment"].values == experiment)
    )


def _name(data: xr.Dataset) -> str:
    return safe_text(data["quantity"].item(), 20)


def _dots(axes: Axes, times: np.ndarray, values: np.ndarray, colour: str) -> object:
    size = np.clip(40 / max(np.isfinite(values).sum(), 1) ** 0.5, 1.5, 7)
    return axes.plot(times, values, ".", color=colour, ms=size, markeredgewidth=0, zorder=3)[0]


def _mark_test(axes: Axes, times: np.ndarray, is_test: np.ndarray) -> None:
    if is_test.any() and not is_test.all():
        start = times[is_test.argmax()]
        axes.axvline(start, color=MUTED, linestyle="--", linewidth=1.1)
        place = axes.get_xaxis_transform()
        axes.text(start, 0.99, " test", transform=place, va="top", color=MUTED, fontsize=9)
