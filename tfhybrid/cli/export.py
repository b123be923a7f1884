"""`tfhybrid export`."""

from __future__ import annotations

from typing import Any

import click

from tfhybrid.cli import options


@click.command("export")
@click.argument("model", metavar="DIR|MODEL")
@click.option(
    "--format",
    type=click.Choice(("savedmodel", "keras", "netcdf")),
    required=True,
    help="The whole hybrid for TensorFlow, the correction for plain Keras, or its weights.",
)
@click.option("--out", metavar="PATH", required=True, help="The file or folder to write.")
@click.option("--physics", metavar="NAME", help="Your own physics, which savedmodel needs.")
@options.own_layers
@options.overwrite
def command(**given: Any) -> None:
    """Write a trained model for use without tfhybrid."""
    click.echo(f"Wrote {options.function('export')(**given)}.")
