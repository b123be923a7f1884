"""Everything that a run reads from the user's files, and its copy in the run folder.

Reading comes first and needs no TensorFlow, so that a faulty file is reported at once.
"""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tfhybrid.errors import HybridWarning, InputError
from tfhybrid.problem.models import known_variables
from tfhybrid.reading import ReadOptions, read_array, read_series
from tfhybrid.series import Series
from tfhybrid.settings import Settings, flag
from tfhybrid.storage.checkpoints import Checkpoint, load_checkpoints, save_checkpoint
from tfhybrid.storage.run_file import FROM_PYTHON, names_a_file
from tfhybrid.storage.run_folder import RunFolder
from tfhybrid.storage.series_file import is_stored_series, restore_series, store_series

SERIES = ("observations", "truth", "background", "predictors")
STATES_FIRST = ("truth", "analysis", "observations")


@dataclass(frozen=True)
class Data:
    """`arrays` holds the error statistics and the observation matrix that came as files.

    Beside an array `name` there may be `name_labels`, the sites that the file named.
    """

    observations: Series
    arrays: dict[str, np.ndarray]
    truth: Series | None = None
    background: Series | None = None
    predictors: Series | None = None

    def store(self, folder: RunFolder, only: Container[str] = SERIES) -> None:
        """Keep a copy, so that the run can go on whatever becomes of the files."""
        held = [name for name in SERIES if getattr(self, name) is not None]
        # The observations go last: the others may reach further than they do, but not less far.
        for name in (name for name in reversed(held) if name in only):
            store_series(getattr(self, name), folder.checkpoints / f"{name}.nc")
        save_checkpoint(
            folder.checkpoints / "inputs.npz", Checkpoint({"series": held}, self.arrays)
        )

    @classmethod
    def restore(cls, folder: RunFolder, lazy: bool = True) -> Data:
        """Undo `store`. Lazy observations and truths stay on disk."""
        stored = next(load_checkpoints(folder.checkpoints / "inputs.npz"), None)
        if stored is None:
            raise InputError(
                f"{folder.checkpoints} is missing or damaged. Start again with --config "
                f"{folder.run_file} and another --out."
            )
        series = {
            name: restore_series(folder.checkpoints / f"{name}.nc", lazy and name in SERIES[:2])
            for name in stored.facts["series"]
        }
        return cls(arrays=stored.arrays, **series)


def read_data(
    settings: Settings,
    source: Any,
    prefer: tuple[str, ...] = ("observations",),
    need_times: bool = True,
) -> Series:
    """The main file of a command, to which every reading flag applies."""
    if source is None:
        raise InputError("Give a file of observations, or name one in the --config file.")
    options = ReadOptions(**settings.group("reading"))
    return _read(settings, source, options, prefer=prefer, need_times=need_times)


def read_companion(settings: Settings, name: str, source: Any) -> Series | None:
    """The truth, the background or the predictors. They share the observations' way of writing."""
    if source is None:
        return None
    shared = ("time_unit", "date_format", "fill_value", "decimal", "encoding")
    options = ReadOptions(**{key: getattr(settings, key) for key in shared})
    attempts = [options]
    if name != "background" and (settings.interval or settings.time_column):
        attempts.append(
            dataclasses.replace(
                options, interval=settings.interval, time_column=settings.time_column
            )
        )
    if name == "truth" and settings.variable:
        attempts.append(ReadOptions(**settings.but(std_variable=None).group("reading")))
    prefer = {"truth": STATES_FIRST[:2], "background": ("background", *STATES_FIRST[1:])}.get(
        name, ()
    )
    faults = []
    for attempt in attempts:
        try:
            return _read(settings, source, attempt, prefer=prefer, need_times=name != "background")
        except InputError as error:
            faults.append(error)
    raise InputError(f"{flag(name)}: {faults[0]}") from None


def _read(settings: Settings, source: Any, options: ReadOptions, **how: Any) -> Series:
    if isinstance(source, str) and source == FROM_PYTHON:
        raise InputError("That run's data came from Python and not from a file. Pass them again.")
    if is_stored_series(source):
        return restore_series(Path(source))
    try:
        return read_series(source, options, names=known_variables(settings.model), **how)
    except InputError as error:
        # The names in a model of the user's own may settle it, but cost loading their code.
        if "--variable" not in str(error) or not (names := _own_variables(settings)):
            raise
        return read_series(source, options, names=names, **how)


def _own_variables(settings: Settings) -> tuple[str, ...]:
    from tfhybrid.usercode.user_code import load_physics

    spec = settings.physics or settings.model
    is_code = isinstance(spec, str) and ":" in spec and not names_a_file(spec)
    return load_physics(spec).variables if is_code else ()


def read_files(settings: Settings, say: Callable[[str], None]) -> Data:
    """Read and check every file that the settings name."""
    prefer = STATES_FIRST if settings.snapshots else ("observations",)
    observations = read_data(settings, settings.observations, prefer)
    if settings.obs_std is not None and observations.std is not None:
        message = (
            f"{observations.source} gives each value's error, which is used in place of --obs-std."
        )
        warnings.warn(message, HybridWarning, stacklevel=2)
    arrays: dict[str, np.ndarray] = {}
    options = ReadOptions(decimal=settings.decimal, encoding=settings.encoding)
    for name in ("obs_std", "background_std", "background_cov", "operator"):
        source = getattr(settings, name)
        is_code = name == "operator" and (
            callable(source) or (isinstance(source, str) and not names_a_file(source))
        )
        if source is None or isinstance(source, float) or is_code:
            continue
        values, labels = read_array(source, options)
        arrays[name] = values if name == "operator" else _checked_errors(values, name, source)
        arrays |= {} if labels is None else {f"{name}_labels": np.array(labels, str)}
    others = {name: read_companion(settings, name, getattr(settings, name)) for name in SERIES[1:]}
    say(f"Read {observations.describe()}")
    return Data(observations, arrays, **others)


def _checked_errors(values: np.ndarray, name: str, source: Any) -> np.ndarray:
    what = f"{flag(name)} {source}" if isinstance(source, str | os.PathLike) else flag(name)
    if values.ndim > 2 or (
        values.ndim == 2 and len(values) != len(values.T) and name != "background_std"
    ):
        raise InputError(f"{what} is {values.shape}. Give one value per site or a square matrix.")
    is_matrix = values.ndim == 2 and len(values) == len(values.T)
    diagonal = np.diag(values) if is_matrix else values
    if not (diagonal > 0).all():
        raise InputError(
            f"{what} holds {diagonal.min():g}, but errors must be positive. Correct it."
        )
    if not is_matrix:
        return values.ravel()
    correlation = values / np.sqrt(np.outer(diagonal, diagonal))
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
        raise InputError(f"{what} is not symmetric, as a covariance matrix must be. Correct it.")
    if np.linalg.eigvalsh(correlation)[0] <= 1e-13:
        raise InputError(
            f"{what} is not positive definite, as a covariance matrix must be. Add a little to "
            "its diagonal, or estimate it from more samples."
        )
    return (values + values.T) / 2
