"""Which columns of a table hold its times."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.dates import compact_dates
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.tables import cells
from tfhybrid.reading.tables.date_parts import (
    Parts,
    join_parts,
    listed_parts,
    named_parts,
    unnamed_parts,
)
from tfhybrid.reading.tables.table import Table
from tfhybrid.reading.tables.times import column_stamps

_AMBIGUOUS = (
    "its first column may or may not be the times. If it is, give `time_column=1`. If the file has "
    "no times, give the time between rows with `interval=`."
)


def find_times(table: Table, request: Request) -> tuple[np.ndarray | None, list[int]]:
    """The time of each row, if the table gives it, and the columns about time, its own first."""
    options = request.options
    values = request.model_columns(table.names)
    free = [i for i in range(len(table.names)) if i not in values]
    named = [i for i in free if names.is_time(table.names[i])]
    parts: Parts = {}
    if options.time_column is not None:
        found = names.find_all(options.time_column, table.names, "`time_column=`", by_number=True)
        column, why = found[0], "`time_column=` names it"
        parts = listed_parts(table, found) if len(found) > 1 else {}
    else:
        dated = [i for i in free if holds_dates(table, i)]
        dated.sort(key=lambda i: bool(re.search("_ende?$", names.key(table.names[i]))))
        if not (dated or named or options.interval) and request.need_times:
            dated = [i for i in free[:10] if _are_compact_dates(table.columns[i])][:1]
        parts = _spread_date(table, free, named, dated, request)
        column, why = (0, "") if parts else _one_column(table, named, dated, request)
    if parts:
        stamps, used = join_parts(table, parts, request), set(parts.values())
    elif column < 0:
        return None, []
    else:
        stamps, used = column_stamps(table, column, options), {column}
        request.note(table.title(column), "time", why)
    if stamps.dtype.kind == "M":
        stamps = _without_summer_time(table, stamps, used, request)
    spoken_for = request.spoken_for(table.names)
    others = [i for i in named if i not in used | spoken_for and names.key(table.names[i]) != "t"]
    if others:
        _warn(f"The times are in {table.title(min(used))}; {table.title(others[0])} was left out.")
    for i in others:
        request.note(table.title(i), "unused", "it is named like a time, but is not the time")
    return stamps, [*sorted(used), *others]


def _without_summer_time(
    table: Table, dates: np.ndarray, used: set[int], request: Request
) -> np.ndarray:
    """Local dates in standard time, if a column of zones changes as from EST to EDT."""
    for i, name in enumerate(table.names[:20]):
        if re.fullmatch(r"tz(_cd)?|time_?zone", names.key(name)):
            codes, zones = table.labels(i)
            summer = np.array([bool(re.fullmatch(r"\w+DT|\wEST|BST", zone)) for zone in zones])
            if summer.any() and not summer.all():
                used.add(i)
                request.note(table.title(i), "part of a date", "it is the zone")
                warn(f"The times were put in standard time, by {table.title(i)}.")
                return dates - summer[codes] * np.timedelta64(1, "h")
    return dates


def _are_compact_dates(data: np.ndarray) -> bool:
    """Whether numbers are dates such as 20240131, whatever their name. An identifier is one."""
    is_long = data.dtype.kind in "iu" and data[0] >= 10**7 and data[0] != data[-1]
    return bool(is_long) and compact_dates(np.unique(data)) is not None


def holds_dates(table: Table, column: int) -> bool:
    """Whether a column starts with a date, which only its name may tell from a number."""
    if table.is_dates(column):
        return True
    data = table.columns[column]
    is_named = data.dtype.kind in "fiu" and names.is_about_dates(table.names[column])
    return is_named and compact_dates(data[~pd.isna(data)][:1], named=True) is not None


def _spread_date(
    table: Table, free: list[int], named: list[int], dated: list[int], request: Request
) -> Parts:
    """The columns of a date that is given in parts. None if one column has it whole."""
    options = request.options
    if dated:
        date = next((i for i in dated if i in named), dated[0])
        if table.columns[date].dtype.kind == "m":
            return {}
        parts = named_parts(table, free, date)
        # A date that has its hour needs none from the column beside it.
        stamps = column_stamps(table, date, options) if parts else np.zeros(0)
        whole = (
            stamps.dtype.kind == "M" and (stamps == stamps.astype("M8[D]"))[~np.isnat(stamps)].all()
        )
        return parts if whole else {}
    if table.has_header:
        parts = named_parts(table, free)
        has_time = any(
            names.key(table.names[i]) == "time" for i in set(named) - set(parts.values())
        )
        return {} if has_time else parts
    stated = options.interval or options.site_column or options.date_format
    return {} if stated or not request.need_times else unnamed_parts(table)


def _one_column(
    table: Table, named: list[int], dated: list[int], request: Request
) -> tuple[int, str]:
    """The column of the times and the reason for it. -1 if there is none."""
    # Among other names for time, T is a temperature.
    likely = [i for i in named if table.names[i] != "T"] or ([] if dated else named)
    likely = [i for i in likely if names.key(table.names[i]) == "time"] or likely
    # A year or a month beside whole dates is a part of them.
    partial = "|".join(names.DATE_PARTS.values())
    rest = [i for i in likely if not re.fullmatch(partial, names.key(table.names[i]))]
    if (
        dated
        and set(rest) <= set(dated)
        and (rest or len(likely) > 1 or "year" in map(names.key, table.names))
    ):
        likely = rest
    if len(likely) > 1:
        choices = names.listing(table.names[i] for i in likely)
        raise InputError(f"the times could be any of {choices}. Choose with `time_column=`.")
    if likely:
        stated = request.options.interval is not None or not request.need_times
        is_value = table.names[likely[0]] == "T" and (likely[0] > 0 or stated)
        return -1 if is_value else likely[0], "it is named like a time"
    if dated:
        return dated[0], "it is the first column of dates"
    return 0 if _first_column_is_time(table, request) else -1, "it is first, and in order"


def _warn(message: str) -> None:
    warn(f"{message} `time_column=` chooses the times.")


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
