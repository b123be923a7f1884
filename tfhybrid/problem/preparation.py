"""From settings to a `Problem`: for a new run from the user's files, or from a run's folder."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from tfhybrid.errors import InputError
from tfhybrid.problem.data import Data, read_files
from tfhybrid.problem.defaults import choose_method, resolve
from tfhybrid.problem.models import is_hybrid, is_saved
from tfhybrid.problem.problem import Problem
from tfhybrid.progress import Progress
from tfhybrid.settings import Settings
from tfhybrid.storage.run_file import FROM_PYTHON, read_run_file
from tfhybrid.storage.run_folder import RunFolder

PathLike = str | os.PathLike[str]
CODE = ("model", "physics", "network", "operator")


def gather_settings(config: PathLike | None, **given: Any) -> Settings:
    """The settings of a run file, overridden by those given."""
    values = {} if config is None else read_run_file(Path(config))
    values.pop("out", None)
    given = {name: value for name, value in given.items() if value is not None}
    if isinstance(values.get("set"), dict) and isinstance(given.get("set"), dict):
        given["set"] = values["set"] | given["set"]
    if "workers" in given:  # The file's scheduler would win over them.
        values.pop("scheduler", None)
    return Settings.of(values | given)


def configured_out(config: PathLike | None) -> str | None:
    """The folder that a run file names for the results."""
    return None if config is None else read_run_file(Path(config)).get("out")


def prepare(command: str, settings: Settings, progress: Progress) -> Problem:
    """Read the files and resolve the settings. Nothing is written."""
    settings = choose_method(command, settings)
    if settings.model is None:
        raise InputError("Say which model to use with --model, for example --model lorenz96.")
    problem = Problem(settings, read_files(settings, progress.say))
    problem.settings = resolve(command, problem)
    return problem


def reopen(folder: RunFolder, changes: dict[str, Any], data: Data | None = None) -> Problem:
    """The problem of a run folder. Its observations are read from there, a stretch at a time."""
    settings, data = gather_settings(folder.run_file, **changes), data or Data.restore(folder)
    if "operator" in data.arrays:
        settings = settings.but(operator=data.arrays["operator"])
    return Problem(settings, data)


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


def own_physics(settings: Settings) -> Any:
    """What `load_model` must be given to open the run's model."""
    for spec in (settings.physics, settings.model):
        if spec is None or is_saved(spec) or (isinstance(spec, str) and spec == FROM_PYTHON):
            continue
        if not isinstance(spec, str) or ":" in spec:
            return spec
    return None
