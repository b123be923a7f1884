"""The figure of `evaluate`."""

from __future__ import annotations

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from tfhybrid.reporting import style

_SKILLS = {"skill_from_truth": "Forecasts from true states", "skill": "Forecasts from analyses"}
# The colour that reports give to the physics comes first, as the baseline does.
_COLOURS = (style.PHYSICS, style.HYBRID, *style.PALETTE[2:])
MOST_VARIABLES = 6


def evaluation_png(data: xr.Dataset) -> bytes:
    """Forecast error against lead, and the free runs, from the content of evaluation.nc."""
    skills = [name for name in _SKILLS if name in data]
    with matplotlib.style.context("default"):
        figure, panels = style.new_figure(len(skills) + ("bounded" in data))
        for axes, name in zip(panels, skills, strict=False):
            _skill(axes, data, name, named=axes is panels[0])
        if "bounded" in data:
            _free_runs(panels[-1], data)
        return style.as_png(figure)


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _skill(axes: Axes, data: xr.Dataset, name: str, named: bool) -> None:
    entries, leads = [], data["lead"].values
    means, spreads = (
        np.where(np.abs(data[key]) < 1e100, data[key], np.nan) for key in (name, f"{name}_spread")
    )
    for index, (mean, spread) in enumerate(zip(means, spreads, strict=True)):
        colour, dashes = _colour(index), "-" if index < len(_COLOURS) else "--"
        (line,) = axes.plot(leads, mean, dashes, color=colour, marker="." if len(leads) < 9 else "")
        axes.fill_between(leads, mean - spread, mean + spread, color=colour, alpha=0.15, lw=0)
        status = data["status"].values[index]
        text = style.safe_text(data["model"].values[index], 28)
        entries.append((line, text if status == "ok" else f"{text} ({status})"))
    # A model on its way to infinity must not flatten the others.
    sound = np.fmax(means, means + spreads)[data["status"].values == "ok"]
    top = np.nanmax(sound, initial=0)
    axes.set(xlim=(0, 1.02 * leads[-1]), ylim=(0, 1.1 * top if top > 0 else None))
    unit = "RMSE" if "srmse" in data else "RMSE / stated error"
    if "srmse" not in data:
        noise = axes.axhline(1, color=style.MUTED, linestyle=":", linewidth=1)
        entries.append((noise, "Noise alone"))
    style.label(axes, _SKILLS[name], "Lead time", f"{unit}, ± spread")
    style.legend(axes, entries if named else [])


def _free_runs(axes: Axes, data: xr.Dataset) -> None:
    """Means with bars of one deviation. Several variables are put on the reference's scale."""
    data = data.isel(variable=slice(MOST_VARIABLES))
    means = np.vstack([data["reference_mean"], data["free_mean"]])
    deviations = np.sqrt(np.vstack([data["reference_variance"], data["free_variance"]]))
    names, unit = [style.safe_text(n, 12) for n in data["variable"].values], "Mean ± deviation"
    if len(names) > 1:
        # A variable that was never observed takes its scale from the first model that has it.
        first = ((deviations > 0).argmax(0), np.arange(len(names)))
        scale = np.where(deviations[first] > 0, deviations[first], 1.0)
        means, deviations = (means - np.nan_to_num(means[first])) / scale, deviations / scale
        unit += ", standardised"
    offsets = 0.6 * (np.arange(len(means)) + 0.5) / len(means) - 0.3
    for index, offset in enumerate(offsets):
        x, colour = np.arange(len(names)) + offset, _colour(index - 1) if index else style.INK
        bars = axes.errorbar(x, means[index], deviations[index], fmt="o", color=colour, capsize=3)
        if not index and np.isfinite(means[0]).any():
            axes.margins(y=0.25)
            style.legend(axes, [(bars, data.attrs["reference"])])
        if index and not data["bounded"].values[index - 1]:
            text = axes.text(offset, 0.5, "unbounded", transform=axes.get_xaxis_transform())
            text.set(rotation=90, color=colour, fontsize=9, ha="center", va="center")
    axes.set_xticks(range(len(names)), names)
    axes.set_xlim(-0.5, len(names) - 0.5)
    style.label(axes, "Free run", "", unit)
