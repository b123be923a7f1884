"""Which columns of a table hold its times."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from tfhybrid.errors import HybridWarning, InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.tables import cells
from tfhybrid.reading.tables.table import Table
from tfhybrid.reading.tables.times import column_stamps

_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
_AMBIGUOUS = (
    "its first column may or may not be the times. If it is, give --time-column 1. If the file has "
    "no times, give the time between rows with --interval."
)


def find_times(table: Table, request: Request) -> tuple[np.ndarray | None, set[int]]:
    """The time of each row, if the table gives it, and the columns that are about time."""
    options = request.options
    values = request.model_columns(table.names)
    named = [i for i, name in enumerate(table.names) if names.is_time(name) and i not in values]
    if options.time_column is not None:
        column = names.find(options.time_column, table.names, "--time-column", by_number=True)
    elif joined := _join_columns(table, named, request):
        return joined
    elif named:
        # Among other names for time, T is a temperature.
        likely = [i for i in named if table.names[i] != "T"] or named
        likely = [i for i in likely if names.key(table.names[i]) == "time"] or likely
        if len(likely) > 1:
            choices = names.listing(table.names[i] for i in likely)
            raise InputError(f"the times could be any of {choices}. Choose with --time-column.")
        column = likely[0]
        if table.names[column] == "T" and (
            column > 0 or options.interval is not None or not request.need_times
        ):
            return None, set()
    elif dated := [i for i in range(len(table.names)) if table.is_dates(i)]:
        column = dated[0]
    elif _first_column_is_time(table, request):
        column = 0
    else:
        return None, set()
    others = [i for i in named if i != column and names.key(table.names[i]) != "t"]
    if others:
        _warn(f"The times are in {table.title(column)}; {table.title(others[0])} was left out.")
    return column_stamps(table, column, options), {column, *others}


def _warn(message: str) -> None:
    warnings.warn(f"{message} --time-column chooses the times.", HybridWarning, stacklevel=3)


def _join_columns(
    table: Table, named: list[int], request: Request
) -> tuple[np.ndarray, set[int]] | None:
    """Dates spread over columns: date and time, or year, month, day and so on."""
    columns = {names.key(table.names[i]): i for i in named}
    if {"date", "time"} <= set(columns):
        date, clock = columns["date"], columns["time"]
        if cells.CLOCK.fullmatch(str(table.columns[clock][0]).strip()):
            days = column_stamps(table, date, request.options)
            clocks = column_stamps(table, clock, type(request.options)())
            if days.dtype.kind == "M" and clocks.dtype.kind == "m":
                return days + clocks, {date, clock}
    if {"year", "month"} <= set(columns) <= set(_DATE_PARTS):
        parts = pd.DataFrame({"day": 1} | {k: table.numbers(i) for k, i in columns.items()})
        dates = pd.to_datetime(parts, errors="coerce").to_numpy()
        if np.isnat(dates).any():
            place = table.place(int(np.argmax(np.isnat(dates))))
            raise InputError(f"{place}: its {', '.join(columns)} do not make a date.")
        return dates, set(columns.values())
    return None


def _first_column_is_time(table: Table, request: Request) -> bool:
    """Judge a first column whose name, if it has one, does not say."""
    if request.options.interval is not None or len(table.names) < 2 or table.is_words(0):
        return False
    if request.options.date_format is not None:
        return True
    if table.columns[0].dtype.kind == "O" and cells.CLOCK.fullmatch(str(table.columns[0][0])):
        return True
    first = table.numbers(0)
    first = np.where(np.isinf(first), np.nan, first)
    steps = np.diff(first)
    gaps = np.diff(np.unique(first))
    even = len(gaps) > 1 and bool(np.ptp(gaps) <= 0.05 * gaps.min())
    if table.has_header:
        name = table.names[0]
        if 0 in request.model_columns(table.names):
            return False
        if not name or names.key(name) in names.ROW_NUMBER:  # An index: times, or row numbers.
            if name and len(np.unique(first)) < len(first) and names.key(name) == "id":
                return False
            if np.isnan(first).any() or (first[0] in (0, 1) and (steps == 1).all()):
                return False
            if (first == np.floor(first)).all():
                _warn("The times were taken from the index, which may only number the rows.")
            return True
        known = names.key(name) in names.SITE | names.MEMBER | names.POSITION | names.EXPERIMENT
        if known or names.numbered_order(table.names):
            return False
        if even:
            _warn(f"The times were taken from {table.title(0)}, which is evenly spaced.")
        return even
    if request.need_times:
        if even or (steps >= 0).all() or (len(steps) > 3 and (steps <= 0).all()):
            return True
        raise InputError(_AMBIGUOUS)
    if len(table.names) - len(request.names) in (0, 1) and request.names:
        return len(table.names) > len(request.names)
    if not len(steps) or not (steps > 0).all():
        return False
    if even or first[0] == 0:
        return True
    raise InputError(_AMBIGUOUS)
