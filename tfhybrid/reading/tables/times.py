"""The time of each row, in the user's terms and in the model's."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.calendars import count_in
from tfhybrid.reading.common.dates import DATE, compact_dates, parse_dates, stated_format
from tfhybrid.reading.common.options import ReadOptions, Request
from tfhybrid.reading.common.units import parse_time_unit
from tfhybrid.reading.tables import cells
from tfhybrid.reading.tables.table import Table

_SPREADSHEET_ORIGIN = np.datetime64("1899-12-30")
_DURATION = re.compile(r"(\d+ days?,? )?\d+:\d\d:\d\d(\.\d+)?|\d+ days?")


@dataclass(frozen=True, eq=False)
class Times:
    """The distinct `times` in order, their `labels`, and for each row its position in them."""

    times: np.ndarray
    labels: np.ndarray
    index: np.ndarray
    unit: str
    experiments: np.ndarray | None = None

    def within(self, ranks: np.ndarray, labels: list[str]) -> Times:
        """The distinct times of each experiment in turn, given each row's rank in `labels`."""
        pairs, index = np.unique(ranks * len(self.times) + self.index, return_inverse=True)
        experiment, time = np.divmod(pairs, len(self.times))
        return Times(
            self.times[time], self.labels[time], index, self.unit, np.array(labels)[experiment]
        )


def column_stamps(table: Table, column: int, options: ReadOptions) -> np.ndarray:
    """A column of times as float64, dates or durations. Empty cells give NaN or NaT."""
    data = table.columns[column]
    if data.dtype.kind in "Mm":
        return data
    if data.dtype.kind != "O" and options.date_format is None:
        return _numbers_or_dates(table, column, options)
    codes, texts = table.labels(column)
    texts = [cells.clean(text) for text in texts]
    given = [i for i, text in enumerate(texts) if not cells.is_missing(text)]
    texts, size = [texts[i] for i in given], len(texts)

    def place(i: int) -> str:
        return table.place(int(np.argmax(codes == given[i])))

    if options.date_format is None and all(
        _DURATION.fullmatch(text) or re.fullmatch(r"\d+:\d\d", text) for text in texts
    ):
        full = [f"{text}:00" if text.count(":") == 1 else text for text in texts]
        parsed = pd.to_timedelta(full, errors="coerce").to_numpy()
    elif options.date_format is not None or any(map(cells.is_date, texts[:10])):
        parsed = parse_dates(
            texts, options.date_format or stated_format(table.names[column]), place
        )
    elif texts and all(cells.kind(text) is cells.Kind.WORD for text in texts[:10]):
        raise InputError(
            f"{place(0)}: the time {texts[0][:40]!r} is neither a number nor a date. Give "
            "`date_format=`, or name another column with `time_column=`."
        )
    else:
        return _numbers_or_dates(table, column, options)
    stamps = np.full(size, "NaT", dtype=parsed.dtype)
    stamps[given] = parsed
    return stamps[codes]


def _numbers_or_dates(table: Table, column: int, options: ReadOptions) -> np.ndarray:
    """Numbers, unless they are dates in disguise: 20200102, or a spreadsheet's 43832."""
    numbers = table.numbers(column)
    known = ~np.isnan(numbers)
    if not known.any():
        return numbers
    title = table.names[column]
    dates = compact_dates(
        numbers[known], names.is_about_dates(title) or names.key(title) == "month"
    )
    low, high = numbers[known].min(), numbers[known].max()
    serial = low > 15_000 and high < 75_000  # From 1941 to 2105.
    if serial and names.key(table.names[column]) in ("date", "dates", "datetime", "datum"):
        dates = _SPREADSHEET_ORIGIN + np.rint(numbers[known] * 864e5).astype("timedelta64[ms]")
        warn(f"The numbers in {table.title(column)} were read as a spreadsheet's dates.")
    elif dates is None and options.time_unit and (serial or (low > 5e8 and high < 2.5e9)):
        warn(
            f"The numbers in {table.title(column)} were taken to be in the model's unit: "
            "`time_unit=` only converts dates. If they stand for dates, write them as dates."
        )
    if dates is None:
        return numbers
    stamps = np.full(len(numbers), "NaT", dtype=DATE)
    stamps[known] = dates
    return stamps


def counted_stamps(rows: int, request: Request) -> np.ndarray:
    """Times for data that has none."""
    if request.options.interval is None and request.need_times:
        raise InputError(
            "it holds no times. Give the time between rows with `interval=`, or say where the "
            "times are with `time_column=` (a name, or 1 for the first column)."
        )
    return np.arange(rows) * float(request.options.interval or 1)


def stated_unit(title: str) -> str:
    """The unit of time in a title such as "Time (h)" or "time_s", or ""."""
    found = re.search(r"[(\[]\s*(\w+)\s*[)\]]$|^time_(?:in_)?(\w+)$", title, re.IGNORECASE)
    try:
        return parse_time_unit(found[1] or found[2]).name if found else ""
    except InputError:
        return ""


def order_times(stamps: np.ndarray, request: Request, stated: str = "") -> Times:
    """Sort the rows' times, none of them missing, and put them in the model's unit.

    Numbers are in that unit already, unless the file has `stated` one and the user another.
    """
    options = request.options
    unit = options.time_unit or ("day" if request.showing else None)
    if stamps.dtype.kind == "M":
        stamps = stamps.astype(DATE)
    elif stamps.dtype.kind != "m":
        stamps = stamps.astype(np.float64)
        if np.isinf(stamps).any():
            raise InputError("one of its times is infinite. Correct or remove that row.")
    labels, index = np.unique(stamps, return_inverse=True)
    if labels.dtype.kind == "f":
        times, unit = labels, options.time_unit or stated
        if (
            stated
            and (ratio := parse_time_unit(stated).seconds / parse_time_unit(unit).seconds) != 1
        ):
            times = labels * ratio
            warn(f"The times are in {stated}s, and were converted to `time_unit={unit!r}`.")
            labels = times
    elif unit is None:
        what = "dates" if labels.dtype.kind == "M" else "durations, or dates in a model's calendar"
        raise InputError(
            f"its times are {what}. Give the model's unit of time with `time_unit=`, such as day, "
            "6h or year."
        )
    elif labels.dtype.kind == "M":
        times = parse_time_unit(unit).since_1970(labels)
    else:
        seconds = labels / np.timedelta64(1, "s")
        times = labels = count_in(parse_time_unit(unit), seconds, request.calendar)
    if (np.diff(times) <= 0).any():
        raise InputError("some of its dates are too close to tell apart. Give times as numbers.")
    if options.interval is not None and request.need_times and len(times) > 1:
        spacing = np.diff(times).min()
        if abs(spacing / options.interval - 1) > 0.05:
            raise InputError(
                f"it has its own times, {spacing:g} apart, but `interval=` is {options.interval:g}."
                " Drop `interval=`, which is for data with no times."
            )
    return Times(times, labels, index, unit)
