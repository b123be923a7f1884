"""The figures, the tables and the page of `explain`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.style
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tfhybrid.reporting.findings import Table
from tfhybrid.reporting.report import template
from tfhybrid.reporting.sections import Picture, Section
from tfhybrid.reporting.style import (
    HYBRID,
    INK,
    PALETTE,
    label,
    legend,
    log_scale,
    new_figure,
    note,
    safe_text,
)
from tfhybrid.version import __version__

if TYPE_CHECKING:
    from tfhybrid.formulas.explanation import Curve

FORMULA, MOST_CURVES, OVERVIEW_CURVES = PALETTE[4], 8, 2
# Forecasts that are this many times worse than the best are off the chart.
WORST_SHOWN = 1e3
_TONES = {"formula": "good", "none": "", "harmed": "bad"}


def tables(summary: Mapping[str, Any]) -> list[Table]:
    """The terms, the parameters, the forecasts and the rivals. Any of them may have no rows."""
    terms = [
        [f"d{name}/dt", one["term"], *_estimate(one), f"{one['stability']:.0%}"]
        for name, own in summary["terms"].items()
        for one in own
    ]
    parameters = [
        [name, f"{one['initial']:.4g}", *_estimate(one)]
        for name, one in summary["parameters"].items()
    ]
    rmse = summary["forecasts"]["rmse"] if summary["forecasts"] else {}
    forecasts = [
        [quantity, *(_error(own[quantity]) for own in rmse.values())]
        for quantity in rmse.get("physics", ())
    ]
    rivals = [[one["text"], f"{one['misfit']:+.1f}"] for one in summary["rivals"]]
    return [
        Table("Terms", ["Equation", "Term", "Coefficient", "Standard error", "Stability"], terms),
        Table("Parameters", ["Parameter", "Given", "Refitted", "Standard error"], parameters),
        Table("Forecasts", ["Forecast RMSE", *map(str.title, rmse)], forecasts),
        Table("Rivals", ["Rivals that the data cannot tell apart", "Change in χ²"], rivals),
    ]


def _estimate(entry: Mapping[str, Any]) -> list[str]:
    return [f"{entry['value']:.5g}", f"{entry['std']:.2g}"]


def _error(rmse: float) -> str:
    return "-" if math.isnan(rmse) else f"{rmse:.4g}" if rmse < 1e100 else "blew up"


def overview(summary: Mapping[str, Any], curves: Sequence[Curve]) -> Figure:
    """A row of panels: the first corrections, and the error against the number of terms."""
    with matplotlib.style.context("default"):
        figure, panels = new_figure(len(curves[:OVERVIEW_CURVES]) + 1)
        for axes, curve in zip(panels[:-1], curves, strict=False):
            _correction(axes, curve)
        _lengths(panels[-1], summary)
    return figure


def _correction(axes: Axes, curve: Curve) -> None:
    size = 14 if len(curve.positions) < 200 else 4
    entries = [
        (axes.scatter(curve.positions, values, size * scale, colour, linewidths=0, alpha=0.8), name)
        for name, values, colour, scale in (
            ("Network", curve.network, HYBRID, 2),
            ("Formula", curve.formula, FORMULA, 1),
        )
        if values is not None
    ]
    label(axes, f"Added to d{safe_text(curve.variable, 20)}/dt", safe_text(curve.along))
    legend(axes, entries)


def _lengths(axes: Axes, summary: Mapping[str, Any]) -> None:
    title = "Held-out forecast error"
    if not (lengths := summary["lengths"]) or not min(lengths["rmse"]) < math.inf:
        note(axes, title, "No finite held-out forecasts")
        return
    most = WORST_SHOWN * min(lengths["rmse"])
    rmse = [value if value <= most else math.nan for value in lengths["rmse"]]
    chosen = sum(map(len, summary["terms"].values()))
    entries = [(axes.plot(rmse, "o-", color=FORMULA, markersize=5)[0], "Formula")]
    ring = axes.plot(chosen, rmse[chosen], "o", color=INK, markersize=11, fillstyle="none")
    entries.append((ring[0], "Chosen"))
    if lengths["network"] is not None and lengths["network"] <= most:
        line = axes.plot([0, len(rmse) - 1], [lengths["network"]] * 2, "--", color=HYBRID)
        entries.append((line[0], "Network"))
    for count in (count for count, value in enumerate(rmse) if math.isnan(value)):
        place: Any = {"xycoords": ("data", "axes fraction"), "ha": "center", "va": "top"}
        axes.annotate("blew up", (count, 1), rotation=90, fontsize=8, color=INK, **place)
    axes.set_xlim(-0.4, len(rmse) - 0.6)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    log_scale(axes, "y")
    label(axes, title, "Number of terms", "RMSE over the spread")
    legend(axes, entries)


def page(summary: Mapping[str, Any], curves: Sequence[Curve], name: str) -> str:
    """The whole page, which needs nothing else."""

    def picture(draw: Any, what: Any, caption: str) -> Picture:
        figure, (axes,) = new_figure()
        draw(axes, what)
        return Picture("", figure, caption)

    terms, parameters, forecasts, rivals = tables(summary)
    with matplotlib.style.context("default"):
        shapes = [
            picture(_correction, curve, f"The correction of {curve.variable}, at the run's states.")
            for curve in curves[:MOST_CURVES]
        ]
        about = "Formulas of each length, on the last quarter of the data. No term is the physics."
        sections = [
            Section(
                "Terms",
                "Standard errors take the terms as right. Stability is the share of searches that "
                "choose a term when the observations get another draw of their noise.",
                shapes,
                [terms, parameters],
            ),
            Section(
                "Forecasts",
                summary["forecasts"]["method"] if summary["forecasts"] else "",
                [picture(_lengths, summary, about)],
                [forecasts],
            ),
            Section(
                "Rivals",
                "These have no more terms and fit about as well. Simple and shared terms won.",
                tables=[rivals],
            ),
        ]
        sections = [one._replace(tables=[t for t in one.tables if t.rows]) for one in sections]
        headline, _, details = summary["text"].partition(". ")
        return template("formula").render(
            runs=[],
            name=name,
            summary=summary,
            headline=headline.removesuffix(".") + ".",
            details=details,
            tone=_TONES.get(summary["verdict"], "unsure"),
            sections=[one for one in sections if one.pictures or one.tables],
            version=__version__,
        )
