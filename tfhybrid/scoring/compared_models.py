"""The models of an evaluation: which settings are for which, and what each has already seen."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.problem.models import is_hybrid, is_saved
from tfhybrid.series import Series
from tfhybrid.settings import Settings
from tfhybrid.storage.run_folder import RunFolder
from tfhybrid.storage.saved_models import model_file, read_config
from tfhybrid.storage.series_file import restore_series


def model_names(models: Sequence[Any]) -> list[str]:
    """What the user called each, numbered where that is not enough."""
    names = [
        os.fspath(spec)
        if isinstance(spec, str | os.PathLike)
        else str(getattr(spec, "__name__", getattr(spec, "name", type(spec).__name__)))
        for spec in models
    ]
    return [f"{n} ({i + 1})" if names.count(n) > 1 else n for i, n in enumerate(names)]


def own_settings(settings: Settings, spec: Any, models: Sequence[Any]) -> Settings:
    """The settings for one of `models`.

    `set`, `dt` and `scheme` describe physics. A trained model keeps its own, unless every model is
    trained. `physics`, `network` and `predictors` are only for trained models.
    """
    if not _is_trained(spec):
        return settings.but(model=spec, physics=None, network=None, predictors=None)
    if not all(map(_is_trained, models)):
        settings = settings.but(set={}, dt=None, scheme=None)
    physics = None
    if is_saved(spec):
        described = read_config(model_file(spec)).get("config", {}).get("physics", {})
        if described.get("options") is None:
            # The user may have named the same physics as another of the models.
            namesakes = (
                other
                for other in models
                if isinstance(other, str) and Path(other).name == described.get("name")
            )
            physics = next(namesakes, settings.physics)
    return settings.but(model=spec, physics=physics)


def _is_trained(spec: Any) -> bool:
    return is_saved(spec) or is_hybrid(spec)


def times_trained_on(spec: Any, data: Series) -> int:
    """How many of the times in `data` a run's model has learned from.

    Twin experiments all count their times from zero, so the values must agree as well.
    """
    if not is_saved(spec):
        return 0
    try:
        seen = restore_series(RunFolder(model_file(spec).parent).series("observations"))
    except InputError:  # The model is not in the folder of its run.
        return 0
    _, theirs, ours = np.intersect1d(seen.times, data.times, return_indices=True)
    values = data.values[0, ours]
    values = values[~np.isnan(values)]
    return len(ours) if values.size and np.isin(values, seen.values[:, theirs]).mean() > 0.5 else 0
