"""Values against time, from any file or object."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common.joining import as_experiments, as_one_series
from tfhybrid.reading.common.names import find, is_time, key, listing, renamed
from tfhybrid.reading.common.options import ReadOptions, Request
from tfhybrid.reading.common.values import finish, question_idle_sites
from tfhybrid.reading.grids.bare_arrays import name_axes, variable_from_array
from tfhybrid.reading.grids.experiments import experiment_dim, split_experiments
from tfhybrid.reading.grids.gridded import series_from_variables
from tfhybrid.reading.grids.variables import Variable, settle_dimensions
from tfhybrid.reading.several import is_path, split_source
from tfhybrid.reading.sources import Content, Variables, naming, open_source, source_name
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
    experiments: bool = False,
) -> Series:
    """Read observations, states or predictors.

    Args:
        source: The path of a file; an xarray, pandas or NumPy object; or a `Series`, which is
            returned as it is. Or several of these: a pattern, a list, or a dictionary by the
            experiments' labels.
        options: What the user says about the file.
        prefer: Variables to take, best first, from a netCDF or .npz file that has several.
        names: The model's variables, observed quantities and inputs, which are always values.
            Arrays with these names are stacked: as sites if they run only along time, and
            otherwise along a leading "variable" axis.
        need_times: If false, data with no times is accepted. Its rows are numbered from 0, and a
            single vector is one row.
        experiments: Whether the data may hold several experiments.

    Raises:
        InputError: The data is faulty, or can be read in more than one way.
    """
    return read_request(
        source, Request(options, tuple(prefer), tuple(names), need_times, experiments)
    )


def read_request(source: object, request: Request) -> Series:
    """As `read_series`. The role of each column is left in `request.notes`."""
    series = source if isinstance(source, Series) else _read_checked(source, request)
    if series.experiments is None or request.experiments:
        return series
    if len(labels := series.experiment_labels) > 1:
        raise InputError(
            f"{series.source} holds {len(labels)} experiments ({listing(labels)}), and one series "
            "is needed here. `learn` takes experiments with `method='joint'`."
        )
    return replace(series, experiments=None)


def _read_checked(source: object, request: Request) -> Series:
    options, name = request.options, source_name(source)
    request = replace(request, names=tuple(dict.fromkeys((*request.names, *options.column))))
    parts = split_source(source, request)
    series = _read_one(source, request) if parts is None else _read_several(source, parts, request)
    with naming(name):
        series = finish(replace(series, source=name), options)
    if options.variable is None and (
        left := [f"{n.title} ({n.role}: {n.why})" for n in request.notes.values() if n.left_out]
    ):
        warn(f"{name}: left out {', '.join(left)}. `variable=` names the columns to read.")
    if request.need_times and "observations" in request.prefer[:1] and options.variable is None:
        question_idle_sites(series, request)
    return series


def _read_one(source: object, request: Request) -> Series:
    if isinstance(source, Series):
        return source
    with open_source(source, request) as content:
        return replace(_interpret(content, request), source=source_name(source))


def _read_several(source: object, parts: dict[str, object], request: Request) -> Series:
    """Files that follow on from each other are one series. Any other parts are experiments."""
    read, fields = {}, {}
    for label, part in parts.items():
        own = replace(request, notes={})
        try:
            with nullcontext() if is_path(part) else naming(f"experiment {label!r}"):
                series = read[label] = _read_one(part, own)
        finally:
            request.notes.update(own.notes)
        # A field's series does not carry its name, so another quantity would pass for more of it.
        values = [
            x for x, note in own.notes.items() if note.role == "value" and x.startswith("variable")
        ]
        if is_path(part) and len(values) == 1 and series.values[0, 0].size > 1:
            fields[values[0]] = series.source
    if len(fields) > 1:
        found = " and ".join(f"{file} holds {field}" for field, file in list(fields.items())[:2])
        raise InputError(f"{found}. Merge them into one file, with `xarray.merge` or `cdo merge`.")
    if not isinstance(source, Mapping) and (
        all(map(is_path, parts.values())) or not request.experiments
    ):
        if len(read) == 1:
            return next(iter(read.values()))
        if whole := as_one_series(list(read.values())):
            return whole
    return as_experiments(read)


def _interpret(content: Content, request: Request) -> Series:
    options = request.options
    if isinstance(content, Table):
        return series_from_table(content, request)
    if isinstance(content, np.ndarray):
        if content.dtype.kind not in "fiu":
            raise InputError(f"it holds {content.dtype} values. Give an array of real numbers.")
        content = Variables([variable_from_array(np.atleast_1d(content))], named_dims=False)
    variables = content.variables
    if not content.named_dims:  # Lone numbers beside an array are its parameters.
        arrays = [v for v in variables if v.sizes or is_time(v.name)]
        variables = arrays if len(arrays) == 1 else variables
    as_table = options.time_column is not None or options.column or options.experiment_column
    if not content.named_dims and len(variables) == 1 and len(variables[0].sizes) == 2 and as_table:
        array = variables[0].numbers()  # A table with no header.
        table = Table([""] * array.shape[1], list(array.T), np.arange(len(array)))
        return series_from_table(table, request)
    pairs = renamed([variable.name for variable in variables], options.column)
    variables = [replace(variables[i], name=name) for i, name in pairs]
    variables = settle_dimensions(variables)
    if not content.named_dims:
        return _read_variables(name_axes(variables, request), request)
    if (dim := experiment_dim(variables, request)) is None:
        return _read_variables(variables, request)
    within = replace(request, options=replace(options, experiment_column=None))
    parts = split_experiments(variables, dim, request)
    return as_experiments({label: _read_variables(part, within) for label, part in parts})


def _read_variables(variables: list[Variable], request: Request) -> Series:
    """The values of some variables, with the doses that others among them hold."""
    options, titles = request.options, [variable.name for variable in variables]
    dosing = {name: titles[find(title, titles, "`dose=`")] for name, title in options.dose.items()}
    request = replace(request, options=replace(options, dose={}))
    inputs = {titles[i] for i in request.model_columns(titles)} - set(dosing)
    rest = [v for v in variables if v.name in inputs or v.name not in dosing.values()]
    series = _by_label(rest, request) or series_from_variables(rest, request)
    doses = {}
    for name, title in dosing.items():
        only = replace(request.options, variable=title, std_variable=None, column={})
        given = series_from_variables(variables, replace(request, options=only, notes={}))
        if given.values.size != len(series.times):
            raise InputError(f"`dose=` needs one amount for each time, which {title!r} has not.")
        doses[name] = np.nan_to_num(given.values.ravel())
        request.note(f"variable {title!r}", "dose", f"`dose=` adds it to {name}")
    return replace(series, doses=doses)


def _by_label(variables: list[Variable], request: Request) -> Series | None:
    """What `variable` names, if that is no array but some labels of an array's first axis."""
    wanted = {key(name) for name in (request.options.variable or "").split(",") if name.strip()}
    if not wanted or wanted & {key(variable.name) for variable in variables}:
        return None
    options = replace(request.options, variable=None)
    try:
        series = series_from_variables(variables, replace(request, options=options))
    except InputError:
        return None
    labels = np.asarray(series.coords[series.dims[0]])
    if labels.dtype.kind != "U" or series.positions or not wanted <= set(map(key, labels)):
        return None
    return series.take([key(label) in wanted for label in labels])
