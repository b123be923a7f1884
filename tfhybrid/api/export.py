"""`export`: a trained model in a form that works without tfhybrid."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from tfhybrid.api.arguments import as_model
from tfhybrid.errors import InputError
from tfhybrid.exporting import export_model
from tfhybrid.keywords import checks_keywords
from tfhybrid.storage.saved_models import load_model


@checks_keywords
def export(
    model: Any,
    *,
    format: str,
    out: str | os.PathLike[str],
    physics: Any = None,
    network: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a model for use elsewhere, and return the path.

    Args:
        model: A `Run` or its folder, a saved .keras hybrid, or a hybrid itself.
        format: "savedmodel" for the whole hybrid, "keras" for the correction in stock Keras
            layers, or "netcdf" for the correction's weights.
        physics: Your own physics, if the saved model has one. Only "savedmodel" needs it.
        network: The `file.py:name` that defines layers of your own.
    """
    path = Path(out)
    is_empty_folder = path.is_dir() and not any(path.iterdir())
    if path.exists() and not (overwrite or is_empty_folder):
        raise InputError(f"{out} exists. Add --overwrite to replace it, or give another --out.")
    if isinstance(model, str | os.PathLike):
        whole = format == "savedmodel"
        model = load_model(Path(model), physics, require_physics=whole, network=network)
    export_model(as_model(model), format, path)
    return path
