"""What the user can say about a file when the file leaves it open."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.units import parse_time_unit


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. Each field is the setting of the same name.

    Attributes:
        variable: The netCDF variable, array or column with the values; commas separate several.
        time_column: The column or variable with the times. A column may be given by its number,
            counting from 1. Commas separate the parts of a date.
        site_column: The column of a long table that says which site each row is for.
        std_variable: The column or variable with an error deviation for each value.
        interval: The time between rows, for data with no times. They then start at 0.
        time_unit: The model's unit of time, such as "day" or "6h". Dates need it.
        date_format: A `strptime` format, such as "%d/%m/%Y".
        fill_value: Numbers or words that stand for a missing value. NaN says that there is none.
        decimal: The decimal mark, "." or ",". The other one may then group thousands.
        encoding: The encoding of a text file that has no byte-order mark.
        sheet: The name of a workbook's sheet, or its number counting from 1.
        column: For each of the model's names, the file's column or variable that it stands for.
        experiment_column: The column or dimension whose labels tell experiments apart.
        dose: For each variable that gets doses, the column with their amounts.
    """

    variable: str | None = None
    time_column: str | None = None
    site_column: str | None = None
    std_variable: str | None = None
    interval: float | None = None
    time_unit: str | None = None
    date_format: str | None = None
    fill_value: tuple[float | str, ...] = ()
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    column: Mapping[str, str] = field(default_factory=dict)
    experiment_column: str | None = None
    dose: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # TOML gives lists and integers, and Python callers a bare number.
        given = np.array(self.fill_value, dtype=object).ravel()
        object.__setattr__(self, "fill_value", tuple(map(_fill, given)))
        for name in (
            "variable",
            "time_column",
            "site_column",
            "std_variable",
            "sheet",
            "experiment_column",
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, str(getattr(self, name)))
        for name in ("column", "dose"):
            if not isinstance(pairs := getattr(self, name), Mapping):
                raise InputError(f"Give names with columns, as in `{name}={{'NAME': 'COLUMN'}}`.")
            object.__setattr__(self, name, {str(key): str(pairs[key]) for key in pairs})
        if self.interval is not None and (
            isinstance(self.interval, str) or not 0 < self.interval < math.inf
        ):
            raise InputError(f"`interval=` must be a positive number, not {self.interval!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal=` must be '.' or ',', not {self.decimal!r}.")
        if self.time_unit is not None:
            parse_time_unit(self.time_unit)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"`encoding={self.encoding!r}` is not known. Try utf-8, cp1252 or utf-16."
                ) from None

    @property
    def fills(self) -> tuple[float, ...]:
        """The numbers among the fill values."""
        return tuple(fill for fill in self.fill_value if isinstance(fill, float))


def _fill(given: Any) -> float | str:
    try:
        return float(given)
    except (TypeError, ValueError):
        if isinstance(given, str):
            return given.strip()
        raise InputError(f"`fill_value=` must be a number or a word, not {given!r}.") from None


class Note(NamedTuple):
    """The role of a column or variable, and the reason for it."""

    title: str
    role: str
    why: str
    left_out: bool = False


@dataclass(frozen=True)
class Request:
    """The user's options with the caller's hints: see `read_series`.

    Attributes:
        showing: The data is only looked at, so it needs nothing that only a model would.
        calendar: The model's calendar in which durations count from 1970, if they are dates.
        notes: Collects the role of each column as it is settled, by the column's title.
    """

    options: ReadOptions
    prefer: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    need_times: bool = True
    experiments: bool = False
    showing: bool = False
    calendar: str = ""
    notes: dict[str, Note] = field(default_factory=dict)

    def note(self, title: str, role: str, why: str) -> None:
        """Record the role of a column."""
        self.notes[title] = Note(title, role, why)

    def leave_out(self, title: str, role: str, why: str) -> None:
        """Record the role of a column that is not read, of which the user is then warned."""
        self.notes[title] = Note(title, role, why, left_out=True)

    def sort_notes(self, titles: Sequence[str]) -> None:
        """Put the notes on these columns in their order, after any others."""
        self.notes.update({x: self.notes.pop(x) for x in titles if x in self.notes})

    def model_columns(self, titles: Sequence[str]) -> set[int]:
        """The columns that bear one of the model's names, and so are values."""
        return {index for name in self.names for index in names.matches(name, titles)}

    def spoken_for(self, titles: Sequence[str]) -> set[int]:
        """The columns whose role the model or an option gives, so that none is guessed."""
        options, found = self.options, self.model_columns(titles)
        flags = (options.variable, options.site_column, options.std_variable)
        for wanted in (*filter(None, flags), *options.column.values()):
            for part in {wanted, *wanted.split(",")}:
                numbered = [int(part) - 1] if part.strip().isdecimal() else []
                found.update(names.matches(part, titles) or numbered)
        return found

    @property
    def vector_is_state(self) -> bool:
        """Whether a bare vector is one state, rather than one site at many times."""
        return not self.need_times and len(self.names) != 1
