"""From variables with named dimensions to a series."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.calendars import model_calendar
from tfhybrid.reading.common.fills import blank_fills
from tfhybrid.reading.common.limits import check_shape
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.common.values import place_rows
from tfhybrid.reading.grids.choosing import choose_values, find_clock, find_time_dim, is_flag, named
from tfhybrid.reading.grids.records import as_column, read_records
from tfhybrid.reading.grids.variables import Variable
from tfhybrid.reading.tables.date_parts import join_parts, named_parts
from tfhybrid.reading.tables.table import Table
from tfhybrid.reading.tables.times import column_stamps, counted_stamps, order_times, stated_unit
from tfhybrid.series import Series


def series_from_variables(variables: list[Variable], request: Request) -> Series:
    """Read the values of a netCDF file, a .npz file or an xarray object."""
    variables = _join_date_parts(variables, request)
    clock = find_clock(variables, request)
    if clock is not None and clock.is_dates:
        request = replace(request, calendar=model_calendar(clock.text("calendar")))
    chosen, singled_out = choose_values(variables, clock, request)
    first = chosen[0]
    for variable in chosen:
        if 0 in variable.sizes.values():
            raise InputError(f"it holds no values: {variable.name!r} is empty.")
        if {d: variable.sizes[d] for d in variable.long_dims} != {
            d: first.sizes[d] for d in first.long_dims
        }:
            raise InputError(
                f"{first.name!r} and {variable.name!r} have different dimensions. Choose what to "
                "read with `variable=`."
            )
    check_shape((len(chosen), *first.sizes.values()), names.listing(v.name for v in chosen))
    time_dim = find_time_dim(first, clock, request)
    series = read_records(variables, chosen, singled_out, clock, time_dim, request)
    if series is None:
        series = _read_grid(variables, chosen, clock, time_dim, request)
        for variable in variables:
            role, why = "unused", "it is not among the values"
            if variable is clock:
                role, why = "time", "its name, its attributes or an option says so"
            elif variable in chosen:
                role = "value"
                why = (
                    "it is named, or the only choice" if singled_out else "it runs along the times"
                )
            elif variable.name in first.sizes or variable.name in series.positions:
                role, why = "coordinate", "it places the values"
            elif names.matches(request.options.std_variable or "", [variable.name]):
                role, why = "error", "`std_variable=` names it"
            elif is_flag(variable):
                role, why = "flag", "it holds codes about the values"
            # Among series, which are all read by default, one that is not must be mentioned.
            say = request.leave_out if role == "flag" and not singled_out else request.note
            say(f"variable {variable.name!r}", role, why)
    units = {variable.text("units") for variable in chosen}
    return replace(series, units=units.pop() if len(units) == 1 else "")


def _join_date_parts(variables: list[Variable], request: Request) -> list[Variable]:
    """With one variable of dates in place of a year, a month and so on along one dimension."""
    year, titles = names.DATE_PARTS["year"], [variable.name for variable in variables]
    years = [v for v in variables if re.fullmatch(year, names.key(v.name)) and v.is_numeric]
    has_time = names.matches("time", titles) or any(variable.is_dates for variable in variables)
    if not years or len(years[0].sizes) != 1 or has_time or request.options.time_column:
        return variables
    along = [v for v in variables if v.sizes == years[0].sizes and v.is_numeric]
    columns = [variable.numbers() for variable in along]
    table = Table([v.name for v in along], columns, np.arange(len(columns[0])), "record")
    free = sorted(set(range(len(along))) - request.spoken_for(table.names))
    if not (parts := named_parts(table, free)):
        return variables
    dates = Variable("time", years[0].sizes, "M", join_parts(table, parts, request).copy)
    return [dates, *(v for v in variables if v not in [along[i] for i in parts.values()])]


def _read_grid(
    variables: list[Variable],
    chosen: list[Variable],
    clock: Variable | None,
    time_dim: str | None,
    request: Request,
) -> Series:
    options, sizes = request.options, chosen[0].sizes
    rest = [dim for dim in chosen[0].long_dims if dim != time_dim]
    member = next((dim for dim in rest if names.key(dim) in names.MEMBER), "")
    space = [dim for dim in rest if dim != member]
    if not space and len(chosen) == 1:  # One site, which may have a name.
        single = [dim for dim in sizes if dim not in (time_dim, member)]
        space = [dim for dim in single if names.key(dim) in names.SITE | names.VARIABLE][:1]
    order = (time_dim or "", member or " ", *space)
    stack = len(chosen) > 1 or not space

    def load(variable: Variable) -> np.ndarray:
        return blank_fills(variable.numbers(order), options.fills)

    values = np.stack([load(v) for v in chosen], axis=2) if stack else load(chosen[0])
    std = None
    if options.std_variable is not None:
        errors = named(variables, options.std_variable, "`std_variable=`")
        if any(sizes.get(dim) != errors.sizes[dim] for dim in errors.long_dims):
            raise InputError(
                f"`std_variable={errors.name!r}` does not have the dimensions of "
                f"{chosen[0].name!r}."
            )
        std = np.expand_dims(load(errors), 2) if stack else load(errors)
        std = np.where(np.isnan(values), np.nan, std)

    stamps = counted_stamps(len(values), request) if clock is None else _stamps(clock, request)
    if (undated := pd.isna(stamps)).any():
        if not np.isnan(values[undated]).all():
            raise InputError("some values have no time: their time is missing. Give them one.")
        stamps, values = stamps[~undated], values[~undated]
        std = None if std is None else std[~undated]
        if not len(stamps):
            raise InputError("it holds no values: every one is missing.")
    times = order_times(stamps, request, stated_unit(f"({clock.text('units')})") if clock else "")

    def conflict(i: int, j: int) -> str:
        return (
            f"records {i} and {j} have the same time, {stamps[i]}, but different values. Remove "
            "one, or check `time_column=` and `experiment_column=`."
        )

    def place(data: np.ndarray) -> np.ndarray:
        placed = place_rows(times.index, len(times.times), data, conflict)
        return np.ascontiguousarray(placed.swapaxes(0, 1))

    labels = {dim: axis_labels(variables, dim, sizes[dim]) for dim in space}
    if stack:
        anonymous = len(chosen) == 1 and chosen[0].name in ("values", "arr_0", *request.prefer)
        own = None if anonymous else np.array([variable.name for variable in chosen])
        labels = {"variable" if "variable" not in space else "name": own} | labels
    positions = {}
    if len(labels) == 1:
        positions = _positions(variables, space[0], sizes[space[0]]) if space else {}
        labels = {"site": next(iter(labels.values()))}
    return Series(
        times=times.times,
        labels=times.labels,
        values=place(values),
        dims=tuple(labels),
        coords={
            dim: np.arange(size) if found is None else found
            for (dim, found), size in zip(labels.items(), values.shape[2:], strict=True)
        },
        labelled=frozenset(dim for dim, found in labels.items() if found is not None),
        std=None if std is None else place(std),
        positions=positions,
        time_unit=times.unit,
        calendar=request.calendar,
    )


def _stamps(clock: Variable, request: Request) -> np.ndarray:
    data = as_column(clock.load())
    title = clock.text("units") if names.is_about_dates(clock.text("units")) else clock.name
    table = Table([title], [data], np.arange(len(data)), "record")
    return column_stamps(table, 0, request.options)


def axis_labels(variables: list[Variable], dim: str, size: int) -> np.ndarray | None:
    """The labels along a dimension: its coordinate, or a variable of names that runs along it."""
    along = [variable for variable in variables if dict(variable.sizes) == {dim: size}]
    own = [variable for variable in along if variable.name == dim]
    others = [
        variable
        for variable in along
        if names.key(variable.name) in names.SITE
        or variable.text("cf_role") == "timeseries_id"
        or (variable.kind == "U" and "name" in names.key(variable.name))
    ]
    # Names say more than a coordinate that only counts.
    found = sorted(own + others, key=lambda variable: variable.kind != "U")
    if not found:
        return None
    labels = found[0].load()
    return names.site_labels(labels.tolist()) if labels.dtype.kind == "U" and not own else labels


def _positions(variables: list[Variable], dim: str, size: int) -> dict[str, np.ndarray]:
    along = {
        names.key(variable.name): variable
        for variable in variables
        if dict(variable.sizes) == {dim: size} and variable.name != dim
    }
    found = {k: v.numbers() for k, v in along.items() if k in names.POSITION and v.is_numeric}
    if found and "variable" in along:
        found["variable"] = along["variable"].load()
    return found
