"""Values against time, from any file or object."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.reading.common.names import key
from tfhybrid.reading.common.options import ReadOptions, Request
from tfhybrid.reading.common.values import finish
from tfhybrid.reading.grids.arrays import name_axes, variable_from_array
from tfhybrid.reading.grids.gridded import series_from_variables
from tfhybrid.reading.grids.variables import Variable
from tfhybrid.reading.sources import Content, Variables, open_source, source_name
from tfhybrid.reading.tables.table import Table
from tfhybrid.reading.tables.tabular import series_from_table
from tfhybrid.series import Series


def read_series(
    source: object,
    options: ReadOptions = ReadOptions(),  # noqa: B008 - it is immutable.
    *,
    prefer: Sequence[str] = ("observations",),
    names: Sequence[str] = (),
    need_times: bool = True,
) -> Series:
    """Read observations, states or predictors.

    Args:
        source: The path of a table, a workbook, or a netCDF, .npy or .npz file; an xarray, pandas
            or NumPy object; or a `Series`, which is returned as it is.
        options: What the user says about the file.
        prefer: Variables to take, best first, from a netCDF or .npz file that has several.
        names: The model's variables. Arrays with these names are stacked: as sites if they run
            only along time, and otherwise along a leading "variable" axis.
        need_times: If false, data with no times is accepted. Its rows are numbered from 0, and a
            single vector is one row.

    Raises:
        InputError: The data is faulty, or can be read in more than one way.
    """
    if isinstance(source, Series):
        return source
    request = Request(options, tuple(prefer), tuple(names), need_times)
    with open_source(source, request) as content:
        series = finish(_interpret(content, request), options.fill_value)
    return replace(series, source=source_name(source))


def _interpret(content: Content, request: Request) -> Series:
    options = request.options
    if isinstance(content, Table):
        return series_from_table(content, request)
    if isinstance(content, np.ndarray):
        if content.dtype.kind not in "fiu":
            raise InputError(f"it holds {content.dtype} values. Give an array of real numbers.")
        content = Variables([variable_from_array(np.atleast_1d(content))], named_dims=False)
    variables = content.variables
    if content.named_dims:
        return _by_label(variables, request) or series_from_variables(variables, request)
    if len(variables) == 1 and len(variables[0].sizes) == 2 and options.time_column is not None:
        array = variables[0].numbers()  # A table with no header.
        table = Table([""] * array.shape[1], list(array.T), np.arange(len(array)))
        return series_from_table(table, request)
    return series_from_variables(name_axes(variables, request), request)


def _by_label(variables: list[Variable], request: Request) -> Series | None:
    """What `--variable` names, if that is no array but some labels of an array's first axis."""
    wanted = {key(name) for name in (request.options.variable or "").split(",") if name.strip()}
    if not wanted or wanted & {key(variable.name) for variable in variables}:
        return None
    options = replace(request.options, variable=None)
    try:
        series = series_from_variables(variables, replace(request, options=options))
    except InputError:
        return None
    axis = series.dims[0]
    labels = np.asarray(series.coords[axis])
    if labels.dtype.kind != "U" or series.positions or not wanted <= set(map(key, labels)):
        return None
    kept = np.array([key(label) in wanted for label in labels])
    return replace(
        series,
        values=series.values[:, :, kept],
        std=None if series.std is None else series.std[:, :, kept],
        coords={**series.coords, axis: labels[kept]},
    )
