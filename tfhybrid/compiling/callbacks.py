"""Calls from a graph back into Python: from inside XLA where that can be done, else without it."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.compiling import host_calls
from tfhybrid.compiling.host_calls import raised

# While a program is traced for XLA: what is told of each function that it calls.
_keep: contextvars.ContextVar[Callable[[Any], None] | None] = contextvars.ContextVar(
    "keep", default=None
)


class NeedsPython(BaseException):
    """Stops the tracing of a program for XLA as soon as it turns out that XLA cannot run it."""


@contextlib.contextmanager
def watching_callbacks(kept: list[Any] | None = None) -> Iterator[None]:
    """Trace or run a program. Its callbacks' exceptions come out as they are.

    Args:
        kept: For an XLA program, a list that lives as long as it does, and gets its callbacks.
    """
    with contextlib.ExitStack() as stack:

        def keep(function: Any) -> None:
            assert kept is not None
            if not kept:
                stack.enter_context(host_calls.guarding_signals())
            kept.append(function)

        if kept:
            stack.enter_context(host_calls.guarding_signals())
        stack.callback(_keep.reset, _keep.set(None if kept is None else keep))
        raised.clear()
        try:
            yield
        except tf.errors.OpError:
            if not raised:
                raise
    if raised:
        raise raised.pop() from None


def is_tracing_for_xla() -> bool:
    """Whether the operations made now go into a program that XLA compiles."""
    return _keep.get() is not None and not tf.executing_eagerly()


def call_python(
    function: Callable[..., np.ndarray], tensors: Sequence[Tensor], shape: Any
) -> Tensor:
    """A float64 result of this shape, with no gradient. `function` must have no side effects."""
    if tf.executing_eagerly():
        return tf.constant(function(*map(np.asarray, tensors)))
    constants = [tf.stop_gradient(tensor) for tensor in tensors]

    def call(*arrays: np.ndarray) -> np.ndarray:
        try:
            return function(*arrays)
        except BaseException as error:  # TensorFlow keeps only its text.
            raised[:] = [error]
            raise

    if (keep := _keep.get()) is None:
        result = tf.numpy_function(call, constants, tf.float64, stateful=False)
    elif all(tensor.shape.is_fully_defined() for tensor in tensors) and host_calls.is_available():
        keep(function)
        result = host_calls.host_call(function, constants, shape)
    else:
        raise NeedsPython
    result.set_shape(shape)
    return tf.stop_gradient(result)
