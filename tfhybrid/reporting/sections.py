"""The sections of a page: which pictures a run gets, and how to read each."""

from __future__ import annotations

import base64
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from tfhybrid.reporting import fields, findings, panels, simulation
from tfhybrid.reporting.findings import Table
from tfhybrid.reporting.run import Run
from tfhybrid.reporting.style import as_png, new_figure

MAX_PARAMETERS, MAX_QUANTITIES, MAX_MULTIPLES = 6, 6, 24

PROGRESS = {
    "truth": "Forecast MSE against the truth as the run learns. Below 1 beats the physics.",
    "validation_loss": "The loss on the training pairs and on those held back.",
    "training_loss": "The loss on the training pairs.",
    "innovations": "How far each forecast is from the next observations, before it sees them. "
    "Noise sets the floor at 1.",
}
SKILL = {
    "unseen_rmse": "Forecasts against observations they had not seen. Shading is one standard "
    "error. Noise in the observations sets the floor.",
    "truth_rmse": "The same forecasts, against the truth.",
}
_IMAGES = {
    "analysis": "The estimated state",
    "increment": "Analysis minus forecast",
    "last_correction": "The learned correction at the last analysis",
    "mean_correction": "The learned correction, averaged over time",
}


@dataclass(frozen=True)
class Picture:
    """One panel. A page holds each on its own, so that they stack on a narrow screen."""

    name: str
    figure: Figure
    caption: str
    drawn_by: tuple[Any, ...] = ()  # The function, and its arguments after the axes.

    @functools.cached_property
    def png(self) -> bytes:
        return as_png(self.figure)

    @property
    def source(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


class Section(NamedTuple):
    title: str
    text: str = ""
    pictures: Sequence[Picture] = ()
    tables: Sequence[Table] = ()


def picture(name: str, caption: str, draw: Callable[..., None], *arguments: Any) -> Picture:
    """Call `draw(axes, *arguments)` on a new figure."""
    figure, (axes,) = new_figure()
    draw(axes, *arguments)
    return Picture(name, figure, caption, (draw, *arguments))


def run_sections(run: Run) -> list[Section]:
    """The sections of one run's page, some of which may be empty."""
    return [
        Section("Against the baselines", tables=[findings.baseline_table(run)]),
        _simulation(run),
        _learning(run),
        _states(run),
        _innovations(run),
        _parameters(run),
        Section("Scores", tables=[findings.score_table([run]), findings.member_table(run)]),
        Section("Settings", tables=findings.setting_tables([run])),
    ]


def _simulation(run: Run) -> Section:
    if not run.has("simulation_mean"):
        return Section("Free simulation")
    names = list(map(str, run.diagnostics["quantity"].values[:MAX_QUANTITIES]))
    labels, pictures = simulation.experiments(run), []
    for rank, text in enumerate(labels[: MAX_MULTIPLES // len(names)]):
        for index, name in enumerate(names):
            stem, caption = f"experiment-{rank}-{index}", f"{name} in experiment {text}."
            pictures.append(picture(stem, caption, simulation.simulation, run, index, text))
    for index, name in enumerate(names):
        is_observed = simulation.is_observed(run, index)
        if not labels:
            caption = (
                f"{name}, with its 90% range." if is_observed else f"{name}, which is not observed."
            )
            pictures.append(
                picture(f"simulation-{index}", caption, simulation.simulation, run, index)
            )
        if is_observed:
            caption = f"What the simulation misses of {name}. A pattern is an error of the model."
            pictures.append(
                picture(f"residuals-{index}", caption, simulation.residuals, run, index)
            )
    length = run.diagnostics.attrs.get("simulation_length")
    text = "The first observations set the state, and the model then runs on alone"
    text += f", starting afresh every {length} times." if length else "."
    text += " The fit saw all of an experiment's data. The worst comes first." if labels else ""
    return Section("Free simulation", text, pictures)


def _learning(run: Run) -> Section:
    pictures = []
    if run.learns and (curves := panels.progress(run)):
        caption = PROGRESS[next(iter(curves))]
        pictures.append(picture("learning-curve", caption, panels.learning_curve, run))
    for index, name in enumerate(panels.channels(run)):
        caption = f"The correction against {'the state' if name == 'state' else name}."
        if index == 0:
            caption += " Grey is its scatter (one standard deviation)."
            caption += (
                " The blue band is the uncertainty of its mean." if run.has("curve_low") else ""
            )
        pictures.append(
            picture(f"correction-{index}", caption, panels.correction_curve, run, index)
        )
    for name, caption in SKILL.items():
        if run.has(name):
            stem = f"skill-{name.removesuffix('_rmse')}"
            pictures.append(picture(stem, caption, panels.forecast_skill, run, name))
    text = f"The figures show member {run.member}." if len(run.members) > 1 else ""
    return Section("What was learned" if run.learns else "Forecast skill", text, pictures)


def _states(run: Run) -> Section:
    pictures, text = [], ""
    for index, field in enumerate(run.fields):
        if not field.space:
            caption = f"The analysis of {field.name}, at the first and last time of each window."
            pictures.append(picture(f"series-{index}", caption, fields.time_series, field))
        for quantity in fields.quantities(field) if field.space else ():
            units = field.units if quantity in ("analysis", "increment") else ""
            about = ", ".join(filter(None, (field.name, units)))
            caption = _IMAGES[quantity] + (f" ({about})." if about else ".")
            stem = f"{quantity.replace('_', '-')}-{index}"
            pictures.append(picture(stem, caption, fields.image, field, quantity))
        count = field.data.sizes["time"]
        text = f"The last {count} windows." if count > 1 else "The last window."
    if any(one.name.startswith("increment") for one in pictures):
        text += " A lasting pattern in the increments points to an error of the model."
    return Section("Analysis", text, pictures)


def _innovations(run: Run) -> Section:
    pictures = []
    if "innovation_rms" in run.history.values:
        caption = (
            "If the stated observation error is right, forecasts lie above 1 and analyses a "
            "little below."
        )
        pictures.append(picture("innovation-size", caption, panels.innovation_size, run))
    if "innovation_mean" in run.history.values:
        caption = "A lasting offset from 0 is a bias of the model or of the observations."
        pictures.append(picture("innovation-bias", caption, panels.innovation_bias, run))
    text = "An innovation is an observation minus its forecast."
    if run.has("training_loss"):
        text += " These forecasts were made before the last round of training."
    if len(run.history.windows) and run.history.windows[-1] > len(run.history.windows):
        text += " Later points average more windows, so they scatter less."
    return Section("Innovation checks", text, pictures)


def _parameters(run: Run) -> Section:
    names = list(run.diagnostics["parameter"].values) if run.has("parameter_value") else []
    pictures = [
        picture(f"parameter-{index}", f"The estimate of {name}.", panels.parameter_path, run, index)
        for index, name in enumerate(names[:MAX_PARAMETERS])
    ]
    return Section(
        "Estimated parameters",
        "",
        pictures,
        [findings.parameter_table([run]), findings.experiment_table(run)],
    )
