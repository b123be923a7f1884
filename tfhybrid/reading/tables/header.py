"""Where a table starts: past its title, to its header and its first row of values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.tables.cells import Kind, clean, kind, marks
from tfhybrid.reading.tables.crosswise import month_columns, times_across
from tfhybrid.reading.tables.lines import SPACES, split

Row = Sequence[str]
_UNITS = {"s", "h", "d", "yr", "days", "hours", "years", "seconds", "unit", "units", "utc"}


@dataclass(frozen=True)
class Start:
    """The positions of the header, if there is one, and of the first row of values."""

    header: int | None
    body: int


def filled_width(row: Row) -> int:
    """The number of cells, up to the last one that is not blank."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i].strip()), 0)


def find_start(rows: Sequence[Row], lines: Sequence[int], line_word: str) -> Start:
    """Find the header among the first rows of a table, none of them blank."""
    kinds = [[kind(cell) for cell in row[:200]] for row in rows]
    # The leftmost column of values, most often the times, tells rows of values from the rest.
    firsts = [row.index(Kind.VALUE) for row in kinds if Kind.VALUE in row]
    if not firsts:
        raise InputError("no row holds a number. Is this the right file, with all its rows?")
    late = firsts[len(firsts) // 2 :]
    lead = min(late, key=lambda column: (-late.count(column), column))

    for i in range(min(len(rows) - 1, 30)):
        if times_across(rows[i], rows[i + 1][:50]):
            return Start(i, i + 1)
        if kinds[i].count(Kind.VALUE) > 1:
            break

    def holds_values(i: int) -> bool:
        if Kind.VALUE not in kinds[i]:
            return False
        if kinds[i][lead : lead + 1] == [Kind.WORD]:
            # A spoilt number among good ones is a faulty row, not a header of numbered sites.
            spoilt = re.search(r"^#.*[!?]|\d[.,]\d", rows[i][lead])
            return bool(spoilt) and kinds[i].count(Kind.WORD) <= kinds[-1].count(Kind.WORD) + 1
        # A lone number above a row of names is a title, such as a year.
        lone = filled_width(rows[i]) == 1 and i + 1 < len(rows) and filled_width(rows[i + 1]) > 1
        return not (lone and Kind.VALUE not in kinds[i + 1])

    body = next((i for i in range(len(rows)) if holds_values(i)), len(rows))
    if body == len(rows):
        raise InputError("no row of values follows the header.")
    above = [i for i in range(body) if Kind.WORD in kinds[i] or Kind.VALUE in kinds[i]]
    width = max(filled_width(row) for row in rows[body : body + 5])
    full = [i for i in above if filled_width(rows[i]) >= max(width - 1, min(width, 2))]
    timed = [i for i in full if any(names.is_time(cell) for cell in rows[i])]
    if not timed and _numbers_the_columns(rows[body:], lines[body], line_word):
        return Start(body, body + 1)
    if not above:
        return Start(None, 0)

    def named(i: int) -> int:
        return sum(bool(cell.strip()) for cell in rows[i])

    # Of equal rows the last is the header, unless it only gives the units of the one above.
    header = max(timed or full or above, key=lambda i: (min(named(i), width), i))
    if header - 1 in (timed or full) and _gives_units(rows[header]):
        header -= 1
    # Rows of words under the header are units. A row with a value in it is data, even if faulty.
    first = header + 1
    while (
        first < body
        and Kind.VALUE not in kinds[first]
        and (Kind.WORD in kinds[first] or {cell.strip() for cell in rows[first]} == {"", "-"})
    ):
        first += 1
    return Start(header, first)


def _gives_units(row: Row) -> bool:
    cells = [cell.strip().casefold() for cell in row if cell.strip()]
    return (
        all(cell[0] in "([" for cell in cells)
        or cells[0] in _UNITS
        or any(re.fullmatch(r"%|°.|deg.?[cf]|\w{1,3}/\w{1,3}", cell) for cell in cells)
        or len(set(cells)) < len(cells)  # Names do not repeat.
    )


def _numbers_the_columns(rows: Sequence[Row], line: int, line_word: str) -> bool:
    """Whether the first row is the 0, 1, 2... that pandas writes for columns with no names."""
    first = [cell.strip() for cell in rows[0]]
    if len(rows) < 2 or len(first) < 2:
        return False
    counts = [str(number) for number in range(len(first))]
    if not first[0] and all(row[0].strip() for row in rows[1:]):
        return first[1:] in (counts[:-1], counts[1:])
    fractions = any("." in cell or "," in cell for cell in rows[1])
    if first == counts and fractions and (len(first) > 4 or rows[1][0].strip() == "0.0"):
        warn(
            f"The numbers 0, 1... in {line_word} {line} were taken as column names. If they are "
            "values, add a header above them."
        )
        return True
    return False


def is_title(line: str, first: str, separator: str) -> bool:
    """Whether the text above the first row is a title over a table with no header."""
    header, row = split(line, separator), split(first, separator)
    if any(names.is_time(word) for word in re.split(r"[\s,;|]+", line.strip())[:1]):
        return False
    if separator == SPACES:
        return len(header) > len(row) + 1 or 2 * len(header) < len(row)
    # One name over "0,5" may be a header over a decimal comma.
    alone = len(header) == 1 or filled_width(header) == 1 < filled_width(row) - 1
    return alone and len(row) > 1 and not marks(clean(first))


def commented_header(above: list[str], separator: str, width: int, request: Request) -> list[str]:
    """The names in a comment such as `# time x0 x1`, which is how NumPy writes a header."""
    known = [*request.names, *filter(None, [request.options.time_column])]

    def cut(line: str) -> list[str]:
        text = line.lstrip("#%/! \t")
        rows = (split(text, separator), text.split(","), text.split())
        return next((r for r in rows if len(r) == width and kind(r[0]) is not Kind.VALUE), [])

    def is_names(row: list[str], line: str) -> bool:
        """A sentence may have as many words as the table has columns."""
        year = names.DATE_PARTS["year"]
        return bool(row) and bool(
            names.is_time(row[0])
            or re.fullmatch(year, names.key(row[0]))
            or (separator != SPACES and separator in line and any(map(names.is_about_dates, row)))
            or month_columns(row)
            or any(names.matches(name, row) for name in known[:10])
            or (width > 1 and names.numbered_order(row))
            or (width > 1 and separator != SPACES and " " not in line.lstrip("#%/! \t").strip())
        )

    for i in reversed(range(len(above))):
        if is_names(row := cut(above[i]), above[i]):
            upper = cut(above[i - 1]) if i and _gives_units(row) else []
            return upper if is_names(upper, above[i - 1]) else row
    return []
