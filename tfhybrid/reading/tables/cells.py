"""What the text of one cell means: nothing, a number, a date or a word."""

from __future__ import annotations

import re
from collections.abc import Iterable
from enum import Enum

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing", "<na>"}
    | {"#n/a", "#na", "#nv", "nd", "n.d.", "-", "--", "---", "–", "—", ".", "..", ":", "?", "\\n"}
)
_MARKED_MISSING = re.compile(r"MM|\*+|/{2,}|-{4,}")
_SIGNS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_SIGNS |= {0xFEE0 + code: chr(code) for code in range(33, 127)}  # Full-width forms.
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# Most cells have one of these forms, which are quick to check.
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
CLOCK = re.compile(r"\d+:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?")
_TIME_OF_DAY = re.compile(
    r"(\d\d?)(?::|\.(?=\d\d\.))(\d\d)(?:[:.](\d\d(?:\.\d+)?))? ?(?:([AaPp])[Mm]|Z|UTC)?"
)
_DATE = re.compile(
    r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/]\d\d|\d{8}(?=T)"
    r"|\d{4}[- ]?(?:Q[1-4]|[MW]\d\d)$|\d{8}:\d{4}$"
    rf"|(?:[a-z]+,? )?(?:\d{{1,4}}[-/ .]*)?{_MONTH}[-/ ]*\d{{1,4}}(?:,? \d{{4}})?)"
    r"(?:[T ,_]+\d[\d:.,]*[ A-Z]{0,4}(?:[-+][\d:]+)?)?",
    re.IGNORECASE,
)


class Kind(Enum):
    """The sorts of cell. Numbers, dates and clock times are all values."""

    MISSING = 0
    VALUE = 1
    WORD = 2


def clean(cell: str) -> str:
    """Drop padding and a spreadsheet's text mark, and spell signs and spaces in ASCII."""
    if not cell.isascii():
        cell = _INVISIBLE.sub("", cell).translate(_SIGNS)
    return cell.strip().removeprefix("'")


def is_missing(cell: str) -> bool:
    """Whether a clean cell stands for no value."""
    return cell.casefold() in MISSING or bool(_MARKED_MISSING.fullmatch(cell))


def clock_seconds(cell: str) -> float:
    """The seconds since midnight of a cell such as 13:30, 1:30 PM or 13.30.00. Otherwise NaN."""
    if not (found := _TIME_OF_DAY.fullmatch(clean(cell))):
        return float("nan")
    hours, minutes, seconds = (float(part or 0) for part in found.group(1, 2, 3))
    if found[4]:
        hours = hours % 12 + 12 * (found[4] in "Pp")
    return hours * 3600 + minutes * 60 + seconds if minutes < 60 else float("nan")


def marks(cell: str) -> list[str]:
    """The decimal marks under which a clean cell is a number: both for 12 and for 1,234."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]


def kind(cell: str) -> Kind:
    """Classify a cell."""
    if _PLAIN.fullmatch(cell):
        return Kind.VALUE
    cell = clean(cell)
    if is_missing(cell):
        return Kind.MISSING
    cell = cell.rstrip("*#†")
    if any(form.fullmatch(cell) for form in (*_NUMBER.values(), _INFINITY, _DATE, CLOCK)):
        return Kind.VALUE
    return Kind.WORD


def is_date(cell: str) -> bool:
    """Whether a cell is spelled like a date."""
    if _ISO_DATE.fullmatch(cell):
        return True
    return bool(_DATE.fullmatch(clean(cell))) and not marks(clean(cell))


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that these cells prove, if they prove exactly one."""
    proved: set[str] = set()
    for cell in cells:
        is_known = "." in proved and _PLAIN.fullmatch(cell)
        if not is_known and len(found := marks(clean(cell))) == 1:
            proved.add(found[0])
    return proved.pop() if len(proved) == 1 else None


def to_number(cell: str, decimal: str | None) -> float:
    """Read a clean cell. The text of the ValueError continues a sentence about the cell."""
    if is_missing(cell):
        return float("nan")
    possible = marks(cell)
    if not possible:
        if _INFINITY.fullmatch(cell):
            return float(cell)
        if (unmarked := cell.rstrip("*#†")) != cell and marks(unmarked):  # A footnote's mark.
            return to_number(unmarked, decimal)
        if re.fullmatch(r"totals?|sum|mean|average|min(imum)?|max(imum)?", cell.lower()):
            raise ValueError("is not a number. If the row sums up the others, start it with #")
        fill = f"`fill_value={cell[:40]!r}`"
        raise ValueError(f"is not a number. Correct it, or give {fill} if it means missing")
    if decimal is None and len(possible) == 2 and re.search("[.,]", cell):
        raise ValueError(
            "may hold a decimal mark or a thousands separator. Give `decimal='.'` or `decimal=','`"
        )
    if decimal is not None and decimal not in possible:
        raise ValueError(f"is not a number with the decimal mark {decimal!r}. Check `decimal=`")
    mark = decimal or possible[0]
    digits = re.sub("[, ']" if mark == "." else "[. ']", "", cell)
    return float(digits.replace(",", ".").lower().replace("d", "e"))
