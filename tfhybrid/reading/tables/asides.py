"""Columns that describe the rows and measure nothing: labels, counters, flags and other times."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.tables.table import Table


def _is_constant(table: Table, column: int) -> bool:
    return len(set(table.labels(column)[1]) - {""}) == 1


def _is_whole(table: Table, column: int) -> bool:
    return not any(re.fullmatch(r"-?\d*[.,]\d+", label) for label in table.labels(column)[1])


def _counts(table: Table, column: int) -> bool:
    return _is_whole(table, column) and pd.Series(table.columns[column]).nunique() > 0.9 * len(
        table.lines
    )


def _always(table: Table, column: int) -> bool:
    return True


class _Rule(NamedTuple):
    """A column has the `role` if its name fits the `pattern` and its cells pass the `test`."""

    role: str
    pattern: str
    test: Callable[[Table, int], bool]
    why: str


_RULES = (
    _Rule(
        "counter",
        r"(record|rec|row|scan|sample|line|seq|sequence)s?_?(no|nr|num|number|id|names?)?|#|no\.?",
        _counts,
        "it numbers the rows",
    ),
    _Rule(
        "time",
        r"(dec|decimal|frac|fractional)_?(date|year|time|day)|(date|year)_?(dec|decimal|frac\w*)"
        r"|(timestamp|date|time|datetime)_(start|end|begin)|(start|end)_(date|time)"
        r"|doy|day_of_year|julian_day|jday|mjd|unix_?time|epoch",
        _always,
        "it gives the times again",
    ),
    _Rule("time", r".*", Table.is_dates, "it holds other dates"),
    _Rule(
        "flag",
        r"(.*_)?(cd|qc|qa|qf|flags?|[qms]flag|quality|qual|qualifiers?|status|attributes)(_.*)?",
        _is_whole,
        "it holds codes about the values",
    ),
    _Rule(
        "label",
        r"(.*_)?(id|no|nr|number|code)|stn|staid|wban|usaf|wmo|gauge|gage|serial|(station|site)\w+",
        _is_constant,
        "it is one identifier throughout",
    ),
)
# In a long table these place the sites, even if there is only one.
_PLACE = _Rule(
    "label",
    r"lat|latitude|lon|long|longitude|elev|elevation|alt|altitude",
    _is_constant,
    "it is one position throughout",
)


def set_aside(table: Table, free: list[int], request: Request) -> list[int]:
    """Returns the `free` columns that may hold values or sites, and says why the rest do not."""
    keys = [names.key(name) for name in table.names]
    labelling = names.SITE | names.VARIABLE | names.MEMBER
    rules = _RULES if (labelling | names.VALUE) & set(keys) else (*_RULES, _PLACE)
    spoken_for = request.spoken_for(table.names)
    aside = {}
    for i in free:
        if i not in spoken_for and keys[i] not in labelling:
            fits = (r for r in rules if re.fullmatch(r.pattern, keys[i]) and r.test(table, i))
            if rule := next(fits, None):
                aside[i] = rule
    if all(i in aside or table.is_words(i) for i in free):  # They are all there is to read.
        return free
    for i, rule in aside.items():
        request.leave_out(table.title(i), rule.role, rule.why)
    return [i for i in free if i not in aside]
