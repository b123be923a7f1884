"""The ways to evaluate a user's function in a graph, and the choice between them.

| The function is written with | Route | Derivatives |
|---|---|---|
| TensorFlow | Compiled as it is | Exact |
| NumPy or `math` | Traced, and compiled | Exact |
| Anything else, or it is a `step` | Called from the compiled program | Finite differences |
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.arguments import STEP_NAME
from tfhybrid.dynamics.numpy_models.calling import PlainFunction
from tfhybrid.dynamics.numpy_models.differences import Differenced
from tfhybrid.dynamics.numpy_models.tape import Untraceable
from tfhybrid.dynamics.numpy_models.tracing import TracedFunction, explain
from tfhybrid.dynamics.shapes import reshape_tail
from tfhybrid.dynamics.vectorising import for_each
from tfhybrid.errors import InputError, blame_user_code, warn


class Route:
    """A user's function of states [..., *shape], times [...] and named values.

    Args:
        make: Gives the function as it is called on plain arrays, with nothing yet known about it.
        is_native: It is known to be written in TensorFlow operations.
    """

    def __init__(
        self, make: Callable[[], PlainFunction], inputs: Collection[str], is_native: bool = False
    ) -> None:
        self._make, self._inputs, self._is_native = make, inputs, is_native
        self._warned: set[str] = set()
        self._start()

    def _warn(self, words: str) -> None:
        if words not in self._warned:
            self._warned.add(words)
            warn(f"{self.function.name} {words}")

    def _start(self) -> None:
        self.function = self._make()
        self._differenced = Differenced(self.function, (*self._inputs, STEP_NAME))
        self._traces: dict[frozenset[str], TracedFunction | str] = {}

    @functools.cached_property
    def is_native(self) -> bool:
        """Whether the function is written in TensorFlow operations."""
        function = self.function
        if function.signature.time_is_assumed:
            self._question_time()
        if self._is_native or function.role == "step":
            return self._is_native
        with tf.init_scope():
            works_on_arrays = bool(function.samples)
        return function.visited.uses_tensorflow or (not works_on_arrays and self._takes_tensors())

    def _takes_tensors(self) -> bool:
        function, count = self.function, self.function.size + 1
        specs = [tf.TensorSpec(shape, tf.float64) for shape in ([count, *function.shape], [count])]

        def call(states: Tensor, time: Tensor) -> Any:
            result = self._natively(
                states, time, function.named | dict.fromkeys(self._own_inputs, time)
            )
            return result if function.role == "observe" else tf.ensure_shape(result, states.shape)

        try:
            tf.function(call, autograph=False).get_concrete_function(*specs)
        except (ValueError, TypeError):
            return False
        return True

    @property
    def _own_inputs(self) -> list[str]:
        return [name for name in self._inputs if name in self.function.named]

    def _question_time(self) -> None:
        function, signature = self.function, self.function.signature
        first, second = signature.state, signature.time
        remedy = (
            f"Call the time `t`, as in f(t, y) or f(y, t), or if {second} is a parameter give it "
            f"with `set={{'{second}': VALUE}}`."
        )
        if function.role != "step" and not self._takes_tensors():
            raise InputError(
                f"The arguments ({first}, {second}) of {function.name} are ambiguous: {second} "
                f"could be the time, the state or a parameter. {remedy}"
            )
        self._warn(f"takes its argument {second} as the time. {remedy}")

    def trace(self, varying: Collection[str] = ()) -> TracedFunction | str:
        """The function traced, with the inputs and these parameters as tensors; or else why not."""
        key = frozenset([*self._own_inputs, *varying]) & frozenset(self.function.named)
        with tf.init_scope():
            if any(
                not isinstance(old, str) and not old.is_current() for old in self._traces.values()
            ):
                self._start()
            if key not in self._traces:
                self._traces[key] = self._try_tracing(sorted(key))
        return self._traces[key]

    def _try_tracing(self, varying: list[str]) -> TracedFunction | str:
        if self.function.role == "step":
            return "a `step` is a black box. A `tendency` in NumPy would be compiled."
        if not self.function.samples:
            return "it fails at every sample state; give the model an `initial` state"
        self.function.require_repeatable()
        for name in set(varying) & set(self.function.counts) - set(self._inputs):
            raise InputError(
                f"{self.function.name} needs {name} as a whole number, so it cannot be estimated. "
                "Leave it out of `estimate=`."
            )
        try:
            return TracedFunction(self.function, varying)
        except Untraceable as refusal:
            return explain(refusal)

    def calls_python(self, varying: Collection[str] = ()) -> bool:
        """Whether the graph has to call the function as it is."""
        return not self.is_native and isinstance(self.trace(varying), str)

    def present_answer(self) -> bytes:
        """What NumPy code now gives for one sample, which changes with the globals it reads."""
        samples = () if self.is_native else self.function.samples[:1]
        return b"".join(self.function(*sample[:3]).tobytes() for sample in samples)

    @property
    def may_jump(self) -> bool:
        """Whether it is NumPy code whose result may jump at some time, as with `if t < 5`."""
        if self.is_native or self.function.signature.time is None or self.function.role == "step":
            return False
        traced = self.trace()
        return isinstance(traced, str) or traced.program.jumps

    def describe(self, varying: Collection[str] = ()) -> str:
        """The route that is taken and why, as words to follow the function's name."""
        if self.is_native:
            return "is written in TensorFlow operations."
        traced = self.trace(varying)
        if isinstance(traced, str):
            remedy = "\nTo have it compiled, write that line with NumPy's own functions."
            why = f"The reason: {traced}{remedy * (', line ' in traced)}"
            return f"is called as it is, with finite differences, which is many times slower. {why}"
        notes = "".join(f"\n{what}{place}" for what, place in traced.notes.items())
        return f"is traced from NumPy, with exact gradients and XLA, and agrees with it.{notes}"

    def __call__(self, states: Tensor, time: Tensor, named: Mapping[str, Any]) -> Any:
        """Values shaped like the states, or for `observe` values [...] by name."""
        if self.is_native:
            return self._natively(states, time, named)
        shape = self.function.shape
        # A parameter that has another value than the model's own is traced as one that varies.
        own = self.function.named
        varying = [k for k, v in named.items() if tf.is_tensor(v) or v != own.get(k)]
        traced = self.trace(varying)
        evaluate = self._differenced if isinstance(traced, str) else traced
        if self.function.role == "observe" and not self.function.keys:
            self.function(np.ones(self.function.size), 0.0, own)  # To show why it has none.
        if isinstance(traced, str) and self.function.role != "step" and self.function.samples:
            self._warn(self.describe(varying))
        flat = evaluate(reshape_tail(states, len(shape), (self.function.size,)), time, named)
        if self.function.role == "observe":
            return dict(zip(self.function.keys, tf.unstack(flat, axis=-1), strict=True))
        return reshape_tail(flat, 1, shape)

    def _natively(self, states: Tensor, time: Tensor, named: Mapping[str, Any]) -> Any:
        function = self.function
        if function.signature.time_is_first and time.shape.rank:
            # SciPy's convention is one state at a time, with a scalar time.
            rows = [states, time, {name: named[name] for name in self._own_inputs}]
            return for_each(lambda row: self._natively(row[0], row[1], {**named, **row[2]}), rows)
        with blame_user_code(function.name):
            result = function.signature.bind(named)(states, time)
            if function.role == "observe":
                return result
            if isinstance(result, list | tuple):
                result = tf.stack(result, -len(function.shape))
            return tf.convert_to_tensor(result, dtype_hint=states.dtype)
