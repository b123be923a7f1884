"""What each of the paper's figures shows."""

from __future__ import annotations

import numpy as np

from tfhybrid.experiments.paper.drawing import Curve, Panel
from tfhybrid.experiments.paper.plan import (
    LONG_WINDOW,
    PHYSICS,
    REMARKED,
    SOURCES,
    TRAINED,
    TRUE,
    TWO_WINDOWS,
    VARIANTS,
    WILKS,
    Model,
)
from tfhybrid.experiments.paper.results import Results
from tfhybrid.reporting.style import INK, MUTED, PALETTE

# The paper's unit for leads. It is not the leading exponent of either model here.
LYAPUNOV_EXPONENT = 1.3775
WINDOW_TIME = 0.3
_BLUE, _RED, _GREEN, _PINK, _ORANGE, _CYAN = PALETTE
_COLOURS = {"physics": _BLUE, "true": INK, "wilks": _ORANGE}
_COLOURS |= {"rc-cnn-a": _GREEN, "tc-cnn-b": _RED, "tc-cnn-c": _CYAN}
_TITLES = {"analyses": "Trained on analyses", "truth": "Trained on the truth"}
_RUNS = {
    "cnn-b": "Online TC-CNN-b",
    "cnn-c": "Online TC-CNN-c",
    "adaptive-b": "Adaptive TC-CNN-b (ours)",
    "adaptive-c": "Adaptive TC-CNN-c (ours)",
    "no-preliminary": "No preliminary cycles",
    "from-offline": "From offline weights",
    "linear-decay": "Linear decay",
    "window-10": "L = 10",
    "dense": "Dense network, 4708 weights",
}
_TMSE = "tMSE / physical model's"


def _curve(model: Model, x: object, samples: np.ndarray) -> Curve:
    line = "--" if model.source == "truth" else "-"
    return Curve(model.label, x, samples, _PINK if model.lag > 1 else _COLOURS[model.name], line)


def _skill(r: Results, models: list[Model], title: str = "Forecast skill") -> Panel:
    curves = []
    for model in models:
        samples = r.skill(model)
        curve = _curve(
            model, np.arange(samples.shape[1]) * WINDOW_TIME * LYAPUNOV_EXPONENT, samples
        )
        spread = r.of(r.plan.skill(model), "spread").mean(0)
        curves.append(curve._replace(spread=spread) if len(models) < 3 else curve)
    return Panel(title, "Lead (the paper's Lyapunov times)", "RMSE / variability", curves)


def _caveat(r: Results, model: Model) -> str:
    """How a model's sRMSE was taken, if not like the others'."""
    scale, given = r.plan.scale, r.plan.tuned(model)[0].arguments
    short = f", first {given['times']} of {scale.times} times" * (given["times"] < scale.times)
    return short + ", b not tuned" * (not given["tunes"])


def _srmse(r: Results, models: list[Model], title: str = "4D-Var") -> Panel:
    curves = []
    for model in models:
        windows = r.plan.windows(model)
        curve = _curve(model, windows, np.stack([r.srmse(model, L) for L in windows], 1))
        b = np.array([np.median(r.of(r.plan.tuned(model, L), "b")) for L in windows])
        curves.append(curve._replace(b=b, label=curve.label + _caveat(r, model)))
    return Panel(title, "Window length L", "sRMSE", curves)


def _training_size(r: Results) -> Panel:
    sizes = r.plan.scale.sizes
    curves = [
        _curve(model, sizes, np.stack([r.tmse(model._replace(pairs=n)) for n in sizes], 1))
        for model in TRAINED
    ]
    curves.append(_curve(WILKS, None, r.tmse(WILKS)))
    return Panel("Offline learning", "Training pairs", _TMSE, curves, "xy")


def _online(r: Results, runs: dict[str, str], levels: list[Model]) -> list[Panel]:
    """`runs` gives the colour of each. `levels` are the models to compare with."""

    def level(model: Model, samples: np.ndarray) -> Curve:
        curve = _curve(model, None, samples)
        if model.source:
            return curve._replace(label=f"Offline {curve.label}", colour=_GREEN)
        return curve._replace(label=curve.label + _caveat(r, model))

    srmse, tmse = (
        [Curve(_RUNS[run], r.plan.marks(run), score(run), colour) for run, colour in runs.items()]
        for score in (r.online_srmse, r.online_tmse)
    )
    srmse += [level(model, r.srmse(model)) for model in levels]
    tmse += [level(model, r.tmse(model)) for model in levels if model.source]
    return [
        Panel("Analyses", "Windows of learning", "sRMSE over their latter half", srmse, "x"),
        Panel("Forecasts", "Windows of learning", _TMSE, tmse, "xy"),
    ]


def panels_of(name: str, r: Results) -> list[Panel]:
    """The figure of one of `EXPERIMENTS`."""
    trained = {_TITLES[s]: [model for model in TRAINED if model.source == s] for s in SOURCES}
    if name in ("baseline", "wilks"):
        models = [PHYSICS, WILKS] if name == "wilks" else [PHYSICS]
        return [_skill(r, models), _srmse(r, [*models, TRUE])]
    if name == "training-size":
        return [_training_size(r)]
    if name == "forecast-skill":
        return [_skill(r, [PHYSICS, WILKS, *models], title) for title, models in trained.items()]
    if name == "assimilation":
        return [_srmse(r, [PHYSICS, TRUE, *models], title) for title, models in trained.items()]
    if name == "two-windows":
        return [_skill(r, [PHYSICS, *TWO_WINDOWS]), _srmse(r, [PHYSICS, TRUE, *TWO_WINDOWS])]
    if name == "remarks":
        colours = (_RED, _BLUE, _GREEN, _ORANGE, _CYAN, MUTED)
        return _online(r, dict(zip(("cnn-b", *VARIANTS), colours, strict=True)), [])
    offline = [Model(f"tc-cnn-{name[-1]}", source) for source in SOURCES]
    runs = {f"cnn-{name[-1]}": _RED, f"adaptive-{name[-1]}": _PINK}
    return _online(r, runs, [PHYSICS, TRUE, *offline])


def remarks_without_figure(r: Results) -> list[Panel]:
    """Single scores, as levels for the table alone."""
    tmse = [Curve(model.label, None, r.tmse(model)) for model in REMARKED]
    srmse = [Curve(m.label, None, r.srmse(m)) for m in REMARKED if m.name.startswith("tc")]
    long = [
        Curve(label, None, r.srmse(WILKS, LONG_WINDOW, quasi_static))
        for label, quasi_static in (("Plain", False), ("Quasi-static", True))
    ]
    return [
        Panel("Offline", "", _TMSE, tmse),
        Panel("Offline", "", "sRMSE", srmse),
        Panel(f"{WILKS.label}, L = {LONG_WINDOW}", "", "sRMSE", long),
    ]
