"""Text tables: CSV, TSV and columns lined up with spaces."""

from __future__ import annotations

import io
import re
import warnings

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.limits import MAX_COLUMNS, check_shape
from tfhybrid.reading.common.options import ReadOptions, Request
from tfhybrid.reading.tables import cells
from tfhybrid.reading.tables.crosswise import month_columns
from tfhybrid.reading.tables.decoding import decode_lines
from tfhybrid.reading.tables.header import commented_header, filled_width, find_start, is_title
from tfhybrid.reading.tables.lines import (
    SPACES,
    content_lines,
    count_cells,
    fill_row,
    find_separator,
    split,
)
from tfhybrid.reading.tables.margins import find_extent
from tfhybrid.reading.tables.table import Table, column_of

_SAMPLE_LINES = 300
# pandas takes these as missing at full speed. `Table.numbers` knows the rarer spellings.
_MISSING = sorted({form(word) for word in cells.MISSING for form in (str, str.upper)} | {"NaN"})
# Before 3.1, pandas lost the last digit unless asked not to.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_RUN_TOGETHER = re.compile(r"-(?<=\d-)(?=\d+\.\d+(?![^-\s]))")  # In fixed columns: 1.2-999.9.
_DATE_THEN_CLOCK = re.compile(r"(?<!\S)(\d+[-/.]\d+[-/.]\d+) +(\d+:\d\d\S*)")


def read_text(data: bytes, request: Request, source: str) -> Table:
    """Cut a text file into named columns."""
    options = request.options
    everything = decode_lines(data, options.encoding, source)
    declared = re.fullmatch(r'"?sep=([,;|\t])"?[,;\s]*', everything[0], re.IGNORECASE)
    if declared:  # Excel's way to state the separator.
        everything[0] = ""
    lines, numbers = content_lines(everything)
    if not lines:
        raise InputError("it holds no values, only blank lines and comments.")
    if lines[0].lstrip()[:1] in "{[<" and lines[-1].rstrip()[-1:] in "}]>":
        raise InputError("it looks like JSON, XML or a web page, not a table. Save it as CSV.")
    separator = declared[1] if declared else find_separator(lines[:_SAMPLE_LINES], options.decimal)
    ends = lines[:_SAMPLE_LINES] + lines[-_SAMPLE_LINES:]
    if separator == SPACES and any(map(_RUN_TOGETHER.search, ends)):
        lines = [_RUN_TOGETHER.sub(" -", line) for line in lines]
    extent = find_extent(lambda i: split(lines[i], separator), numbers, "line")
    lines, numbers = lines[extent.start : extent.stop], numbers[extent.start : extent.stop]
    sample = [split(line, separator) for line in lines[:_SAMPLE_LINES]]
    start = find_start(sample, numbers, "line")
    body, body_numbers = lines[start.body :], numbers[start.body :]
    if not body:
        raise InputError("no row of values follows the header.")
    first = split(body[0], separator)
    if start.header is None or is_title(lines[start.header], body[0], separator):
        reference = body_numbers[0]
        header = commented_header(everything[: reference - 1], separator, len(first), request)
    else:
        header, reference = sample[start.header], numbers[start.header]
        repeat = lines[start.header]
        if repeat in body and repeat != body[0]:  # Files joined end to end.
            body_numbers = [n for n, line in zip(body_numbers, body, strict=True) if line != repeat]
            body = [line for line in body if line != repeat]
    if month_columns(header) or (extent.unfinished and not header):
        full = max(body[:_SAMPLE_LINES], key=lambda line: count_cells(line, separator))
        body, first = [fill_row(line, full, separator) for line in body], split(full, separator)
        if len(header) == len(first) - 1 and 0 in month_columns(header):
            header = ["year", *header]
    if separator == SPACES and len(header) != len(first) and _DATE_THEN_CLOCK.search(body[0]):
        body = [_DATE_THEN_CLOCK.sub(r'"\1 \2"', line) for line in body]
        first = split(body[0], separator)
    if header and len(header) == filled_width(first) - 1 and body[0].startswith('"1"'):
        header = ["", *header]  # R writes no name above its row names.
    width = len(first) if len(header) in (0, len(first)) else filled_width(header)
    if width > MAX_COLUMNS:
        raise InputError(
            f"it has {width:,} columns, over the limit of {MAX_COLUMNS:,}. Use netCDF."
        )
    if options.interval is not None:
        body, body_numbers = _keep_gaps(everything, body, body_numbers, reference, separator, width)
    check_shape((len(body), width), "the table")
    _check_widths(body, body_numbers, separator, width, reference)

    titles = [re.sub(r"^'(.*)'$", r"\1", names.tidy(cell)) for cell in header[:width]]
    titles = titles or [""] * width
    seen = cells.evident_mark(cell for row in sample[start.body :] for cell in row[:200])
    columns = _parse(body, separator, titles, options, seen)
    table = Table(titles, columns, np.array(body_numbers), "line", options.decimal, seen)
    return table.without(extent.fills)


def _keep_gaps(
    everything: list[str], body: list[str], numbers: list[int], top: int, separator: str, width: int
) -> tuple[list[str], list[int]]:
    """Put back rows of empty cells. Where rows are counted for times, each takes up a time."""
    rows = dict(zip(numbers, body, strict=True))
    for number in range(top + 1, numbers[-1]):
        line = everything[number - 1]
        if number in rows or line.strip(f'"{separator} '):
            continue
        if '"' in line or (separator != SPACES and separator in line):
            rows[number] = separator.join(["NaN"] * width)
        elif width == 1 and number > numbers[0]:
            raise InputError(
                f"line {number} is blank, and with `interval=` every row takes up a time. Write "
                "NaN there if a value is missing, or remove the line."
            )
    return [rows[number] for number in sorted(rows)], sorted(rows)


def _check_widths(
    body: list[str], numbers: list[int], separator: str, width: int, reference: int
) -> None:
    """Refuse ragged rows, which pandas would pad. Empty cells past the last column are cut off."""
    remarks, marks = [], -1 if separator == SPACES else width - 1
    for index, line in enumerate(body):
        if line.count(separator) == marks and '"' not in line:  # The usual case, at full speed.
            continue
        count = count_cells(line, separator)
        if count == width:
            continue
        if count > width and not any(cell.strip() for cell in split(line, separator)[width:]):
            body[index] = line.rsplit(separator, count - width)[0]
            continue
        if count > width and separator == SPACES and _is_remark(line.split()[width - 1 :]):
            body[index] = line.rsplit(None, count - width)[0]
            remarks.append(line.split()[width])
            continue
        if count < width:
            advice = "Give every column a cell, with NaN for a missing value"
        elif separator == ",":
            advice = "If commas are decimal marks, separate the cells by ; and give `decimal=','`"
        else:
            advice = "Give every column a name and one cell"
        raise InputError(
            f"line {numbers[index]} has {count} cell{'s' * (count != 1)} but line {reference} has "
            f"{width}. {advice}. Start any line that is only a note with #."
        )
    if remarks:
        warn(f"Skipped what follows the last column in {len(remarks)} line(s): {remarks[0]!r}.")


def _is_remark(end: list[str]) -> bool:
    """Whether a row's last cell is a number, and only words or a star follow it."""
    kinds = [cells.Kind.WORD if cell == "*" else cells.kind(cell) for cell in end]
    return kinds[0] is not cells.Kind.WORD and set(kinds[1:]) == {cells.Kind.WORD}


def _parse(
    body: list[str], separator: str, titles: list[str], options: ReadOptions, seen: str | None
) -> list[np.ndarray]:
    # Labels stay as typed: station 007 is not 7, and station NA is not missing.
    usual = names.SITE | names.VARIABLE | names.EXPERIMENT
    labels = {i for i, name in enumerate(titles) if names.key(name) in usual}
    if wanted := options.experiment_column:
        labels.add(names.find(wanted, titles, "`experiment_column=`", by_number=True))
    if options.site_column:
        labels.add(names.find(options.site_column, titles, "`site_column=`", by_number=True))
    if options.date_format:
        labels.update(i for i, name in enumerate(titles) if names.is_time(name))
    decimal = options.decimal or seen or "."
    # With no evidence, 1.234 among semicolons may be a thousand: `Table.numbers` decides.
    doubtful = decimal == separator or (separator == ";" and not (options.decimal or seen))
    missing = {i: [""] if i in labels else _MISSING for i in range(len(titles))}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.BytesIO("\n".join(body).encode(errors="replace")),
                sep=r"\s+" if separator == SPACES else separator,
                header=None,
                names=range(len(titles)),
                index_col=False,
                dtype=object if doubtful else dict.fromkeys(labels, object),
                decimal="." if doubtful else decimal,
                na_values=missing if labels else _MISSING,
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT,
            )
    except (ValueError, OverflowError) as error:
        raise InputError(f"its cells cannot be told apart ({error}). Check its quotes.") from None
    if len(frame) != len(body):
        raise InputError('a quotation mark (") runs over several rows. Check its quotes.')
    return [column_of(column) for _, column in frame.items()]
