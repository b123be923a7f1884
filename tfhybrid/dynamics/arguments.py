"""Matching the arguments of a user's functions to the state, the time, parameters and inputs."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from inspect import Parameter
from typing import Any

from tfhybrid.dynamics.source import (
    Bundle,
    find_bundle,
    is_filled,
    is_number,
    syntax,
    unpacked_names,
)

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
        if is_number(argument.default) and argument.name not in TIME_NAMES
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
        result: An argument that the code fills with its result, as in `dydt[0] = ...`.
    """

    function: Function
    found: tuple[Parameter, ...]
    state: str
    time: str | None
    time_is_first: bool
    time_is_assumed: bool
    takes_step: bool
    bundles: Mapping[str, Bundle]
    required: tuple[str, ...]
    result: str | None

    @classmethod
    def of(
        cls, function: Function, known: Collection[str] = (), spare: Sequence[str] = ()
    ) -> Signature:
        """Read a function's arguments.

        Args:
            known: The names of the parameters and the inputs.
            spare: Those of the parameters that no function of the model has as an argument.
        """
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
        others = [a for a in found if a.name not in (state, time, *known)]
        bundles, result = _holders(function, others, spare, {first, *rest})
        if assumed := bool(time is None and second and second not in (*bundles, result)):
            time = second
        takes_step = STEP_NAME in free
        required = [
            name
            for a in bare
            if a.name not in (state, time, result) and not (takes_step and a.name == STEP_NAME)
            for name in (bundles[a.name].names if a.name in bundles else [a.name])
            if a.name in bundles or a.kind is not a.VAR_POSITIONAL
        ]
        roles = (state, time, time == first, assumed, takes_step)
        return cls(function, tuple(found), *roles, bundles, tuple(dict.fromkeys(required)), result)

    @property
    def open_names(self) -> tuple[str, ...]:
        """The names that a parameter or an input could still take."""
        return (*([self.time] if self.time and self.time_is_assumed else []), *self.required)

    @functools.cached_property
    def members(self) -> tuple[str, ...]:
        """The parameters that come inside the `bundles`."""
        return tuple(name for bundle in self.bundles.values() for name in bundle.names)

    @property
    def defaults(self) -> dict[str, float]:
        """The parameters that have defaults, as arguments or inside them."""
        inner = {k: v for bundle in self.bundles.values() for k, v in bundle.defaults.items()}
        return inner | numeric_defaults(self.function)

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        """The names that the code gives to the values of the state, if it names them all."""
        names = unpacked_names(syntax(self.function), self.state)
        return names if all(names) and len(set(names)) == len(names) else ()

    def taken(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the named `values` that the function has a use for."""
        members = {name: values[name] for name in (*self.required, *self.members) if name in values}
        own = taken_by(self.function, values) | members
        return {name: value for name, value in own.items() if name not in (self.state, self.time)}

    def bind(self, named: Mapping[str, Any]) -> Callable[[Any, Any], Any]:
        """The function of a state and a time alone. Every one of the `named` values is passed."""
        values = {name: value for name, value in named.items() if name not in self.members}
        values |= {name: bundle.pack(named) for name, bundle in self.bundles.items()}
        values |= dict.fromkeys(filter(None, (self.state, self.time, self.result)))
        if (key := tuple(values)) not in self._by_position:
            self._by_position[key] = self._positional(key)
        leading, spread = self._by_position[key]

        def call(state: Any, time: Any) -> Any:
            own = values | {self.state: state}
            if self.time:
                own[self.time] = time
            filled = None
            if self.result:
                filled = own[self.result] = 0 * state
            result = self.function(*map(own.pop, leading), *own.pop(spread, ()), **own)
            return result if filled is None else filled

        return call

    @functools.cached_property
    def _by_position(self) -> dict[tuple[str, ...], tuple[list[str], str]]:
        return {}

    def _positional(self, given: Collection[str]) -> tuple[list[str], str]:
        """Of the arguments `given`, those that go by position, and the one that goes as `*args`."""
        spread = [a.name for a in self.found if a.kind is a.VAR_POSITIONAL and a.name in given]
        leading: list[str] = []
        for argument in self.found:
            # A decorator may hide the names of the first two.
            leads = argument.name in (self.state, self.time) and len(leading) < 2
            must = spread or self.takes_step or argument.kind is argument.POSITIONAL_ONLY
            if argument.name not in given or argument.kind >= argument.VAR_POSITIONAL:
                break
            if not (leads or must):
                break
            leading.append(argument.name)
        return leading, "".join(spread)

    def describe(self, parameters: Mapping[str, float], inputs: Collection[str]) -> str:
        """Each argument's role, in words."""

        def role(argument: Parameter) -> str:
            name = argument.name
            if name in (self.state, self.time):
                return f"{name} is the {'state' if name == self.state else 'time'}"
            if name == self.result:
                return f"{name} is filled with the result"
            if name in self.bundles:
                held = (
                    f"{n} = {parameters[n]:g}" if n in parameters else n
                    for n in self.bundles[name].names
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


def _holders(
    function: Function, candidates: list[Parameter], spare: Sequence[str], taken: set[str]
) -> tuple[dict[str, Bundle], str | None]:
    """Of some arguments, those that hold parameters, and the one that is to hold the result."""
    candidates = [
        a
        for a in candidates
        if a.kind is not a.VAR_KEYWORD
        and (a.default is a.empty or isinstance(a.default, dict | tuple | list))
    ]
    tree, bundles, result = syntax(function) if candidates else None, {}, None
    for argument in candidates:
        assert tree is not None
        if is_filled(tree, argument.name):
            result = argument.name if argument.default is argument.empty else result
            continue
        bundle = find_bundle(tree, argument, spare)
        # A default is left alone if one of its names is also an argument's.
        if bundle and not taken & set(bundle.defaults):
            bundles[argument.name] = bundle
            spare = [name for name in spare if name not in bundle.names]
    return bundles, result
