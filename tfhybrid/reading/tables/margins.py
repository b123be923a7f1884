"""Where a table begins and ends among the notes that publishers put around it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from tfhybrid.errors import warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.fills import is_usual_fill
from tfhybrid.reading.tables.cells import Kind, kind
from tfhybrid.reading.tables.crosswise import month_columns

_REACH = 300  # The most lines of notes at either end.


class Extent(NamedTuple):
    """The rows `start` to `stop` hold the table.

    Attributes:
        fills: The number that the line below the table states to mean missing, if it does.
        unfinished: The rows are years of twelve months, and the last stops short.
    """

    start: int
    stop: int
    fills: tuple[float, ...] = ()
    unfinished: bool = False


class _Line(NamedTuple):
    cells: Sequence[str]
    kinds: list[Kind]
    words: int
    values: int


class _Form(NamedTuple):
    """What most rows are like: how many cells and words, and the first column of values."""

    width: int
    words: int
    lead: int

    def fits(self, line: _Line) -> bool:
        wordy = line.words > max(self.words + 1, len(line.kinds) // 2)
        return len(line.cells) == self.width and line.kinds[self.lead] is Kind.VALUE and not wordy

    def is_prose(self, line: _Line) -> bool:
        if len(line.cells) != self.width:
            led = line.kinds[self.lead : self.lead + 1] == [Kind.VALUE]
            return line.words > max(line.values, self.words * led)
        return line.words > line.values and (line.kinds[self.lead] is Kind.WORD or not line.values)


def find_extent(row: Callable[[int], Sequence[str]], numbers: Sequence[int], word: str) -> Extent:
    """Cut off the notes. `row(i)` gives the cells of the line, or `word`, numbered `numbers[i]`.

    A row that is only faulty stays, so that it is refused by its line.
    """

    @cache
    def line(i: int) -> _Line:
        kinds = [kind(cell) for cell in row(i)[:40]]
        return _Line(row(i), kinds, kinds.count(Kind.WORD), kinds.count(Kind.VALUE))

    count, weights = len(numbers), Counter[_Form]()
    for found in map(line, range(0, count, max(1, count // 20))):
        if found.values:  # Rows weigh by their values, so that a few outweigh many notes.
            lead = found.kinds.index(Kind.VALUE)
            weights[_Form(len(found.cells), found.words, lead)] += found.values**2
    if not weights:
        return Extent(0, count)
    form = weights.most_common(1)[0][0]
    extent = _below(line, count, form, _start(line, count, form))

    def say(where: str, first: int, last: int, more: str = "") -> None:
        span = f"{word} {first}" if first == last else f"{word}s {first} to {last}"
        warn(f"Skipped {span}, {where} the table.{more}")

    above = [line(i) for i in range(extent.start)]
    if above and (form.fits(line(extent.start)) or any(x.values and not x.words for x in above)):
        say("above", numbers[0], numbers[extent.start - 1])
    if extent.stop < count:
        stated = "".join(f" {fill:g} there was taken to mean missing." for fill in extent.fills)
        say("below", numbers[extent.stop], numbers[-1], stated)
    return extent


def _start(line: Callable[[int], _Line], count: int, form: _Form) -> int:
    """The line after the last number that stands above the header, or above the first row."""
    rows = (i for i in range(min(count, _REACH)) if form.fits(line(i)))
    if (first := next(rows, None)) is None:
        return 0
    second = next(rows, first)
    between = range(first + 1, second)
    # One row under a header of its own, and above another with the times, describes the station.
    if any(not line(i).values and any(map(names.is_time, line(i).cells)) for i in between):
        own = first and not line(first - 1).values
        if own and not any(map(names.is_time, line(first - 1).cells)):
            return first + 1
    valued = [i for i in range(first) if line(i).values]
    if not valued:
        return 0
    below = map(line, range(valued[-1] + 1, first))
    headed = any(x.words and len(x.cells) >= max(2, form.width - 1) for x in below)
    narrow = all(3 * len(line(i).cells) < form.width and not line(i).words for i in valued)
    above = (line(i).cells for i in range(valued[-1]))
    named_before = any(len(cells) == form.width and names.is_time(cells[0]) for cells in above)
    bare = narrow and all(3 * len(line(i).cells) < form.width for i in range(first))
    # Facts about the station, right above a table with no header.
    facts = valued[-1] == first - 1 > 0 and all(
        line(i).words and len(line(i).cells) != form.width for i in range(first)
    )
    return valued[-1] + 1 if (headed and not named_before) or bare or facts else 0


def _below(line: Callable[[int], _Line], count: int, form: _Form, start: int) -> Extent:
    last = next((i for i in reversed(range(count)[-_REACH:]) if form.fits(line(i))), count - 1)
    stop = last + 1
    months = any(month_columns(line(i).cells) for i in range(start, min(start + 5, count)))
    unfinished = (
        stop < count and (months or form.width == 13) and _is_next_year(line(last), line(stop))
    )
    stop += unfinished
    lone = [cell for cell in line(stop).cells if cell.strip()] if stop < count else []
    fills: tuple[float, ...] = ()
    if len(lone) == 1 < form.width - 2 and is_usual_fill(lone[0]):
        fills = (float(lone[0]),)
    else:
        stop = next((i for i in range(stop, count) if form.is_prose(line(i))), count)
    rest = [line(i) for i in range(stop, count)]
    if sum(found.values > 1 and not form.is_prose(found) for found in rest) > 2:
        return Extent(start, count)  # A second table is no note.
    return Extent(start, stop, fills, unfinished)


def _is_next_year(above: _Line, line: _Line) -> bool:
    years = [found.cells[0].strip() for found in (above, line) if not found.words]
    whole = [int(year) for year in years if year.isdecimal() and len(year) == 4]
    return len(whole) == 2 and whole[1] == whole[0] + 1
