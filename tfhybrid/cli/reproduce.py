"""`tfhybrid reproduce`."""

from __future__ import annotations

from typing import Any

import click

from tfhybrid.cli import options
from tfhybrid.cli.tables import print_table


@click.command("reproduce")
@click.argument("name", required=False)
@click.option(
    "--scale",
    type=click.Choice(["quick", "standard", "paper"]),
    default="quick",
    show_default=True,
    help="The sizes and repetitions.",
)
@click.option(
    "--out",
    metavar="DIR",
    default="tfhybrid-paper",
    show_default=True,
    help="The folder for the results.",
)
@options.settings("workers", "scheduler")
@options.quiet
def command(**given: Any) -> None:
    """Rerun the paper's experiments, and test its claims.

    NAME is one of baseline, wilks, training-size, forecast-skill, assimilation, two-windows,
    online-b and online-c (or its number, 1 to 8), or remarks. The default is all of them. The same
    command goes on after an interruption.
    """
    claims = options.function("reproduce")(**given)
    print_table(
        ("Claim", "Ours", "Verdict"),
        [(claim.text, claim.figure, claim.verdict) for claim in claims],
    )
    click.echo(f"\nThe figures and the numbers behind them are in {given['out']}.")
