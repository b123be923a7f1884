"""Results as they are printed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import click

MOST_QUANTITIES = 12
_SCORES = {
    "srmse": "Analysis RMSE at the window's start (sRMSE)",
    "end_rmse": "Analysis RMSE at the window's end",
    "relative_tmse": "Forecast MSE over the physics' (relative tMSE)",
    "coverage_analysis": "Share of the truth in the 90% intervals",
    "coverage_test": "Share of the test data in the simulation's 90% range",
    "unseen_mse_physics": "MSE on unseen observations, physics",
    "unseen_mse_calibrated": "MSE on unseen observations, calibrated",
    "unseen_mse_hybrid": "MSE on unseen observations, corrected",
    "unseen_noise": "  of which the stated noise",
    "innovation_rms": "Innovation RMS over the stated error",
}


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], text: bool = False) -> None:
    """Print a table of numbers, or of `text`. Every cell is plain text, whatever it holds."""
    import rich.box
    import rich.console
    import rich.table
    import rich.text

    table = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, title in enumerate(header):
        table.add_column(
            rich.text.Text(title),
            justify="right" if index and not text else "left",
            overflow="fold",
        )
    for row in rows:
        table.add_row(*(rich.text.Text(_cell(value)) for value in row))
    console = rich.console.Console()
    (console if console.is_terminal else rich.console.Console(width=200)).print(table)


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def with_error(scores: dict[str, Any], name: str) -> str:
    """A score with its standard error, `name_error`, if it has one."""
    value, error = scores.get(name), scores.get(f"{name}_error", math.nan)
    return f"{_cell(value)} ± {error:.2g}" if math.isfinite(error) else _cell(value)


def print_run(run: Any) -> None:
    """Print what a run found, and where it is."""
    from tfhybrid.reporting.findings import baseline_columns

    summary = run.summary
    if summary["evidence"]["verdict"] != "none":
        click.echo(summary["evidence"]["text"] + "\n")
    if columns := baseline_columns(summary):
        names = list(columns["Physics"])
        print_table(
            ("Forecast RMSE", *columns),
            [(n, *(rmse.get(n) for rmse in columns.values())) for n in names[:MOST_QUANTITIES]],
        )
        more = len(names) - MOST_QUANTITIES
        click.echo(f"The report has {more} more.\n" if more > 0 else "")
    scores = summary["scores"]
    print_table(
        ("Score", "Value"),
        [(text, scores[name]) for name, text in _SCORES.items() if name in scores],
    )
    if summary["parameters"]:
        click.echo()
        rows = [
            (name, p["initial"], p["value"], p.get("std"))
            for name, p in summary["parameters"].items()
        ]
        print_table(("Parameter", "Start", "Estimate", "Standard error"), rows)
        for name, found in summary["parameters"].items():
            if "spread" in found:
                click.echo(
                    f"{name} differs between experiments with a spread of {found['spread']:.3g}."
                )
    click.echo(f"\nResults are in {run.path}. Open {run.path / 'report.html'}.")
