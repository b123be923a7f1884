"""Compiling with XLA, and carrying on without it where it cannot be used."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Callable, Hashable
from typing import Any

from tfhybrid.backend import load, quick_tracing, tf
from tfhybrid.compiling import compile_cache
from tfhybrid.compiling.callbacks import NeedsPython, watching_callbacks
from tfhybrid.compiling.lowering import through_cache
from tfhybrid.errors import warn

_numbers = itertools.count()


class Compiled:
    """A function of tensors, compiled by XLA if possible and a plain `tf.function` if not.

    NumPy arguments become tensors, so only a new shape compiles again. With a `cache_key`, which
    tells it from every other program, later processes need not even trace it.
    """

    def __init__(self, function: Callable[..., Any], cache_key: Hashable = None) -> None:
        self.function, self.cache_key = function, cache_key
        self._cached: dict[Hashable, Callable[..., Any] | None] = {}
        self.callbacks: list[Any] = []  # The Python functions that it calls from inside XLA.
        self.uses_xla = True
        self._traced = self._trace()

    def _trace(self) -> Any:
        def compiled(*arguments: Any) -> Any:
            with quick_tracing() if self.uses_xla else contextlib.nullcontext():
                return self.function(*arguments)

        # TensorFlow counts traces by code object, and would warn that this one is retraced.
        compiled.__code__ = compiled.__code__.replace(co_name=f"compiled_{next(_numbers)}")
        return tf.function(compiled, jit_compile=self.uses_xla, autograph=False)

    def __call__(self, *arguments: Any) -> Any:
        """The function's results, as NumPy arrays."""
        tensors = load("keras").tree.map_structure(_as_tensor, arguments)
        try:
            with watching_callbacks(self.callbacks if self.uses_xla else None):
                return self._call(tensors)
        except NeedsPython:
            self.uses_xla = False
            self._traced = self._trace()
        return self(*tensors)

    def _call(self, tensors: Any) -> Any:
        if (results := self._run_from_cache(tensors)) is not None:
            return results
        try:
            return self._run(tensors)
        except tf.errors.OpError as error:
            if not self.uses_xla:
                raise
            failure = error
        if compile_cache.repair(failure.message):
            self._traced = self._trace()
            try:
                return self._run(tensors)
            except tf.errors.OpError as error:
                failure = error
        out_of_memory = isinstance(failure, tf.errors.ResourceExhaustedError)
        if out_of_memory and not compile_cache.caused(failure.message):
            raise failure
        return self._run_without_xla(tensors, failure.message)

    def _run_from_cache(self, tensors: Any) -> Any:
        """None if that cannot be done. The plain route then meets any fault, and explains it."""
        if self.cache_key is None or not (self.uses_xla and compile_cache.is_enabled()):
            return None
        leaves = load("keras").tree.flatten_with_path(tensors)
        given = {path: tensor for path, tensor in leaves if tensor is not None}
        key = tuple((path, tensor.dtype, *tensor.shape) for path, tensor in given.items())
        is_new = key not in self._cached
        try:
            if is_new:
                self._cached[key] = through_cache(self._traced, self.cache_key, tensors)
            if (function := self._cached[key]) is None:
                return None
            results = function([*given.values()])
        except (tf.errors.OpError, ValueError, SyntaxError):
            self._cached[key] = None
            return None
        if is_new:
            compile_cache.publish()
        return results

    def _run(self, tensors: Any) -> Any:
        traces = self._traced.experimental_get_tracing_count()
        results = _as_arrays(self._traced(*tensors))
        if self._traced.experimental_get_tracing_count() > traces:
            compile_cache.publish()
        return results

    def _run_without_xla(self, tensors: Any, message: str) -> Any:
        """XLA is to blame only if the function works without it."""
        with_xla, self.uses_xla = self._traced, False
        self._traced = self._trace()
        try:
            with watching_callbacks():
                results = self._run(tensors)
        except BaseException:
            self._traced, self.uses_xla = with_xla, True
            raise
        cause = message.strip()[:200]
        if operation := re.search(r"No registered '(\w+)' OpKernel", message):
            cause = f"it has no kernel for {operation[1]}"
        elif compile_cache.caused(message):
            cause = "its cache cannot be used; set TFHYBRID_CACHE=off and check TF_XLA_FLAGS"
        warn(f"XLA cannot compile this model ({cause}). It runs without, many times slower.")
        return results


def _as_arrays(tensors: Any) -> Any:
    return tf.nest.map_structure(lambda tensor: tensor.numpy(), tensors)


def _as_tensor(value: Any) -> Any:
    if value is None:
        return None
    return tf.convert_to_tensor(value, dtype_hint=tf.float64 if isinstance(value, float) else None)
