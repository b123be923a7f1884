"""Flags made from `Settings`, and the way to a command's function."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import tfhybrid
from tfhybrid.errors import InputError
from tfhybrid.settings import OPTIONS, Settings, Time, flag

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_METAVARS = {
    "path": "FILE",
    "code": "NAME",
    "amount": "NUMBER|FILE",
    dict: "NAME=VALUE",
    Time: "TIME",
}
_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Settings)}


def assignments(
    _: click.Context, parameter: click.Parameter, items: tuple[str, ...]
) -> dict[str, Any] | None:
    """The NAME=VALUE pairs of a repeated flag, as a dictionary."""
    holds = OPTIONS[parameter.name].holds if parameter.name in OPTIONS else float
    try:
        pairs = (item.split("=", 1) for item in items)
        return {name.strip(): holds(value) for name, value in pairs} or None
    except ValueError:
        example = "a number, such as forcing=6" if holds is float else "a column, as NAME=COLUMN"
        raise click.BadParameter(f"give a name and {example}") from None


def _option(name: str) -> Decorator:
    """A flag that is None unless given, so that a run file can speak for it."""
    option, default = OPTIONS[name], _DEFAULTS[name]
    shown = (
        f"  [default: {default}]"
        if isinstance(default, int | float | str) and option.kind is not bool
        else ""
    )
    text = option.help + (" Repeatable." if option.many or option.kind is dict else "") + shown
    more: dict[str, Any] = {"metavar": _METAVARS.get(option.kind)}
    if option.kind is bool:
        return click.option(f"{flag(name)}/{flag('no_' + name)}", name, default=None, help=text)
    if option.kind is dict:
        more |= {"multiple": True, "callback": assignments}
    elif option.many:
        more |= {
            "multiple": True,
            "type": option.kind,
            "callback": lambda _, __, items: items or None,
        }
    elif option.choices and option.kind == "code":
        more["metavar"] = f"[{'|'.join(option.choices)}]"
    elif option.choices:
        more["type"] = click.Choice(option.choices)
    elif option.kind in (int, float):
        more["type"] = option.kind
    return click.option(flag(name), name, help=text, **more)


def settings(*wanted: str, without: tuple[str, ...] = ()) -> Decorator:
    """The flags of some settings, or of whole groups, which are written "group:name"."""
    names = [
        name
        for name, o in OPTIONS.items()
        if (name in wanted or f"group:{o.group}" in wanted) and name not in without
    ]

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for name in reversed(names):
            function = _option(name)(function)
        return function

    return decorate


config = click.option("--config", metavar="FILE", help="A run file. Flags win over it.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace what --out already holds.")
quiet = click.option(
    "--quiet", "progress", flag_value=False, default=True, help="Show no progress."
)


def function(name: str) -> Any:
    """A public function, with the compile cache turned on before it can load TensorFlow."""
    from tfhybrid.compiling import compile_cache

    compile_cache.enable()
    return getattr(tfhybrid, name)


def require_out(given: dict[str, Any]) -> None:
    """Refuse a command whose results would go nowhere. Only Python can keep them in memory."""
    from tfhybrid.storage.run_file import read_document

    if not given["out"] and not (given["config"] and "out" in read_document(Path(given["config"]))):
        raise InputError("Say where the results go with --out.")
