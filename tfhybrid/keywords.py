"""Keywords: the help with a misspelt one, and their spelling as flags in a message."""

from __future__ import annotations

import ast
import functools
import inspect
import re
import shlex
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from tfhybrid.settings import OPTIONS, flag, require_known

P = ParamSpec("P")
R = TypeVar("R")

_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
# The user's own text comes in quotes, or as an indented line of their code, and is passed over.
_KEYWORD = re.compile(
    rf"(?<!\w)(?:{_QUOTED})|^ {{4}}.*"
    rf"|(?<![^\s(])`(?P<name>[a-z_]+)=(?P<value>(?:{_QUOTED}|[^`'\"])*)`(?=[.,:;)]*(?:\s|$))",
    re.MULTILINE,
)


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


def with_flags(message: str) -> str:
    """Spell a message's keywords as flags: `dt=` as --dt, and `set={'a': 1}` as --set a=1."""

    def respell(found: re.Match[str]) -> str:
        name, code = found["name"], found["value"]
        if name is None or any(found[0] in typed for typed in sys.argv[1:]):  # Such as a path.
            return found[0]
        if code in ("", "True"):
            return flag(name)
        try:
            words = _words(ast.parse(code, mode="eval").body)
        except (SyntaxError, ValueError):
            return found[0]
        joint = "=" if name == "fill_value" else " "  # Most are negative, and look like flags.
        return " ".join(flag(name) + joint + shlex.quote(word) for word in words)

    return _KEYWORD.sub(respell, message)


def _words(value: ast.expr) -> list[str]:
    """A value as the command line takes it: one word for each time that its flag is given."""
    if isinstance(value, ast.List):
        return [word for item in value.elts for word in _words(item)]
    if isinstance(value, ast.Dict):
        pairs = zip(value.keys, value.values, strict=True)
        return ["=".join(_words(key) + _words(item)) for key, item in pairs if key]
    return [str(value.value) if isinstance(value, ast.Constant) else ast.unparse(value)]
