"""Vectors and matrices with no time axis: error deviations, covariances, observation matrices."""

from __future__ import annotations

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.fills import blank_fills
from tfhybrid.reading.common.options import ReadOptions, Request
from tfhybrid.reading.grids.choosing import data_variables, named
from tfhybrid.reading.grids.gridded import axis_labels
from tfhybrid.reading.sources import Variables, open_source
from tfhybrid.reading.tables.table import Table, spell

Labels = tuple[str, ...] | None


def read_array(
    source: object,
    options: ReadOptions = ReadOptions(),  # noqa: B008 - it is immutable.
) -> tuple[np.ndarray, Labels]:
    """Read a vector or a matrix of finite numbers, from a file or an array-like.

    Returns:
        The float64 values, 1-D for a single row or column, and the sites' labels in the file's
        order if it has any. A matrix's labels are those of its columns. Where its rows have the
        same labels in another order, they are put in the order of the columns.
    """
    with open_source(source, Request(options)) as content:
        if isinstance(content, Table):
            values, rows, columns = _from_table(content, options)
        elif isinstance(content, Variables):
            values, rows, columns = _from_variables(content, options)
        elif content.dtype.kind in "fiu":
            values, rows, columns = content.astype(np.float64), None, None
        else:
            raise InputError(f"it holds {content.dtype} values. Give an array of real numbers.")
        if not values.size:
            raise InputError("it holds no values.")
        values = blank_fills(values, options.fills)
        if (bad := ~np.isfinite(np.atleast_1d(values))).any():
            position = ", ".join(str(i + 1) for i in np.argwhere(bad)[0])
            raise InputError(
                f"entry ({position}), counting from 1, is missing or infinite. Give a number for "
                "every entry."
            )
        labels = columns
        if values.ndim == 2 and values.shape[1] == 1:
            labels = rows or (columns if len(values) == 1 else None)
        elif rows and columns and sorted(map(str.lower, rows)) == sorted(map(str.lower, columns)):
            position_of = {label.lower(): i for i, label in enumerate(rows)}
            position_of |= {label: i for i, label in enumerate(rows)}  # X and x may both be there.
            values = values[[position_of.get(x, position_of[x.lower()]) for x in columns]]
        elif rows and not columns and values.shape == (len(rows), len(rows)):
            labels = rows
        if labels and len(set(labels)) < len(labels):
            raise InputError(f"its labels repeat: {names.listing(labels)}. Give each site its own.")
        return np.atleast_1d(values.squeeze()), labels


def _from_table(table: Table, options: ReadOptions) -> tuple[np.ndarray, Labels, Labels]:
    columns = [i for i, name in enumerate(table.names) if name or not table.is_empty(i)]
    if not columns or not len(table.lines):
        raise InputError("it holds no values.")
    title = names.key(table.names[columns[0]])
    index = table.has_header and (not title or title.startswith("unnamed:"))
    labelling = names.SITE | names.VARIABLE | names.ROW_NUMBER
    # The first column of labels names the rows. Any other holds remarks.
    texts = columns[:1] * index + [i for i in columns if names.key(table.names[i]) in labelling]
    texts += [i for i in columns if table.is_words(i) and (table.has_header or i == columns[0])]
    rows = None
    if texts and set(texts) != set(columns):
        columns = [i for i in columns if i not in texts]
        if texts[0] < columns[0] or names.key(table.names[texts[0]]) in labelling:
            codes, labels = table.labels(texts[0])
            rows = tuple(labels[code] for code in codes)
            if names.key(rows[-1]) in ("total", "totals") and len(rows) == len(columns) + 1 > 2:
                raise InputError(f"{table.place(len(rows) - 1)} holds totals. Remove it.")
    if options.variable is not None:
        columns = names.find_all(options.variable, table.names, "`variable=`", by_number=True)
    elif any(names.key(table.names[i]) == "time" for i in columns):
        raise InputError(
            "it has a time column, but a vector or a matrix is needed here. For an error "
            "deviation at each time, put it in the observations' file and give `std_variable=`."
        )
    values = np.stack([table.numbers(i) for i in columns], axis=1)
    titles = tuple(table.names[i] for i in columns)
    generic = len(titles) == 1 and names.key(titles[0]) in names.STD | names.VALUE
    # The numbers that pandas gives unnamed rows and columns are not labels.
    if index and rows in (_counts(len(values), 0), _counts(len(values), 1)):
        rows = None
    if generic or not all(titles) or titles == _counts(len(columns), 0):
        return values, rows, None
    return values, rows, titles


def _counts(size: int, start: int) -> tuple[str, ...]:
    return tuple(str(start + i) for i in range(size))


def _from_variables(content: Variables, options: ReadOptions) -> tuple[np.ndarray, Labels, Labels]:
    variables = content.variables
    if options.variable is not None:
        chosen = named(variables, options.variable, "`variable=`")
    else:
        data = data_variables(variables, None) or [v for v in variables if v.is_numeric]
        data = [v for v in data if names.key(v.name) not in names.SITE | names.POSITION] or data
        if len(data) != 1:
            choices = names.listing(variable.name for variable in data) or "none"
            raise InputError(f"its arrays of numbers are {choices}. Keep just one in the file.")
        chosen = data[0]
    values = np.array(chosen.numbers().squeeze())

    def labels(dim: str) -> Labels:
        stored = dim.rstrip("'") if content.named_dims else "axis_0"
        found = axis_labels(variables, stored, chosen.sizes[dim])
        return None if found is None else tuple(spell(label) for label in found)

    dims = chosen.long_dims or tuple(chosen.sizes)[-1:]
    if len(dims) not in (1, 2):
        return values, None, None
    return values, labels(dims[0]) if len(dims) == 2 else None, labels(dims[-1])
