"""Flags made from `Settings`, and the way to a command's function."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import click

import tfhybrid
from tfhybrid.errors import InputError
from tfhybrid.settings import (
    OPTIONS,
    ErrorSettings,
    Group,
    MinimiserSettings,
    ModelSettings,
    ReadingSettings,
    Settings,
    Time,
    WindowSettings,
    flag,
)

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_METAVARS = {
    "path": "FILE",
    "code": "NAME",
    "amount": "NUMBER|FILE",
    dict: "NAME=VALUE",
    Time: "TIME",
}
# What 4D-Var with a model as it stands takes.
FOUR_D_VAR: tuple[str | type[Group], ...] = (
    *(ModelSettings, ReadingSettings, ErrorSettings, WindowSettings, MinimiserSettings),
    *("truth", "predictors"),
)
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


def settings(*wanted: str | type[Group], without: tuple[str, ...] = ()) -> Decorator:
    """The flags of some settings, or of whole groups."""
    asked = {name for one in wanted for name in ([one] if isinstance(one, str) else one.names())}
    names = [name for name in OPTIONS if name in asked and name not in without]

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for name in reversed(names):
            function = _option(name)(function)
        return function

    return decorate


config = click.option("--config", metavar="FILE", help="A run file. Flags win over it.")
own_layers = click.option(
    "--network", metavar="NAME", help="The file.py:name that defines your own layers."
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace what --out already holds.")
quiet = click.option(
    "--quiet", "progress", flag_value=False, default=True, help="Show no progress."
)


def function(name: str) -> Any:
    """A public function, with the compile cache turned on before it can load TensorFlow."""
    from tfhybrid.compiling import compile_cache

    compile_cache.enable()
    return getattr(tfhybrid, name)


def with_run_file(given: dict[str, Any]) -> dict[str, Any]:
    """The flags with --config read, unless results would go nowhere. Only Python can keep them."""
    from tfhybrid.storage.run_file import read_run_file

    stored = {} if given["config"] is None else read_run_file(given["config"])
    if not (given["out"] or "out" in stored):
        raise InputError("Say where the results go with --out.")
    return given | {"config": stored}
