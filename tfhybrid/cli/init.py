"""`tfhybrid init`."""

from __future__ import annotations

import shlex
from pathlib import Path

import click

import tfhybrid


@click.command("init")
@click.argument("folder", metavar="[DIR]", default=".")
@click.option("--overwrite", is_flag=True, help="Replace files of the same names.")
def command(folder: str, overwrite: bool) -> None:
    """Write a working model, run file and observations to start from."""
    written = tfhybrid.init(folder, overwrite=overwrite)
    click.echo(f"Wrote {', '.join(map(str, written))}. Next:\n")
    if Path(folder) != Path():
        click.echo(f"  cd {shlex.quote(folder)}")
    click.echo(
        "  tfhybrid check observations.csv --model model.py:oscillator\n"
        "  tfhybrid learn --config run.toml\n\n"
        "Then put in your own equations and observations."
    )
