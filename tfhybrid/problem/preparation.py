"""Settings from a run file and from a call, and the code that they name."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from tfhybrid.problem.models import is_hybrid, is_saved, named_physics, own_code
from tfhybrid.settings import FROM_PYTHON, OPTIONS, Settings, Sources

CODE = tuple(name for name, option in OPTIONS.items() if option.kind == "code")


def merge_settings(stored: Mapping[str, Any], given: Mapping[str, Any] | None = None) -> Settings:
    """The values that were read from a run file, overridden by those given."""
    values = {name: value for name, value in stored.items() if name != "out"}
    given = {name: value for name, value in (given or {}).items() if value is not None}
    if isinstance(values.get("set"), dict) and isinstance(given.get("set"), dict):
        given["set"] = values["set"] | given["set"]
    if "workers" in given:  # The file's scheduler would win over them.
        values.pop("scheduler", None)
    return Settings.of(values | given)


def code_objects(settings: Settings) -> dict[str, Any]:
    """The code that came as Python objects, which no file can hold."""
    values = {name: getattr(settings, name) for name in CODE}
    is_data = {
        "operator": not callable(values["operator"]),
        "model": is_saved(values["model"]) or is_hybrid(values["model"]),
    }
    return {
        name: value
        for name, value in values.items()
        if not (value is None or isinstance(value, str) or is_data.get(name))
    }


def own_physics(settings: Sources) -> Any:
    """What `load_model` must be given to open the run's model."""
    if not OPTIONS["scheme"].is_plain(settings.scheme) and (physics := named_physics(settings)):
        return dataclasses.replace(physics, scheme=own_code("scheme", settings.scheme))
    for spec in (settings.physics, settings.model):
        if spec is None or is_saved(spec) or (isinstance(spec, str) and spec == FROM_PYTHON):
            continue
        if not isinstance(spec, str) or ":" in spec:
            return spec
    return None
