"""`tfhybrid resume`."""

from __future__ import annotations

from typing import Any

import click

from tfhybrid.cli import options
from tfhybrid.cli.tables import print_run
from tfhybrid.settings import ReadingSettings


@click.command("resume")
@click.argument("folder", metavar="DIR")
@click.option(
    "--observations", metavar="FILE", help="Newer observations. They may overlap the old."
)
@options.settings(
    "model",
    "physics",
    "network",
    "operator",
    "truth",
    "predictors",
    "inputs",
    "workers",
    "scheduler",
    ReadingSettings,
)
@options.quiet
def command(**given: Any) -> None:
    """Go on with a stopped run, or give it newer observations.

    This runs the code that DIR/run.toml names, as --config does. Give --model and its like only if
    that code has moved.
    """
    print_run(options.function("resume")(**given))
