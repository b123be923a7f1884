"""The command line: one module per command, each a thin layer over a public function."""

from __future__ import annotations

import importlib

import click

from tfhybrid import backend
from tfhybrid.cli.boundary import guarded
from tfhybrid.version import __version__

COMMANDS = (
    *("demo", "init", "inspect", "check", "simulate", "assimilate", "learn", "resume", "forecast"),
    *("explain", "evaluate", "tune", "report", "export", "reproduce"),
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return importlib.import_module(f"tfhybrid.cli.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> None:
        with guarded():
            super().invoke(ctx)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="tfhybrid")
def main() -> None:
    """Learn what a physical model gets wrong from sparse, noisy observations.

    Start with `tfhybrid demo`. The exit status is 0 when done, 2 for bad usage or input, and 1 if
    the computation failed.
    """
    backend.own_process()
