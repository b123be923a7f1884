"""Compiling with XLA, and carrying on without it where it cannot be used."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from typing import Any

from tfhybrid import compile_cache
from tfhybrid.backend import tf
from tfhybrid.errors import HybridWarning


class Compiled:
    """A function of tensors, compiled by XLA if possible and a plain `tf.function` if not.

    NumPy arguments become tensors, so only a new shape compiles again.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.uses_xla = True
        self._traced = self._trace()

    def _trace(self) -> Callable[..., Any]:
        def compiled(*arguments: Any) -> Any:
            return self._function(*arguments)

        return tf.function(compiled, jit_compile=self.uses_xla, autograph=False)

    def __call__(self, *arguments: Any) -> Any:
        """The function's results, as NumPy arrays."""
        tensors = tf.nest.map_structure(_as_tensor, arguments)
        while True:
            try:
                return tf.nest.map_structure(lambda t: t.numpy(), self._traced(*tensors))
            except tf.errors.OpError as error:
                if not self.uses_xla or isinstance(error, tf.errors.ResourceExhaustedError):
                    if not compile_cache.repair(error.message):
                        raise
                elif not compile_cache.repair(error.message):
                    self._give_up_xla(error.message)
                self._traced = self._trace()

    def _give_up_xla(self, message: str) -> None:
        self.uses_xla = False
        operation = re.search(r"No registered '(\w+)' OpKernel", message)
        cause = f"it has no kernel for {operation[1]}" if operation else message.strip()[:200]
        warnings.warn(
            f"XLA cannot compile this model ({cause}). It runs without, many times slower.",
            HybridWarning,
            stacklevel=2,
        )


def _as_tensor(value: Any) -> Any:
    if value is None:
        return None
    return tf.convert_to_tensor(value, dtype_hint=tf.float64 if isinstance(value, float) else None)
