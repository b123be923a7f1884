"""`tfhybrid inspect`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import tfhybrid
from tfhybrid.cli import options
from tfhybrid.cli.tables import print_table
from tfhybrid.keywords import with_flags
from tfhybrid.settings import ReadingSettings

if TYPE_CHECKING:
    from tfhybrid.series import Series

_MOST_ROWS = 60


@click.command("inspect")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@options.settings(ReadingSettings)
def command(files: tuple[str, ...], **given: Any) -> None:
    """Show how a file is understood: each column's role, and why.

    It takes the reading flags of `learn`, so that they can be tried without a run.
    """
    columns, series, fault = tfhybrid.inspect(files[0] if len(files) == 1 else files, **given)
    if series is not None:
        click.echo(f"{series.describe()}\n")
    values = [note for note in columns if note.role == "value"]
    hidden = set(values[_MOST_ROWS:])
    rows = [
        (
            note.title,
            note.role,
            "left out" if note.left_out or note.role == "unused" else "read",
            with_flags(note.why),
        )
        for note in columns
        if note not in hidden
    ]
    if rows:
        print_table(("What", "Role", "Use", "Why"), rows, text=True)
    if hidden:
        click.echo(f"and {len(hidden)} more columns of values")
    if fault is not None:
        raise fault
    assert series is not None
    click.echo()
    _print_sites(series)


def _print_sites(series: Series) -> None:
    import numpy as np

    one_axis = len(series.dims) == 1
    labels = series.coords[series.dims[0]] if one_axis else [" x ".join(series.dims)]
    rows = []
    for label, values in zip(
        labels[:_MOST_ROWS],
        np.moveaxis(series.values, 2, 0) if one_axis else [series.values],
        strict=False,
    ):
        known = values[~np.isnan(values)]
        spread = [float(f(known)) if len(known) else None for f in (np.min, np.mean, np.max)]
        rows.append((str(label), len(known), values.size - len(known), *spread))
    print_table(("Site", "Values", "Missing", "Least", "Mean", "Greatest"), rows)
    if len(labels) > _MOST_ROWS:
        click.echo(f"and {len(labels) - _MOST_ROWS} more sites")
