"""`tfhybrid learn`."""

from __future__ import annotations

from typing import Any

import click

from tfhybrid.cli import options
from tfhybrid.cli.tables import print_run


@click.command("learn")
@click.argument("observations", metavar="OBS", required=False)
@click.option("--out", metavar="DIR", help="The folder for the results.")
@options.settings(
    *(f"group:{name}" for name in ("model", "assimilation", "method", "learning", "reading", "run"))
)
@options.config
@options.overwrite
@options.quiet
def command(**given: Any) -> None:
    """Learn a correction of a model from observations.

    Only OBS, --model, --obs-std and --out are needed. --method is adaptive (the default), online or
    offline.
    """
    options.require_out(given)
    print_run(options.function("learn")(**given))
