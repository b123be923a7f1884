"""`report`: the page on one run, or on several side by side."""

from __future__ import annotations

from pathlib import Path

from tfhybrid.api.arguments import PathLike
from tfhybrid.api.outputs import require_new_file
from tfhybrid.keywords import checks_keywords
from tfhybrid.reporting.report import write_report
from tfhybrid.running.run import Run


@checks_keywords
def report(*folders: PathLike | Run, out: PathLike | None = None, overwrite: bool = False) -> Path:
    """Write a self-contained HTML page on run folders, and return its path.

    One run's page is `report.html` in its folder, unless `out` is given. Several need `out`.
    """
    require_new_file(out, overwrite)
    paths = [one.path if isinstance(one, Run) else Path(one) for one in folders]
    return write_report(paths, None if out is None else Path(out))
