"""Variables that are really the columns of a long table: stations, tracks and ragged arrays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.grids.choosing import named
from tfhybrid.reading.grids.variables import Variable
from tfhybrid.reading.tables.table import Table
from tfhybrid.reading.tables.tabular import series_from_table
from tfhybrid.reading.tables.times import counted_stamps
from tfhybrid.series import Series

_LABELS = names.SITE | names.VARIABLE


def as_column(data: np.ndarray) -> np.ndarray:
    """Any array as a column of a table."""
    return data.ravel().astype(object) if data.dtype.kind in "USb" else data.ravel()


def read_records(
    variables: list[Variable],
    chosen: list[Variable],
    singled_out: bool,
    clock: Variable | None,
    time_dim: str | None,
    request: Request,
) -> Series | None:
    """Read values whose site or position changes from record to record; None if it does not."""
    options = request.options
    sizes = {dim: chosen[0].sizes[dim] for dim in chosen[0].long_dims}
    if time_dim not in sizes or sum(names.key(dim) not in names.MEMBER for dim in sizes) > 2:
        return None
    model = {names.key(name) for name in request.names}
    inside = [
        variable
        for variable in variables
        if variable is not clock
        and not (singled_out and variable in chosen)
        and variable.long_dims
        and all(sizes.get(dim) == variable.sizes[dim] for dim in variable.long_dims)
    ]
    keys = [v for v in inside if names.key(v.name) in _LABELS - model]
    labelling = {names.key(options.experiment_column)} if options.experiment_column else None
    trials = [v for v in inside if names.key(v.name) in (labelling or names.EXPERIMENT - model)]
    if options.site_column is not None:
        site = named(variables, options.site_column, "`site_column=`")
        keys = [site] * (site in inside) + [v for v in keys if v is not site]
    # x, y and z are positions beside a variable of values, and otherwise variables themselves.
    stations = _ragged_stations(variables, time_dim, sizes[time_dim]) if len(sizes) == 1 else {}
    valued = any(names.key(variable.name) in names.VALUE for variable in chosen)
    if valued or keys or (len(chosen) == 1 and names.key(chosen[0].name) not in names.POSITION):
        places = names.POSITION if valued or keys else names.POSITION - model
        points = [v for v in inside if names.key(v.name) in places and v not in keys]
        if not (valued or keys or stations):
            _question_positions(points, chosen[0])
        keys += points
    if not stations and not any(time_dim in variable.long_dims for variable in keys + trials):
        return None

    def spread(variable: Variable) -> np.ndarray:
        own = variable.long_dims
        data = variable.load().reshape([variable.sizes[dim] for dim in own])
        data = data.transpose([own.index(dim) for dim in sizes if dim in own])
        data = data.reshape([sizes[dim] if dim in own else 1 for dim in sizes])
        return as_column(np.broadcast_to(data, tuple(sizes.values())))

    if clock is None:
        stamps = counted_stamps(sizes[time_dim], request)
        clock = Variable("time", {time_dim: len(stamps)}, "f", lambda: stamps)
    if stations:
        keys = [v for v in keys if "instance_dimension" not in v.attrs]
        chosen = [v for v in chosen if "instance_dimension" not in v.attrs]
    keys += [v for v in inside if names.key(v.name) in names.MEMBER]
    if options.std_variable is not None:
        keys.append(named(inside, options.std_variable, "`std_variable=`"))
    else:
        keys += [v for v in inside if names.key(v.name) in names.STD]
    columns = {
        variable.name: spread(variable) for variable in (clock, *trials, *keys, *chosen)
    } | stations
    for dim in sizes:
        if names.key(dim) in names.MEMBER and dim not in columns:
            count = sizes[dim]
            columns[dim] = spread(Variable(dim, {dim: count}, "i", np.arange(count).copy))
    table = Table(
        list(columns), list(columns.values()), np.arange(len(columns[clock.name])), "record"
    )
    variable = ",".join(v.name for v in chosen) if singled_out else None
    settled = replace(options, time_column=clock.name, variable=variable, column={})
    return series_from_table(table, replace(request, options=settled))


def _question_positions(points: list[Variable], values: Variable) -> None:
    """Warn where a field such as height(time, n) is taken to say where the values are."""
    for point in points:
        stated = (
            point.attrs.get("is_coordinate") or point.name in values.text("coordinates").split()
        )
        if (
            len(point.long_dims) > 1
            and not stated
            and not point.name.lower().startswith(("lat", "lon"))
        ):
            both = f"{point.name},{values.name}"
            warn(
                f"{point.name!r} was taken as the position of {values.name!r}. If it is a field "
                f"too, give `variable={both!r}`."
            )


def _ragged_stations(variables: list[Variable], dim: str, size: int) -> dict[str, np.ndarray]:
    """Each record's station and position, from either of the CF conventions' ragged layouts."""
    for link in variables:
        if "instance_dimension" in link.attrs and link.long_dims == (dim,):
            station_dim, index = link.text("instance_dimension"), link.numbers().ravel()
        elif link.text("sample_dimension") == dim and len(link.sizes) == 1:
            station_dim, counts = next(iter(link.sizes)), link.numbers()
            if not (counts >= 0).all() or counts.sum() != size:
                raise InputError(
                    f"the counts in {link.name!r} do not add up to its {size} records."
                )
            index = np.repeat(np.arange(len(counts)), counts.astype(int))
        else:
            continue
        along = [variable for variable in variables if tuple(variable.sizes) == (station_dim,)]
        count = along[0].sizes[station_dim] if along else np.inf
        if not ((index >= 0) & (index < count)).all():
            raise InputError(f"{link.name!r} points to a station that the file does not have.")
        index = index.astype(int)
        columns = {"site": index}
        for variable in along:
            if names.key(variable.name) in names.POSITION:
                columns[variable.name] = as_column(variable.load())[index]
            elif (
                names.key(variable.name) in names.SITE
                or "cf_role" in variable.attrs
                or (variable.name == station_dim and names.key(station_dim) in names.EXPERIMENT)
            ):
                columns["site"] = as_column(variable.load())[index]
        if names.key(station_dim) in names.EXPERIMENT - {"id"}:
            columns[station_dim] = columns.pop("site")
        return columns
    return {}
