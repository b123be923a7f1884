"""`tfhybrid check`."""

from __future__ import annotations

from typing import Any

import click

from tfhybrid.cli import options
from tfhybrid.errors import ComputationError
from tfhybrid.keywords import with_flags
from tfhybrid.settings import ModelSettings, ReadingSettings


@click.command("check")
@click.argument("states", metavar="[STATES]", required=False)
@click.option("--size", type=int, help="The number of values in a state, if nothing else says.")
@options.settings(ModelSettings, "network", "correction", "estimate", "seed", ReadingSettings)
@options.quiet
def command(**given: Any) -> None:
    """Test a model before a long run.

    STATES, which may be your observations, gives the model's size and a typical state. The exit
    status is 1 if a test fails, and 2 if the model cannot be loaded.
    """
    checks = options.function("check")(**given)
    width = max(len(check.name) for check in checks)
    for check in checks:
        outcome = "ok" if check.passed else "FAILED" if check.required else "warning"
        # Never wrapped, since a detail may hold a path and a line of the user's code.
        detail = with_flags(check.detail).replace("\n", "\n" + " " * (width + 11))
        click.echo(f"{check.name:<{width}}  {outcome:<7}  {detail}")
    if failed := [check.name for check in checks if check.required and not check.passed]:
        raise ComputationError(f"The model failed: {', '.join(failed)}.")
    click.echo("\nThe model passed.")
