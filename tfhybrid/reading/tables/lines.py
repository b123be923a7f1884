"""The lines of a text table: which hold cells, and what separates those."""

from __future__ import annotations

import csv
import re
from collections import Counter

from tfhybrid.errors import InputError
from tfhybrid.reading.tables.cells import Kind, kind

SPACES = " "
_BLANK = re.compile(r"""(?:[\s,;|]|"")*$|[\s|:+]*[-=_]{3}[-=_\s|:+]*$""")
# A spreadsheet's errors, such as #REF!, are cells.
COMMENT = re.compile(r"""\s*"?(?:#(?!N/?A\b|NV\b|[A-Z/0]+[!?]|#{3,}[,;\t])|%|//|!|```)""")
_REMARK = re.compile(r"\s+#\s.*")
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
# A quoted cell may hold line breaks, but no real one holds more than this.
_MAX_BREAKS = 20


def is_blank(line: str) -> bool:
    """Whether a line holds only separators, or is a rule drawn under a header."""
    return bool(_BLANK.match(line))


def content_lines(lines: list[str]) -> tuple[list[str], list[int]]:
    """The lines that are neither blank nor comments, and their numbers."""
    kept, numbers = [], []
    resume = 0
    for number, line in enumerate(lines, start=1):
        if number <= resume or (not line[:1].isdigit() and (is_blank(line) or COMMENT.match(line))):
            continue
        if '"' in line:
            if line.count('"') % 2 and re.search(r'(^|[,;\t|])\s*"[^"]*$', line):
                line, resume = _join_quoted(lines, number)
        elif "#" in line:
            line = _REMARK.sub("", line)
        kept.append(line)
        numbers.append(number)
    return kept, numbers


def _join_quoted(lines: list[str], number: int) -> tuple[str, int]:
    for last in range(number, min(number + _MAX_BREAKS, len(lines))):
        if lines[last].count('"') % 2:
            return " ".join(lines[number - 1 : last + 1]), last + 1
    raise InputError(f'line {number} opens a quotation mark (") that is never closed.')


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    if '"' not in line:
        return line.split() if separator == SPACES else line.split(separator)
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"the line that starts {line[:30]!r} cannot be read: {error}.") from None


def fill_row(line: str, full: str, separator: str) -> str:
    """A short row with NaN in the columns of a `full` row that it leaves blank."""
    cells = split(line, separator)
    if separator == SPACES:
        ends = [cell.end() for cell in re.finditer(r"\S+", full)]
        own = {cell.end(): cell[0] for cell in re.finditer(r"\S+", line)}
        if set(own) <= set(ends):  # The columns are lined up.
            cells = [own.get(end, "NaN") for end in ends]
    return separator.join(cells + ["NaN"] * (count_cells(full, separator) - len(cells)))


def count_cells(line: str, separator: str) -> int:
    """As `len(split(...))`, but quicker."""
    if separator == SPACES or '"' in line:
        return len(split(line, separator))
    return line.count(separator) + 1


def find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator that cuts these first lines into equal rows of the most values."""
    # Notes may outnumber the rows, and say nothing of the separator.
    rows = [line for line in lines if _is_numeric(line[:200])]
    rows = rows if len(rows) >= max(2, len(lines) / 4) else lines
    late = rows[len(rows) // 2 :][-30:]
    scores = {separator: _score(late, separator) for separator in ("\t", ";", "|", ",")}
    if decimal == "," and not any('"' in line for line in late):
        scores[","] = 0
    best = max(scores, key=scores.__getitem__)
    # Spaces also stand inside names and dates, so they win only by giving nothing but values.
    spaces = _score(late, SPACES)
    # In "time,x" over "0,1 000" the header shows that the spaces do not separate.
    everywhere = best != "\t" and all(best in line for line in lines) and decimal != best
    if spaces > scores[best] and (spaces == 1 or scores[best] == 0) and not everywhere:
        return SPACES
    if scores[best] > 0:
        return best
    return next((mark for mark in "\t;|," if mark in lines[0] and mark != decimal), "\t")


def _is_numeric(line: str) -> bool:
    return sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))


def _score(lines: list[str], separator: str) -> float:
    rows = [split(line, separator) for line in lines]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0
    width = widths.most_common(1)[0][0]
    shares = [
        sum(kind(cell) is not Kind.WORD for cell in row[:50])
        / len(row[:50])
        # A row of another width counts for less, so that a faulty file keeps its separator.
        * (1 if len(row) == width else 0.75)
        for row in rows
        if len(row) > 1
    ]
    return sum(shares) / len(rows)
