"""Matching the arguments of a user's functions to the time, the parameters and the inputs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

TIME_NAMES = ("t", "time")
Function = Callable[..., Any]


def arguments(function: Function | None) -> list[inspect.Parameter]:
    """A function's arguments, or none if Python cannot tell."""
    try:
        return list(inspect.signature(function).parameters.values())  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return []


def numeric_defaults(function: Function | None, skip: int = 1) -> dict[str, float]:
    """The arguments after the first `skip` that have a number as their default."""
    return {
        argument.name: argument.default
        for argument in arguments(function)[skip:]
        if isinstance(argument.default, int | float)
        and not isinstance(argument.default, bool)
        and argument.name not in TIME_NAMES
    }


def taken_by(function: Function | None, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the named `values` that a function names, or all if it takes any keyword."""
    found = arguments(function)
    if any(argument.kind is argument.VAR_KEYWORD for argument in found):
        return dict(values)
    return {argument.name: values[argument.name] for argument in found if argument.name in values}


def named_time(function: Function | None, time: Any, skip: int = 1) -> dict[str, Any]:
    """`time` under the name that an argument after the first `skip` has for it, if one does."""
    return {arg.name: time for arg in arguments(function)[skip:] if arg.name in TIME_NAMES}
