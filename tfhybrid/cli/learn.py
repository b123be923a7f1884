"""`tfhybrid learn`."""

from __future__ import annotations

from typing import Any

import click

from tfhybrid.cli import options
from tfhybrid.cli.help import GroupedCommand
from tfhybrid.cli.tables import print_run
from tfhybrid.settings import Settings


@click.command(
    "learn",
    cls=GroupedCommand,
    main=("model", "obs_std", "out", "estimate", "network", "method", "horizon"),
)
@click.argument("observations", metavar="OBS", required=False)
@click.option("--out", metavar="DIR", help="The folder for the results.")
@options.settings(Settings, without=("observations",))
@options.config
@options.overwrite
@options.quiet
def command(**given: Any) -> None:
    """Learn a correction of a model from observations.

    \b
    Example:
      tfhybrid learn obs.csv --model model.py:MyModel --obs-std 0.5 --out run

    That is all it needs. `tfhybrid init` writes a model to start from.
    """
    given = options.with_run_file(given)
    print_run(options.function("learn")(**given))
