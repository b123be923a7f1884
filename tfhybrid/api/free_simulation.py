"""`forecast --after`: find the state from the data up to a time, and simulate on from there."""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from tfhybrid.errors import ComputationError, InputError, warn
from tfhybrid.methods.joint import LARGEST_STATE
from tfhybrid.problem.columns import match_observed, named_columns, own_names
from tfhybrid.problem.data import read_companion, read_data, read_inputs
from tfhybrid.problem.forcing import Signal, holds_inputs, predictor_signals
from tfhybrid.problem.layout import Match
from tfhybrid.problem.models import Model, open_model
from tfhybrid.problem.records import (
    build_record,
    loaded,
    output_names,
    record_noise,
    split_experiments,
)
from tfhybrid.problem.splitting import as_label
from tfhybrid.progress import Progress
from tfhybrid.reading.common.calendars import user_times
from tfhybrid.reading.common.names import listing
from tfhybrid.series import Series, spell_time
from tfhybrid.settings import ReadingSettings, Sources, checked_time
from tfhybrid.storage.formats import provenance
from tfhybrid.storage.series_file import write_dataset
from tfhybrid.storage.table_file import write_table

if TYPE_CHECKING:
    from tfhybrid.dynamics.physics import Physics


def simulate_after(
    source: Any,
    after: Any,
    settings: Sources,
    forcing: Any,
    learned_with: Sources | None,
    progress: Progress,
) -> xr.Dataset:
    """Each variable and quantity with its 90% range, at the data's times beyond `after`.

    `forcing` is the source of the predictors. `learned_with` are the settings of the model's run,
    whose way of reading is tried first.
    """
    settings, series = _read(source, settings, learned_with)
    progress.say(f"Read {series.describe()}")
    last = as_label(series, checked_time(after), "--after", settings.date_format)
    is_later = series.labels > last
    if series.labels.dtype.kind != "M":
        is_later &= ~np.isclose(series.labels, last, rtol=1e-12, atol=0)
    if not is_later.any():
        raise InputError(
            f"{series.source} ends at {spell_time(series.labels.max())}, so it has no time after "
            f"{spell_time(last)}. Add rows with the later times and inputs, and no observations."
        )
    opened = open_model(settings, series)
    physics, match = opened.physics, _observed(series, opened.physics, settings)
    if physics.size > LARGEST_STATE:
        raise InputError(
            f"--after takes states of at most {LARGEST_STATE} values, and {physics.name} has "
            f"{physics.size}. Use `assimilate`, and then `forecast --steps` from its analysis.nc."
        )
    inputs = read_inputs(settings, source, series, experiments=True)
    given = read_companion(settings, "predictors", forcing, series)
    held, predictors = holds_inputs(settings, opened.trained), _predictors(opened, series, given)
    parts = split_experiments(series, physics, inputs, held, predictors)

    from tfhybrid.evaluation.visited import learned_ranges
    from tfhybrid.learning.joint.propagator import Propagator
    from tfhybrid.learning.joint.simulation import ModelErrors, simulate_freely, unvisited
    from tfhybrid.learning.joint.standalone import errors_from_record

    model = opened.hybrid() if opened.trained is None else opened.trained.variant(physics=physics)
    record = build_record(series, parts, physics, match, model.predictors.names)
    later = (record.row >= 0) & is_later[record.row]
    record = record.hide(later)
    if not record.sites:  # The filter needs a quantity, even if it is never observed.
        blank = np.full((len(record), 1), np.nan)
        record = dataclasses.replace(
            record, sites=(0,), values=blank, relative_std=np.ones_like(blank)
        )
    # A cycled method leaves only the ranges that were visited.
    stored = model.errors or {}
    errors = ModelErrors.from_plain(stored) if "leads" in stored else None
    propagator = Propagator(model, record.sites, errors.vary if errors else ())
    weights = model.weight_vector()
    if errors is None:
        errors = errors_from_record(propagator, weights, record, record_noise(record), later.sum())
    _warn_of_unknown_starts(
        errors.known, np.bincount(record.experiment, record.has_data), [p.label for p in parts]
    )
    found = simulate_freely(propagator, weights, errors, record)
    if (blown := later & ~np.isfinite(found).all((0, 2))).any():
        row = record.row[blown.argmax()]
        where = (
            "" if series.experiments is None else f" of experiment {str(series.experiments[row])!r}"
        )
        raise ComputationError(
            f"The simulation blew up at time {spell_time(series.labels[row])}{where}, so nothing "
            "was written. Give the model `bounds`, or learn it with a longer --horizon."
        )
    names = output_names(physics, series, match)
    values = np.c_[found.mean, record.series][later]
    titles = [*names, *model.predictors.names]
    beyond = unvisited(learned_ranges(model, titles), values, titles)
    if model.network is not None and beyond:
        warn(f"The simulation leaves the states it was learned on: {'; '.join(beyond)}.")
    order = np.argsort(record.row[later])
    columns = [part[later][order] for part in (found.mean, found.low, found.high)]
    return _dataset(series, record.row[later][order], names, columns).assign_attrs(
        model=physics.name
    )


def _read(source: Any, given: Sources, learned_with: Sources | None) -> tuple[Sources, Series]:
    if learned_with is not None:
        own = set(given.changed(ReadingSettings.names()))
        kept = {name: getattr(learned_with, name) for name in set(ReadingSettings.names()) - own}
        merged = given.but(**kept | {"column": {**learned_with.column, **given.column}})
        with contextlib.suppress(InputError):  # This file may be laid out in another way.
            return merged, loaded(read_data(merged, source, experiments=True))
        given = given.but(time_unit=merged.time_unit)
    return given, loaded(read_data(given, source, experiments=True))


def _observed(series: Series, physics: Physics, settings: Sources) -> Match:
    """The observed columns. A table of inputs alone has none."""
    named = named_columns(series, own_names(physics))
    if physics.inputs and len(named) == series.shape[0] and set(named) <= set(physics.inputs):
        return Match(np.zeros(0, int), np.zeros(0, int))
    return match_observed(series, physics, bool(settings.column))


def _predictors(opened: Model, series: Series, given: Series | None) -> dict[str, Signal]:
    """The series that only the network reads: from --predictors, or else its own."""
    if opened.trained is None:
        return {}
    own, table = opened.trained.predictors.names, opened.trained.forcing.numpy()
    signals = {
        name: Signal(table[:, 0], column) for name, column in zip(own, table.T[1:], strict=False)
    }
    if given is not None:
        signals |= predictor_signals(given)
    for name in (wanted := [name for name in own if name not in opened.physics.inputs]):
        times = signals[name].times if name in signals else np.array([np.inf])
        if times[0] > series.times.min() or times[-1] < series.times.max():
            raise InputError(
                f"The network reads {name}. Give --predictors that cover the data's times."
            )
    return {name: signals[name] for name in wanted}


def _warn_of_unknown_starts(is_known: bool, counts: np.ndarray, labels: list[str]) -> None:
    if not is_known and not counts.all():
        blind = [label for label, count in zip(labels, counts, strict=True) if label and not count]
        where = f" in experiment {listing(blind)}" if blind else ""
        warn(f"Nothing is observed up to --after{where}, so the start is the model's first guess.")


def _dataset(
    series: Series, rows: np.ndarray, names: list[str], columns: list[np.ndarray]
) -> xr.Dataset:
    along, labels = "time" if series.experiments is None else "row", series.labels[rows]
    coords: dict[str, Any] = {"time": (along, user_times(series, labels))}
    if series.experiments is not None:
        coords["experiment"] = (along, series.experiments[rows])
    kinds = {
        "": "simulated",
        "_low": "lower end of the 90% range of",
        "_high": "upper end of the 90% range of",
    }
    variables = {
        name + suffix: (along, values[:, index], {"long_name": f"{text} {name}"})
        for index, name in enumerate(names)
        for (suffix, text), values in zip(kinds.items(), columns, strict=True)
    }
    return xr.Dataset(variables, coords, provenance("A free simulation"))


def write_simulation(result: xr.Dataset, path: Path) -> None:
    """Write a table if the name ends in .csv, and else netCDF."""
    if path.suffix.lower() != ".csv":
        return write_dataset(result, path)
    first = [name for name in ("time", "experiment") if name in result.coords]
    write_table(result.to_dataframe().reset_index()[[*first, *result.data_vars]], path)
