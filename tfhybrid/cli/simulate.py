"""`tfhybrid simulate`."""

from __future__ import annotations

from typing import Any

import click

from tfhybrid.cli import options


@click.command("simulate")
@click.option("--times", type=int, required=True, help="The number of observation times.")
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
@click.option("--start", metavar="FILE", help="The first state.")
@options.settings("group:model", "seed", "members")
@options.overwrite
@options.quiet
def command(**given: Any) -> None:
    """Run a model as the truth, and observe it with noise."""
    result = options.function("simulate")(**given)
    count = result.sizes["time"]
    click.echo(f"Wrote {count} time{'s' * (count != 1)} to {given['out']}.")
