"""Calls from a graph back into Python. XLA cannot make them, so such a program runs without it."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.errors import InputError

_xla_is_optional = contextvars.ContextVar("xla_is_optional", default=False)
# TensorFlow keeps only the text of an exception in a callback.
_raised: list[InputError] = []


class NeedsPython(BaseException):
    """Stops the tracing of a program for XLA as soon as it turns out to call Python."""


@contextlib.contextmanager
def watching_callbacks(for_xla: bool) -> Iterator[None]:
    """Trace or run a program. Its callbacks' `InputError`s come out as they are."""
    token = _xla_is_optional.set(for_xla)
    try:
        yield
    except tf.errors.OpError as error:
        if _raised and str(_raised[0]).splitlines()[0] in error.message:
            raise _raised.pop() from None
        raise
    finally:
        _xla_is_optional.reset(token)


def call_python(
    function: Callable[..., np.ndarray], tensors: Sequence[Tensor], shape: Any
) -> Tensor:
    """A float64 result of this shape, with no gradient. `function` must have no side effects."""
    if tf.executing_eagerly():
        return tf.constant(function(*map(np.asarray, tensors)))
    if _xla_is_optional.get():
        raise NeedsPython

    def call(*arrays: np.ndarray) -> np.ndarray:
        try:
            return function(*arrays)
        except InputError as error:
            _raised[:] = [error]
            raise

    constants = [tf.stop_gradient(tensor) for tensor in tensors]
    result = tf.numpy_function(call, constants, tf.float64, stateful=False)
    result.set_shape(shape)
    return tf.stop_gradient(result)
