"""evaluation.nc: the scores of several models as arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from tfhybrid.storage.formats import provenance

if TYPE_CHECKING:
    from tfhybrid.evaluation.scores import Skill

_SCORES = {
    "tmse": "MSE of forecasts over one window from true states",
    "relative_tmse": "tmse over that of the first model",
    "srmse": "analysis RMSE at the window's start",
    "unseen_mse": "MSE on later observations, over their error variance",
    "background_std": "background deviation that was chosen",
    "bounded": "1 if the free run stayed bounded",
    "lyapunov": "leading Lyapunov exponent, per unit of time",
}
_SKILL_PARTS = {
    "mean": ("", "mean"),
    "spread": ("_spread", "standard deviation"),
    "error": ("_error", "standard error of the mean"),
}


def evaluation_dataset(
    summary: Mapping[str, Any], skills: Sequence[Mapping[str, Skill]]
) -> xr.Dataset:
    """The content of evaluation.nc. Infinity is a blow-up, and NaN a score that has no data."""
    models, reference = summary["models"], summary["reference"]
    leads = skills[0]["skill"].leads
    coords = {
        "model": [model["name"] for model in models],
        "lead": ("lead", leads, {"long_name": "lead time, at the usual observation interval"}),
    }
    about = {"reference": reference["name"], "data": summary["data"], "method": summary["method"]}
    data = xr.Dataset(coords=coords, attrs=provenance("Evaluation of models") | about)
    data["status"] = ("model", [model["status"] for model in models])

    def add(name: str, dims: Any, values: Any, text: str) -> None:
        data[name] = (dims, np.array(values, float), {"long_name": text})

    numbers = [model["scores"] | (model["free_run"] or {}) for model in models]
    errors = {f"{name}_error": f"standard error of {name}" for name in _SCORES}
    for name, text in (_SCORES | errors).items():
        if any(name in own for own in numbers):
            add(name, "model", [own.get(name, np.nan) for own in numbers], text)

    judge = "the truth" if "srmse" in data else "observations, over their error"
    for name, start in (("skill", "analyses"), ("skill_from_truth", "true states")):
        for part, (suffix, kind) in _SKILL_PARTS.items():
            if any(name in own for own in skills):
                rows = [
                    getattr(own[name], part) if name in own else leads * np.nan for own in skills
                ]
                text = f"RMSE of forecasts from {start} against {judge}: {kind}"
                add(name + suffix, ("model", "lead"), rows, text)

    if "bounded" in data:
        data["variable"] = names = list(dict.fromkeys(n for own in numbers for n in own["mean"]))
        for moment in ("mean", "variance"):
            *rows, last = [[o[moment].get(n, np.nan) for n in names] for o in (*numbers, reference)]
            add(f"free_{moment}", ("model", "variable"), rows, f"{moment} of the free run")
            add(f"reference_{moment}", "variable", last, f"{moment} of the reference")
    return data
