"""Matching the columns of a file to the sites of a model."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np

from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError, warn
from tfhybrid.series import Series


class Match(NamedTuple):
    """Value `columns[i]` of the file's flattened rows is site `sites[i]` of the flat state."""

    columns: np.ndarray
    sites: np.ndarray

    def below(self, size: int) -> Match:
        """The part within a state of this size, without the observed quantities that follow it."""
        return Match(self.columns[self.sites < size], self.sites[self.sites < size])


def _key(label: object) -> str:
    return str(label).strip().casefold()


def site_numbers(series: Series) -> np.ndarray | None:
    """The numbers in labels such as x0, x1, x5, or in labels that are whole numbers."""
    if len(series.dims) > 1 or series.dims[0] not in series.labelled:
        return None
    parts = [
        re.fullmatch(r"(\D*)(\d{1,9})(\D*)", _key(label)) for label in series.coords[series.dims[0]]
    ]
    found = [part for part in parts if part]
    if len(found) < len(parts) or len({(part[1], part[3]) for part in found}) > 1:
        return None
    numbers = np.array([int(part[2]) for part in found])
    return numbers if len(set(numbers)) == len(numbers) else None


def require_every_site(series: Series) -> None:
    """Refuse to take a model's size from a file whose numbering shows that it lacks sites."""
    numbers = site_numbers(series)
    steps = np.diff(np.sort(numbers)) if numbers is not None else np.ones(1)
    is_coordinate = (
        np.asarray(series.coords[series.dims[0]]).dtype.kind in "iuf" and len(set(steps)) == 1
    )
    if (steps > 1).any() and not is_coordinate:
        assert numbers is not None
        raise InputError(
            f"{series.source}: the {len(numbers)} sites are numbered from {numbers.min()} to "
            f"{numbers.max()} with gaps, so the model's size is open. Give it with --set sites=N "
            "(or `shape` in your own model)."
        )


def match_sites(series: Series, physics: Physics) -> Match:
    """Which site of the state each value of a file is. By name where both have names."""
    if physics.variables and not physics.periodic and len(series.dims) == 1:
        match = _by_name(series, physics)
    elif len(series.dims) > 1:
        match = _by_axis(series, physics)
    else:
        match = _by_number(series, physics)
    order = np.argsort(match.sites)
    return Match(match.columns[order], match.sites[order])


def _wrong_width(series: Series, physics: Physics) -> InputError:
    expected = " x ".join(
        map(str, (physics.resolved,) if physics.resolved else physics.state_shape)
    )
    names = f" ({', '.join(physics.variables)})" if physics.variables else ""
    return InputError(
        f"{series.source} has {' x '.join(map(str, series.shape))} sites, but {physics.name} has "
        f"{expected}{names}. Name the columns after the model's variables, choose some with "
        "--variable, or say what is observed with --operator."
    )


def _named(labels: np.ndarray, series: Series, physics: Physics) -> Match | None:
    """The labels that are variables of the model. None if there are none."""
    exact = {name: index for index, name in enumerate(physics.variables)}
    loose = {_key(name): index for name, index in exact.items()}
    found = [exact.get(str(label), loose.get(_key(label))) for label in labels]
    columns = [column for column, site in enumerate(found) if site is not None]
    if not columns:
        return None
    if len({found[column] for column in columns}) < len(columns):
        raise InputError(f"{series.source} has a variable twice. Choose columns with --variable.")
    if others := [str(label) for label, site in zip(labels, found, strict=True) if site is None]:
        if len(columns) < len(physics.variables):
            raise InputError(
                f"{series.source}: {', '.join(others[:5])} is not among the variables of "
                f"{physics.name} ({', '.join(physics.variables)}). Correct the name, or choose the "
                "columns to read with --variable."
            )
        warn(f"{series.source}: {', '.join(others[:5])} is not in the model and is left out.")
    return Match(np.array(columns), np.array([found[column] for column in columns]))


def _by_name(series: Series, physics: Physics) -> Match:
    labels, size = series.coords[series.dims[0]], physics.size
    if series.labelled and (match := _named(labels, series, physics)):
        return match
    spare_columns_allowed = physics.name == "lotka-volterra"
    if len(labels) < size or (len(labels) > size and not spare_columns_allowed):
        raise _wrong_width(series, physics)
    if series.labelled and site_numbers(series) is None:
        pairs = ", ".join(f"{a} as {b}" for a, b in zip(labels, physics.variables, strict=False))
        warn(f"{series.source}: taking {pairs}.")
    return Match(np.arange(size), np.arange(size))


def _by_number(series: Series, physics: Physics) -> Match:
    width, size, numbers = series.shape[0], physics.resolved or physics.size, site_numbers(series)
    if width in (size, physics.size):
        return Match(np.arange(width), np.arange(width))
    if numbers is None or numbers.max() > size or (numbers.max() == size and numbers.min() == 0):
        raise _wrong_width(series, physics)
    if np.ptp(numbers) == width - 1 and numbers.min() <= 1 and not series.is_long:
        # Columns that simply stop short are a file for another model. Empty columns say otherwise.
        raise _wrong_width(series, physics)
    if numbers.min() > 0 and numbers.max() < size:
        warn(f"{series.source}: taking the sites' numbers to count from 0.")
    return Match(np.arange(width), numbers - (numbers.max() == size))


def _by_axis(series: Series, physics: Physics) -> Match:
    """Fields: grid axes by name where they share the model's names, and variables likewise."""
    dims, shape = [_key(dim) for dim in series.dims], physics.state_shape
    columns = np.arange(math.prod(series.shape)).reshape(series.shape)
    order, grid = list(range(len(dims))), [_key(name) for name in physics.grid]
    if grid and set(grid) <= set(dims):
        order = [axis for axis in order if dims[axis] not in grid] + [
            dims.index(name) for name in grid
        ]
    columns, sites = columns.transpose(order), np.arange(physics.size).reshape(shape)
    for axis, points in enumerate(physics.grid.values(), start=len(dims) - len(grid)):
        own = np.asarray(series.coords[series.dims[order[axis]]]) if axis >= 0 else np.zeros(0)
        if (
            own.dtype.kind in "iuf"
            and len(own) > 1
            and (own[-1] > own[0]) != (points[-1] > points[0])
        ):
            columns = np.flip(columns, axis)
    first = series.dims[order[0]]
    has_names = physics.variables and first in series.labelled and len(dims) == len(shape)
    if has_names and (named := _named(series.coords[first], series, physics)):
        columns, sites = columns[named.columns], sites[named.sites]
    if columns.shape != sites.shape:
        raise _wrong_width(series, physics)
    return Match(columns.ravel(), sites.ravel())


def as_states(series: Series, physics: Physics) -> np.ndarray:
    """The values as flat states [member, time, n], NaN where the file has none."""
    match, flat = match_sites(series, physics), series.values.reshape(*series.values.shape[:2], -1)
    if np.array_equal(match.columns, np.arange(flat.shape[2])) and len(match.sites) == physics.size:
        return flat
    states = np.full((*flat.shape[:2], physics.size), np.nan)
    states[..., match.sites] = flat[..., match.columns]
    return states


def state_coordinates(
    physics: Physics, series: Series | None = None, match: Match | None = None
) -> dict[str, np.ndarray]:
    """The dimensions of a state and their labels: the user's own wherever they have some."""
    shape = physics.state_shape
    if len(shape) == 1:
        own = (
            np.array(physics.variables)
            if physics.variables
            else next(iter(physics.grid.values()), np.arange(shape[0]))
        )
        if series is None or match is None or len(series.dims) > 1 or not series.labelled:
            return {"site": own}
        theirs = np.asarray(series.coords[series.dims[0]])[match.columns]
        if len(theirs) == shape[0]:
            return {"site": theirs}
        if theirs.dtype.kind in "iuf":
            return {"site": own}
        named = dict(zip(match.sites.tolist(), map(str, theirs), strict=True))
        return {"site": np.array([named.get(site, str(label)) for site, label in enumerate(own)])}
    if (
        series is not None
        and match is not None
        and series.shape == shape
        and (np.diff(match.columns) == 1).all()
    ):
        return {dim: np.asarray(series.coords[dim]) for dim in series.dims}
    names = ("z", "y", "x")[3 - len(physics.periodic) :]
    grid = dict(physics.grid) or dict(zip(names, map(np.arange, physics.grid_shape), strict=True))
    variables = np.array(physics.variables or range(shape[0]))
    return grid if len(grid) == len(shape) else {"variable": variables, **grid}
