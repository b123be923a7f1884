"""`tfhybrid forecast`."""

from __future__ import annotations

from typing import Any

import click

from tfhybrid.cli import options
from tfhybrid.settings import ModelSettings, ReadingSettings


@click.command("forecast")
@click.argument("states")
@click.option("--steps", type=int, help="Integration steps to the last lead.")
@click.option(
    "--after", metavar="TIME", help="Find the state from the data up to here, and simulate on."
)
@click.option(
    "--out",
    metavar="FILE",
    required=True,
    help="The netCDF file to write, or with --after a .csv file.",
)
@click.option("--every", type=int, default=1, help="Keep one lead in so many.")
@click.option(
    "--members", type=int, help="Add an ensemble drawn from the posterior of an adaptive run."
)
@click.option("--start-std", type=float, help="Noise on the starting states of the ensemble.")
@options.settings(ModelSettings, "network", "predictors", "seed", ReadingSettings)
@options.overwrite
@options.quiet
def command(**given: Any) -> None:
    """Forecast from each row of STATES, or simulate the data's times --after one.

    With --after, STATES is a file of observations and inputs, like the one that was learned from.
    """
    result = options.function("forecast")(**given)
    if given["after"] is not None:
        return click.echo(f"Wrote a simulation of {result['time'].size} rows to {given['out']}.")
    starts, leads = result.sizes["time"], result.sizes["lead"]
    click.echo(
        f"Wrote {starts} forecast{'s' * (starts != 1)} with {leads} lead{'s' * (leads != 1)} "
        f"to {given['out']}."
    )
