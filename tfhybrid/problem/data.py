"""Everything that a run reads from the user's files, and its copy in the run folder.

Reading comes first and needs no TensorFlow, so that a faulty file is reported at once.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
import warnings
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tfhybrid.errors import HybridWarning, InputError, warn
from tfhybrid.problem.columns import named_columns, own_names
from tfhybrid.problem.models import named_physics
from tfhybrid.reading import ReadOptions, read_array, read_series
from tfhybrid.reading.common.calendars import on_clock_of
from tfhybrid.series import Series
from tfhybrid.settings import FROM_PYTHON, ReadingSettings, Settings, Sources, flag
from tfhybrid.storage.checkpoints import Checkpoint, load_checkpoints, save_checkpoint
from tfhybrid.storage.run_file import names_a_file
from tfhybrid.storage.run_folder import RunFolder
from tfhybrid.storage.series_file import is_stored_series, restore_series, store_series

SERIES = ("observations", "truth", "background", "predictors", "inputs")
STATES_FIRST = ("truth", "analysis", "observations")


@dataclass(frozen=True)
class Data:
    """All that a run has read from its files.

    `arrays` holds the error statistics and the observation matrix that came as files.

    Beside an array `name` there may be `name_labels`, the sites that the file named. The
    physics' inputs are in `inputs`, or else among the columns of the `observations`.
    """

    observations: Series
    arrays: dict[str, np.ndarray]
    truth: Series | None = None
    background: Series | None = None
    predictors: Series | None = None
    inputs: Series | None = None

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


def read_options(settings: ReadingSettings, **changes: Any) -> ReadOptions:
    """The settings as the readers take them."""
    return ReadOptions(**vars(settings.only(ReadingSettings)) | changes)


def read_data(
    settings: Sources,
    source: Any,
    prefer: tuple[str, ...] = ("observations",),
    need_times: bool = True,
    experiments: bool = False,
) -> Series:
    """The main file of a command, to which every reading flag applies."""
    if source is None:
        raise InputError("Give a file of observations, or name one in the --config file.")
    options = read_options(settings)
    how: Any = {"prefer": prefer, "need_times": need_times, "experiments": experiments}
    physics = named_physics(settings) if settings.inputs is not None and settings.column else None
    # --column may name a column of the --inputs file instead.
    elsewhere = [name for name in settings.column if physics and name in physics.inputs]
    return _first_reading(settings, source, _with_fewer_columns(options, elsewhere), how)


def read_inputs(
    settings: Sources, main: Any = None, series: Series | None = None, experiments: bool = False
) -> Series | None:
    """The file of --inputs, or else the inputs that the `main` file holds beside its `series`.

    None if there is neither. Inputs that are columns of `series` need no reading.
    """
    if settings.inputs is None and main is None:
        return None
    physics = named_physics(settings)
    names = () if physics is None else physics.inputs
    if settings.inputs is not None and physics is not None and not names:
        raise InputError(
            f"{physics.name} has no inputs. Name them in its `inputs`, or use --predictors for "
            "series that only the network reads."
        )
    own: dict[str, Any] = {"variable": None, "std_variable": None, "dose": {}}
    own["column"] = {name: title for name, title in settings.column.items() if name in names}
    options = read_options(settings, **own)
    how: Any = {"prefer": (), "experiments": experiments}
    if settings.inputs is not None:
        # Its times, sheet and experiments may be laid out as in the main file, or be plain.
        plain = _shared_options(settings, column=options.column)
        layouts = [options, plain, dataclasses.replace(plain, interval=settings.interval)]
        attempts = [a for one in layouts for a in _with_fewer_columns(one, list(options.column))]
        try:
            return on_clock_of(
                _first_reading(settings, settings.inputs, attempts, how, names), series
            )
        except InputError as error:
            raise InputError(f"--inputs: {error}") from None
    missing = [name for name in names if series is None or name not in named_columns(series, names)]
    if missing and not is_stored_series(main):
        options = dataclasses.replace(options, variable=",".join(missing))
        with contextlib.suppress(InputError), warnings.catch_warnings():  # They are missed later.
            warnings.simplefilter("ignore", HybridWarning)
            return _first_reading(settings, main, [options], how, names)
    return None


def read_design(settings: Sources, inputs: tuple[str, ...]) -> Series | None:
    """The --inputs table of a simulation: its `inputs`, and each --dose under its column's name."""
    if settings.inputs is None:
        if settings.dose:
            raise InputError("--dose names a column of the --inputs table. Give that table too.")
        return None
    if not inputs and not settings.dose:
        raise InputError("The model has no `inputs`, and there is no --dose. Drop --inputs.")
    options = read_options(settings, dose={})
    names, how = (*inputs, *settings.dose.values()), {"prefer": (), "experiments": True}

    def read(options: ReadOptions, need_times: bool = True) -> Series:
        more = {"need_times": need_times}
        return _first_reading(settings, settings.inputs, [options], how | more, names)

    try:
        return read(dataclasses.replace(options, interval=None))
    except InputError as error:
        with contextlib.suppress(InputError):  # A row for each experiment needs no time.
            series = read(options, need_times=False)
            if len(series.times) in (1, len(series.experiment_labels)):
                return series
        with contextlib.suppress(InputError):
            return read(options)
        raise InputError(f"--inputs: {error}") from None


def _with_fewer_columns(options: ReadOptions, names: list[str]) -> list[ReadOptions]:
    """Options to try in turn, which leave out more and more of the --column entries for `names`."""
    return [
        dataclasses.replace(
            options, column={k: v for k, v in options.column.items() if k not in out}
        )
        for count in range(len(names) + 1)
        for out in (itertools.combinations(names, count) if len(names) < 5 else [names[:count]])
    ]


def _shared_options(settings: Sources, **more: Any) -> ReadOptions:
    shared = ("time_unit", "date_format", "fill_value", "decimal", "encoding")
    return ReadOptions(**{key: getattr(settings, key) for key in shared}, **more)


def read_companion(
    settings: Sources, name: str, source: Any, main: Series | None = None
) -> Series | None:
    """Any of `SERIES` but the observations. It shares their way of writing, and `main`'s clock."""
    if source is None:
        return None
    if name == "inputs":
        return read_inputs(settings.but(inputs=source), series=main)
    options = _shared_options(settings)
    attempts = [options]
    if name != "background" and (settings.interval or settings.time_column):
        attempts.append(
            dataclasses.replace(
                options, interval=settings.interval, time_column=settings.time_column
            )
        )
    if name == "truth" and (settings.variable or settings.column):
        attempts.append(read_options(settings, std_variable=None))
    prefer = {"truth": STATES_FIRST[:2], "background": ("background", *STATES_FIRST[1:])}.get(
        name, ()
    )
    try:
        how = {"prefer": prefer, "need_times": name != "background"}
        series = _first_reading(settings, source, attempts, how)
        return series if name == "background" else on_clock_of(series, main)
    except InputError as error:
        raise InputError(f"{flag(name)}: {error}") from None


def _first_reading(
    settings: Sources,
    source: Any,
    attempts: list[ReadOptions],
    how: dict[str, Any],
    names: tuple[str, ...] | None = None,
) -> Series:
    """The series by the first options that work. `names` are by default all the model's."""
    if isinstance(source, str) and source == FROM_PYTHON:
        raise InputError("That run's data came from Python and not from a file. Pass them again.")
    if is_stored_series(source):
        return restore_series(Path(source))
    names = _model_names(settings, source) if names is None else names
    faults = []
    for options in attempts:
        # What an operator gives need not bear the model's names, so they are a last resort there.
        for hint in [(), names] if settings.operator is not None and names else [names]:
            try:
                return read_series(source, options, names=hint, **how)
            except InputError as error:
                faults.append(error)
    raise faults[0]


def _model_names(settings: Sources, source: Any) -> tuple[str, ...]:
    """The model's own names. None for a missing file, whose error must not wait for an import."""
    if isinstance(source, str | os.PathLike) and not (
        os.path.exists(source) or set("*?[~") & set(os.fspath(source))  # noqa: PTH110
    ):
        return ()
    physics = named_physics(settings)
    return () if physics is None else own_names(physics)


def read_files(settings: Settings, say: Callable[[str], None], experiments: bool = False) -> Data:
    """Read and check every file that the settings name. They may hold `experiments` if allowed."""
    prefer = STATES_FIRST if settings.snapshots else ("observations",)
    sources = settings.sources
    observations = read_data(sources, settings.observations, prefer, experiments=experiments)
    if settings.obs_std is not None and observations.std is not None:
        warn(
            f"{observations.source} gives each value's error, which is used in place of --obs-std."
        )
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
    others = {
        name: read_companion(sources, name, getattr(settings, name), observations)
        for name in SERIES[1:-1]
    }
    others["inputs"] = read_inputs(sources, settings.observations, observations, experiments)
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
