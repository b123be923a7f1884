"""Matching the arguments of a user's functions to the state, the time, parameters and inputs."""

from __future__ import annotations

import ast
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from inspect import Parameter
from typing import Any

TIME_NAMES = ("t", "time")
# These are the time too, but only in its place beside the state and without a default.
_OTHER_TIME_NAMES = ("_", "_t", "t_", "_time", "t0", "tt")
STEP_NAME = "dt"
Function = Callable[..., Any]


def arguments(function: Function | None) -> list[Parameter]:
    """A function's arguments, or none if Python cannot tell."""
    try:
        return list(inspect.signature(function).parameters.values())  # type: ignore[arg-type]
    except (TypeError, ValueError):
        # f2py and Cython state them in the docstring's first line: "dy = rhs(t,y,[n])".
        stated = re.match(r"\s*(?:[\w,]+ = )?\w+\(([\w, ]+)[\[)]", str(function.__doc__))
        names = re.findall(r"\b[A-Za-z_]\w*", stated[1]) if stated else []
        return [Parameter(name, Parameter.POSITIONAL_ONLY) for name in names if name != "None"]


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


@dataclass(frozen=True, eq=False)
class Signature:
    """How to call `f(state, t, …)`, as `odeint` does, or `f(t, y, …)`, as `solve_ivp` does.

    Attributes:
        state, time: The names of those arguments.
        time_is_assumed: The second argument is taken as the time only for want of another role.
        takes_step: It has an argument `dt` with no default, which gets the step's size.
        bundles: The parameters in each argument that the code takes apart, as by `a, b = p`.
        required: The parameters and inputs with no default.
    """

    function: Function
    found: tuple[Parameter, ...]
    state: str
    time: str | None
    time_is_first: bool
    time_is_assumed: bool
    takes_step: bool
    bundles: Mapping[str, tuple[str, ...]]
    required: tuple[str, ...]

    @classmethod
    def of(cls, function: Function, known: Collection[str] = ()) -> Signature:
        """Read a function's arguments. `known` are the names of the parameters and the inputs."""
        found = arguments(function)
        if not found or found[0].kind > Parameter.POSITIONAL_OR_KEYWORD:
            found = [Parameter("state", Parameter.POSITIONAL_ONLY), *found]
        first, *rest = (argument.name for argument in found)
        bare = [a for a in found[1:] if a.default is a.empty and a.kind is not a.VAR_KEYWORD]
        free = [a.name for a in bare if a.kind is not a.VAR_POSITIONAL and a.name not in known]
        in_place = len(found) > 1 and found[1].kind <= Parameter.POSITIONAL_OR_KEYWORD
        second = rest[0] if in_place and rest[0] in free and rest[0] != STEP_NAME else None
        state, time = first, next((name for name in rest if name in TIME_NAMES), None)
        if time is None and second and first in (*TIME_NAMES, *_OTHER_TIME_NAMES):
            state, time = second, first
        elif time is None and second in _OTHER_TIME_NAMES:
            time = second
        others = [a.name for a in bare if a.name not in (state, time, *known)]
        bundles = _bundles(function, others) if others else {}
        if assumed := bool(time is None and second and second not in bundles):
            time = second
        takes_step = STEP_NAME in free
        required = [
            name
            for a in bare
            if a.name not in (state, time) and not (takes_step and a.name == STEP_NAME)
            for name in bundles.get(a.name, () if a.kind is a.VAR_POSITIONAL else (a.name,))
        ]
        roles = (state, time, time == first, assumed, takes_step)
        return cls(function, tuple(found), *roles, bundles, tuple(dict.fromkeys(required)))

    @property
    def open_names(self) -> tuple[str, ...]:
        """The names that a parameter or an input could still take."""
        return (*([self.time] if self.time and self.time_is_assumed else []), *self.required)

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        """The names that the code gives to the values of the state, if it names them all."""
        names = _unpacked_names(_syntax(self.function), self.state)
        return names if all(names) and len(set(names)) == len(names) else ()

    def taken(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the named `values` that the function has a use for."""
        members = {name: values[name] for name in self.required if name in values}
        own = taken_by(self.function, values) | members
        return {name: value for name, value in own.items() if name not in (self.state, self.time)}

    def call(self, state: Any, time: Any, named: Mapping[str, Any]) -> Any:
        """The function's result. Every one of the `named` values is passed to it."""
        members = {name for names in self.bundles.values() for name in names}
        values = {name: value for name, value in named.items() if name not in members}
        values |= {key: _Bundle({n: named[n] for n in ns}) for key, ns in self.bundles.items()}
        values |= {self.state: state} | ({self.time: time} if self.time else {})
        spread = any(a.kind is a.VAR_POSITIONAL and a.name in values for a in self.found)
        positional = []
        for argument in self.found:
            # A decorator may hide the names of the first two.
            leads = argument.name in (self.state, self.time) and len(positional) < 2
            if argument.name not in values or argument.kind > argument.VAR_POSITIONAL:
                break
            if argument.kind is argument.VAR_POSITIONAL:
                positional += values.pop(argument.name)
            elif leads or spread or self.takes_step or argument.kind is argument.POSITIONAL_ONLY:
                positional.append(values.pop(argument.name))
            else:
                break
        return self.function(*positional, **values)

    def describe(self, parameters: Mapping[str, float], inputs: Collection[str]) -> str:
        """Each argument's role, in words."""

        def role(argument: Parameter) -> str:
            name = argument.name
            if name in (self.state, self.time):
                return f"{name} is the {'state' if name == self.state else 'time'}"
            if name in self.bundles:
                held = (
                    f"{n} = {parameters[n]:g}" if n in parameters else n for n in self.bundles[name]
                )
                return f"{name} holds ({', '.join(held)})"
            if name in inputs or name in parameters:
                return f"{name} is " + (
                    "an input" if name in inputs else f"a parameter ({parameters[name]:g})"
                )
            if argument.default is not argument.empty:
                return f"{name} keeps its default"
            return f"{name} is the step" if name == STEP_NAME else f"{name} has no value"

        variadic = (Parameter.VAR_KEYWORD, Parameter.VAR_POSITIONAL)
        return ", ".join(
            role(a) for a in self.found if a.kind not in variadic or a.name in self.bundles
        )


class _Bundle:
    """Parameters that can be unpacked, indexed, looked up, or read as attributes."""

    def __init__(self, values: dict[str, Any]) -> None:
        vars(self).update(values)

    def __getitem__(self, key: int | str) -> Any:
        return vars(self)[key] if isinstance(key, str) else list(vars(self).values())[key]


def _syntax(function: Function) -> ast.AST:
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


def _bundles(function: Function, names: list[str]) -> dict[str, tuple[str, ...]]:
    tree = _syntax(function)
    return {name: members for name in names if (members := _members(tree, name))}


def _unpacked_names(tree: ast.AST, state: str) -> tuple[str, ...]:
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


def _members(tree: ast.AST, name: str) -> tuple[str, ...]:
    """What the code takes from an argument, if it does nothing else with it."""
    keys: list[str] = []
    count = 0
    for parent in ast.walk(tree):
        if not any(getattr(child, "id", None) == name for child in ast.iter_child_nodes(parent)):
            continue
        match parent:
            case ast.Assign([ast.Tuple(parts) | ast.List(parts)]):
                keys += [getattr(part, "id", "") for part in parts]
            case ast.Subscript(slice=ast.Constant(int(index))):
                count = max(count, index + 1)
            case ast.Subscript(slice=ast.Constant(str(key))):
                keys.append(key)
            case ast.Attribute(attr=key) if key not in ("shape", "dtype", "get"):
                keys.append(key)
            case _:
                return ()
    if count and not keys:
        return tuple(f"{name}{index}" for index in range(count))
    return tuple(dict.fromkeys(keys)) if all(keys) and not count else ()
