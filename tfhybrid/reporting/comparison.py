"""Several runs on one page, with their curves laid over each other."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from tfhybrid.reporting import findings, panels
from tfhybrid.reporting.panels import Curve
from tfhybrid.reporting.run import Run
from tfhybrid.reporting.sections import PROGRESS, Picture, Section, picture
from tfhybrid.reporting.style import PALETTE, label, legend, log_scale, safe_text

_PROGRESS_TITLES = {
    "truth": "Learning curve",
    "validation_loss": "Validation loss",
    "innovations": "Fit to new observations",
}


def comparison_sections(runs: Sequence[Run]) -> list[Section]:
    """The sections of a page that compares runs."""
    # The line on the data starts with the path as it was typed, which may differ for one file.
    data = {
        (run.settings.get("observations"), str(run.summary.get("data")).rpartition(": ")[2])
        for run in runs
    }
    caution = "These runs read different data, so their scores may not be comparable."
    tables = [findings.score_table(runs), findings.parameter_table(runs)]
    return [
        Section("Scores", caution if len(data) > 1 else "", tables=tables),
        Section("Curves", pictures=[*_progress(runs), *_skill(runs), *_corrections(runs)]),
        Section("Settings", tables=findings.setting_tables(runs)),
    ]


def _overlay(
    axes: Axes, runs: Sequence[Run], curves: Sequence[Curve | None], title: str, counts: bool
) -> None:
    """Draw one curve for each run. A run has the same colour in every panel."""
    looks = itertools.cycle(itertools.product(("-", "--", ":"), PALETTE))
    entries = [
        (panels.line(axes, curve.x, curve.y, colour, style), safe_text(run.name, 24))
        for run, curve, (style, colour) in zip(runs, curves, looks, strict=False)
        if curve
    ]
    if counts:
        panels.count_axis(axes)
        log_scale(axes, "y")
    first = next(curve for curve in curves if curve)
    label(axes, title, first.x_name, first.y_name)
    legend(axes, entries)


def _progress(runs: Sequence[Run]) -> list[Picture]:
    pictures = []
    for kind, title in _PROGRESS_TITLES.items():
        if any(curves := [panels.progress(run).get(kind) for run in runs]):
            caption = "The loss on pairs held back." if "loss" in kind else PROGRESS[kind]
            pictures.append(picture(kind, caption, _overlay, runs, curves, title, True))
    return pictures


def _skill(runs: Sequence[Run]) -> list[Picture]:
    pictures = []
    for name, against in (("unseen_rmse", "unseen observations"), ("truth_rmse", "the truth")):
        curves: list[Curve | None] = [None] * len(runs)
        for index, run in enumerate(runs):
            if run.has(name):
                rmse = run.diagnostics[name].isel(model=-1)
                names = ("lead (model time)", f"RMSE against {against}")
                curves[index] = Curve(rmse["lead"].values, rmse.values, *names)
        if any(curves):
            caption = f"Each run's forecasts against {against}, from the run's own analyses."
            pictures.append(picture(name, caption, _overlay, runs, curves, "Forecast error", False))
    return pictures


def _corrections(runs: Sequence[Run]) -> list[Picture]:
    """One panel per variable and kind of correction, since their units differ."""
    groups: dict[tuple[str, str], list[Curve | None]] = {}
    for index, run in enumerate(runs):
        for channel, name in enumerate(panels.channels(run)):
            data, kind = run.diagnostics.isel(channel=channel), panels.correction_name(run)
            state, mean = data["curve_state"].values, data["curve_mean"].values
            filled = np.isfinite(state)
            curve = Curve(state[filled], mean[filled], safe_text(name), kind)
            groups.setdefault((name, kind), [None] * len(runs))[index] = curve
    title = "Learned correction"
    return [
        picture(
            title, f"Each run's mean correction ({name}).", _overlay, runs, curves, title, False
        )
        for (name, _), curves in groups.items()
    ]
