"""Line plots of what a run learned and how well it fits. Each function fills one panel."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from tfhybrid.reporting.run import Run
from tfhybrid.reporting.style import (
    HYBRID,
    MUTED,
    PALETTE,
    PHYSICS,
    label,
    legend,
    log_scale,
    note,
    safe_text,
)

Z_90 = 1.645
_COLOURS = {"physics": PHYSICS, "calibrated": PALETTE[2], "hybrid": HYBRID}


class Curve(NamedTuple):
    """A measure of progress, with the names of its axes."""

    x: np.ndarray
    y: np.ndarray
    x_name: str
    y_name: str


def line(axes: Axes, x: Any, y: Any, colour: str, style: str = "-") -> Any:
    """A line, with markers where it has so few points that it might not show."""
    marker = "o" if np.isfinite(y).sum() <= 12 else ""
    return axes.plot(x, y, color=colour, linestyle=style, linewidth=1.8, marker=marker, ms=3.5)[0]


def band(axes: Axes, x: Any, low: Any, high: Any, colour: str, alpha: float = 0.22) -> Any:
    """Shading, which is a bar where there is a single point."""
    width = 8 if len(x) == 1 else 0
    return axes.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=width)


def level(axes: Axes, value: float, colour: str = MUTED) -> Any:
    """A dashed reference line that the axis' limits take in."""
    axes.update_datalim([(0, value)], updatex=False)
    return axes.axhline(value, color=colour, linestyle="--", linewidth=1.1)


def count_axis(axes: Axes) -> None:
    """An x axis that counts windows or epochs."""
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, min_n_ticks=1))
    if axes.dataLim.x1 >= 30:
        log_scale(axes, "x")


def progress(run: Run) -> dict[str, Curve]:
    """The measures of progress that a run has, the most telling first."""
    curves, data = {}, run.diagnostics
    if run.has("relative_tmse"):
        names = ("windows learned from", "forecast MSE / that of the physics")
        curves["truth"] = Curve(data["learned"].values, data["relative_tmse"].values, *names)
    for name in ("validation_loss", "training_loss"):
        if run.has(name):
            # Epoch 0, the untrained model, has no place on a logarithmic axis.
            epochs = np.arange(data[name].size)[min(1, data[name].size - 1) :]
            curves[name] = Curve(epochs, data[name].values[epochs], "epoch", "loss")
    if "innovation_rms" in run.history.values:
        names = ("windows so far", "innovation RMS / stated error")
        curves["innovations"] = Curve(
            run.history.windows, run.history.values["innovation_rms"], *names
        )
    return curves


def learning_curve(axes: Axes, run: Run) -> None:
    """Forecast error against the truth if there is one, else the loss or the innovations."""
    title, curves = "Learning curve" if run.learns else "Fit to new observations", progress(run)
    if not curves:
        return note(axes, title, "No window was analysed")
    kind, curve = next(iter(curves.items()))
    first = line(axes, curve.x, curve.y, HYBRID)
    if kind == "truth":
        entries = [(level(axes, 1, PHYSICS), "physics"), (first, "hybrid")]
    elif kind == "innovations":
        entries = [(first, "forecast"), (level(axes, 1), "noise")]
    else:
        entries = [(first, kind.removesuffix("_loss"))]
        if kind == "validation_loss" and (training := curves.get("training_loss")):
            entries.append((line(axes, training.x, training.y, MUTED), "training"))
    count_axis(axes)
    log_scale(axes, "y")
    label(axes, title, curve.x_name, curve.y_name)
    legend(axes, entries)


def correction_name(run: Run) -> str:
    resolvent = run.diagnostics.attrs.get("correction") == "resolvent"
    return "added to the forecast" if resolvent else "added to the tendency"


def channels(run: Run) -> list[str]:
    """The variables that have a curve of correction against state."""
    return list(map(str, run.diagnostics["channel"].values)) if run.has("curve_mean") else []


def correction_curve(axes: Axes, run: Run, channel: int = 0) -> None:
    """The mean correction of a variable against its value, with its scatter and its band."""
    if not (names := channels(run)):
        return note(axes, "Learned correction", "No correction was learned")
    curve = run.diagnostics.isel(channel=channel)
    curve = curve.isel(bin=np.isfinite(curve["curve_state"].values))
    state, mean = curve["curve_state"].values, curve["curve_mean"].values
    entries = [(line(axes, state, mean, HYBRID), "mean")]
    if run.has("curve_spread") and curve["curve_spread"].any():
        spread = curve["curve_spread"].values
        entries.append((band(axes, state, mean - spread, mean + spread, MUTED, 0.13), "scatter"))
    if run.has("curve_low"):
        limits = curve["curve_low"].values, curve["curve_high"].values
        entries.append((band(axes, state, *limits, HYBRID, 0.3), "90% band"))
    level(axes, 0, PHYSICS)
    label(axes, "Learned correction", safe_text(names[channel]), correction_name(run))
    legend(axes, entries)


def forecast_skill(axes: Axes, run: Run, name: str) -> None:
    """RMSE against lead: "truth_rmse" or "unseen_rmse"."""
    if not run.has(name):
        return note(axes, "Forecast error", "No forecast was scored")
    data, entries = run.diagnostics, []
    for model in map(str, data["model"].values):
        rmse, colour = data[name].sel(model=model).values, _COLOURS.get(model, MUTED)
        entries.append((line(axes, data["lead"].values, rmse, colour), safe_text(model)))
        if run.has(f"{name}_error"):
            error = data[f"{name}_error"].sel(model=model).values
            band(axes, data["lead"].values, rmse - error, rmse + error, colour)
    if name == "unseen_rmse" and run.has("unseen_noise_rms"):
        entries.append((level(axes, float(data["unseen_noise_rms"])), "noise"))
    if name == "truth_rmse":
        axes.set_ylim(bottom=0)
    against = "the truth" if name == "truth_rmse" else "unseen observations"
    against += ", in spreads" if data.attrs.get("in_spreads") else ""
    label(axes, "Forecast error", "lead (model time)", f"RMSE against {against}")
    legend(axes, entries)


def innovation_size(axes: Axes, run: Run) -> None:
    """The distance of forecasts and of analyses from the observations."""
    history = run.history
    kinds = (("innovation_rms", "forecast", HYBRID), ("residual_rms", "analysis", PALETTE[2]))
    entries = [
        (line(axes, history.windows, history.values[name], colour), text)
        for name, text, colour in kinds
        if name in history.values
    ]
    entries.append((level(axes, 1), "stated error"))
    count_axis(axes)
    log_scale(axes, "y")
    label(axes, "Distance from the observations", "windows so far", "RMS / stated error")
    legend(axes, entries)


def innovation_bias(axes: Axes, run: Run) -> None:
    line(axes, run.history.windows, run.history.values["innovation_mean"], HYBRID)
    level(axes, 0)
    count_axis(axes)
    label(axes, "Bias of the forecasts", "windows so far", "mean innovation / stated error")


def parameter_path(axes: Axes, run: Run, index: int) -> None:
    """An estimated parameter as the run went on."""
    data = run.diagnostics.isel(parameter=index)
    name, windows = str(data["parameter"].values), data["window"].values + 1
    values = data["parameter_value"].values
    entries = [(line(axes, windows, values, HYBRID), "estimate")]
    if run.has("parameter_std"):
        reach = Z_90 * data["parameter_std"].values
        entries.append((band(axes, windows, values - reach, values + reach, HYBRID), "90% band"))
    initial = (run.summary.get("parameters") or {}).get(name, {}).get("initial")
    if initial is not None:
        entries.append((level(axes, initial, PHYSICS), "first guess"))
    count_axis(axes)
    label(axes, safe_text(name, 28), "windows so far", "value")
    legend(axes, entries)
