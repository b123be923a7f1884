"""What a function's source says: the names of the state's values, and of parameters that come in
one argument, as in `a, b = p` or `p["a"]`."""

from __future__ import annotations

import ast
import functools
import inspect
import itertools
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np


class Bundle(NamedTuple):
    """An argument that holds several parameters.

    Attributes:
        form: "array"; "lmfit", where each has a `.value`; or "any", for a `_Parameters`.
        default: The argument's default, a dictionary or a sequence, if it has one.
    """

    names: tuple[str, ...]
    form: str = "any"
    default: Any = None

    @property
    def defaults(self) -> dict[str, Any]:
        """The default value of each name, if the argument has a default."""
        if isinstance(self.default, dict):
            return {name: self.default[name] for name in self.names}
        return {} if self.default is None else dict(zip(self.names, self.default, strict=True))

    def pack(self, named: Mapping[str, Any]) -> Any:
        """The argument, from the parameters' values."""
        values = {name: named[name] for name in self.names}
        for name, own in self.defaults.items():  # A default may be a count.
            values[name] = own if is_number(values[name]) and values[name] == own else values[name]
        if self.default is not None:
            return self.default | values if isinstance(self.default, dict) else (*values.values(),)
        if self.form == "array":
            return np.stack(list(values.values()))
        if self.form == "lmfit":
            values = {name: SimpleNamespace(value=value) for name, value in values.items()}
        return _Parameters(values)


class _Parameters:
    """Values that can be unpacked, indexed, looked up, or read as attributes."""

    def __init__(self, values: dict[str, Any]) -> None:
        methods = {name: getattr(values, name) for name in ("get", "keys", "values", "items")}
        vars(self).update(methods | values, _values=values)

    def __getitem__(self, key: Any) -> Any:
        values = vars(self)["_values"]
        return values[key] if isinstance(key, str) else list(values.values())[key]

    def __len__(self) -> int:
        return len(vars(self)["_values"])


def is_number(value: Any) -> bool:
    """Whether a value can be a parameter's."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def syntax(function: Callable[..., Any]) -> ast.AST:
    """A function's code, or none if its source cannot be had."""
    while isinstance(function, functools.partial):
        function = function.func
    function = getattr(function, "py_func", function)  # Numba's.
    try:
        source = inspect.getsource(
            function if inspect.isroutine(function) else type(function).__call__
        )
        return ast.parse(textwrap.dedent(source))
    except (OSError, TypeError, SyntaxError):
        return ast.Module([], [])


def unpacked_names(tree: ast.AST, state: str) -> tuple[str, ...]:
    """The names in `S, I, R = y`, or in `S = y[0]` and so on if the code reads `y` no other way."""
    indexed: dict[int, str] = {}
    for node in ast.walk(tree):
        match node:
            case ast.Assign([ast.Tuple(parts) | ast.List(parts)], ast.Name(name)) if name == state:
                return tuple(getattr(part, "id", "") for part in parts)
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                pairs = list(zip(targets, values, strict=False))
            case ast.Assign([target], value):
                pairs = [(target, value)]
            case _:
                continue
        for pair in pairs:
            match pair:
                case ast.Name(name), ast.Subscript(ast.Name(of), ast.Constant(int(at))) if (
                    of == state
                ):
                    indexed[at] = name
    uses = sum(getattr(node, "id", None) == state for node in ast.walk(tree))
    return tuple(indexed.get(at, "") for at in range(uses)) if uses == len(indexed) else ()


def _uses(tree: ast.AST, name: str) -> Iterator[tuple[ast.AST, ast.AST | None]]:
    """Each piece of code that holds a name directly, and the piece that holds that one."""
    parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
    for child, parent in parents.items():
        if isinstance(child, ast.Name) and child.id == name:
            yield parent, parents.get(parent)


def is_filled(tree: ast.AST, name: str) -> bool:
    """Whether the code assigns to the items of an argument, as in `dydt[0] = ...`."""
    uses = (use for use, _ in _uses(tree, name))
    return any(isinstance(use, ast.Subscript) and isinstance(use.ctx, ast.Store) for use in uses)


def find_bundle(tree: ast.AST, argument: inspect.Parameter, spare: Sequence[str]) -> Bundle | None:
    """What an argument holds, if that is several parameters.

    Args:
        spare: Parameters that no argument names. They go into one whose content the code does not
            spell out, as when it hands that to another function.
    """
    name, default = argument.name, argument.default
    if isinstance(default, dict):
        own = [key for key in default if str(key).isidentifier() and is_number(default[key])]
        return Bundle(tuple(own), default=default) if own else None
    keys, unpacked, count = [], [], 0  # type: list[str], list[str], int
    form, is_passed_on, is_a_number = "any", False, False
    for use, around in _uses(tree, name):
        match use, around:
            case ast.Assign([ast.Tuple(parts) | ast.List(parts)]), _:
                unpacked += [getattr(part, "id", "") for part in parts]
            case ast.Subscript(slice=ast.Constant(int(index))), _:
                count = max(count, index + 1)
            case ast.Subscript(slice=ast.Constant(str(key))), _:
                keys.append(key)
                form = "lmfit" if getattr(around, "attr", "") == "value" else form
            case ast.Attribute(attr="get"), ast.Call(args=[ast.Constant(str(key)), *fallback]):
                keys += [key] if key in spare or not fallback else []
            case ast.Attribute(attr=key), _ if not (
                hasattr(dict, key) or key in ("shape", "dtype", "size")
            ):
                keys.append(key)
            case ast.Call(func=ast.Name() | ast.Attribute(ast.Name("self"))), _:
                is_passed_on = True
            case ast.Starred() | ast.keyword() | ast.Subscript() | ast.Attribute(), _:
                is_passed_on = True
            case _:
                is_a_number = True
    names = tuple(dict.fromkeys(unpacked + keys))
    numbered = (f"{name}{index}" for index in itertools.count())
    if not (is_passed_on or is_a_number) and all(names) and bool(names) != bool(count):
        names = names or tuple(itertools.islice(numbered, count))
        if default is argument.empty:
            return Bundle(names, form)
        fits = isinstance(default, tuple | list) and len(default) == len(names) and not keys
        return Bundle(names, default=default) if fits and all(map(is_number, default)) else None
    if default is not argument.empty:
        return None
    if items := tuple(itertools.takewhile(spare.__contains__, numbered)):
        return Bundle(items, "array")
    if is_passed_on and spare and not is_a_number:
        return Bundle(tuple(dict.fromkeys([*filter(None, names), *spare])), form)
    return None
