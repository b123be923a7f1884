"""Which columns of a series are variables, observed quantities and inputs of a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError, warn
from tfhybrid.problem.layout import Match, match_sites
from tfhybrid.reading.common.names import listing, matches
from tfhybrid.series import Series


def column_labels(series: Series) -> list[str]:
    """The names of a table's columns. A field has none."""
    named = len(series.dims) == 1 and series.labelled
    return [str(label) for label in series.coords[series.dims[0]]] if named else []


def named_columns(
    series: Series, names: Sequence[str], rivals: Sequence[str] = ()
) -> dict[str, int]:
    """The column that matches each name. A column that is exactly another name is not matched."""
    labels, found = column_labels(series), {}
    for name in names:
        others = {*names, *rivals} - {name}
        if columns := [i for i in matches(name, labels) if labels[i] not in others]:
            found[name] = columns[0]
    return found


def own_names(physics: Physics) -> tuple[str, ...]:
    """The names of a model's variables, observed quantities and inputs."""
    if physics.observe is not None and physics.shape is None:  # The data will give its size.
        physics = dataclasses.replace(physics, periodic=(), shape=(max(len(physics.variables), 1),))
        try:
            return own_names(physics)
        except InputError:
            return (*physics.variables, *physics.inputs)
    return (*physics.variables, *physics.quantities, *physics.inputs)


def take_columns(series: Series, columns: np.ndarray) -> Series:
    """`Series.take`, which copies nothing if all the columns stay."""
    return series if np.array_equal(columns, np.arange(series.shape[0])) else series.take(columns)


def other_columns(series: Series, names: Sequence[str], rivals: Sequence[str] = ()) -> np.ndarray:
    """The columns, along the first axis, that have none of the names."""
    taken = list(named_columns(series, names, rivals).values())
    return np.setdiff1d(np.arange(series.shape[0]), taken)


def state_part(series: Series, physics: Physics) -> Series:
    """A series without the columns of inputs and of observed quantities."""
    names = [name for name in own_names(physics) if name not in physics.variables]
    return take_columns(series, other_columns(series, names, physics.variables))


def match_observed(series: Series, physics: Physics, ignore_others: bool = False) -> Match:
    """Which columns are observations, and of what.

    Sites count through the flat state and on through `physics.quantities`, as the values of
    `Equations.observed` do. A column that has none of the model's names may be a misspelt variable,
    so it is an error unless `ignore_others`, or unless the model has inputs or quantities.
    """
    names = own_names(physics)
    quantities = named_columns(series, physics.quantities, names)
    rest = other_columns(series, [*physics.quantities, *physics.inputs], names)
    variables = {} if physics.periodic else named_columns(series, physics.variables, names)
    lenient = ignore_others or physics.inputs or physics.quantities
    pairs = {physics.size + physics.quantities.index(k): v for k, v in quantities.items()}
    if lenient and physics.variables and not physics.periodic and (variables or quantities):
        pairs |= {physics.variables.index(name): column for name, column in variables.items()}
        if others := [column_labels(series)[i] for i in rest if i not in variables.values()]:
            warn(f"{series.source}: left out {listing(others)}, which the model does not name.")
    elif len(rest) == series.shape[0] and not lenient:
        return match_sites(series, physics)
    elif len(rest):
        match = _match_rest(take_columns(series, rest), physics)
        columns = rest[match.columns] if len(series.dims) == 1 else match.columns
        pairs |= dict(zip(match.sites.tolist(), columns.tolist(), strict=True))
    if not pairs:
        raise _nothing_observed(series, physics)
    sites = sorted(pairs)
    return Match(np.array([pairs[site] for site in sites]), np.array(sites))


def _match_rest(series: Series, physics: Physics) -> Match:
    is_table = physics.variables and not physics.periodic and column_labels(series)
    if is_table and (physics.quantities or series.shape[0] != physics.size):
        raise _nothing_observed(series, physics)
    return match_sites(series, physics)


def _nothing_observed(series: Series, physics: Physics) -> InputError:
    names = [*physics.variables, *physics.quantities]
    return InputError(
        f"{series.source} has no column for what {physics.name} observes ({', '.join(names)}). It "
        f"has {listing(column_labels(series))}. Say which is which, as in --column "
        f"{names[-1] if names else 'NAME'}=COLUMN."
    )
