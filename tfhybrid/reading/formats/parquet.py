"""Parquet files."""

from __future__ import annotations

from pathlib import Path

from tfhybrid.errors import InputError
from tfhybrid.reading.common.limits import MAX_TEXT_BYTES, check_shape
from tfhybrid.reading.formats.optional import damage_reported, library
from tfhybrid.reading.tables.table import Table, table_from_pandas


def read_parquet(path: Path, decimal: str | None) -> Table:
    """The table of a Parquet file, with the index that pandas stored."""
    parquet = library("pyarrow.parquet", "a Parquet file")
    with damage_reported("the Parquet file"), path.open("rb") as stream:
        file = parquet.ParquetFile(stream)
        about = file.metadata
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        check_shape((sum(group.num_rows for group in groups), about.num_columns), "the table")
        if sum(group.total_byte_size for group in groups) > MAX_TEXT_BYTES:
            raise InputError(
                f"it unpacks to over the limit of {MAX_TEXT_BYTES:,} bytes. Save less."
            )
        if nested := [field.name for field in file.schema_arrow if field.type.num_fields]:
            raise InputError(f"its column {nested[0]!r} holds lists. Give each entry a column.")
        frame = file.read(use_threads=False).to_pandas(date_as_object=False, use_threads=False)
        decimals = (x.name for x in file.schema_arrow if str(x.type).startswith("decimal"))
        frame = frame.astype({name: float for name in decimals if name in frame})
    return table_from_pandas(frame, decimal)
