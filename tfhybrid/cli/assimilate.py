"""`tfhybrid assimilate`."""

from __future__ import annotations

from typing import Any

import click

from tfhybrid.cli import options
from tfhybrid.cli.help import GroupedCommand
from tfhybrid.cli.tables import print_run
from tfhybrid.settings import LEARN_ONLY, Settings


@click.command(
    "assimilate",
    cls=GroupedCommand,
    main=("model", "obs_std", "out", "window", "background_std", "method"),
)
@click.argument("observations", metavar="OBS", required=False)
@click.option("--out", metavar="DIR", help="The folder for the results.")
@options.settings(Settings, without=("observations", *LEARN_ONLY))
@options.config
@options.overwrite
@options.quiet
def command(**given: Any) -> None:
    """Estimate the state with cycled 4D-Var.

    \b
    Example:
      tfhybrid assimilate obs.csv --model lorenz96 --obs-std 1 --out run

    --method is 4dvar (the default), or adaptive for a smoother that tunes its own background
    errors; --network none says the same.
    """
    given = options.with_run_file(given)
    print_run(options.function("assimilate")(**given))
