"""`tfhybrid demo`."""

from __future__ import annotations

import shlex
from typing import Any

import click

from tfhybrid.cli import options
from tfhybrid.cli.tables import print_table


@click.command("demo")
@click.option(
    "--out",
    metavar="DIR",
    default="tfhybrid-demo",
    show_default=True,
    help="The folder for the results.",
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="Draws the truth, the noise and the network."
)
@options.overwrite
@options.quiet
def command(**given: Any) -> None:
    """Watch a Lorenz-96 model learn its own error."""
    run, table = options.function("demo")(**given)
    print_table(
        ("", "Before: physics", "After: hybrid"), [(name, *pair) for name, pair in table.items()]
    )
    figure, report = run.path / "figures" / "overview.png", run.path / "report.html"
    click.echo(
        f"\n{run.summary['evidence']['text']}\nThe figure is {figure}, and the report {report}."
    )
    click.echo("To do the same from a file:")
    data = shlex.quote(str(run.path / "observations.nc"))
    click.echo(f"  tfhybrid learn {data} --model lorenz96 --obs-std 1 --out my-run")
    click.echo("To turn the correction into a formula:")
    click.echo(f"  tfhybrid explain {shlex.quote(str(run.path))}")
