"""Curves with repetitions, as a picture and as a table."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from PIL import Image

from tfhybrid.reporting import style

COLUMNS = (
    *("panel", "curve", "x_name", "x", "y_name", "mean", "standard_error"),
    *("runs", "diverged", "forecast_spread", "median_b"),
)


class Curve(NamedTuple):
    """One line of a figure.

    `samples` is [repetitions, len(x)], or [repetitions] for a level, which has no `x`.

    `spread` and `b` hold one value per x.
    """

    label: str
    x: Any
    samples: np.ndarray
    colour: str = style.INK
    line: str = "-"
    spread: np.ndarray | None = None
    b: np.ndarray | None = None

    def summary(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each x: the mean and standard error of the sound runs, and how many diverged."""
        values = np.ma.masked_invalid(self.samples.reshape(len(self.samples), -1))
        count = values.count(0)
        error = values.std(0, ddof=1) / np.sqrt(np.maximum(count, 1))
        return values.mean(0).filled(np.nan), error.filled(np.nan), len(values) - count


class Panel(NamedTuple):
    """One plot of a figure. `logarithmic` names its logarithmic axes: "", "x" or "xy"."""

    title: str
    x: str
    y: str
    curves: Sequence[Curve]
    logarithmic: str = ""


def rows_of(panels: Sequence[Panel]) -> Iterator[Sequence[Any]]:
    """The numbers behind a figure, under `COLUMNS`."""
    for panel in panels:
        for curve in panel.curves:
            for i, (mean, error, diverged) in enumerate(zip(*curve.summary(), strict=True)):
                x, spread, b = (
                    None if a is None else a[i] for a in (curve.x, curve.spread, curve.b)
                )
                names = (panel.title, curve.label, panel.x, x, panel.y)
                yield (*names, mean, error, len(curve.samples), diverged, spread, b)


def draw(panels: Sequence[Panel]) -> bytes:
    """The panels side by side, as a PNG file. Bands are one standard error."""
    figure, all_axes = style.new_figure(len(panels), (4.9, 3.7))
    for axes, panel in zip(all_axes, panels, strict=True):
        for curve in panel.curves:
            _plot(axes, curve)
        for which in panel.logarithmic:
            style.log_scale(axes, which)
        style.label(axes, panel.title, panel.x, panel.y)
        axes.legend(loc="upper left", bbox_to_anchor=(-0.03, -0.2), frameon=False, fontsize=9)
    if len({(panel.y, panel.logarithmic) for panel in panels}) == 1:
        limits = [limit for axes in all_axes for limit in axes.get_ylim()]
        for axes in all_axes:
            axes.set_ylim(min(limits), max(limits))
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=110, bbox_inches="tight")
    image = Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    image.save(small, format="png", optimize=True)
    return small.getvalue()


def _plot(axes: Axes, curve: Curve) -> None:
    mean, error, diverged = curve.summary()
    lost = f" (× up to {diverged.max()} of {len(curve.samples)} diverged)" if diverged.any() else ""
    look: dict[str, Any] = {"color": curve.colour, "ls": curve.line, "label": curve.label + lost}
    if curve.x is None:
        axes.axhline(mean[0], linewidth=1.1, **look)
        return
    x = np.asarray(curve.x)
    axes.plot(x, mean, linewidth=1.6, marker="o" if len(x) < 12 else "", markersize=3, **look)
    axes.fill_between(x, mean - error, mean + error, color=curve.colour, alpha=0.15, linewidth=0)
    if curve.spread is not None:
        axes.plot(x, np.c_[mean - curve.spread, mean + curve.spread], color=curve.colour, lw=0.5)
    # Along the top edge, since there may be no mean to put them on.
    top = np.full(np.count_nonzero(diverged), 0.98)
    axes.plot(x[diverged > 0], top, "x", color=curve.colour, transform=axes.get_xaxis_transform())
