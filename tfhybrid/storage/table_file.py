"""Writing a CSV table in which the user's names and labels stay text."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from tfhybrid.storage.atomic import replacing


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write the table without its index, atomically."""
    table = table.rename(columns=_as_text)
    if "experiment" in table:
        table["experiment"] = table["experiment"].map(_as_text)
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False)


def _as_text(name: Any) -> str:
    """A leading quote keeps a spreadsheet from taking a name for a formula."""
    return f"'{name}" if str(name)[:1] in "=+-@" else str(name)
