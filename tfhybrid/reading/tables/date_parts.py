"""Dates spread over several columns: a date and a clock, or a year, a month, a day and so on."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.dates import DATE, compact_dates, decimal_years
from tfhybrid.reading.common.options import ReadOptions, Request
from tfhybrid.reading.tables import cells
from tfhybrid.reading.tables.table import Table
from tfhybrid.reading.tables.times import column_stamps

Parts = dict[str, int]  # The column of each part.
# What may follow each part, the likeliest first.
_NEXT = {
    "": ("year",),
    "year": ("month", "day of the year", "week", "quarter"),
    "month": ("day",),
    **dict.fromkeys(("date", "day", "day of the year"), ("clock", "hour")),
    "hour": ("minute",),
    "minute": ("second",),
}
_RANGES = {
    "year": (1, 9999),
    "month": (1, 12),
    "quarter": (1, 4),
    "week": (1, 53),
    "day": (1, 31),
    "day of the year": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
}
_SECONDS = {"day": 86400, "day of the year": 86400, "hour": 3600, "minute": 60, "second": 1}


def named_parts(table: Table, free: list[int], date: int | None = None) -> Parts:
    """The parts that their names show, from the year on or else from a column of dates."""
    parts: Parts = {} if date is None else {"date": date}

    def is_part(part: str, i: int) -> bool:
        name, near = table.names[i], {i - 1, i + 1} & set(parts.values())
        if part == "clock":
            return bool(near or names.is_time(name)) and _is_clock(table, i, by_name=True)
        if not re.fullmatch(names.DATE_PARTS[part], names.key(name)):
            return False
        # A short name may be a quantity: mm of rain, or the day's min.
        return names.is_time(name) or ((bool(near) or not parts) and _fits(table, i, part))

    while found := [
        (part, i)
        for part in _NEXT.get(next(reversed(parts), ""), ())
        for i in free
        if i not in parts.values() and is_part(part, i)
    ]:
        parts.update(found[:1])
    if len(parts) == 2 and "year" in parts and pd.Index(table.columns[parts["year"]]).is_unique:
        year, other = (names.key(table.names[i]) for i in parts.values())
        if not year.endswith("yy") and other in ("mm", "mn", "wk", "day", "days", "#days"):
            return {}  # Each year's rain, or its days of frost.
    return parts if len(parts) > 1 else {}


def listed_parts(table: Table, columns: list[int]) -> Parts:
    """The parts that `time_column` lists: by their names, or else from the longest down."""
    if len(parts := named_parts(table, columns)) == len(columns):
        return parts
    first = columns[0]
    is_date = table.is_dates(first) or compact_dates(table.numbers(first)) is not None
    parts = {"date" if is_date else "year": first}
    for i in columns[1:]:
        possible = _NEXT.get(next(reversed(parts)), ())
        if not (part := next((part for part in possible if _fits(table, i, part)), None)):
            raise InputError(
                f"{table.title(i)} is no {' or '.join(possible) or 'further part of a date'}. List "
                "the parts in `time_column=` from the longest: year, month, day, hour, minute."
            )
        parts[part] = i
    return parts


def unnamed_parts(table: Table) -> Parts:
    """With no header: a column of years that repeat, and the parts that tell their rows apart."""
    whole = [i for i, data in enumerate(table.columns[:10]) if _is_whole(data)]
    years = (i for i in whole if 1600 <= table.columns[i].min() <= table.columns[i].max() <= 2400)
    if (year := next(years, None)) is None or pd.Index(table.columns[year]).is_unique:
        return {}
    ways = [{"year": year, part: year + 1} for part in ("month", "day of the year")]
    if set(range(year, year + 4)) <= set(whole) and _is_day_of_year(table, year):
        ways = [{"year": year, "month": year + 2, "day": year + 3}]
    ways += [{"year": year, "month": year - i, "day": year - 3 + i} for i in (1, 2)]
    ways = [
        _until_distinct(table, parts, whole)
        for parts in ways
        if all(i in whole and i < len(table.columns) - 1 for i in parts.values())
        and all(_fits(table, i, part) for part, i in parts.items())
    ]
    if not ways:
        return {}
    ways.sort(key=lambda parts: not _are_distinct(table, parts))
    sure = [parts for parts in ways if _are_distinct(table, parts) and _is_calendar(table, parts)]
    parts = (sure or ways)[0]
    stated = f"`time_column={listed(table, parts.values())!r}`"
    if not sure:
        raise InputError(
            f"its columns may hold a date as {', '.join(parts)}. If so, give {stated}. If not, "
            "name the times with `time_column=` and each row's site with `site_column=`."
        )
    warn(f"The date was read as {', '.join(parts)}, as {stated} would.")
    return parts


def _is_whole(data: np.ndarray) -> bool:
    return data.dtype.kind in "fiu" and bool((data == np.floor(data)).all())


def _is_day_of_year(table: Table, year: int) -> bool:
    """Whether the column after the year only repeats the month and the day that follow it."""
    parts = {"year": year, "month": year + 2, "day": year + 3}
    again = {"year": year, "day of the year": year + 1}
    return np.array_equal(_dates(table, parts, ReadOptions()), _dates(table, again, ReadOptions()))


def _until_distinct(table: Table, parts: Parts, whole: list[int]) -> Parts:
    """Add the next columns while they are needed to tell rows apart, or are constant."""
    for i in range(max(parts.values()) + 1, len(table.columns) - 1):
        possible = _NEXT.get(next(reversed(parts)), ())
        part = next((part for part in possible if i in whole and _fits(table, i, part)), None)
        if part is None or (_are_distinct(table, parts) and np.ptp(table.columns[i])):
            break
        parts = parts | {part: i}
    return parts


def _are_distinct(table: Table, parts: Parts) -> bool:
    return not pd.DataFrame({i: table.columns[i] for i in parts.values()}).duplicated().any()


def listed(table: Table, columns: Iterable[int]) -> str:
    """Columns as an option takes them."""
    return ",".join(
        name if re.fullmatch(r"[^\W\d]\w*", name) and len(names.matches(name, table.names)) == 1
        else str(i + 1)
        for i in columns
        for name in [table.names[i]]
    )  # fmt: skip


def _is_calendar(table: Table, parts: Parts) -> bool:
    """Whether the dates are mostly evenly spaced, or another column gives them again."""
    dates = _dates(table, parts, ReadOptions())
    if np.isnat(dates).any():
        return False
    if any(repeats_dates(table, i, dates) for i in range(min(len(table.columns), 10))):
        return True
    monthly = list(parts) == ["year", "month"]
    steps = np.diff(dates.astype("datetime64[M]") if monthly else dates).astype(np.int64)
    even = steps == np.median(steps)
    # Sites numbered 1, 2, 3 in each year pass for months or days until the year turns.
    return bool(even.mean() > (0.95 if len(parts) == 2 else 0.5))


def repeats_dates(table: Table, column: int, dates: np.ndarray) -> bool:
    """Whether a column gives the same dates as years with a fraction, to within a month."""
    data = table.columns[column]
    return data.dtype.kind == "f" and all(
        (np.abs(data[rows] - decimal_years(dates[rows])) < 0.09).all()
        for rows in (slice(1), slice(None))
    )


def join_parts(table: Table, parts: Parts, request: Request) -> np.ndarray:
    """The date of each row. NaT where all its parts are missing."""
    dates = _dates(table, parts, request.options)
    undated = table.rows(np.isnat(dates))
    for row in range(len(undated.lines)):
        if not all(undated.rows(np.array([row])).is_empty(i) for i in parts.values()):
            raise InputError(
                f"{undated.place(row)}: its {', '.join(parts)} do not make a date. Correct it, or "
                "choose the times with `time_column=`."
            )
    for part, i in parts.items():
        request.note(table.title(i), "part of a date", f"it is the {part}")
    return dates


def _dates(table: Table, parts: Parts, options: ReadOptions) -> np.ndarray:
    found = {part: _numbers(table, i, part) for part, i in parts.items() if part != "date"}
    good = np.all([_in_range(values, part) for part, values in found.items()], axis=0)
    found = {part: np.where(good, values, 1) for part, values in found.items()}
    if "date" in parts:
        start = column_stamps(table, parts["date"], options)
        if start.dtype.kind != "M":
            raise InputError(f"{table.title(parts['date'])} holds no dates. Check `time_column=`.")
    else:
        months = (found["year"] - 1970) * 12 + found.get("month", 1) - 1
        start = (months + 3 * (found.get("quarter", 1) - 1)).astype(np.int64).astype("M8[M]")
    if "week" in found:  # By ISO 8601: week 1 starts on the Monday of 4 January's week.
        monday = np.busday_offset(start.astype("M8[D]") + 3, 0, "backward", weekmask="Mon")
        start = monday + (7 * (found["week"] - 1)).astype("m8[D]")
    elapsed = np.zeros(len(start))
    for part, values in found.items():
        elapsed += (values - part.startswith("day")) * _SECONDS.get(part, int(part == "clock"))
        if part.startswith("day"):  # No 30 February.
            within = "datetime64[M]" if part == "day" else "datetime64[Y]"
            day = start.astype(DATE) + elapsed.astype("timedelta64[s]")
            good &= day.astype(within) == start.astype(within)
    dates = start.astype(DATE) + np.rint(elapsed * 1e6).astype("timedelta64[us]")
    return np.where(good, dates, np.datetime64("NaT", "us"))


def _numbers(table: Table, column: int, part: str) -> np.ndarray:
    """A part as a number. A clock gives seconds."""
    if part == "clock" and table.columns[column].dtype.kind == "m":
        return table.columns[column] / np.timedelta64(1, "s")
    if part in ("clock", "month") and table.columns[column].dtype.kind == "O":
        codes, labels = table.labels(column)
        read = cells.clock_seconds if part == "clock" else names.month_number
        if not np.isnan(found := np.array([read(label) for label in labels], dtype=float)).all():
            return found[codes]
    values = table.numbers(column)
    if part == "clock":  # As 1330 or 133000.
        hours, rest = np.divmod(values if (values > 2400).any() else values * 100, 10_000)
        minutes, seconds = np.divmod(rest, 100)
        valid = (minutes < 60) & (seconds < 60)
        return np.where(valid, hours * 3600 + minutes * 60 + seconds, np.nan)
    # Years 1, 2, 3 are a simulation's, but under YR a 98 is short for 1998.
    name = names.key(table.names[column])
    if part == "year" and (
        name.endswith("yy")
        or (name == "yr" and (values[:1] >= 50).all() and not (values >= 100).any())
    ):
        return values + np.select([values < 50, values < 100], [2000, 1900])
    return values


def _in_range(values: np.ndarray, part: str) -> np.ndarray:
    low, high = _RANGES.get(part, (0, 86400))
    whole = values == np.floor(values) if part in ("year", "month", "quarter", "week") else True
    return (values >= low) & (values < high + 1) & whole


def _fits(table: Table, column: int, part: str) -> bool:
    if part == "clock":
        return _is_clock(table, column, by_name=False)
    try:
        values = _numbers(table, column, part)
    except InputError:
        return False
    values = values[~np.isnan(values)]
    return bool(len(values) and _in_range(values, part).all())


def _is_clock(table: Table, column: int, *, by_name: bool) -> bool:
    """Whether a column holds times of day, as 13:30 or 1330."""
    data = table.columns[column]
    if data.dtype.kind not in "fiu":
        first = next((cell for cell in data if not pd.isna(cell)), "")
        return data.dtype.kind == "m" or not np.isnan(cells.clock_seconds(str(first)))
    usual = r"hhmm(ss)?|hrmn|hour_?min(ute)?|hour|hr|hh|utc|gmt|lst|[cemp]st"
    if by_name and not re.fullmatch(usual, names.key(table.names[column])):
        return False
    return bool(data.max() > 24 and _in_range(_numbers(table, column, "clock"), "clock").all())
