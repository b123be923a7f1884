"""From a series and its inputs to the `Record` that the joint method works on."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError
from tfhybrid.problem.forcing import Signal, input_signals
from tfhybrid.problem.layout import Match, state_coordinates
from tfhybrid.problem.noise import estimate_noise
from tfhybrid.series import Series

if TYPE_CHECKING:
    from tfhybrid.learning.joint.record import Record

# The error of a quantity with too few values to tell, as a share of its size.
UNKNOWN_NOISE = 0.05


class Part(NamedTuple):
    """One experiment: its label, or "" if the data have none, its rows and its measured series."""

    label: str
    rows: np.ndarray
    signals: dict[str, Signal]


def loaded(series: Series) -> Series:
    """The series with its values in memory."""
    return series.mapped(lambda rows: np.stack([rows[i, :] for i in range(rows.shape[0])]))


def split_experiments(
    series: Series,
    physics: Physics,
    inputs: Series | None,
    held: bool,
    predictors: Mapping[str, Signal] | None = None,
) -> list[Part]:
    """The experiments in the order of their labels, so that their order in a file changes nothing.

    An `inputs` file with no experiments of its own serves them all, as the `predictors` do.
    """
    own = None if inputs is None or inputs.experiments is None else dict(_rows_by_label(inputs))
    if own is not None and series.experiments is None and len(own) > 1:
        raise InputError(
            f"--inputs holds several experiments, and {series.source} has none. Label its rows too."
        )
    # Every time of an input becomes a node, so no step is too long for it.
    gaps = np.concatenate([np.diff(one.times) for one in (series, inputs) if one is not None])
    fine = dataclasses.replace(physics, dt=gaps[gaps > 0].min(initial=physics.step_size))
    parts = []
    for label, rows in _rows_by_label(series):
        forcing = inputs
        if own is not None and inputs is not None and series.experiments is not None:
            if label not in own:
                raise InputError(
                    f"{inputs.source} has no inputs for experiment {label!r}. Add them."
                )
            forcing = inputs.select(own[label])
        sources = [forcing, series.select(rows)] if physics.inputs else []
        signals = input_signals(fine, sources, series.times[rows], held)
        parts.append(Part(label, rows, {**(predictors or {}), **signals}))
    return parts


def _rows_by_label(series: Series) -> Iterator[tuple[str, np.ndarray]]:
    if series.experiments is None:
        yield "", np.arange(len(series.times))
        return
    labels, which, counts = np.unique(series.experiments, return_inverse=True, return_counts=True)
    rows = np.split(np.argsort(which, kind="stable"), np.cumsum(counts)[:-1])
    yield from zip(map(str, labels), rows, strict=True)


def output_names(physics: Physics, series: Series, match: Match) -> list[str]:
    """A name for each value of the state, and then those of the physics' own quantities."""
    names = list(physics.variables) if len(physics.variables) == physics.size else []
    if not names:
        axes = list(state_coordinates(physics, series, match.below(physics.size)).values())
        labels = axes[0] if len(axes) == 1 else range(physics.size)
        names = [label if isinstance(label, str) else f"x{label}" for label in labels]
    return [*map(str, names), *physics.quantities]


def build_record(
    series: Series,
    parts: Sequence[Part],
    physics: Physics,
    match: Match,
    names: Sequence[str],
    member: int = 0,
    spacing: float | None = None,
) -> Record:
    """The record of some experiments, with the measured series `names` in that order."""
    from tfhybrid.learning.joint.record import Experiment, lay_out

    def observed(values: np.ndarray) -> np.ndarray:
        return values[min(member, len(values) - 1)].reshape(len(series.times), -1)[:, match.columns]

    values, doses = observed(series.values), np.zeros((len(series.times), physics.size))
    relative = np.ones_like(values)
    if series.std is not None:
        relative = observed(series.std) / typical_std(series, match)
    for name, amounts in series.doses.items():
        if name not in physics.variables or physics.periodic:
            raise InputError(
                f"--dose adds to {name}, which is not a variable of {physics.name}. It has: "
                f"{', '.join(physics.variables) or 'none by name'}."
            )
        doses[:, physics.variables.index(name)] = amounts
    experiments = [
        Experiment(
            part.rows,
            series.times[part.rows],
            values[part.rows],
            relative[part.rows],
            doses[part.rows],
            [part.signals[name][:2] for name in names],
        )
        for part in parts
    ]
    held = [parts[0].signals[name].held for name in names]
    return lay_out(experiments, match.sites, held, spacing)


def typical_std(series: Series, match: Match) -> np.ndarray:
    """[q], the median of the errors that the file states for each quantity."""
    assert series.std is not None
    std = series.std.reshape(-1, np.prod(series.shape, dtype=int))[:, match.columns]
    return np.ma.median(np.ma.masked_invalid(std), 0).filled(1.0)


def record_noise(record: Record) -> np.ndarray:
    """[q], the observations' errors as their differences show them."""
    chains = np.split(np.arange(len(record)), np.flatnonzero(record.begins)[1:])
    found = [
        estimate_noise((record.times[chain], column[chain]) for chain in chains)
        for column in record.values.T
    ]
    size = np.sqrt(np.nansum(np.square(record.values), 0) / record.seen.sum(0).clip(1))
    return np.where(np.isnan(found), UNKNOWN_NOISE * np.where(size > 0, size, 1), found)
