"""The help that a public function gives with a misspelt keyword."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from tfhybrid.settings import OPTIONS, require_known

P = ParamSpec("P")
R = TypeVar("R")


def checks_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function refuse an unknown keyword by naming the nearest known one."""
    parameters = inspect.signature(function).parameters.values()
    known = [
        one.name for one in parameters if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
    ]
    if any(one.kind is one.VAR_KEYWORD for one in parameters):
        known += OPTIONS

    @functools.wraps(function)
    def checked(*given: P.args, **named: P.kwargs) -> R:
        require_known(named, known)
        return function(*given, **named)

    return checked
