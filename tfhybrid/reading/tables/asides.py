"""Columns that describe the rows and measure nothing: labels, counters, flags and other times."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.tables import cells
from tfhybrid.reading.tables.date_parts import repeats_dates
from tfhybrid.reading.tables.table import Table
from tfhybrid.reading.tables.time_column import holds_dates


def _is_constant(table: Table, column: int) -> bool:
    return len(set(table.labels(column)[1]) - {""}) == 1


def _is_whole(table: Table, column: int) -> bool:
    return not any(re.fullmatch(r"-?\d*[.,]\d+", label) for label in table.labels(column)[1])


def _counts(table: Table, column: int) -> bool:
    """Whether whole numbers mostly rise by one, or all do once they are sorted."""
    if table.is_words(column) or table.is_dates(column) or not _is_whole(table, column):
        return False
    numbers = pd.to_numeric(table.columns[column], errors="coerce")
    mostly = (np.diff(numbers) == 1).sum() >= len(numbers) / 2
    return bool(mostly or (np.diff(np.sort(numbers)) == 1).all())


def _is_about_another(table: Table, column: int) -> bool:
    about = names.key(table.names[column])[1:].lstrip("_")
    return about in map(names.key, table.names) and _is_whole(table, column)


def _is_times(table: Table, column: int) -> bool:
    first = table.columns[column][0]
    return holds_dates(table, column) or bool(
        isinstance(first, str) and cells.CLOCK.fullmatch(first)
    )


def _always(table: Table, column: int) -> bool:
    return True


class _Rule(NamedTuple):
    """A column has the `role` if its name fits the `pattern` and its cells pass the `test`."""

    role: str
    pattern: str
    test: Callable[[Table, int], bool]
    why: str


_IDENTIFIER = (
    r"(.*_)?(id|no|nr|num|number|code)|(id|num|code)_.*|(station|site|agency)\w+"
    r"|stn|s(ta|ou)id|wban(no)?|usaf|wmo|gau?ge|serial|device|logger|platform|param(eter)?"
)
_RULES = (
    _Rule(
        "counter",
        r"(record|rec|row|scan|sample|line|seq|sequence|frame|entry|counter|idx)s?"
        r"_?(no|nr|num|number|id|names?)?|#|no\.?",
        _counts,
        "it numbers the rows",
    ),
    _Rule(
        "time",
        r"(dec|decimal|frac|fractional)_?(date|year|time|day)|(date|year)_?(dec|decimal|frac\w*)"
        r"|(timestamp|date|time|datetime)_(start|end|begin)|(start|end)_(date|time)"
        r"|doy|day_of_year|julian_day|jday|mjd|(unix|epoch|elapsed)(_?time|_m?s)?|weekday|water_year",
        _always,
        "it gives the times again",
    ),
    _Rule("time", r".*", _is_times, "it holds other times"),
    _Rule(
        "label",
        _IDENTIFIER,
        lambda table, column: _is_constant(table, column) and _is_whole(table, column),
        "it is one identifier throughout",
    ),
    _Rule("flag", names.FLAG, _is_whole, "it holds codes about the values"),
    _Rule("counter", r"(n|num|#)_?(days|obs|samples)", _is_whole, "it counts what was averaged"),
    _Rule("label", r"elev|elevation|alti", _is_constant, "it is one position throughout"),
    _Rule("flag", r"q(_.+|..+)", _is_about_another, "it holds codes about the values"),
)
# In a long table these place the sites, even if there is only one.
_PLACE = _Rule(
    "label",
    r"lat|latitude|lon|long|longitude|alt|altitude",
    _is_constant,
    "it is one position throughout",
)


def set_aside(table: Table, free: list[int], request: Request) -> list[int]:
    """Returns the `free` columns that may hold values or sites, and says why the rest do not."""
    keys = [names.key(name) for name in table.names]
    labelling = names.SITE | names.VARIABLE | names.MEMBER
    is_long = (labelling - names.STATION_NUMBER | names.VALUE) & set(keys)
    rules = _RULES if is_long else (*_RULES, _PLACE)
    spoken_for = request.spoken_for(table.names)
    patterns, aside = [re.compile(rule.pattern) for rule in rules], {}
    for i in free:
        # One station's number is a label. Several say what each row is for.
        numbering = keys[i] in names.STATION_NUMBER and not (names.VALUE & set(keys))
        if i not in spoken_for and (numbering or keys[i] not in labelling):
            named = (r for r, x in zip(rules, patterns, strict=True) if x.fullmatch(keys[i]))
            if rule := next((r for r in named if r.test(table, i)), None):
                aside[i] = rule
    if all(i in aside or table.is_words(i) for i in free):  # They are all there is to read.
        return free
    for i, rule in aside.items():
        request.leave_out(table.title(i), rule.role, rule.why)
    return [i for i in free if i not in aside]


def beside_dates(table: Table, taken: set[int], dates: np.ndarray, request: Request) -> set[int]:
    """The columns that their cells alone show to be no values, whatever their names."""
    found = set()
    for i in sorted(
        set(range(min(len(table.names), 20))) - taken - request.spoken_for(table.names)
    ):
        among_parts = not table.has_header and min(taken) < i < max(taken)
        if repeats_dates(table, i, dates) or (among_parts and _is_whole(table, i)):
            request.leave_out(table.title(i), "time", "it gives the times again")
        elif not table.has_header and i < min(taken) and _is_constant(table, i):
            request.leave_out(table.title(i), "label", "it is one identifier throughout")
        else:
            continue
        found.add(i)
    return found
