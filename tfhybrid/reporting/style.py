"""The look that every figure shares, and text that a plot shows as it is."""

from __future__ import annotations

import functools
import io
from typing import Any

import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

INK, MUTED, RULE = "#1d2733", "#5b6875", "#e3e8ed"
# Okabe and Ito's colours, which stay apart under colour blindness.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
HYBRID, PHYSICS = PALETTE[:2]
PANEL_INCHES = (4.4, 3.4)
DPI = 140

_LEFT, _RIGHT, _BOTTOM, _TOP = 0.85, 0.2, 0.55, 0.55
_LEGEND_CHARACTERS = 46
_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
    "borderpad": 0,
    "borderaxespad": 0.3,
    "handlelength": 1.4,
    "handletextpad": 0.5,
    "columnspacing": 1.1,
}


class _NotebookFigure(Figure):
    """Shows itself in a notebook, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def new_figure(
    columns: int = 1, size: tuple[float, float] = PANEL_INCHES
) -> tuple[Figure, list[Axes]]:
    """A row of styled panels, each of `size` inches.

    The margins are fixed, since a layout engine would draw everything twice.
    """
    width, height = size
    figure = _NotebookFigure(figsize=(columns * width, height), dpi=DPI, facecolor="white")
    FigureCanvasAgg(figure)
    for column in range(columns):
        left, inner = column * width + _LEFT, width - _LEFT - _RIGHT
        box = (left / width / columns, _BOTTOM / height, inner / width / columns)
        axes = figure.add_axes((*box, 1 - (_BOTTOM + _TOP) / height), facecolor="white")
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.spines["bottom"].set_color(MUTED)
        axes.tick_params(which="both", colors=MUTED, labelsize=9, length=0, pad=4)
        axes.tick_params(axis="x", length=3)
        axes.locator_params(nbins=6)
        axes.ticklabel_format(scilimits=(-3, 5), useMathText=False)
        axes.grid(axis="y", color=RULE, linewidth=0.8)
        axes.set_axisbelow(True)
    return figure, list(figure.axes)


@functools.cache
def _drawable() -> frozenset[int]:
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return frozenset(font.get_charmap())


def safe_text(value: object, limit: int = 40) -> str:
    """A user's name for a plot: short, never a formula, with code points for missing glyphs."""
    text = " ".join(str(value).split())
    text = "".join(c if ord(c) in _drawable() else f"[U+{ord(c):04X}]" for c in text)
    if len(text) > limit:  # Names that are alike tend to differ at the end.
        text = f"{text[: limit // 2]}…{text[limit // 2 + 1 - limit :]}"
    return text.replace("$", r"\$")


def label(axes: Axes, title: str, x: str = "", y: str = "") -> None:
    """Name a panel and its axes. Users' names must have gone through `safe_text`."""
    axes.set_title(title, loc="left", y=1.0, pad=22, fontsize=11, fontweight="bold", color=INK)
    axes.set_xlabel(x, fontsize=9.5, color=MUTED)
    axes.set_ylabel(y, fontsize=9.5, color=MUTED)


def legend(axes: Axes, entries: list[tuple[Any, str]]) -> None:
    """A legend of (artist, name). Names are set afterwards: matplotlib may hide `_name`."""
    if not entries:
        return
    artists, names = zip(*entries, strict=True)
    # A short legend goes in a row under the title, where it hides no data.
    in_a_row = sum(len(name) + 5 for name in names) <= _LEGEND_CHARACTERS
    place = _ABOVE | {"ncols": len(names)} if in_a_row else {"edgecolor": "none"}
    box = axes.legend(artists, ["x"] * len(names), fontsize=9, labelcolor=INK, **place)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(name)


def log_scale(axes: Axes, which: str) -> None:
    """Make axis "x" or "y" logarithmic, after plotting, if its values are positive and varied."""
    low, high = axes.dataLim.intervalx if which == "x" else axes.dataLim.intervaly
    if not 0 < 8 * low <= high < np.inf:
        return
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    steps = (1.0, 3.0) if high < 300 * low else (1.0,)
    axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def note(axes: Axes, title: str, text: str) -> None:
    """Say why a panel is empty."""
    label(axes, title)
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, text, ha="center", va="center", color=MUTED, transform=axes.transAxes)


def as_png(figure: Figure) -> bytes:
    """The figure as a PNG file."""
    buffer = io.BytesIO()
    FigureCanvasAgg(figure).print_png(buffer, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def side_by_side(pngs: list[bytes]) -> bytes:
    """PNG files of one height, joined into one."""
    pixels = np.hstack([np.asarray(Image.open(io.BytesIO(png))) for png in pngs])
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "png", compress_level=3, dpi=(DPI, DPI))
    return buffer.getvalue()
