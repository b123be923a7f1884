"""`tfhybrid reproduce`."""

from __future__ import annotations

from collections import Counter
from typing import Any

import click

from tfhybrid.cli import options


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
    click.echo(f"{'Verdict':<11}Claim, and our figures: mean ± 90% interval (what it asks of them)")
    for claim in claims:
        click.echo(f"{claim.verdict:<11}{claim.text}")
        for figure in claim.figure.split("; "):
            click.echo(f"{'':<13}{figure}")
    counts = Counter(claim.verdict for claim in claims)
    click.echo(
        f"\n{counts['holds']} hold, {counts['fails']} fail, {counts['undecided']} undecided. "
        f"The figures and the numbers behind them are in {given['out']}."
    )
