"""`tfhybrid report`."""

from __future__ import annotations

from typing import Any

import click

import tfhybrid
from tfhybrid.cli import options


@click.command("report")
@click.argument("folders", metavar="DIR...", nargs=-1, required=True)
@click.option("--out", metavar="FILE", help="The page. For one run, DIR/report.html by default.")
@options.overwrite
def command(folders: tuple[str, ...], **given: Any) -> None:
    """Write the HTML report of a run, or compare several."""
    click.echo(f"Wrote {tfhybrid.report(*folders, **given)}.")
