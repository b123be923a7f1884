"""Dates as people type them."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError
from tfhybrid.reading.common.units import parse_time_unit
from tfhybrid.reading.tables import cells

DATE = "datetime64[us]"
_NUMERIC_DATE = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})(?!\d),?(.*)")
_COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$")


def parse_dates(
    texts: list[str], date_format: str | None, place: Callable[[int], str]
) -> np.ndarray:
    """Read distinct dates, in UTC where they give a zone. `place(i)` says where one stands."""
    if date_format is not None:
        try:
            dates = _convert(texts, date_format)
        except (ValueError, re.error) as error:
            raise InputError(f"`date_format={date_format!r}` cannot be used: {error}.") from None
        advice = f"does not match `date_format={date_format!r}`"
    else:
        zoned = [bool(_ZONE.search(text)) for text in texts]
        if any(zoned) and not all(zoned):
            bare = zoned.index(False)
            raise InputError(
                f"{place(bare)}: {texts[bare]!r} has no time zone but other times have one. Give "
                "all or none a zone."
            )
        dates = _guess(texts, place)
        advice = "is not a date like the others. Correct it, or give `date_format=`, as in %d/%m/%y"
        if np.isnat(dates).any() and (formats := _readings(texts)):
            advice = "has a short year. Give " + " or ".join(
                f"`date_format={x!r}`" for x in formats
            )
    if np.isnat(dates).any():
        bad = int(np.argmax(np.isnat(dates)))
        raise InputError(f"{place(bad)}: the time {texts[bad][:40]!r} {advice}.")
    return dates


def _readings(texts: list[str]) -> dict[str, np.ndarray]:
    """The dates under each order of day, month and year that fits all of texts such as 3/1/20."""
    found = re.fullmatch(r"\d\d?([-/.])\d\d?\1(\d\d|\d{4})( [\d:]+( [AP]M)?)?", texts[0])
    if not found:
        return {}
    orders = ("dmy", "mdy", "ymd") if len(found[2]) == 2 else ("dmY", "mdY")
    formats = [found[1].join(f"%{part}" for part in order) + _clock(texts[0]) for order in orders]
    dates = {date_format: _convert(texts, date_format) for date_format in formats}
    return {form: read for form, read in dates.items() if not np.isnat(read).any()}


def _clock(text: str) -> str:
    if text[-2:].upper() in ("AM", "PM"):
        return " %I:%M:%S %p" if text.count(":") > 1 else " %I:%M %p"
    return ["", " %H:%M", " %H:%M:%S"][min(text.count(":"), 2)]


def evenly_spaced_format(texts: list[str]) -> str | None:
    """The only order of day, month and year in which these dates rise by equal steps."""
    readings = _readings(texts)
    steps = {form: np.diff(dates).astype(np.int64) for form, dates in readings.items()}
    even = [form for form, step in steps.items() if step.min() == step.max() > 0]
    # 1/1/20, 2/1/20, 3/1/20 are as likely to be three months as three days.
    monthly = any((dates == dates.astype("datetime64[M]")).all() for dates in readings.values())
    return even[0] if len(even) == 1 and not monthly else None


def stated_format(title: str) -> str | None:
    """The format that a title such as "Date (MM/DD/YYYY)" states."""
    found = re.search(r"\b(mm([-/.])dd|dd([-/.])mm)[-/.]yy(yy)?[)\]]?$", title.lower())
    if not found:
        return None
    stated = found[0].rstrip(")]").replace("yyyy", "%Y").replace("yy", "%y")
    return stated.replace("mm", "%m").replace("dd", "%d")


def decimal_years(dates: np.ndarray) -> np.ndarray:
    """Dates as years with a fraction."""
    return 1970 + parse_time_unit("year").since_1970(dates.astype(DATE))


def _convert(texts: list[str], date_format: str) -> np.ndarray:
    dates = pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)
    return dates.tz_convert(None).to_numpy().astype(DATE)


def _respelt(text: str) -> str:
    """A quarter, a month or a week such as 2020Q1, 2020M01 or 2020-W01 as its first day."""
    if not (found := re.fullmatch(r"(\d{4})[- ]?([QMW])(\d+)", text.upper())):
        return re.sub(r"(?<=\d)_|(?<=^\d{8}):", "T", text)
    year, number = found[1], int(found[3])
    if found[2] == "W":
        return str(_convert([f"{year} {number} 1"], "%G %V %u")[0])
    return f"{year}-{3 * number - 2 if found[2] == 'Q' else number:02}-01"


def _year_first(texts: list[str]) -> np.ndarray:
    """Dates that have one reading: a full year first, or the month in letters."""
    clear = [
        text if cells.is_date(text) and re.match(r"\d{4}|(?=.*[A-Za-z]{3}).*\d{4}", text) else ""
        for text in texts
    ]
    dates = _convert(clear, "ISO8601")
    if len(rest := np.flatnonzero(np.isnat(dates))):
        clear = [_respelt(text) for text in clear]
        # The lenient parser would swap an impossible month with the day.
        months = [re.match(r"\d{4}[-/.](\d+)", clear[i]) for i in rest]
        rest = rest[[not month or int(month[1]) <= 12 for month in months]]
        dates[rest] = _convert([clear[i] for i in rest], "mixed")
    return dates


def _guess(texts: list[str], place: Callable[[int], str]) -> np.ndarray:
    found = [_NUMERIC_DATE.fullmatch(text) for text in texts]
    if not any(found):
        return _year_first(texts)

    def reading(day: int, month: int) -> np.ndarray:
        return _year_first(
            [
                f"{parts[4]}-{parts[month]:0>2}-{parts[day]:0>2}{parts[5]}" if parts else text
                for parts, text in zip(found, texts, strict=True)
            ]
        )

    day_first, month_first = reading(1, 3), reading(3, 1)
    failures = np.isnat(day_first).sum(), np.isnat(month_first).sum()
    dotted = all(parts[2] == "." for parts in found if parts)  # Nobody writes month.day.year.
    if not any(failures) and not dotted and (day_first != month_first).any():
        first = int(np.argmax(day_first != month_first))
        mark = next(parts[2] for parts in found if parts)
        clock = _clock(texts[first])
        raise InputError(
            f"{place(first)}: {texts[first]!r} may have the day or the month first. Give "
            f"`date_format='%d{mark}%m{mark}%Y{clock}'` or "
            f"`date_format='%m{mark}%d{mark}%Y{clock}'`."
        )
    return day_first if failures[0] <= failures[1] else month_first


def compact_dates(numbers: np.ndarray, named: bool = False) -> np.ndarray | None:
    """Numbers such as 20240131 as dates, if every one of them is a date.

    202401 and 2024031 could as well count steps. They are dates if their column is `named` so, or
    if they leap to the next year.
    """
    for digits, date_format in _COMPACT.items():
        years = np.floor(numbers / 10.0 ** (digits - 4))
        # From 1800, because seconds since 1970 now start with 17.
        if ((years >= 1800) & (years < 2200) & (numbers == np.floor(numbers))).all():
            if digits < 8 and not named and len(np.unique(years)) in (1, len(np.unique(numbers))):
                return None
            dates = _convert([str(int(number)) for number in numbers], date_format)
            return None if np.isnat(dates).any() else dates
    return None
