"""Pictures of the state: time series, space-time plots and maps."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis

from tfhybrid.reporting.panels import Z_90, band, line
from tfhybrid.reporting.sampling import Field
from tfhybrid.reporting.style import HYBRID, MUTED, PHYSICS, label, legend, safe_text

TITLES = {
    "analysis": "Analysis",
    "increment": "Increment",
    "last_correction": "Correction",
    "mean_correction": "Mean correction",
}


def quantities(field: Field) -> dict[str, xr.DataArray]:
    """What can be drawn of a field on a grid, by the keys of `TITLES`."""
    data = field.data.isel(time=-1) if len(field.space) == 2 else field.data
    found = {"analysis": data["analysis"]}
    if "background" in data:
        found["increment"] = data["analysis"] - data["background"]
    if len(field.space) == 2:
        found |= {name: data[name] for name in TITLES if "correction" in name and name in data}
    return {name: values for name, values in found.items() if values.notnull().any()}


def time_series(axes: Axes, field: Field) -> None:
    """A variable's analysis with its 90% band, and the forecasts that it corrected."""
    data = field.data
    times, values = positions(axes.xaxis, data["time"].values), data["analysis"].values
    entries = []
    if "background" in data:
        dots = axes.plot(times, data["background"].values, ".", color=PHYSICS, ms=4, zorder=3)
        entries.append((dots[0], "forecast"))
    std = data["analysis_std"].values if "analysis_std" in data else np.full(len(times), np.nan)
    if "analysis_end" in data and "end_time" in data.coords and _is_scale(data["time"].values):
        # The windows' ends fill in the curve, where no later window covers them.
        ends = positions(axes.xaxis, data["end_time"].values)
        free = (ends > times) & (ends < np.append(times[1:], np.inf))
        end_std = data["analysis_end_std"].values if "analysis_end_std" in data else std
        order = np.argsort(np.append(times, ends[free]))
        pairs = ((times, ends), (values, data["analysis_end"].values), (std, end_std))
        times, values, std = (np.append(first, last[free])[order] for first, last in pairs)
    curve = line(axes, times, values, HYBRID)
    curve.set_linewidth(1.2)
    entries.insert(0, (curve, "analysis"))
    if np.isfinite(std).any():
        limits = values - Z_90 * std, values + Z_90 * std
        entries.append((band(axes, times, *limits, HYBRID), "90% band"))
    label(axes, safe_text(field.name, 28), "time", safe_text(field.units, 28))
    legend(axes, entries)


def image(axes: Axes, field: Field, quantity: str) -> None:
    """A space-time plot, or a map of a field with two dimensions."""
    values = quantities(field)[quantity]
    values = values if len(field.space) == 2 else values.transpose()
    vertical, horizontal = map(str, values.dims)
    x = _edges(positions(axes.xaxis, values[horizontal].values))
    y = _edges(positions(axes.yaxis, values[vertical].values))
    # Percentiles, so that the first window's large increment does not wash out the others.
    if quantity == "analysis":
        colours, (low, high) = "viridis", np.nanpercentile(values, (0.5, 99.5))
    else:
        high = np.nanpercentile(np.abs(values), 99) or np.nanmax(np.abs(values)) or 1.0
        colours, low = "RdBu_r", -high
    axes.grid(visible=False)
    mesh = axes.pcolormesh(x, y, values.values, cmap=colours, vmin=low, vmax=high)
    box, inch = axes.get_position(), 1 / axes.figure.bbox.width * axes.figure.dpi
    axes.set_position((box.x0, box.y0, box.width - 0.65 * inch, box.height))
    strip = axes.figure.add_axes((box.x1 - 0.57 * inch, box.y0, 0.1 * inch, box.height))
    bar = axes.figure.colorbar(mesh, cax=strip, ticks=ticker.MaxNLocator(4))
    strip.spines[:].set_visible(False)
    strip.tick_params(colors=MUTED, labelsize=9, length=0)
    bar.formatter.set_powerlimits((-3, 4))  # type: ignore[attr-defined]
    strip.yaxis.set_offset_position("left")
    title = TITLES[quantity] + (f": {safe_text(field.name, 16)}" if field.name else "")
    label(axes, title, safe_text(horizontal), safe_text(vertical, 28))


def _is_scale(labels: np.ndarray) -> bool:
    """Whether labels are numbers or dates in order."""
    if labels.dtype.kind not in "iufM" or (labels.dtype.kind == "M" and len(labels) == 1):
        return False
    return bool((labels[1:] > labels[:-1]).all() or (labels[1:] < labels[:-1]).all())


def positions(axis: Axis, labels: np.ndarray) -> np.ndarray:
    """Where labels lie along an axis, whose ticks are set to suit them."""
    if not _is_scale(labels):
        count, width = (3, 10) if isinstance(axis, XAxis) else (5, 7)
        chosen = np.unique(((np.arange(count) + 0.5) * len(labels) / count).astype(int))
        axis.set_ticks(chosen, [safe_text(_short(labels[index]), width) for index in chosen])
        return np.arange(len(labels), dtype=float)
    if labels.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return dates.date2num(labels)
    if labels.dtype.kind in "iu":
        axis.set_major_locator(ticker.MaxNLocator(5, integer=True, min_n_ticks=1))
    return labels.astype(float)


def _short(name: object) -> str:
    """Of a date, in any calendar, the day."""
    if isinstance(name, np.datetime64):
        return str(name.astype("M8[D]"))
    return name.strftime("%Y-%m-%d") if hasattr(name, "strftime") else str(name)


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
