"""`report`: the page on one run, or on several side by side."""

from __future__ import annotations

import os
from pathlib import Path

from tfhybrid.api.outputs import require_new_file
from tfhybrid.reporting.report import write_report


def report(
    *folders: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a self-contained HTML page, and return its path.

    One run's page is `report.html` in its folder, unless `out` is given. Several need `out`.
    """
    require_new_file(out, overwrite)
    return write_report([Path(folder) for folder in folders], None if out is None else Path(out))
