"""The figure of `tune`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes

from tfhybrid.reporting import style

_SCORES = {
    "srmse": "sRMSE",
    "withheld_mse": "MSE on withheld observations",
    "unseen_mse": "MSE on later observations",
}
# A cycle that loses the state scores many times the best, which would flatten the rest.
HIGHEST_OVER_BEST = 1.6


def tuning_png(summary: Mapping[str, Any]) -> bytes:
    """The score against b for each window, and the best score against the window."""
    name, best, grid = summary["score"], summary["best"], summary["grid"]
    windows, deviations = grid["window"], grid["background_std"]
    scores, errors = (
        np.reshape(
            [point[key] if point["status"] == "ok" else np.nan for point in summary["points"]],
            (len(windows), len(deviations)),
        )
        for key in (name, f"{name}_error")
    )
    with matplotlib.style.context("default"):
        figure, (left, right) = style.new_figure(2, (5.0, 3.6))
        colours = matplotlib.colormaps["viridis"](np.linspace(0.85, 0, len(windows)))
        lines = [
            (left.plot(deviations, row, ".-", color=colour)[0], f"L = {window}")
            for window, row, colour in zip(windows, scores, colours, strict=True)
        ]
        style.log_scale(left, "x")
        if len(deviations) < 10 and deviations[-1] < 30 * deviations[0]:
            shown = deviations if len(deviations) < 6 else deviations[::2]
            left.set_xticks(shown, [f"{b:g}" for b in shown])
        if np.nanmax(scores) > (top := HIGHEST_OVER_BEST * best[name]) > 0:
            left.set_ylim(best[name] - 0.08 * (top - best[name]), top)
        style.legend(left, lines)
        style.label(left, "Each window", "Background deviation b", _SCORES[name])

        at_best = np.arange(len(windows)), np.nan_to_num(scores, nan=np.inf).argmin(1)
        right.errorbar(windows, scores[at_best], errors[at_best], fmt=".-", color=style.HYBRID)
        right.set_xticks(windows[:: -(-len(windows) // 12)])
        title = f"Best: L = {best['window']}, b = {best['background_std']:g}"
        style.label(right, title, "Window L", "At the best b, ± standard error")
        _mark(left, best["background_std"], best[name])
        _mark(right, best["window"], best[name])
        return style.as_png(figure)


def _mark(axes: Axes, x: float, y: float) -> None:
    axes.plot(x, y, "o", markersize=11, markerfacecolor="none", color=style.PHYSICS, mew=1.6)
