"""`tfhybrid explain`."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any

import click

from tfhybrid.cli import options
from tfhybrid.cli.tables import print_table
from tfhybrid.keywords import with_flags


@click.command("explain")
@click.argument("run", metavar="RUN")
@click.option("--out", metavar="DIR", help="The folder for the results.  [default: RUN/formula]")
@click.option(
    "--terms",
    "--term",
    metavar="EXPRESSIONS",
    multiple=True,
    help="Terms to try beside the usual ones, such as 'x*y**2, x/(fit(2) + x)'. Repeatable.",
)
@click.option(
    "--library",
    metavar="EXPRESSIONS",
    multiple=True,
    help="Terms to try in place of the usual ones. Repeatable.",
)
@click.option("--degree", type=int, help="The highest degree of the usual monomials.")
@click.option("--max-terms", default=8, show_default=True, help="The most terms in a formula.")
@click.option(
    "--correct", metavar="NAME", multiple=True, help="A variable that may get terms. Repeatable."
)
@click.option("--member", default=0, show_default=True, help="Which of the run's members.")
@click.option("--physics", metavar="NAME", help="Your own physics, if its file has moved.")
@click.option("--network", metavar="NAME", help="The same for your own network's layers.")
@click.option("--operator", metavar="NAME", help="The same for your own observation operator.")
@options.overwrite
@options.quiet
def command(run: str, out: str | None, **given: Any) -> None:
    """Turn a run's correction into a formula, with evidence.

    The network proposes terms. Each candidate is then refitted to the run's observations.
    """
    folder = Path(out or Path(run, "formula"))
    summary = options.function("explain")(run, out=folder, **given).summary
    from tfhybrid.reporting.formula import tables

    click.echo("\n".join([summary["text"], "", *(f"  {line}" for line in summary["equations"])]))
    for table in (table for table in tables(summary) if table.rows):
        click.echo()
        print_table(table.head, table.rows)
        if table.title == "Forecasts":
            click.echo(summary["forecasts"]["method"])
    if summary["remarks"]:
        click.echo("\n" + "\n".join(f"- {with_flags(text)}" for text in summary["remarks"]))
    click.echo(f"\nResults are in {folder}. Open {folder / 'formula.html'}.")
    if summary["model"] and any(summary["terms"].values()):
        click.echo(f"The corrected model is --model {shlex.quote(str(folder / summary['model']))}")
