"""Help for a command with many flags: the main ones first, and the others in groups."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import click

from tfhybrid.settings import GROUPS


class GroupedCommand(click.Command):
    """`--help` explains the `main` flags and names the others. `--help-all` explains them all.

    The command's own flags, which are no settings, count as main ones.
    """

    def __init__(self, *arguments: Any, main: Sequence[str] = (), **named: Any) -> None:
        super().__init__(*arguments, **named)
        self._main = main
        self.params.append(
            click.Option(
                ["--help-all"],
                is_flag=True,
                is_eager=True,
                expose_value=False,
                callback=_show_all,
                help="Explain every flag, and exit.",
            )
        )

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        left = {str(p.name): p for p in self.get_params(ctx) if isinstance(p, click.Option)}
        main = [left.pop(name) for name in self._main]
        groups = {
            str(group.__doc__).rstrip("."): [left.pop(n) for n in group.names() if n in left]
            for group in GROUPS
        }
        _explain(ctx, formatter, "Main options", [*main, *left.values()])
        groups = {title: flags for title, flags in groups.items() if flags}
        if ctx.meta.get("help_all"):
            for title, flags in groups.items():
                _explain(ctx, formatter, title, flags)
            return
        with formatter.section("More options, which --help-all explains"):
            for title, flags in groups.items():
                names = " ".join(_brief(flag) for flag in flags)
                wrapper = textwrap.TextWrapper(
                    formatter.width, "  ", "      ", break_on_hyphens=False, break_long_words=False
                )
                formatter.write(wrapper.fill(f"{title}: {names}") + "\n")


def _brief(flag: click.Option) -> str:
    choices = getattr(flag.type, "choices", ())
    listed = f"[{'|'.join(choices)}]" if choices else flag.metavar or ""
    return flag.opts[0] + (f"={listed}" if listed.startswith("[") else "")


def _explain(
    ctx: click.Context, formatter: click.HelpFormatter, title: str, flags: list[click.Option]
) -> None:
    with formatter.section(title):
        formatter.write_dl([row for flag in flags if (row := flag.get_help_record(ctx))], 22)


def _show_all(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        ctx.meta["help_all"] = True
        click.echo(ctx.get_help())
        ctx.exit()
