"""Excel workbooks."""

from __future__ import annotations

import datetime
import itertools
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.limits import MAX_WORKBOOK_CELLS, check_shape, check_workbook
from tfhybrid.reading.common.options import ReadOptions
from tfhybrid.reading.formats.optional import damage_reported
from tfhybrid.reading.tables import cells
from tfhybrid.reading.tables.header import find_start
from tfhybrid.reading.tables.lines import COMMENT
from tfhybrid.reading.tables.margins import find_extent
from tfhybrid.reading.tables.table import Table, column_of, spell

_SAMPLE_ROWS = 300
_LAST_ROW = 1_048_576  # Of any Excel sheet.


def read_workbook(path: Path, options: ReadOptions) -> Table:
    """The one sheet that holds numbers, or the one that `sheet` names."""
    import openpyxl  # Slow to import, and rarely needed.

    with damage_reported("the workbook"):
        with zipfile.ZipFile(path) as archive:
            check_workbook(archive)
        # An open file, because openpyxl judges a path by its extension.
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, options.sheet)
            rows = _read_rows(sheet)
            if any(None in row for row in rows.values()) and _has_bare_formulas(path):
                _check_formulas(openpyxl.load_workbook(stream, read_only=True)[sheet.title], rows)
    return _to_table(rows, options)


def _choose_sheet(sheets: list[Any], wanted: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs declare a wrong size.
    if wanted is not None:
        return sheets[names.find(wanted, [s.title for s in sheets], "`sheet=`", by_number=True)]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    tables = [sheet for sheet in visible if _holds_table(sheet, 2)] or [
        sheet for sheet in visible if _holds_table(sheet, 1)
    ]
    if len(tables) > 1:
        titles = names.listing(sheet.title for sheet in tables)
        raise InputError(f"several sheets hold numbers: {titles}. Choose one with `sheet=`.")
    return (tables or sheets)[0]


def _holds_table(sheet: Any, least: int) -> bool:
    rows = itertools.islice(sheet.iter_rows(values_only=True), _SAMPLE_ROWS)
    filled = (cell for row in rows for cell in row if cell is not None)
    values = (cell for cell in filled if cells.kind(str(cell)) is cells.Kind.VALUE)
    return len(list(itertools.islice(values, least))) == least


def _read_rows(sheet: Any) -> dict[int, list[Any]]:
    """The rows that are not blank, by their number, padded to one width."""
    rows, width, seen = {}, 0, 0
    for number, cells_ in enumerate(sheet.iter_rows(values_only=True), start=1):
        row = [None if isinstance(cell, str) and not cell.strip() else cell for cell in cells_]
        seen += len(row)
        while row and row[-1] is None:
            row.pop()
        if row:
            rows[number], width = row, max(width, len(row))
        if max(seen, len(rows) * width) > MAX_WORKBOOK_CELLS or number > _LAST_ROW:
            raise InputError(
                f"the sheet spans more than the limit of {MAX_WORKBOOK_CELLS:,} cells or "
                f"{_LAST_ROW:,} rows. Delete stray cells, or save it as CSV."
            )
    return {number: row + [None] * (width - len(row)) for number, row in rows.items()}


def _has_bare_formulas(path: Path) -> bool:
    """Whether any formula may lack its result: a quick look that saves a second reading."""
    with zipfile.ZipFile(path) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        return any(b"</f>" in sheet for sheet in sheets)


def _check_formulas(sheet: Any, rows: dict[int, list[Any]]) -> None:
    """Scripts write formulas with no result, which would pass for missing values."""
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        results = rows.get(number, [])
        for cell, result in itertools.zip_longest(row, results):
            # A formula that mentions "" gives an empty cell on purpose.
            if result is None and str(cell).startswith("=") and '""' not in cell:
                raise InputError(
                    f"row {number} holds the formula {cell[:40]!r} with no result. Open the "
                    "workbook in a spreadsheet program and save it again."
                )


def _to_table(rows: dict[int, list[Any]], options: ReadOptions) -> Table:
    def is_comment(row: list[Any]) -> bool:
        first = str(next(cell for cell in row if cell is not None))
        return bool(COMMENT.match(first)) and not any(isinstance(cell, int | float) for cell in row)

    numbers = [number for number, row in rows.items() if not is_comment(row)]
    if not numbers:
        raise InputError("the sheet holds no values.")
    margin = min(next(i for i, c in enumerate(rows[n]) if c is not None) for n in numbers)
    grid = [rows[number][margin:] for number in numbers]
    extent = find_extent(lambda i: _texts(grid[i]), numbers, "row")
    grid, numbers = grid[extent.start : extent.stop], numbers[extent.start : extent.stop]
    sample = [_texts(row) for row in grid[:_SAMPLE_ROWS]]
    start = find_start(sample, numbers, "row")
    titles = [""] * len(grid[0]) if start.header is None else sample[start.header]
    body, lines = grid[start.body :], numbers[start.body :]
    if options.interval is not None:  # Rows are counted for times, so an empty one is a gap.
        filled = dict(zip(lines, body, strict=True))
        lines = [n for n in range(lines[0], lines[-1] + 1) if n in filled or n not in rows]
        check_shape((len(lines), len(titles)), "the sheet", MAX_WORKBOOK_CELLS)
        body = [filled.get(number) or [None] * len(titles) for number in lines]
    columns = [_column(column) for column in zip(*body, strict=True)]
    typed = (cell for row in body[:_SAMPLE_ROWS] for cell in row if isinstance(cell, str))
    return Table(
        titles, columns, np.array(lines), "row", options.decimal, cells.evident_mark(typed)
    ).without(extent.fills)


def _texts(row: list[Any]) -> list[str]:
    return ["" if cell is None else spell(cell) for cell in row]


def _column(column: tuple[Any, ...]) -> np.ndarray:
    # As text, TRUE cannot pass for 1.
    plain = [str(cell) if isinstance(cell, bool | datetime.time) else cell for cell in column]
    return column_of(pd.Series(plain, dtype=object).infer_objects())
