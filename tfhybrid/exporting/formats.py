"""Choosing a format, and writing it without harm to what is already there."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.storage.atomic import replacing
from tfhybrid.storage.saved_models import read_config

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

# Each module has `write(model, path)`, and loads TensorFlow.
_WRITERS = {"savedmodel": "saved_model", "keras": "plain_keras", "netcdf": "netcdf_weights"}
FORMATS = tuple(_WRITERS)
_SAVED_MODEL_PARTS = {"saved_model.pb", "fingerprint.pb", "variables", "assets"}


def export_model(model: Hybrid, format: str, path: str | Path) -> None:
    """Write a model atomically. A file or an earlier SavedModel at `path` is replaced.

    Args:
        format: "savedmodel" for the whole hybrid, "keras" for its correction in stock Keras
            layers, or "netcdf" for the correction's weights.
    """
    path = Path(path)
    if format not in FORMATS:
        raise InputError(f"There is no format {format!r}. Give `format=` {'|'.join(FORMATS)}.")
    _check_destination(format, path)
    if format != "savedmodel" and model.network is None:
        raise InputError("This model has no network to export. Use `format='savedmodel'`.")
    if not np.isfinite(model.weight_vector()).all():
        raise InputError("This model's weights are not finite: its run diverged. Train it again.")
    writer = importlib.import_module(f"{__package__}.{_WRITERS[format]}")
    with replacing(path) as temporary:
        writer.write(model, temporary)


def _check_destination(format: str, path: Path) -> None:
    if format == "keras" and path.suffix != ".keras":
        raise InputError(f"Keras needs a name that ends in .keras, not {path}. Change `out=`.")
    if format == "savedmodel":
        if path.is_file() or {part.name for part in path.glob("*")} - _SAVED_MODEL_PARTS:
            raise InputError(f"{path} exists and is not just a SavedModel. Give another `out=`.")
    elif path.is_dir():
        raise InputError(f"{path} is a folder, and this format is one file. Change `out=`.")
    try:
        read_config(path)
    except InputError:
        return
    raise InputError(f"{path} is a saved hybrid, which the export would destroy. Change `out=`.")
