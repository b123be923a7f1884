"""Tables whose times run across the top: dates, or the months of each row's year."""

from __future__ import annotations

import calendar
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.dates import DATE, compact_dates, evenly_spaced_format
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.tables import cells
from tfhybrid.reading.tables.table import Table

_FEWEST = 3  # Times across the top.
_YEAR = re.compile(r"(?:X|YR?)?(\d{4})(?: \[\w+\])?")


def times_down(table: Table, request: Request) -> tuple[Table, Request]:
    """The same values with a row for each time. Most tables are returned as they are."""
    if not len(table.lines) or not table.columns:
        return table, request
    options, first = request.options, [str(data[0]) for data in table.columns[:50]]
    if across := times_across(table.names, first):
        table = _transpose(table, across, request)
        request = replace(request, options=replace(options, site_column=None))
        if months := month_columns(table.names) if table.columns[0].dtype.kind == "O" else {}:
            years = replace(table, names=["year", *table.names[1:]])  # The months ran down.
            return _stack_months(years, months, request), request
        return table, request
    # Whoever names a column, such as January's or the year's mean, wants it as it stands.
    unsited = replace(request, options=replace(options, site_column=None))
    if options.time_column is None and not unsited.spoken_for(table.names):
        months = _months(table, request)
        return _stack_months(table, months, request) if months else table, request
    return table, request


def times_across(header: Sequence[str], row: Sequence[str]) -> list[int]:
    """The cells of a header that are times, given the start of the row below it."""
    titles = [_bare(cell) for cell in header]
    filled = [i for i, title in enumerate(titles) if title]
    if len(filled) < _FEWEST or not any(
        titles[i][:1].isdigit() or cells.is_date(titles[i]) for i in filled[-3:]
    ):
        return []
    if len(dated := [i for i in filled if cells.is_date(titles[i])]) >= _FEWEST:
        return [] if any(map(cells.is_date, row)) else dated
    numbered = [i for i in filled if re.fullmatch(r"\d+(\.\d+)?", titles[i])]
    if len(numbered) < _FEWEST or not numbered[0] or any(map(cells.is_date, row)):
        return []
    # Numbers may also name sites, or be the first row of values.
    numbers = np.array([float(titles[i]) for i in numbered])
    named = any(cells.kind(cell) is cells.Kind.WORD for cell in row[: numbered[0]])
    if any(names.is_time(title) for title in titles[: numbered[0]]):
        fits = numbered[0] == 1
    else:
        fits = numbers[0] >= 1600 and numbers[-1] <= 2400 and not (numbers % 1).any()
        fits = (fits and np.diff(numbers).max() <= 10) or compact_dates(numbers) is not None
    return numbered if fits and named and (np.diff(numbers) > 0).all() else []


def _bare(title: str) -> str:
    """A title without what R and the statistics offices add to a year: X2000, 2000 [YR2000]."""
    found = _YEAR.fullmatch(title := cells.clean(title))
    return found[1] if found else title


def _transpose(table: Table, across: list[int], request: Request) -> Table:
    options, others = request.options, sorted(set(range(len(table.names))) - set(across))
    if options.site_column is not None:
        naming = [names.find(options.site_column, table.names, "`site_column=`", by_number=True)]
    else:
        naming = [i for i in others if table.is_words(i)] or [
            i for i in others if not table.is_measured(i) and not table.is_empty(i)
        ][:1]
    labels = {i: np.array(found)[codes] for i in naming for codes, found in [table.labels(i)]}
    enough = [i for i in naming if all(labels[i]) and pd.Index(labels[i]).is_unique]
    naming = enough[:1] or naming
    sites = ["/".join(filter(None, row)) for row in zip(*(labels[i] for i in naming), strict=True)]
    if sites and names.key(sites[-1]) in ("total", "totals"):
        request.leave_out(table.place(len(sites) - 1), "unused", "it holds totals")
        table, sites = table.rows(np.arange(len(sites) - 1)), sites[:-1]
    if not all(sites):
        raise InputError(f"{table.place(sites.index(''))} has no name for its site. Give it one.")
    request.note(f"the header from {table.title(across[0])}", "time", "it holds times")
    for i in others:
        if i in naming:
            request.note(table.title(i), "site", "it says what each row is for")
        elif table.names[i]:
            request.leave_out(table.title(i), "label", "it describes the sites")
    titles = [_bare(table.names[i]) for i in across]
    times = np.array(titles, dtype=object)
    if options.date_format is None and (found := evenly_spaced_format(titles)):
        times = pd.to_datetime(titles, format=found).to_numpy()
        message = f"The dates across the top are evenly spaced with `date_format={found!r}`."
        warn(f"{message} They were read so.")
    values = np.stack([table.numbers(i) for i in across], axis=1)
    sites = sites or [str(number) for number in range(len(values))]
    return Table(["time", *sites], [times, *values], np.array(across) + 1, "column")


def month_columns(header: Sequence[str]) -> dict[int, int]:
    """The month of each column that is named after one. Empty unless several are."""
    found = {i: names.month_number(title) for i, title in enumerate(header[:40])}
    months = {i: int(month) for i, month in found.items() if header[i][:1].isalpha() and month > 0}
    # A few seasons are means beside the months, and m1, m2, m3 may be anything.
    named = {i: m for i, m in months.items() if header[i][-1].isalpha() or header[i][-1] == "."}
    named = {i: m for i, m in named.items() if names.key(header[i]) not in names.SEASONS}
    months = named if named or len(months) != 12 else months
    return months if len(set(months.values())) == len(months) >= _FEWEST else {}


def _months(table: Table, request: Request) -> dict[int, int]:
    if table.has_header:
        months = month_columns(table.names)
        if table.names[1:13] == [str(month) for month in range(1, 13)] and len(table.names) < 15:
            return _twelve_after_years(table, request)
        return months if months and _year_column(table, months) is not None else {}
    is_twelve = len(table.names) == 13 or (len(table.names) == 14 and _ends_in_summary(table))
    return _twelve_after_years(table, request) if is_twelve else {}


def _ends_in_summary(table: Table) -> bool:
    """Whether the last column mostly is the mean or the sum of those after the first."""
    if any(data.dtype.kind not in "fiu" for data in table.columns):
        return False
    months, last = np.stack(table.columns[1:-1]), table.columns[-1]
    gap = np.minimum(abs(months.mean(axis=0) - last), abs(months.sum(axis=0) - last))
    return bool((gap <= 0.03 * months.std(axis=0)).mean() > 0.6)


def _twelve_after_years(table: Table, request: Request) -> dict[int, int]:
    years = table.columns[0]
    if not _are_years(years) or (np.diff(years) != 1).any() or len(request.names) == 12:
        return {}
    warn(
        "Each row was read as a year and its twelve months. If they are twelve sites, give "
        "`time_column=1`."
    )
    return {month: month for month in range(1, 13)}


def _are_years(data: np.ndarray) -> bool:
    return data.dtype.kind in "fiu" and bool(
        ((data >= 1600) & (data <= 2400) & (data % 1 == 0)).all()
    )


def _part_column(table: Table, part: str) -> int | None:
    keys = enumerate(map(names.key, table.names))
    return next((i for i, key in keys if re.fullmatch(names.DATE_PARTS[part], key)), None)


def _year_column(table: Table, months: dict[int, int]) -> int | None:
    if (named := _part_column(table, "year")) is not None:
        return named
    return next((i for i in range(min(months)) if _are_years(table.columns[i])), None)


def _stack_months(table: Table, months: dict[int, int], request: Request) -> Table:
    year, day = _year_column(table, months) or 0, _part_column(table, "day")
    years = table.numbers(year)
    days = np.ones(len(years)) if day is None else table.numbers(day)
    if (bad := ~((years >= 1) & (years <= 9999) & (years % 1 == 0) & (abs(days - 16) < 16))).any():
        raise InputError(f"{table.place(int(np.argmax(bad)))} has no date. Correct or remove it.")
    order = np.array(list(months.values()))
    if (np.diff(order) < 0).any() and (np.diff(order) % 12 == 1).all():
        first = calendar.month_name[order[0]]
        raise InputError(
            f"its years run from {first}, so it is open which months lie in the year named. Write "
            "a row for each calendar year."
        )
    starts = ((years[:, None] - 1970) * 12 + order - 1).astype(np.int64).astype("datetime64[M]")
    dates = starts.astype(DATE) + (days[:, None] - 1).astype("timedelta64[D]")
    real = (dates.astype(starts.dtype) == starts).ravel()  # No 30 February.
    request.note(table.title(year), "part of a date", "it is the year")
    labelling = names.SITE | names.VARIABLE | names.EXPERIMENT
    flagged = request.spoken_for(table.names)
    kept = []
    for i, name in enumerate(table.names):
        if i in months:
            request.note(table.title(i), "value", f"it holds {calendar.month_name[months[i]]}")
        elif i not in (year, day) and name != table.names[year] and not table.is_empty(i):
            if table.is_words(i) or names.key(name) in labelling or i in flagged:
                kept.append(i)
            else:
                request.leave_out(table.title(i), "unused", "it is not a month")
    values = np.stack([table.numbers(i) for i in months], axis=1).ravel()
    return replace(
        table,
        names=["date", *(table.names[i] for i in kept), "value"],
        columns=[dates.ravel(), *(np.repeat(table.columns[i], len(order)) for i in kept), values],
        lines=np.repeat(table.lines, len(order)),
    ).rows(real)
