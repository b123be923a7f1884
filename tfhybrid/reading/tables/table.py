"""Columns of cells, whichever file or object they came from."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError
from tfhybrid.reading.common.limits import check_shape
from tfhybrid.reading.common.names import tidy
from tfhybrid.reading.tables import cells


@dataclass(frozen=True, eq=False)
class Table:
    """Cells not yet given a meaning.

    Attributes:
        names: The name of each column; "" where it has none.
        columns: [row] each: numbers, dates, or objects where a column holds text.
        lines: [row], where each row stands in the file, for messages.
        line_word: What the file's rows are called.
        stated_mark: The decimal mark that the user gave.
        seen_mark: The decimal mark that the first rows show.
    """

    names: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray
    line_word: str = "row"
    stated_mark: str | None = None
    seen_mark: str | None = None

    @property
    def has_header(self) -> bool:
        return any(self.names)

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        return f"{self.line_word} {self.lines[row]}"

    def title(self, column: int) -> str:
        """What a column is called, for a message."""
        name = self.names[column]
        return f"column {name[:40]!r}" if name else f"column {column + 1}"

    def rows(self, keep: np.ndarray) -> Table:
        """Keep some rows."""
        return replace(self, columns=[data[keep] for data in self.columns], lines=self.lines[keep])

    def without(self, fills: Collection[float | str]) -> Table:
        """With these words and numbers as missing cells."""

        def blank(data: np.ndarray) -> np.ndarray:
            if data.dtype.kind != "O":
                marked = np.isin(data, numbers) if numbers and data.dtype.kind in "fiu" else False
                return np.where(marked, np.nan, data) if np.any(marked) else data
            codes, distinct = pd.factorize(data)
            marked = np.array([*(cells.clean(str(cell)) in fills for cell in distinct), False])
            return np.where(marked[codes], np.nan, data)

        numbers = [fill for fill in fills if not isinstance(fill, str)]
        return replace(self, columns=list(map(blank, self.columns))) if fills else self

    def is_empty(self, column: int) -> bool:
        """Whether every cell is missing."""
        return self._kinds(column) <= {cells.Kind.MISSING}

    def is_words(self, column: int) -> bool:
        """Whether a column holds words and no number or date."""
        return self._kinds(column) - {cells.Kind.MISSING} == {cells.Kind.WORD}

    def is_dates(self, column: int) -> bool:
        """Whether a column starts with a date or a duration."""
        data = self.columns[column]
        if data.dtype.kind != "O":
            return data.dtype.kind in "Mm"
        return cells.is_date(str(next((cell for cell in data if not pd.isna(cell)), "")))

    def is_measured(self, column: int) -> bool:
        """Whether a column holds fractions that never repeat, which labels do not."""
        _, labels = self.labels(column)
        first = next((label for label in labels if "." in label or "," in label), "")
        return bool(cells.marks(first)) and len(labels) > len(self.lines) / 2

    def _kinds(self, column: int) -> set[cells.Kind]:
        """The kinds of cell in a column, up to its first value."""
        data = self.columns[column]
        if data.dtype.kind != "O":
            return set() if (data != data).all() else {cells.Kind.VALUE}
        kinds = set()
        for cell in pd.unique(data[~pd.isna(data)]):
            kinds.add(cells.kind(str(cell)))
            if cells.Kind.VALUE in kinds:
                break
        return kinds

    def labels(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A column as names: [row] positions in a list of distinct names. Empty cells give ""."""
        codes, distinct = pd.factorize(self.columns[column])
        spelled = [spell(cell) for cell in distinct] + [""] * bool((codes < 0).any())
        merged, names = pd.factorize(np.array(spelled, dtype=object))
        return merged[codes], list(names)

    def numbers(self, column: int) -> np.ndarray:
        """A column as float64, with NaN for missing cells."""
        data = self.columns[column]
        if data.dtype.kind in "fiu":
            return data.astype(np.float64, copy=False)
        if data.dtype.kind != "O":
            raise InputError(
                f"{self.title(column)} holds {data.dtype} values, not real numbers. Remove it, or "
                "name the columns to read with `variable=`."
            )
        codes, distinct = pd.factorize(data)
        texts = [cells.clean(cell) for cell in distinct if isinstance(cell, str)]
        mark = self.stated_mark or cells.evident_mark(texts) or self._table_mark(texts)
        values = np.full(len(distinct) + 1, np.nan)
        for code, cell in enumerate(distinct):
            try:
                if isinstance(cell, Real) and not isinstance(cell, bool):
                    values[code] = float(cell)
                else:
                    values[code] = cells.to_number(cells.clean(str(cell)), mark)
            except (ValueError, OverflowError) as problem:
                place = self.place(int(np.argmax(codes == code)))
                raise InputError(
                    f"{place}, {self.title(column)}: {str(cell)[:40]!r} {problem}."
                ) from None
        return values[codes]

    def _table_mark(self, texts: list[str]) -> str | None:
        """The other columns' mark, unless it would turn 1.234 into a thousand on no evidence."""
        other = "." if self.seen_mark == "," else ","
        return (
            None if any(other in text and cells.marks(text) for text in texts) else self.seen_mark
        )


def spell(cell: object) -> str:
    """A cell as a name. Spreadsheets turn the name 3 into 3.0."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return tidy(cell.decode(errors="replace") if isinstance(cell, bytes) else cell)


def column_of(data: pd.Series | pd.Index) -> np.ndarray:
    """A pandas column as numbers, dates in UTC, durations or objects."""
    if isinstance(data.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(data).to_timestamp().to_numpy()
    if isinstance(data.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(data).tz_convert(None).to_numpy()
    if isinstance(data.dtype, np.dtype) and data.dtype.kind in "fiuMmc":
        return data.to_numpy()
    if data.dtype.kind in "fiu":
        return data.to_numpy(dtype=np.float64, na_value=np.nan)
    return data.to_numpy(dtype=object)


def table_from_pandas(data: pd.DataFrame | pd.Series, decimal: str | None) -> Table:
    """The columns of a frame, after its index unless that only numbers the rows."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    check_shape(frame.shape, "the frame")
    if isinstance(frame.columns, pd.MultiIndex):
        if any(len(frame.columns.unique(level)) > 1 for level in range(frame.columns.nlevels - 1)):
            raise InputError("its columns have several levels. Select one, or join their names.")
        frame = frame.set_axis(frame.columns.get_level_values(-1), axis=1)
    unnamed = frame.columns.name is None and list(frame.columns) == list(range(frame.shape[1]))
    names = ["" if unnamed else spell(name) for name in frame.columns]
    columns = [column_of(column) for _, column in frame.items()]
    index = frame.index
    if (
        index.nlevels > 1
        or index.name is not None
        or index.dtype.kind not in "iu"
        or (not np.array_equal(index, np.arange(len(index))))
    ):
        if unnamed:
            names = [str(number) for number in range(len(names))]
        names = ["" if name is None else spell(name) for name in index.names] + names
        columns = [column_of(index.get_level_values(i)) for i in range(index.nlevels)] + columns
    return Table(names, columns, np.arange(len(frame)), "row", decimal)
