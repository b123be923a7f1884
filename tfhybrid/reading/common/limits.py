"""How much is read. Sizes are checked as declared, before anything is allocated."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Iterable

from tfhybrid.errors import InputError

MAX_VALUES = 250_000_000  # 2 GB as float64.
MAX_TEXT_BYTES = 2_000_000_000
MAX_COLUMNS = 100_000
MAX_WORKBOOK_BYTES = 1_000_000_000  # Unpacked.
MAX_WORKBOOK_CELLS = 25_000_000
# Tables pack to about a third of their size, workbooks to a tenth, and empty ones to a fiftieth.
MAX_PACKING = 200
# A long table may fill only this many cells per row, once its array passes SPARSE_VALUES.
SPARSE_VALUES = 50_000_000
MAX_CELLS_PER_ROW = 100


def unpacked_limit(packed: int) -> int:
    """The most bytes to which a compressed file of this size may unpack."""
    return min(MAX_TEXT_BYTES, max(MAX_PACKING * packed, 20_000_000))


def check_shape(shape: Iterable[int], what: str, limit: int = MAX_VALUES) -> None:
    """Refuse an array with too many values."""
    sizes = [int(size) for size in shape]
    if math.prod(sizes) > limit:
        raise InputError(
            f"{what} has {' x '.join(f'{size:,}' for size in sizes)} values, over the limit of "
            f"{limit:,}. Save a shorter period or fewer sites."
        )


def check_pivot(rows: int, members: int, times: int, sites: int) -> None:
    """Refuse a long table whose array of times by sites would be huge and nearly empty."""
    cells = members * times * sites
    if cells > max(SPARSE_VALUES, MAX_CELLS_PER_ROW * rows):
        raise InputError(
            f"its {rows:,} rows spread over {times:,} times and {sites:,} sites, which makes "
            f"{cells:,} cells, nearly all empty; the limit is {SPARSE_VALUES:,}. Check "
            "`time_column=` and `site_column=`, round the positions, or split the period."
        )
    check_shape((members, times, sites), "the table")


def check_workbook(archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that unpacks to too much. `zipfile` never reads past a declared size."""
    unpacked = sum(entry.file_size for entry in archive.infolist())
    packed = sum(entry.compress_size for entry in archive.infolist())
    limit = min(MAX_WORKBOOK_BYTES, unpacked_limit(packed))
    if unpacked > limit:
        raise InputError(
            f"the workbook unpacks to {unpacked:,} bytes, over the limit of {limit:,} for its "
            "size. Save the sheet as CSV."
        )
