"""Dates as people type them, and as netCDF files count them."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError
from tfhybrid.reading.common.units import parse_time_unit
from tfhybrid.reading.tables import cells

DATE = "datetime64[us]"
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_NUMERIC_DATE = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})(?!\d),?(.*)")
_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$")


def parse_dates(
    texts: list[str], date_format: str | None, place: Callable[[int], str]
) -> np.ndarray:
    """Read distinct dates, in UTC where they give a zone. `place(i)` says where one stands."""
    if date_format is not None:
        try:
            dates = _convert(texts, date_format)
        except (ValueError, re.error) as error:
            raise InputError(f"--date-format {date_format!r} cannot be used: {error}.") from None
        advice = f"does not match --date-format {date_format!r}"
    else:
        zoned = [bool(_ZONE.search(text)) for text in texts]
        if any(zoned) and not all(zoned):
            bare = zoned.index(False)
            raise InputError(
                f"{place(bare)}: {texts[bare]!r} has no time zone but other times have one. Give "
                "all or none a zone."
            )
        dates = _guess(texts, place)
        advice = "is not a date like the others. Correct it, or give --date-format, as in %d/%m/%y"
    if np.isnat(dates).any():
        bad = int(np.argmax(np.isnat(dates)))
        raise InputError(f"{place(bad)}: the time {texts[bad][:40]!r} {advice}.")
    return dates


def _convert(texts: list[str], date_format: str) -> np.ndarray:
    dates = pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)
    return dates.tz_convert(None).to_numpy().astype(DATE)


def _year_first(texts: list[str]) -> np.ndarray:
    """Dates that have one reading: a full year first, or the month in letters."""
    clear = [
        text if cells.is_date(text) and re.match(r"\d{4}|(?=.*[A-Za-z]{3}).*\d{4}", text) else ""
        for text in texts
    ]
    dates = _convert(clear, "ISO8601")
    if len(rest := np.flatnonzero(np.isnat(dates))):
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
        clock = ["", " %H:%M", " %H:%M:%S"][min(texts[first].count(":"), 2)]
        raise InputError(
            f"{place(first)}: {texts[first]!r} may have the day or the month first. Give "
            f"--date-format '%d{mark}%m{mark}%Y{clock}' or '%m{mark}%d{mark}%Y{clock}'."
        )
    return day_first if failures[0] <= failures[1] else month_first


def compact_dates(numbers: np.ndarray) -> np.ndarray | None:
    """Numbers such as 20240131 as dates, if every one of them is a date."""
    for digits, date_format in ((8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M")):
        years = numbers / 10.0 ** (digits - 4)
        # From 1800, because seconds since 1970 now start with 17.
        if ((years >= 1800) & (years < 2200) & (numbers == np.floor(numbers))).all():
            dates = _convert([str(int(number)) for number in numbers], date_format)
            return None if np.isnat(dates).any() else dates
    return None


def decode_cf(counts: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Times in "days since 2000-01-01": dates, or time since 1970 in a model's own calendar."""
    import cftime

    calendar = calendar.lower()
    step, origin = re.split(r"\s+since\s+", units.strip(), maxsplit=1, flags=re.IGNORECASE)
    origin = re.sub(r"^(\d+-\d+)$", r"\1-01", re.sub(r"^(\d+)$", r"\1-01", origin))
    known = np.isfinite(counts)
    counts = np.where(known, counts, 0)
    try:
        unit = parse_time_unit(step)
        start = cftime.num2date(0, f"days since {origin}", calendar)
        epoch = cftime.datetime(1970, 1, 1, calendar=calendar, has_year_zero=start.has_year_zero)
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"the times' units {units!r} in the calendar {calendar!r} are not understood. Write "
            "them as in 'days since 2000-01-01'."
        ) from None
    offset = (start - epoch).total_seconds()
    if np.abs(counts).max(initial=0) * unit.seconds + abs(offset) > 9e12:
        raise InputError(f"a time of {np.abs(counts).max():g} {units} is too far away for a date.")
    real = calendar in _REAL_CALENDARS
    if unit.name in ("month", "year"):
        months = counts * unit.count * (12 if unit.name == "year" else 1)
        elapsed = _months_to_seconds(months, start.year, start.month, calendar)
    else:
        elapsed = counts * unit.seconds
    # Rounding removes the noise of fractions of a day, yet keeps fast sampling.
    tick = 1000 if unit.seconds >= 3600 else 1
    micro = np.rint(elapsed * (1e6 / tick)).astype(np.int64) * tick + round(offset * 1e6)
    times = micro.astype(DATE if real else "timedelta64[us]")
    times[~known] = "NaT"
    return times


def _months_to_seconds(months: np.ndarray, year: int, month: int, calendar: str) -> np.ndarray:
    import cftime

    def first_day(later: float) -> cftime.datetime:
        years, index = divmod(month - 1 + int(later), 12)
        return cftime.datetime(year + years, index + 1, 1, calendar=calendar)

    knots = np.union1d(np.floor(months), np.floor(months) + 1)
    return np.interp(months, knots, [(first_day(k) - first_day(0)).total_seconds() for k in knots])
