"""`tfhybrid evaluate`."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from tfhybrid.cli import options
from tfhybrid.cli.tables import print_table, with_error

MOST_VARIABLES = 8
_SCORES = {
    "tmse": "Forecast MSE from true states (tMSE)",
    "relative_tmse": "  relative to the first model",
    "srmse": "Analysis RMSE at the window's start (sRMSE)",
    "unseen_mse": "MSE on later observations (noise alone: 1)",
    "background_std": "Background deviation that was chosen",
}


@click.command("evaluate")
@click.argument("observations", metavar="OBS")
@click.option(
    "--model",
    "models",
    metavar="NAME",
    multiple=True,
    required=True,
    help="A built-in, file.py:name, a saved .keras hybrid or a run folder. Repeatable.",
)
@click.option("--out", metavar="DIR", required=True, help="The folder for the results.")
@click.option("--leads", type=int, help="Observation times to the last lead.  [default: 4 windows]")
@click.option(
    "--free-run",
    type=float,
    metavar="TIME",
    help="The length of the free run; 0 for none.  [default: 4096 observation intervals]",
)
@options.own_layers
@options.settings(*options.FOUR_D_VAR, without=("model",))
@options.overwrite
@options.quiet
def command(**given: Any) -> None:
    """Score several models side by side, with or without a truth.

    Each assimilates OBS with 4D-Var, at the background deviation that suits it unless you give one.
    """
    summary = options.function("evaluate")(**given)
    models = summary["models"]
    click.echo(summary["method"] + "\n")
    rows = [
        (text, *(with_error(m["scores"], name) for m in models))
        for name, text in _SCORES.items()
        if any(name in model["scores"] for model in models)
    ]
    names = [model["name"] for model in models]
    print_table(("", *names), [("Status", *(model["status"] for model in models)), *rows])
    if models[0]["free_run"]:
        click.echo()
        title = f"Free run over {models[0]['free_run']['duration']:.4g} time units"
        print_table((title, *names, summary["reference"]["name"]), _climate_rows(summary))
    click.echo(f"\nResults are in {given['out']}. See {Path(given['out']) / 'evaluation.png'}.")


def _climate_rows(summary: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
    runs = [model["free_run"] for model in summary["models"]]
    ends = ("yes" if run["bounded"] else f"no: left at {run['left_at']:.4g}" for run in runs)
    yield ("Bounded", *ends, None)
    columns = [*runs, summary["reference"]]
    variables = list(dict.fromkeys(name for run in runs for name in run["mean"]))
    for name in variables[:MOST_VARIABLES]:
        for moment in ("mean", "variance"):
            yield (f"{moment.title()} of {name}", *(one[moment].get(name) for one in columns))
    yield ("Leading Lyapunov exponent", *(with_error(run, "lyapunov") for run in runs), None)
