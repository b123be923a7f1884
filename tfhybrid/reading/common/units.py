"""Units of time, and dates counted in them."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from tfhybrid.errors import InputError

DAY = 86400.0
_SECONDS = {
    "ns nanosecond": 1e-9,
    "us microsecond": 1e-6,
    "ms msec millisecond": 1e-3,
    "s sec second": 1.0,
    "min minute": 60.0,
    "h hr hour": 3600.0,
    "d day": DAY,
    "w wk week": 7 * DAY,
    "mo month": 365.25 * DAY / 12,
    "y yr a year": 365.25 * DAY,
}
_UNITS = {word: (key.split()[-1], size) for key, size in _SECONDS.items() for word in key.split()}
_CALENDAR_CODES = {"month": "M", "year": "Y"}


@dataclass(frozen=True)
class TimeUnit:
    """`count` times the unit called `name`: `seconds` long, on average for months and years."""

    count: float
    name: str
    seconds: float

    def since_1970(self, dates: np.ndarray) -> np.ndarray:
        """Count from 1970-01-01. Months and years follow the calendar, so New Years are whole."""
        if self.name not in _CALENDAR_CODES:
            return dates.astype("datetime64[us]").astype(np.int64) / (self.seconds * 1e6)
        whole = dates.astype(f"datetime64[{_CALENDAR_CODES[self.name]}]")
        start, end = whole.astype(dates.dtype), (whole + 1).astype(dates.dtype)
        return (whole.astype(np.int64) + (dates - start) / (end - start)) / self.count


def parse_time_unit(text: str) -> TimeUnit:
    """Read "day", "6h" or "5 days"."""
    match = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)?\s*([a-z]+)", str(text).strip().lower())
    if match:
        count = float(match[1] or 1)
        unit = _UNITS.get(match[2]) or _UNITS.get(match[2].removesuffix("s"))
        if unit and 0 < count < np.inf:
            return TimeUnit(count, unit[0], count * unit[1])
    raise InputError(
        f"`time_unit={text!r}` is not a length of time. Give s, min, hour, day, week, month or "
        "year, or a multiple such as 6h."
    )
