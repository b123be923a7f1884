"""Calling a user's NumPy function on plain arrays, and finding out how it behaves."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tfhybrid.dynamics.arguments import Signature
from tfhybrid.dynamics.numpy_models.stand_ins import Visited
from tfhybrid.errors import InputError, blame_user_code, warn

# The least and the greatest values of the sample states, and a time for each.
SAMPLE_RANGES = ((0.5, 1.5), (0.05, 0.3), (-2, 2), (3, 30), (250, 350), (-80, -20), (1e-4, 1e-3))
SAMPLE_TIMES = (0.0, 0.37, 3.1, 12.7, 47.3, 210.9, 1990.4)
SMALLEST_BATCH = 8
VALUES_PER_CALL = 2**18
# TensorFlow may call from two threads, and compiled code often keeps work arrays.
_one_at_a_time = threading.RLock()


class Sample(NamedTuple):
    """A flat state, a time, the parameters and inputs, and what the function makes of them."""

    state: np.ndarray
    time: float
    named: dict[str, float]
    result: np.ndarray


class PlainFunction:
    """A function of one state, as a function from flat states [n] to flat results [m].

    Args:
        role: "tendency", "step" or "observe".
        named: The values of the parameters that it takes, and typical ones of its inputs.
        example: A state that it is sure to accept, if one is known.

    Attributes:
        keys: The names of what `observe` gives.
        fault: The last one that `many` turned into NaN.
        calls, states: How many times it has been called, and on how many states.
    """

    def __init__(
        self,
        signature: Signature,
        name: str,
        role: str,
        shape: tuple[int, ...],
        named: Mapping[str, float],
        example: np.ndarray | None = None,
    ) -> None:
        self.signature, self.name, self.role, self.shape = signature, name, role, shape
        self.named, self._example = dict(named), example
        self.size, self.keys = math.prod(shape), ()  # type: int, tuple[str, ...]
        self.visited, self.calls, self.states = Visited(role == "step"), 0, 0
        self.is_single_precision, self._gives_vectors = False, True
        # The state's shape, and whether whole numbers go as integers. The first call finds out.
        self._form: tuple[tuple[int, ...], bool] | None = None
        self._warned: set[str] = set()
        self.fault: InputError | None = None

    def __call__(self, state: np.ndarray, time: float, named: Mapping[str, float]) -> np.ndarray:
        """The result for one state. Any fault is an `InputError`."""
        if self._form is not None:
            return self._one(state, time, named)
        faults = []
        layouts = dict.fromkeys([self.shape, (self.size,), (1, *self.shape), (self.size, 1)])
        for form in itertools.product(layouts, (False, True)):
            try:
                self._form = form
                with self.visited.watching():
                    return self._one(state, time, named)
            except InputError as error:
                self._form = None
                faults.append(error)
                cause = error.__cause__
                # Only an error in indexing or unpacking suggests that another form would do.
                if self.visited.uses_tensorflow or not isinstance(
                    cause, TypeError | IndexError | ValueError
                ):
                    break
        raise faults[-1] if len(faults) == 2 else faults[0]

    def raw(self, state: Any, time: Any, named: Mapping[str, Any]) -> Any:
        """The function's own result, for a state that may be traced. It may overwrite that."""
        assert self._form is not None
        return self._call(state.reshape(self._form[0]), time, named)

    def _bound(self, named: Mapping[str, Any]) -> Callable[[Any, Any], Any]:
        assert self._form is not None
        if self._form[1]:
            named = {
                k: int(v) if isinstance(v, float) and v.is_integer() else v
                for k, v in named.items()
            }
        return self.signature.bind(named)

    def _call(self, state: Any, time: Any, named: Mapping[str, Any]) -> Any:
        result = self._bound(named)(state, time)
        return state if result is None and self.role == "step" else result

    def _guarded(self, state: np.ndarray, time: float, named: Mapping[str, float]) -> Any:
        with _one_at_a_time, blame_user_code(self.name), np.errstate(all="ignore"):
            self.calls, self.states = self.calls + 1, self.states + state.size // self.size
            values = {name: np.float64(value) for name, value in named.items()}
            result = self._call(np.array(state, order="C"), np.float64(time), values)
            if result is None:
                raise InputError(f"{self.name} returns nothing. End it with `return`.")
            # Copies, since it may return the same work array every time.
            return [np.array(part) for part in self.parts(result)]

    def parts(self, result: Any) -> list[Any]:
        """The pieces of a result, which make the flat one when they are joined."""
        if self.role != "observe":
            return list(result) if isinstance(result, list | tuple) else [result]
        if not isinstance(result, Mapping):
            raise InputError(f"{self.name} must return {{name: value}}.")
        self.keys = tuple(map(str, result))
        return list(result.values())

    def _one(self, state: np.ndarray, time: float, named: Mapping[str, float]) -> np.ndarray:
        assert self._form is not None
        parts = self._guarded(state.reshape(self._form[0]), time, named)
        flat = np.concatenate([part.ravel() for part in parts]) if len(parts) != 1 else parts[0]
        if self.role == "observe" and any(part.size != 1 for part in parts):
            raise InputError(f"{self.name} must give one number for each name, for one state.")
        turned = (
            np.squeeze(flat).ndim > 1 and len(self.shape) > 1 and flat.shape[-1] != self.shape[-1]
        )
        if self.role != "observe" and (flat.size != self.size or turned):
            raise InputError(
                f"{self.name} returned values of shape {flat.shape} for a state of shape "
                f"{self.shape}. The two must match: return one value for each in the state."
            )
        return self._real(flat).ravel()

    def _real(self, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind == "c":
            raise InputError(
                f"{self.name} returned complex values. Return their `.real` part, or hold the real "
                "and the imaginary parts as separate variables."
            )
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self.name} returned {values.ravel()[0]!r:.60}, not numbers.")
        self.is_single_precision |= values.dtype == np.float32
        return values.astype(float, copy=False)

    def many(self, states: np.ndarray, time: float, named: Mapping[str, float]) -> np.ndarray:
        """Results [k, m] for states [k, n], in few calls if the function allows that.

        A state at which it fails gives NaN and a warning, so that a minimiser can step back. If it
        has never worked, the fault is raised.
        """
        results = np.full((len(states), len(self.keys) or self.size), np.nan)
        rows = np.flatnonzero(np.isfinite(states).all(1))
        if len(rows) >= SMALLEST_BATCH and self.batch_axis is not None:
            for some in np.array_split(rows, 1 + states.size // VALUES_PER_CALL):
                with contextlib.suppress(InputError, ValueError):
                    results[some] = self._together(states[some], time, named, self.batch_axis)
            rows = rows[np.isnan(results[rows]).all(1)]
        for row in self._quickly(states, time, named, rows.tolist(), results):
            try:
                results[row] = self(states[row], time, named)
            except InputError as error:
                if self._form is None:
                    raise
                self._warn(error)
        return results

    def _quickly(
        self, states: np.ndarray, time: float, named: Any, rows: list[int], results: np.ndarray
    ) -> list[int]:
        """Fill in `results` as long as each is a plain vector, and return the rows that are left.

        A small model takes less time than the care with which `__call__` treats it.
        """
        if self._form is None or not self._gives_vectors:
            return rows
        call, done = self._bound({name: np.float64(v) for name, v in named.items()}), 0
        with _one_at_a_time, np.errstate(all="ignore"), contextlib.suppress(Exception):
            for row in rows:
                result = np.asarray(
                    call(states[row].reshape(self._form[0]).copy(), np.float64(time))
                )
                if result.shape != results.shape[1:] or result.dtype != results.dtype:
                    self._gives_vectors = False
                    break
                results[row], done = result, done + 1
        self.calls, self.states = self.calls + done, self.states + done
        return rows[done:]

    def _warn(self, error: InputError) -> None:
        self.fault = error
        if (place := str(error).splitlines()[0]) not in self._warned:
            self._warned.add(place)
            warn(f"{error}\nThe result for such a state is taken as NaN.")

    def _together(self, states: np.ndarray, time: float, named: Any, axis: int) -> np.ndarray:
        shaped = np.moveaxis(states.reshape(-1, *self.shape), 0, axis)
        parts = self._guarded(shaped, time, named)
        if len(parts) > 1 or self.role == "observe":
            parts = [np.stack(np.broadcast_arrays(*parts), 1 + axis)]
        if self.role != "observe" and parts[0].shape != shaped.shape:
            raise ValueError
        return self._real(np.moveaxis(parts[0], axis, 0)).reshape(len(states), -1)

    @functools.cached_property
    def batch_axis(self) -> int | None:
        """0 if it takes states in rows, -1 if in columns, and None if only one at a time."""
        if not self.samples or self.visited.uses_pointers:
            return None
        _, time, named, _ = self.samples[0]
        states, alone = [], []
        for state in [sample.state for sample in self.samples] + [1.01 * self.samples[0].state]:
            with contextlib.suppress(InputError):
                alone.append(self(state, time, named))
                states.append(state)
        if len(states) in self.shape:  # A square would hide which axis it reads.
            states, alone = [*states, states[0]], [*alone, alone[0]]
        for axis in (0, -1) if len(states) > 1 else ():
            with contextlib.suppress(InputError, ValueError):
                together = self._together(np.array(states), time, named, axis)
                tolerance = 1e-5 if self.is_single_precision else 1e-11
                if all(agree(*pair, tolerance) for pair in zip(together, alone, strict=True)):
                    return axis
        return None

    @functools.cached_property
    def samples(self) -> list[Sample]:
        """Calls that work, at states of many sizes. Those with finite results come first."""
        generator, found = np.random.default_rng(0), []
        states = [generator.uniform(low, high, self.size) for low, high in SAMPLE_RANGES]
        if self._example is not None:
            states.insert(0, self._example * generator.uniform(0.99, 1, self.size) + 1e-9)
        for state, time in zip(states, itertools.cycle(SAMPLE_TIMES)):
            for when in dict.fromkeys([time, 0.0]):
                with contextlib.suppress(InputError):
                    found.append(Sample(state, when, self.named, self(state, when, self.named)))
                    break
            if self.visited.uses_tensorflow and self.role != "step":
                break
        return sorted(found, key=lambda sample: not np.isfinite(sample.result).all())

    @functools.cached_property
    def counts(self) -> tuple[str, ...]:
        """The named values at which it fails unless they are whole numbers."""
        found = []
        for state, time, named, _ in self.samples[:1]:
            for name in (name for name, value in named.items() if float(value).is_integer()):
                try:
                    self(state, time, named | {name: named[name] + 1e-6})
                except InputError as error:
                    found += [name] * isinstance(error.__cause__, TypeError | IndexError)
        return tuple(found)

    def require_time(self, time: float) -> None:
        """Refuse a time beyond a table or an interpolant that the function reads."""
        for state, _, named, _ in self.samples[:1] if self.signature.time else ():
            try:
                self(state, time, named)
            except InputError as error:
                cause = error.__cause__
                if isinstance(cause, IndexError) or "interpolation range" in str(cause):
                    raise InputError(f"{error}\nExtend its table to time {time:.6g}.") from cause

    def require_repeatable(self) -> None:
        """Refuse a function that gives two answers for one state."""
        for state, time, named, result in self.samples[:2]:
            if not agree(
                self(state, time, named), result, 1e-6 if self.is_single_precision else 1e-12
            ):
                raise InputError(
                    f"{self.name} gives two answers for one state. Take out its random numbers, "
                    "and whatever it keeps from one call to the next."
                )

    @functools.cached_property
    def round_off(self) -> float:
        """The noise in its results relative to their size, from fourth differences along a line."""
        self.require_repeatable()
        found = np.finfo(np.float32 if self.is_single_precision else float).eps
        for state, time, named, _ in self.samples[:1]:
            direction = np.random.default_rng(0).uniform(0.5, 1, self.size)
            line = self.many(state * (1 + 1e-5 * np.arange(12)[:, None] * direction), time, named)
            noise = np.median(np.abs(np.diff(line, 4, 0)), 0).max() / 8
            if 0 < (size := np.abs(line).max()) < np.inf:
                found = max(found, noise / size)
        return float(min(found, 1e-4))


def agree(one: np.ndarray, other: np.ndarray, tolerance: float, slack: float = 0.0) -> bool:
    """Whether two results are equal but for round-off, and not finite in the same places."""
    finite = np.isfinite(other)
    if one.shape != other.shape or (np.isfinite(one) != finite).any():
        return False
    one, other = one[finite], other[finite]
    floor = 1e-4 * np.abs(other).max(initial=0)
    return bool((np.abs(one - other) <= tolerance * (np.abs(other) + floor) + slack).all())
