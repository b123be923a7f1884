"""A physical model: its tendency, and what else the package needs to know about it."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.compiling.callbacks import watching_callbacks
from tfhybrid.dynamics.arguments import (
    STEP_NAME,
    TIME_NAMES,
    Signature,
    arguments,
    numeric_defaults,
    taken_by,
)
from tfhybrid.dynamics.bounds import Box, ParameterMap, checked_bounds
from tfhybrid.dynamics.named_schemes import SCHEMES, USUAL_SCHEME
from tfhybrid.dynamics.numpy_models.calling import PlainFunction
from tfhybrid.dynamics.routes import Route
from tfhybrid.dynamics.schemes import EULER, Scheme
from tfhybrid.dynamics.shapes import reshape_tail
from tfhybrid.dynamics.trajectory import split_intervals
from tfhybrid.errors import InputError, blame_user_code

# Times that were rounded may be this share of a black box's step off it.
NEARLY_WHOLE = 0.02


@dataclass(frozen=True, eq=False)
class Physics:
    """dx/dt = tendency(x, t, **inputs, **parameters).

    Attributes:
        tendency: `f(state, t, …)` or `f(t, y, …)`, where the time is optional. It is written in
            NumPy or anything else for one state, or in TensorFlow operations for states shaped
            [..., *shape], against whose leading axes the time broadcasts.
        dt: The integration step. If None, the commands choose one.
        shape: The shape of one state: (n,) for an ODE, and for a field its grid, preceded by an
            axis of variables if there are several. None takes it from `variables` or the data.
        variables: The names along the first axis of `shape`.
        parameters: Named numbers, which can be set and estimated. Arguments of `tendency`,
            `observe` and `initial` with a number as their default are added.
        periodic: For each grid axis, the last ones of `shape`, whether it wraps round.
        grid: For each grid axis, its name and the positions of its points.
        scheme: "euler", "midpoint", "rk4", "sdirk4" for stiff equations, "etdrk4", which needs
            `stiff_rates`, or a `Scheme`.
        stiff_rates: The growth rate of each Fourier mode under the stiff linear terms, laid out
            as by `numpy.fft.fftn` over the grid axes. `tendency` includes those terms too.
            If the rates depend on the parameters, a function from their dictionary to the rates.
        initial: A state to start from; or a function from a NumPy generator to one; or a function
            that computes it from inputs and parameters, which it takes by name.
        spin_up: The time that a simulation takes to forget `initial`.
        interval: The time between a simulation's observations, if not `dt`.
        resolved: If files hold only the first sites of the state, how many.
        step: For a black box, in place of `tendency`: a function from one state to the state `dt`
            later. It may take the time, and `dt`.
        name: What to call the model.
        options: For a built-in model, the arguments that rebuild it.
        inputs: Measured series, which the functions here take by name. Each broadcasts as the
            time does.
        bounds: (low, high) for variables and parameters. Either may be None.
        observe: A function from states to {name: values}, for measured quantities that are not
            variables. It may take parameters, inputs and the time by name.
        substeps: The fewest steps between two observation times, however close they are.
    """

    tendency: Callable[..., Tensor] | None = None
    dt: float | None = None
    shape: tuple[int, ...] | None = None
    variables: tuple[str, ...] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    periodic: tuple[bool, ...] = ()
    grid: Mapping[str, np.ndarray] = field(default_factory=dict)
    scheme: str | Scheme = USUAL_SCHEME
    stiff_rates: np.ndarray | Callable[[Mapping[str, float]], np.ndarray] | None = None
    initial: Any = None
    spin_up: float = 0.0
    interval: float | None = None
    resolved: int | None = None
    step: Callable[[np.ndarray], np.ndarray] | None = None
    name: str = "model"
    options: Mapping[str, Any] | None = None
    inputs: tuple[str, ...] = ()
    bounds: Mapping[str, Any] = field(default_factory=dict)
    observe: Callable[..., Mapping[str, Tensor]] | None = None
    substeps: int = 1

    def __post_init__(self) -> None:
        def tidy(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        tidy("variables", tuple(map(str, self.variables)))
        if isinstance(self.periodic, bool):
            tidy("periodic", (True,) if self.periodic else ())
        tidy("periodic", tuple(self.periodic))
        if self.shape is not None:
            tidy("shape", tuple(int(size) for size in np.atleast_1d(self.shape)))
        elif self.variables and not self.periodic:
            tidy("shape", (len(self.variables),))
        tidy("inputs", (self.inputs,) if isinstance(self.inputs, str) else tuple(self.inputs))
        equations = self.tendency or self.step
        given = {} if equations is None else Signature.of(equations).defaults
        for name, value in (numeric_defaults(self.observe) | self._initial_defaults()).items():
            given.setdefault(name, value)
        given = {name: value for name, value in given.items() if name not in self.inputs}
        tidy("parameters", {k: float(v) for k, v in {**given, **self.parameters}.items()})
        tidy("bounds", checked_bounds(self.bounds, self.name))
        self._check()
        self._check_names()

    def _initial_defaults(self) -> dict[str, float]:
        return numeric_defaults(self.initial, 0) if self.computes_initial else {}

    def _check_names(self) -> None:
        for name in set(self.inputs) & {*self.variables, *self.parameters, *TIME_NAMES}:
            raise InputError(
                f"{name} is an input of {self.name}, and also a variable, a parameter or the "
                "time. Rename one of them."
            )
        for name, (low, high) in self.bounds.items():
            if name not in (*self.variables, *self.parameters):
                known = ", ".join([*self.variables, *self.parameters]) or "none"
                raise InputError(
                    f"{self.name} bounds {name!r}, which is neither one of its `variables` nor a "
                    f"parameter. It has: {known}."
                )
            if not low <= self.parameters.get(name, low) <= high:
                raise InputError(
                    f"{name} is {self.parameters[name]:g}, outside its bounds of {low:g} to "
                    f"{high:g} in {self.name}. Change its value or its bounds."
                )

    def _check(self) -> None:
        if self.dt is not None and not 0 < self.dt < math.inf:
            raise InputError(f"The step of {self.name} is {self.dt}. Give a positive `dt=`.")
        if not (isinstance(self.substeps, int | np.integer) and self.substeps >= 1):
            raise InputError(f"{self.name} has {self.substeps!r} substeps. Give a count from 1.")
        if not isinstance(self.scheme, Scheme) and str(self.scheme) not in SCHEMES:
            raise InputError(
                f"There is no scheme {self.scheme!r}. Use one of {', '.join(SCHEMES)}, or a Scheme."
            )
        if self.shape is None:
            return
        if self.variables and len(self.variables) != self.shape[0]:
            raise InputError(
                f"{self.name} names {len(self.variables)} variables but has the shape "
                f"{self.shape}. The variables go along the first axis."
            )
        if len(self.shape) - len(self.periodic) not in (0, 1):
            raise InputError(
                f"{self.name} has the shape {self.shape} but `periodic` has "
                f"{len(self.periodic)} entries. Give one True or False for each grid axis."
            )
        self.make_scheme()

    @property
    def state_shape(self) -> tuple[int, ...]:
        """`shape`, once it must be known."""
        if self.shape is None:
            raise InputError(f"The size of {self.name} is unknown. Give it `shape` or `variables`.")
        return self.shape

    @property
    def step_size(self) -> float:
        """`dt`, once it must be known."""
        if self.dt is None:
            raise InputError(
                f"{self.name} has no integration step of its own. Give one with `dt=`."
            )
        return self.dt

    @property
    def size(self) -> int:
        """The number of values in a state."""
        return math.prod(self.state_shape)

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The grid axes of the shape. Empty for an ODE."""
        return self.state_shape[len(self.state_shape) - len(self.periodic) :]

    @property
    def channels(self) -> int:
        """The number of variables: the values at one grid point, or the whole of an ODE's state."""
        return self.size // math.prod(self.grid_shape)

    @functools.cached_property
    def signatures(self) -> dict[str, Signature]:
        """How the arguments of the `tendency` or `step`, and of `observe`, are understood."""
        own = {"step": self.step} if self.tendency is None else {"tendency": self.tendency}
        functions, known = own | {"observe": self.observe}, (*self.parameters, *self.inputs)
        # What `observe` or `initial` names is theirs, and `**keywords` would take all the rest.
        every = [*functions.values(), self.initial if self.computes_initial else None]
        named = {
            name for one in every if one is not None for name in taken_by(one, self.parameters)
        }
        spare = [name for name in self.parameters if name not in named]
        return {
            role: Signature.of(one, known, spare)
            for role, one in functions.items()
            if one is not None
        }

    @property
    def open_names(self) -> tuple[str, ...]:
        """The arguments with no default that are neither parameters nor inputs yet."""
        names = [name for signature in self.signatures.values() for name in signature.open_names]
        return tuple(n for n in dict.fromkeys(names) if n not in (*self.parameters, *self.inputs))

    @property
    def unpacked_variables(self) -> tuple[str, ...]:
        """For a model that declares no `variables`, the names in a line such as `S, I, R = y`."""
        names = next((signature.variables for signature in self.signatures.values()), ())
        sizes = {np.shape(self.initial) if np.ndim(self.initial) else None, self.shape}
        fits = sizes <= {None, (len(names),)} and not set(names) & set(self.inputs)
        return names if fits and not (self.variables or self.periodic) else ()

    @property
    def has_fixed_step(self) -> bool:
        """Whether it is a black box that cannot be told how long a step to take."""
        return "step" in self.signatures and not self.signatures["step"].takes_step

    @functools.cached_property
    def routes(self) -> dict[str, Route]:
        """How each of the `signatures`' functions is evaluated."""
        if not self.signatures.keys() - {"observe"}:
            raise InputError(f"{self.name} has no equations. Give it a `tendency` or a `step`.")
        if any(set(one.required) & set(self.open_names) for one in self.signatures.values()):
            names = self.open_names
            values = ", ".join(f"'{name}': VALUE" for name in names)
            own = next(iter(self.signatures.values()))
            time = "" if own.time else f" {own.state} is taken as the state: call the time `t`."
            raise InputError(
                f"{self.name} has no value for {', '.join(names)}. Give `set={{{values}}}`, or "
                f"defaults.{time} A measured series belongs in `inputs`."
            )
        is_ours = self.options is not None or getattr(self.tendency, "is_native", False)
        return {
            role: Route(functools.partial(self._plain_function, role), self.inputs, is_ours)
            for role in self.signatures
        }

    @property
    def fault(self) -> InputError | None:
        """The last exception of the user's code that was taken as NaN."""
        return next(filter(None, (route.function.fault for route in self.routes.values())), None)

    @property
    def adjustable(self) -> tuple[str, ...]:
        """The parameters, but for those that NumPy code needs whole, as in `range(n)`."""
        routes = [route for route in self.routes.values() if not route.is_native]
        counts = {name for route in routes for name in route.function.counts}
        return tuple(name for name in self.parameters if name not in counts)

    def require_times(self, first: float, last: float) -> None:
        """Refuse a span that NumPy code's own tables do not cover. Traced, they would give NaN."""
        inset = 1e-9 * (last - first)
        for route in self.routes.values() if self.options is None else ():
            for time in () if route.is_native else (first + inset, last - inset):
                route.function.require_time(time)

    def _plain_function(self, role: str) -> PlainFunction:
        inputs, example = dict.fromkeys(self.inputs, 1.0), None
        with contextlib.suppress(InputError), tf.init_scope():
            example = self.initial_state(np.random.default_rng(0), inputs)
        name = f"`observe` of {self.name}" if role == "observe" else self.name
        named = self._arguments(role, {**self.parameters, **inputs}, self.dt or 0.01)
        return PlainFunction(self.signatures[role], name, role, self.state_shape, named, example)

    @property
    def computes_initial(self) -> bool:
        """Whether `initial` is a function of inputs and parameters, and not of a generator."""
        if not callable(self.initial):
            return False
        named = (*self.inputs, *self.parameters)
        named += tuple(argument.name for argument in arguments(self.tendency or self.step)[1:])
        return all(
            argument.name in named or isinstance(argument.default, int | float)
            for argument in arguments(self.initial)[:1]
        )

    @functools.cached_property
    def box(self) -> Box | None:
        """The bounds of a flat state, if it has any."""
        if not set(self.bounds) & set(self.variables):
            return None
        return Box(*np.repeat(self._limits(self.variables), self.size // self.channels, 1))

    def _limits(self, names: Sequence[str]) -> np.ndarray:
        pairs = [self.bounds.get(name, (-math.inf, math.inf)) for name in names]
        return np.array(pairs, float).reshape(-1, 2).T

    def within_bounds(self, states: np.ndarray) -> np.ndarray:
        """The nearest flat states [..., n] that the bounds allow."""
        return states if self.box is None else np.clip(states, *self.box)

    def require_within_bounds(self, states: np.ndarray, what: str) -> None:
        """Refuse flat states [..., n] that a user gave as `what`, if they break a bound."""
        outside = (self.within_bounds(states) != states) & ~np.isnan(states)
        for index in np.argwhere(outside)[:1]:
            name = self.variables[index[-1] * self.channels // self.size]
            low, high = self.bounds[name]
            raise InputError(
                f"{what} has {name} = {states[tuple(index)]:g}, outside its bounds of {low:g} to "
                f"{high:g} in {self.name}. Change the value or the bounds."
            )

    def parameter_map(self, names: Sequence[str], logarithmic: bool = False) -> ParameterMap:
        """The map from changes with no unit to the values of some parameters."""
        origin = np.array([self.parameters[name] for name in names], float)
        low, high = self._limits(names)
        return ParameterMap(origin, low, high, logarithmic)

    def initial_state(
        self, generator: np.random.Generator, named: Mapping[str, Any] | None = None
    ) -> np.ndarray | None:
        """The model's own flat start, if it has one. `named` holds inputs and parameters."""
        state = self.initial
        with blame_user_code(f"`initial` of {self.name}"):
            if self.computes_initial:
                given = {k: np.float64(v) for k, v in {**self.parameters, **(named or {})}.items()}
                state = state(**taken_by(state, given))
            elif callable(state):
                state = state(generator)
            if state is None:
                return None
            state = np.asarray(state, float)
        if state.size != self.size:
            try:
                state = np.broadcast_to(state, self.state_shape)
            except ValueError:
                raise InputError(
                    f"The `initial` state of {self.name} has {state.size} values, not {self.size}."
                ) from None
        if callable(self.initial):
            return self.within_bounds(state.ravel())
        self.require_within_bounds(state.ravel(), "`initial`")
        return state.ravel()

    def with_parameters(self, values: Mapping[str, float]) -> Physics:
        """The same model with some parameters changed."""
        changed = replace(self, parameters={**self.parameters, **values})
        if new := [name for name in values if name not in (*self.parameters, *self.open_names)]:
            # They may be what an argument holds, or be for a `**keywords` that has none yet.
            taken = {name for one in changed.signatures.values() for name in one.taken(values)}
            is_open = self.open_names or not self.parameters
            self.require_parameters(name for name in new if not (is_open and name in taken))
        return changed

    def with_inputs(self, names: Sequence[str]) -> Physics:
        """The model with those of its `open_names` as inputs that are among `names`."""
        found = [name for name in self.open_names if name in names]
        return replace(self, inputs=(*self.inputs, *found)) if found else self

    def require_parameters(self, names: Any) -> None:
        """Refuse names that are not parameters."""
        for name in names:
            if name in self.open_names:
                raise InputError(
                    f"{name} has no value to start from. Give `set={{'{name}': VALUE}}`."
                )
            if name not in self.parameters:
                known = ", ".join([*self.parameters, *self.open_names]) or "none"
                how = "" if self.options is not None else " To add one, make it an argument."
                raise InputError(f"{self.name} has no parameter {name!r}. It has: {known}.{how}")

    @property
    def may_jump(self) -> bool:
        """Whether the tendency may jump at some time, as with `if t < 5`."""
        return self.tendency is not None and self.routes["tendency"].may_jump

    def make_scheme(self) -> Scheme:
        """The integration scheme, which works on flat states."""
        if self.tendency is None:
            return EULER
        return self.scheme if isinstance(self.scheme, Scheme) else SCHEMES[self.scheme](self)

    def steps_between(
        self, start: np.ndarray, end: np.ndarray, exact: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The number and the size of the equal steps that lead from each `start` to its `end`.

        A black box with a fixed step takes a shorter one by interpolation, unless `exact`.
        """
        start, end = np.asarray(start, float), np.asarray(end, float)
        counts, sizes = split_intervals(start, end, self.step_size)
        if self.has_fixed_step:
            for at in np.flatnonzero((sizes != self.step_size) & exact)[:1]:
                raise InputError(
                    f"{self.name} only takes whole steps of {self.step_size:g}, which do not lead "
                    f"from time {start.flat[at]:.10g} to {end.flat[at]:.10g}. Give its `step` an "
                    "argument `dt`, or put the times on its step."
                )
            whole = np.round((end - start) / self.step_size)
            near = (whole > 0) & (np.abs((end - start) / self.step_size - whole) < NEARLY_WHOLE)
            return np.where(near, whole, counts).astype(np.int32), np.where(
                near, self.step_size, sizes
            )
        few = (counts < self.substeps) & (end > start) & (self.substeps > 1)
        return (
            np.where(few, self.substeps, counts).astype(np.int32),
            np.where(few, (end - start) / self.substeps, sizes),
        )

    def rate(
        self, state: Tensor, time: Tensor, named: Mapping[str, Tensor], size: Any = None
    ) -> Tensor:
        """The tendency of flat states [..., size]. For a black box, its mean over a step.

        Args:
            named: Every input, and any parameters that override the model's own.
            size: The length of that step, if not `dt` and the black box can be told.
        """
        role = "step" if self.tendency is None else "tendency"
        route, (shaped, time, named) = self.routes[role], self._prepared(state, time, named)
        if role == "step" or self.signatures[role].takes_step:
            size = self.step_size if size is None or self.has_fixed_step else size
        rate = route(shaped, time, self._arguments(role, named, size))
        if role == "step":
            rate = (rate - shaped) / size
        if not rate.shape.is_compatible_with(shaped.shape) or rate.dtype != state.dtype:
            raise InputError(
                f"{self.name} returned {rate.dtype.name} values of shape {rate.shape} for "
                f"{state.dtype.name} states of shape {shaped.shape}. The two must match: index "
                "with x[..., i] and join with tf.stack([...], axis=-1)."
            )
        if rate.shape != shaped.shape:  # tf.numpy_function loses the shape.
            rate = tf.ensure_shape(rate, shaped.shape)
        return reshape_tail(rate, len(self.state_shape), (self.size,))

    def _arguments(self, role: str, named: Mapping[str, Any], size: Any = None) -> dict[str, Any]:
        """The inputs and parameters for one of the functions.

        A parameter that none of them names goes to the equations, so that the mistake shows.
        """
        signature = self.signatures[role]
        own = signature.taken(named) | ({STEP_NAME: size} if signature.takes_step else {})
        if role == "observe":
            return own
        others = {*self.inputs, *(n for one in self.signatures.values() for n in one.taken(named))}
        others |= set(taken_by(self.initial, named)) if self.computes_initial else set()
        return {name: value for name, value in named.items() if name not in others} | own

    def _prepared(
        self, state: Tensor, time: Tensor, named: Mapping[str, Tensor]
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The state within its bounds and in its own shape, the time, and all named values."""
        if missing := [name for name in self.inputs if name not in named]:
            raise InputError(f"{self.name} needs the input {', '.join(missing)}. Give its values.")
        zero = tf.zeros(tf.shape(state)[:-1], state.dtype)
        inputs = {name: named[name] + zero for name in self.inputs}
        state = state if self.box is None else self.box.inside(state)
        values = {**self.parameters, **named, **inputs}
        return reshape_tail(state, 1, self.state_shape), time + zero, values

    def observed(self, state: Tensor, time: Tensor, named: Mapping[str, Tensor]) -> dict[str, Any]:
        """What `observe` gives for flat states [..., size]: values [...] by name."""
        if self.observe is None:
            return {}
        shaped, time, named = self._prepared(state, time, named)
        found = self.routes["observe"](shaped, time, self._arguments("observe", named, self.dt))
        with blame_user_code(f"`observe` of {self.name}"):
            if not isinstance(found, Mapping) or set(found) & {*self.variables, *self.inputs}:
                raise InputError(
                    f"`observe` of {self.name} must return {{name: values}}, with names that are "
                    "not those of variables or inputs."
                )
            zero = tf.zeros_like(time)
            values = {str(name): value + zero for name, value in found.items()}
        for name, value in values.items():
            if value.shape.rank != zero.shape.rank:
                raise InputError(
                    f"`observe` of {self.name} gives {name} the shape {value.shape}. Give one "
                    "number for each state, as x[..., 0] has."
                )
        return values

    @functools.cached_property
    def quantities(self) -> tuple[str, ...]:
        """The names of what `observe` gives."""
        if self.observe is None:
            return ()
        route = self.routes["observe"]
        if not route.is_native and route.function.samples:
            return route.function.keys
        one, ones = tf.ones([], tf.float64), tf.ones([self.size], tf.float64)
        return tuple(self.observed(ones, one, dict.fromkeys(self.inputs, one)))

    def __call__(self, state: Any, time: Any = 0.0, **inputs: Any) -> Tensor:
        """The tendency of states shaped [..., *shape], as a `tf.function`."""
        state, time = (tf.convert_to_tensor(part, tf.float64) for part in (state, time))
        inputs = {name: tf.convert_to_tensor(value, tf.float64) for name, value in inputs.items()}
        with watching_callbacks():
            return self._traced(state, time, inputs)

    @functools.cached_property
    def _traced(self) -> Callable[..., Tensor]:
        def shaped_rate(state: Tensor, time: Tensor, inputs: dict[str, Tensor]) -> Tensor:
            flat = reshape_tail(state, len(self.state_shape), (self.size,))
            return reshape_tail(self.rate(flat, time, inputs), 1, self.state_shape)

        return tf.function(shaped_rate, autograph=False)
