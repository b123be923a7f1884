"""Dates as netCDF files count them, in the real calendar or in a model's."""

from __future__ import annotations

import datetime
import re
from dataclasses import replace
from typing import Any

import numpy as np

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common.dates import DATE
from tfhybrid.reading.common.units import DAY, TimeUnit, parse_time_unit
from tfhybrid.series import Series

_REAL = ("", "standard", "gregorian", "proleptic_gregorian")
_SPELLINGS = {"360": "360_day", "365": "365_day", "366": "366_day", "no_leap": "noleap"}
_ROUND_TIMES = (DAY, 3600, 1800, 900, 600, 300, 60, 1)  # In seconds.


def model_calendar(calendar: str) -> str:
    """A calendar's usual name. Empty for the real one."""
    calendar = calendar.strip().lower()
    return "" if calendar in _REAL else _SPELLINGS.get(calendar.removesuffix("_days"), calendar)


def decode_cf(counts: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Times in "days since 2000-01-01": dates, or time since 1970 in a model's own calendar."""
    import cftime

    own = model_calendar(calendar)
    calendar = own or calendar.strip().lower() or "standard"
    known, single = np.isfinite(counts), counts.dtype.str[1:] == "f4"
    counts = np.where(known, counts, counts[known][0] if known.any() else 0).astype(np.float64)
    try:
        if " as %" in units:
            counts, units = _absolute(counts, units, calendar), "days since 1970-01-01"
        step, origin = re.split(r"\s+since\s+", units.strip(), maxsplit=1, flags=re.IGNORECASE)
        origin = re.sub(r"^(\d+-\d+)$", r"\1-01", re.sub(r"^(\d+)$", r"\1-01", origin))
        unit = parse_time_unit(re.sub("^common_years?$", "365d", step).removeprefix("calendar_"))
        start = cftime.num2date(0, f"days since {origin}", calendar)
        epoch = cftime.datetime(1970, 1, 1, calendar=calendar, has_year_zero=start.has_year_zero)
    except (ValueError, TypeError, OverflowError, KeyError):
        raise InputError(
            f"the times' units {units!r} in the calendar {calendar!r} are not understood. Write "
            "them as in 'days since 2000-01-01'."
        ) from None
    offset = (start - epoch).total_seconds()
    if np.abs(counts).max(initial=0) * unit.seconds + abs(offset) > 9e12:
        raise InputError(f"a time of {np.abs(counts).max():g} {units} is too far away for a date.")
    if unit.name in ("month", "year"):
        elapsed = _months_to_seconds(counts * _months_in(unit), start.year, start.month, calendar)
    else:
        elapsed = counts * unit.seconds
    if single and (counts % 1).any() | (np.abs(counts) > 2**24).any():
        blur = float(np.spacing(np.float32(np.abs(counts).max()))) * unit.seconds
        elapsed = _round_off(elapsed + offset % DAY, blur) - offset % DAY
    # Rounding removes the noise of fractions of a day, yet keeps fast sampling.
    tick = 1000 if unit.seconds >= 3600 else 1
    micro = np.rint(elapsed * (1e6 / tick)).astype(np.int64) * tick + round(offset * 1e6)
    times = micro.astype("timedelta64[us]" if own else DATE)
    times[~known] = "NaT"
    return times


def _round_off(seconds: np.ndarray, blur: float) -> np.ndarray:
    """The round times that single precision has moved by up to half of `blur`."""
    for tick in (tick for tick in _ROUND_TIMES if tick > blur):
        if np.abs((rounded := np.rint(seconds / tick) * tick) - seconds).max() <= 0.51 * blur:
            return rounded
    if blur > 0.01 * np.diff(np.unique(seconds)).min(initial=np.inf):
        warn(
            f"The times are stored in single precision, and are only good to {blur:.2g} s. Save "
            "them in double precision, or from a nearer origin."
        )
    return seconds


def _absolute(counts: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Times in "day as %Y%m%d.%f", as CDO writes them, in days since 1970."""
    import cftime

    form = units.split(" as ")[1].strip().removesuffix(".%f")
    whole, fraction = np.divmod(counts, 1)
    if form == "%Y%m%d":
        dates = [
            cftime.datetime(n // 10000, n // 100 % 100, n % 100, calendar=calendar)
            for n in whole.astype(np.int64).ravel().tolist()
        ]
        days = np.reshape(cftime.date2num(dates, "days since 1970-01-01", calendar), counts.shape)
        return days + np.rint(fraction * DAY) / DAY
    months = {"%Y": counts * 12, "%Y%m": whole // 100 * 12 + whole % 100 - 1 + fraction}[form]
    return _months_to_seconds(months - 1970 * 12, 1970, 1, calendar) / DAY


def _months_in(unit: TimeUnit) -> float:
    return unit.count * (12 if unit.name == "year" else 1)


def _months_to_seconds(months: np.ndarray, year: int, month: int, calendar: str) -> np.ndarray:
    import cftime

    def first_day(later: float) -> cftime.datetime:
        years, index = divmod(month - 1 + int(later), 12)
        return cftime.datetime(year + years, index + 1, 1, calendar=calendar, has_year_zero=True)

    knots = np.union1d(np.floor(months), np.floor(months) + 1)
    return np.interp(months, knots, [(first_day(k) - first_day(0)).total_seconds() for k in knots])


def count_in(unit: TimeUnit, seconds: np.ndarray, calendar: str) -> np.ndarray:
    """Seconds since 1970 in a unit. Months and years follow a model's calendar, if one is named."""
    if not calendar or unit.name not in ("month", "year"):
        return seconds / unit.seconds
    size = 12 if unit.name == "year" else 1
    months = [(date.year - 1970) * 12 + date.month - 1 for date in _model_dates(seconds, calendar)]
    whole = np.array(months) // size
    start, end = (_months_to_seconds(n * size, 1970, 1, calendar) for n in (whole, whole + 1))
    return (whole + (seconds - start) / (end - start)) / unit.count


def _model_dates(seconds: np.ndarray, calendar: str) -> list[Any]:
    import cftime

    epoch = cftime.datetime(1970, 1, 1, calendar=calendar, has_year_zero=True)
    return [epoch + datetime.timedelta(seconds=float(second)) for second in seconds]


def _seconds(counts: np.ndarray, unit: TimeUnit, calendar: str) -> np.ndarray:
    """Undo `count_in`."""
    if unit.name not in ("month", "year"):
        return counts * unit.seconds
    size = 12 if unit.name == "year" else 1
    whole, fraction = np.divmod(counts * unit.count, 1)
    start, end = (_months_to_seconds(n * size, 1970, 1, calendar) for n in (whole, whole + 1))
    return start + fraction * (end - start)


def user_times(series: Series, labels: np.ndarray) -> np.ndarray:
    """Some labels of a series as the user has them: in a model's calendar, as cftime's dates."""
    if not series.calendar:
        return labels
    seconds = _seconds(labels, parse_time_unit(series.time_unit), series.calendar)
    return np.array(_model_dates(seconds.round(3), series.calendar))


def on_clock_of(series: Series, reference: Series | None) -> Series:
    """A series with its times counted as the `reference` counts its own.

    Numbers in two stated units are converted. Dates in two calendars, and dates beside years with
    a fraction, are matched by their place in the month or in the year.
    """
    if reference is None:
        return series
    ours, theirs = _clock(series), _clock(reference)
    overlap = (
        series.times.min() <= reference.times.max() and reference.times.min() <= series.times.max()
    )
    if not ours and not theirs and series.time_unit and reference.time_unit:
        ratio = (
            parse_time_unit(series.time_unit).seconds / parse_time_unit(reference.time_unit).seconds
        )
        return replace(series, times=series.times * ratio, time_unit=reference.time_unit)
    # Numbers that meet the dates already count from 1970.
    if ours == theirs or (overlap and not (ours and theirs)):
        return series
    numbers = series if not ours else reference if not theirs else None
    if numbers is not None and not ((numbers.times > 1000) & (numbers.times < 3000)).all():
        dated = reference if numbers is series else series
        raise InputError(
            f"{dated.source} has dates, but the times of {numbers.source} are numbers that are "
            "not years. Give both dates, or both numbers."
        )
    pivot, years = parse_time_unit("month" if numbers is None else "year"), series.times - 1970
    if ours:
        years = count_in(
            pivot, _seconds(series.times, parse_time_unit(series.time_unit), ours), ours
        )
    times = years + 1970
    if theirs:
        times = count_in(
            parse_time_unit(reference.time_unit), _seconds(years, pivot, theirs), theirs
        )
    return replace(series, times=times, time_unit=reference.time_unit, calendar=reference.calendar)


def _clock(series: Series) -> str:
    """The calendar of a series. Empty if its times are plain numbers."""
    is_dated = series.labels.dtype.kind == "M" and series.time_unit
    return series.calendar or ("proleptic_gregorian" if is_dated else "")
