"""A physical model: its tendency, and what else the package needs to know about it."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.schemes import EXPLICIT_SCHEMES, Scheme
from tfhybrid.errors import InputError, blame_user_code


@dataclass(frozen=True, eq=False)
class Physics:
    """dx/dt = tendency(x, t, **parameters).

    Attributes:
        tendency: TensorFlow operations on states shaped [..., *shape]. It gets the time if its
            second argument is called `t` or `time` or has no default; the time broadcasts against
            the state's leading axes, that is against `x[..., 0]` for a vector.
        dt: The integration step.
        shape: The shape of one state: (n,) for an ODE, and for a field its grid, preceded by an
            axis of variables if there are several. None takes it from `variables` or the data.
        variables: The names along the first axis of `shape`.
        parameters: Named numbers, which can be set and estimated. Arguments of `tendency` with a
            number as their default are added.
        periodic: For each grid axis, the last ones of `shape`, whether it wraps round.
        grid: For each grid axis, its name and the positions of its points.
        scheme: "euler", "midpoint", "rk4", or "etdrk4", which needs `stiff_rates`.
        stiff_rates: The growth rate of each Fourier mode under the stiff linear terms, laid out
            as by `numpy.fft.fftn` over the grid axes. `tendency` includes those terms too.
            If the rates depend on the parameters, a function from their dictionary to the rates.
        initial: A state to start a simulation from, or a function from a NumPy generator to one.
        spin_up: The time that a simulation takes to forget `initial`.
        interval: The time between a simulation's observations, if not `dt`.
        resolved: If files hold only the first sites of the state, how many.
        step: For a black box, in place of `tendency`: a NumPy function from one state to the
            state `dt` later. It supports resolvent corrections trained on snapshots.
        name: What to call the model.
        options: For a built-in model, the arguments that rebuild it.
    """

    tendency: Callable[..., Tensor] | None = None
    dt: float | None = None
    shape: tuple[int, ...] | None = None
    variables: tuple[str, ...] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    periodic: tuple[bool, ...] = ()
    grid: Mapping[str, np.ndarray] = field(default_factory=dict)
    scheme: str = "rk4"
    stiff_rates: np.ndarray | Callable[[Mapping[str, float]], np.ndarray] | None = None
    initial: Any = None
    spin_up: float = 0.0
    interval: float | None = None
    resolved: int | None = None
    step: Callable[[np.ndarray], np.ndarray] | None = None
    name: str = "model"
    options: Mapping[str, Any] | None = None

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
        given = {**_numeric_defaults(self.tendency or self.step), **self.parameters}
        tidy("parameters", {name: float(value) for name, value in given.items()})
        self._check()

    def _check(self) -> None:
        if self.dt is not None and not 0 < self.dt < math.inf:
            raise InputError(f"The step of {self.name} is {self.dt}. Give a positive --dt.")
        if self.scheme not in (*EXPLICIT_SCHEMES, "etdrk4"):
            raise InputError(f"There is no scheme {self.scheme!r}. Use euler, midpoint or rk4.")
        if self.scheme == "etdrk4" and self.stiff_rates is None:
            raise InputError(f"etdrk4 needs `stiff_rates`, which {self.name} lacks. Use rk4.")
        if self.scheme == "etdrk4" and not all(self.periodic):
            raise InputError(f"etdrk4 needs a periodic grid, and {self.name}'s is not. Use rk4.")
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
            raise InputError(f"{self.name} has no integration step of its own. Give one with --dt.")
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
    def takes_time(self) -> bool:
        """Whether the model reads the time."""
        arguments = _arguments(self.tendency or self.step)
        if len(arguments) < 2 or arguments[1].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
            return False
        second = arguments[1]
        required = second.default is second.empty and second.name not in self.parameters
        return required or second.name in ("t", "time")

    def with_parameters(self, values: Mapping[str, float]) -> Physics:
        """The same model with some parameters changed."""
        self.require_parameters(values)
        return replace(self, parameters={**self.parameters, **values})

    def require_parameters(self, names: Any) -> None:
        """Refuse names that are not parameters."""
        for name in names:
            if name not in self.parameters:
                known = ", ".join(self.parameters) or "none"
                raise InputError(f"{self.name} has no parameter {name!r}. It has: {known}.")

    def make_scheme(self) -> Scheme:
        """The integration scheme, which works on flat states."""
        if self.scheme in EXPLICIT_SCHEMES:
            return EXPLICIT_SCHEMES[self.scheme]
        from tfhybrid.dynamics.exponential import ExponentialRungeKutta

        assert self.stiff_rates is not None
        with blame_user_code(self.name):
            given = self.stiff_rates
            rates = given(self.parameters) if callable(given) else given
        return ExponentialRungeKutta(rates, self.state_shape, len(self.periodic))

    def rate(self, state: Tensor, time: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """The tendency of flat states [..., size], with `parameters` overriding the model's own."""
        if self.tendency is None:
            raise InputError(
                f"{self.name} is a black box with no derivatives, so it cannot be assimilated "
                "with. Use `learn --method offline --correction resolvent --snapshots`."
            )
        shaped = reshape_tail(state, 1, self.state_shape)
        arguments = [shaped]
        if self.takes_time:
            arguments.append(time + tf.zeros(tf.shape(state)[:-1], state.dtype))
        with blame_user_code(self.name):
            rate = self.tendency(*arguments, **{**self.parameters, **parameters})
            if isinstance(rate, list | tuple):
                rate = tf.stack(rate, -len(self.state_shape))
            rate = tf.convert_to_tensor(rate, dtype_hint=state.dtype)
        if not rate.shape.is_compatible_with(shaped.shape) or rate.dtype != state.dtype:
            raise InputError(
                f"{self.name} returned {rate.dtype.name} values of shape {rate.shape} for "
                f"{state.dtype.name} states of shape {shaped.shape}. The two must match: index "
                "with x[..., i] and join with tf.stack([...], axis=-1)."
            )
        if rate.shape != shaped.shape:  # tf.numpy_function loses the shape.
            rate = tf.ensure_shape(rate, shaped.shape)
        return reshape_tail(rate, len(self.state_shape), (self.size,))

    def __call__(self, state: Any, time: Any = 0.0) -> Tensor:
        """The tendency of states shaped [..., *shape], as a `tf.function`."""
        state = tf.convert_to_tensor(state, tf.float64)
        return self._traced(state, tf.convert_to_tensor(time, tf.float64))

    @functools.cached_property
    def _traced(self) -> Callable[[Tensor, Tensor], Tensor]:
        def shaped_rate(state: Tensor, time: Tensor) -> Tensor:
            flat = reshape_tail(state, len(self.state_shape), (self.size,))
            return reshape_tail(self.rate(flat, time, {}), 1, self.state_shape)

        return tf.function(shaped_rate, autograph=False)


def reshape_tail(values: Tensor, axes: int, shape: tuple[int, ...]) -> Tensor:
    """Give the last `axes` axes another shape, and keep the leading ones."""
    leading = values.shape[: values.shape.rank - axes]
    if tuple(values.shape[len(leading) :]) == shape:
        return values
    if leading.is_fully_defined():
        return tf.reshape(values, [*leading, *shape])
    reshaped = tf.reshape(values, tf.concat([tf.shape(values)[: len(leading)], shape], 0))
    return tf.ensure_shape(reshaped, [*leading, *shape])


def _arguments(function: Callable[..., Any] | None) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return []


def _numeric_defaults(function: Callable[..., Any] | None) -> dict[str, float]:
    return {
        argument.name: argument.default
        for argument in _arguments(function)[1:]
        if isinstance(argument.default, int | float)
        and not isinstance(argument.default, bool)
        and argument.name not in ("t", "time")
    }
