"""`tfhybrid simulate`."""

from __future__ import annotations

from typing import Any

import click

from tfhybrid.cli import options
from tfhybrid.settings import ModelSettings, ReadingSettings


@click.command("simulate")
@click.option("--times", type=int, help="The number of times.  [default: those of --inputs]")
@click.option("--obs-std", type=float, required=True, help="The deviation of the noise.")
@click.option(
    "--out",
    metavar="FILE",
    required=True,
    help="A netCDF file, or .csv for the observations alone.",
)
@click.option("--interval", type=float, help="The time between observations.")
@click.option(
    "--observed-share", type=float, default=1.0, help="The chance that a value is observed."
)
@click.option("--spin-up", type=float, help="The time run before the first observation.")
@click.option("--start", metavar="FILE", help="The first state, or one for each experiment.")
@click.option("--experiments", type=int, help="The number of experiments.")
@click.option(
    "--vary",
    metavar="NAME=STD",
    multiple=True,
    callback=options.assignments,
    help="The random spread of a parameter's logarithm, or of a variable's start. Repeatable.",
)
@options.settings(
    ModelSettings,
    "seed",
    "members",
    ReadingSettings,
    without=("interval", "variable", "site_column", "std_variable"),
)
@options.overwrite
@options.quiet
def command(**given: Any) -> None:
    """Run a model as the truth, and observe it with noise."""
    result = options.function("simulate")(**given)
    count = result.sizes["time"]
    click.echo(f"Wrote {count} time{'s' * (count != 1)} to {given['out']}.")
