"""Parting a record at one of the user's own times."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError
from tfhybrid.series import Series, spell_time


def as_label(
    series: Series, when: float | str, flag: str, date_format: str | None = None
) -> np.generic:
    """A number or a date that the user gave as `flag`, in the type of `series.labels`."""
    example = spell_time(series.labels[len(series.labels) // 2])
    fault = InputError(
        f"{flag} {when} is not a time like those of {series.source}. Write it as in {example}."
    )
    if series.labels.dtype.kind != "M":
        if isinstance(when, str) or not np.isfinite(when):
            raise fault
        return np.float64(when)
    text = when if isinstance(when, str) else f"{when:.15g}"  # Such as 2015 or 20150101.
    for form in filter(None, (date_format, "ISO8601")):
        if not pd.isna(date := pd.to_datetime(text, format=form, errors="coerce", utc=True)):
            return date.tz_localize(None).to_datetime64()
    raise fault


def is_test_row(
    series: Series, test_from: float | str | None, date_format: str | None = None
) -> np.ndarray:
    """[time]: whether each row is at or after --test-from."""
    if test_from is None:
        return np.zeros(len(series.times), bool)
    start = as_label(series, test_from, "--test-from", date_format)
    later = series.labels >= start
    if series.labels.dtype.kind != "M":
        later |= np.isclose(series.labels, start, rtol=1e-12, atol=0)
    if not later.any() or (~later).sum() < 2:
        first, last = spell_time(series.labels.min()), spell_time(series.labels.max())
        raise InputError(
            f"--test-from {spell_time(start)} leaves nothing to "
            f"{'learn from' if later.any() else 'test on'}. Give a time between {first} and {last}."
        )
    return later


def require_horizon(horizon: int | None, times: int) -> None:
    """Refuse a --horizon that reaches beyond a record of so many times."""
    if horizon is not None and horizon >= times:
        raise InputError(
            f"--horizon {horizon} is longer than the record, which has {times} times to learn "
            f"from. Give at most {times - 1}, or more data."
        )
