"""Measured series on the model's time axis: the physics' inputs, and the network's predictors."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tfhybrid.assimilation.timetable import snap_times
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError, warn
from tfhybrid.problem.columns import column_labels, named_columns, own_names
from tfhybrid.reading.common.names import listing
from tfhybrid.series import Series, spell_time
from tfhybrid.settings import ModelSettings
from tfhybrid.storage.series_file import row_blocks

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid
    from tfhybrid.hybrid.predictors import Predictors

# Times that differ by less than this share of a step are the same.
SAME_TIME = 1e-6


class Signal(NamedTuple):
    """Values at rising times. A `held` value stands until the next; others are joined by lines."""

    times: np.ndarray
    values: np.ndarray
    held: bool = False

    def at(self, times: np.ndarray) -> np.ndarray:
        """The values at any times. Beyond its ends a signal stays as it is there."""
        if not self.held:
            return np.interp(times, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]


def input_signals(
    physics: Physics, sources: Sequence[Series | None], times: np.ndarray, held: bool = True
) -> dict[str, Signal]:
    """Each input of the physics, from the first of the `sources` that has a column for it.

    The sources hold one experiment. `times` are the rising times that the inputs must cover.

    Raises:
        InputError: An input is missing, does not cover the times, or has a gap among them.
    """
    given, signals = [series for series in sources if series is not None], {}
    for series in given if physics.inputs else ():
        wanted = [name for name in physics.inputs if name not in signals]
        columns = named_columns(series, wanted, own_names(physics))
        if series is sources[0] and not series.labelled and series.shape == (len(wanted),):
            columns = {name: column for column, name in enumerate(wanted)}
        if not columns:
            continue
        values = np.concatenate(
            [block[:, list(columns.values())] for _, block in row_blocks(series.values, 0)]
        )
        own = snap_times(np.r_[times[0], series.times], physics.step_size, distinct=False)[1:]
        for name, column in zip(columns, values.T, strict=True):
            signals[name] = _covering(Signal(own, column, held), name, series, times, physics)
    if missing := [name for name in physics.inputs if name not in signals]:
        has = "".join(f" {s.source} has {listing(column_labels(s)) or 'no names'}." for s in given)
        raise InputError(
            f"{physics.name} needs the input {', '.join(missing)}, which is missing.{has} Name its "
            f"column with --column {missing[0]}=COLUMN, or give a file with --inputs."
        )
    return {name: signals[name] for name in physics.inputs}


def _covering(
    signal: Signal, name: str, series: Series, times: np.ndarray, physics: Physics
) -> Signal:
    """The signal's known values, once it is sure that they cover `times` with no gap."""
    own, known = signal.times, np.flatnonzero(~np.isnan(signal.values))
    what, slack = f"The input {name} in {series.source}", SAME_TIME * physics.step_size
    if series.experiments is not None:
        what += f" (experiment {str(series.experiments[0])!r})"
    if not len(known):
        raise InputError(f"{what} has no values. Fill in its column.")
    if len(own) == 1 or (series.experiments is not None and not np.ptp(signal.values[known])):
        return Signal(times[:1], signal.values[known[:1]], signal.held)  # A covariate.
    usual = float(np.median(np.diff(own)))
    # The last held value stands as long as the others do, or until a row that lacks its value.
    end = own[known[-1]] + (usual if signal.held and known[-1] == len(own) - 1 else 0.0)
    if own[known[0]] > times[0] + slack or end < times[-1] - slack:
        first, last = (spell_time(series.labels[row]) for row in known[[0, -1]])
        need = " to ".join(map(spell_time, time_labels(series, times[[0, -1]])))
        raise InputError(
            f"{what} runs from {first} to {last}, which does not cover the times {need}. Extend "
            "it, or leave out the times that it lacks."
        )
    first_row = known[own[known] <= times[0] + slack][-1]
    last_row = known[own[known] >= times[-1] - slack].min(initial=known[-1])
    if len(gaps := first_row + np.flatnonzero(np.isnan(signal.values[first_row:last_row]))):
        more = f" and {len(gaps) - 1} more" if len(gaps) > 1 else ""
        raise InputError(
            f"{what} has a gap: it is missing at time {spell_time(series.labels[gaps[0]])}{more}. "
            "Fill it in, or give --inputs a file with only the rows at which it is known."
        )
    if usual < physics.step_size - slack and np.ptp(signal.values[known]):
        warn(
            f"{what} has a value every {usual:g}, so steps of {physics.step_size:g} miss some of "
            f"its changes. Give --dt {usual:g}."
        )
    return Signal(own[known], signal.values[known], signal.held)


def time_labels(series: Series, times: np.ndarray) -> np.ndarray:
    """Times of the model as dates, if those of the series are dates."""
    if series.labels.dtype.kind != "M" or not np.ptp(series.times):
        return times
    own, rows = np.unique(series.times, return_index=True)
    ticks = series.labels[rows].astype("datetime64[ms]").astype(float)
    beyond = (times - times.clip(own[0], own[-1])) * np.ptp(ticks) / np.ptp(own)
    return np.round(np.interp(times, own, ticks) + beyond).astype("datetime64[ms]")


def predictor_signals(series: Series) -> dict[str, Signal]:
    """The series of --predictors. A gap in one is bridged by a straight line."""
    columns = series.values[0].reshape(len(series.times), math.prod(series.shape)).T
    if len(series.dims) > 1 or len(series.times) < 2 or np.isnan(columns).all(1).any():
        raise InputError(
            f"--predictors {series.source} needs two rows or more, and a column with values "
            "for each series."
        )
    signals = {}
    for name, column in zip(series.coords[series.dims[0]], columns, strict=True):
        known = ~np.isnan(column)
        filled = np.interp(series.times, series.times[known], column[known])
        signals[str(name)] = Signal(series.times, filled)
    return signals


def signal_table(signals: Mapping[str, Signal]) -> np.ndarray | None:
    """[rows, 1 + signals]: all the signals' times, then their values, as `Predictors.table`."""
    if not signals:
        return None
    times = np.unique(np.concatenate([signal.times for signal in signals.values()]))
    times = times if len(times) > 1 else np.r_[times, times + 1]
    return np.stack([times, *(signal.at(times) for signal in signals.values())], 1)


def scaled_predictors(
    signals: Mapping[str, Signal], typical: np.ndarray, seasons: Sequence[float] = ()
) -> Predictors:
    """Predictors whose series are scaled by their `typical` values [signals, any number]."""
    from tfhybrid.hybrid.predictors import Predictors

    if not signals:
        return Predictors(tuple(seasons))
    varies = typical.std(1) > 1e-12 * np.abs(typical).max(1)
    spread = np.where(varies, typical.std(1), np.maximum(np.abs(typical[:, 0]), 1))
    return Predictors(
        tuple(seasons),
        tuple(signals),
        signal_table(signals),
        tuple(typical.mean(1).tolist()),
        tuple(spread.tolist()),
        tuple(name for name, signal in signals.items() if signal.held),
    )


def holds_inputs(settings: ModelSettings, trained: Hybrid | None) -> bool:
    """Whether inputs are held. A trained model goes on reading them as it was trained to."""
    was_held = trained is None or set(trained.physics.inputs) <= set(trained.predictors.held)
    return was_held and settings.input_interpolation == "hold"


def replace_forcing(
    model: Hybrid, inputs: Mapping[str, Signal], series: Series | None = None
) -> Predictors:
    """A model's predictors with other `inputs`, and with the other --predictors in `series`."""
    old, table = model.predictors, model.forcing.numpy()
    signals = {
        name: Signal(table[:, 0], column, name in old.held)
        for name, column in zip(old.names, table.T[1:], strict=False)
    }
    if series is not None:
        wanted = [name for name in old.names if name not in model.physics.inputs]
        given = {name.casefold(): signal for name, signal in predictor_signals(series).items()}
        if not wanted or not {name.casefold() for name in wanted} <= set(given):
            raise InputError(
                f"--predictors {series.source} must hold the model's own series: "
                f"{', '.join(wanted) or 'none'}."
            )
        signals |= {name: given[name.casefold()] for name in wanted}
    signals = {name: {**signals, **inputs}[name] for name in old.names}
    held = tuple(name for name, signal in signals.items() if signal.held)
    return dataclasses.replace(old, table=signal_table(signals), held=held)


def values_at(signals: Mapping[str, Signal], time: float) -> dict[str, float]:
    """Each signal's value at one time."""
    return {name: float(signal.at(np.array(time))) for name, signal in signals.items()}
