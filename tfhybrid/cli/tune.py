"""`tfhybrid tune`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from tfhybrid.cli import options
from tfhybrid.cli.tables import print_table, with_error


def _grid(kind: Callable[[str], Any], example: str) -> Callable[..., Any]:
    def parse(_: click.Context, __: click.Parameter, items: tuple[str, ...]) -> list[Any] | None:
        try:
            return [kind(part) for item in items for part in item.split(",")] or None
        except ValueError:
            raise click.BadParameter(f"give numbers such as {example}") from None

    return parse


@click.command("tune")
@click.argument("observations", metavar="OBS")
@click.option("--out", metavar="DIR", required=True, help="The folder for the results.")
@click.option(
    "--window",
    metavar="L,...",
    multiple=True,
    callback=_grid(int, "4,6,8"),
    help="The windows to try. Repeatable.  [default: 2,4,6,8,10,12]",
)
@click.option(
    "--background-std",
    metavar="B,...",
    multiple=True,
    callback=_grid(float, "0.3,0.5"),
    help="The deviations to try. Repeatable.  [default: 0.1 to 1.5 observation errors]",
)
@click.option(
    "--goal",
    type=click.Choice(("analysis", "forecast")),
    default="analysis",
    show_default=True,
    help="What should be best.",
)
@options.own_layers
@options.settings(
    *(*options.FOUR_D_VAR, "workers", "scheduler"),
    without=("window", "background_std", "background_cov"),
)
@options.overwrite
@options.quiet
def command(**given: Any) -> None:
    """Find the best window and background deviation for 4D-Var.

    The score is the error against --truth, or without one against observations not seen. After
    an interruption, or with a wider grid, the same command does only what is left.
    """
    summary = options.function("tune")(**given)
    name, best, grid = summary["score"], summary["best"], summary["grid"]
    cells = {
        (point["window"], point["background_std"]): (
            f"{point[name]:.4g}" if point["status"] == "ok" else point["status"]
        )
        for point in summary["points"]
    }
    chosen = best["window"], best["background_std"]
    cells[chosen] = f"*{cells[chosen]}"
    click.echo(summary["method"] + "\n")
    print_table(
        ("b", *(f"L = {window}" for window in grid["window"])),
        [(b, *(cells[window, b] for window in grid["window"])) for b in grid["background_std"]],
    )
    folder = Path(given["out"])
    std = folder / best["file"] if "file" in best else f"{best['background_std']:g}"
    click.echo(
        f"\nBest (*): --window {best['window']} --background-std {std}, which scores "
        f"{with_error(best, name)}.\nResults are in {folder}. See {folder / 'tuning.png'}."
    )
