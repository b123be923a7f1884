"""A program, kept in the compile cache in StableHLO, the form that XLA reads.

XLA's own cache is looked up only once a program has been traced and lowered, which takes as long
as compiling it. This one is looked up by a key that needs no tracing. It leans on
TensorFlow's internals, so it serves only the versions that it was tried with, and only the CPU.
"""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, is_known_version, load, tf
from tfhybrid.compiling import compile_cache
from tfhybrid.compiling.fingerprint import fingerprint, runs_python
from tfhybrid.compiling.host_calls import CALLING_CONVENTION


def through_cache(traced: Any, key: Hashable, arguments: Any) -> Callable[..., Any] | None:
    """`traced` as a function of the flat list of such arguments. None if it cannot be cached.

    `key` tells it from every other program, given this package's code. The results must be tensors
    in plain tuples, lists and dictionaries. A first run goes through the stored form too, so that
    later runs find its machine code and give the same digits.
    """
    if not is_known_version() or tf.config.list_logical_devices("GPU"):
        return None
    specs = tf.nest.map_structure(
        lambda x: None if x is None else tf.TensorSpec.from_tensor(x), arguments
    )
    if (name := fingerprint((key, repr(specs)))) is None:
        return None
    if (entry := compile_cache.read(name)) is None:
        whole = traced.get_concrete_function(*arguments)
        # Calls to Python are by numbers that only tracing gives a meaning.
        if runs_python(whole) or any(x.dtype == tf.resource for x in whole.captured_inputs):
            return None
        module = traced.experimental_get_compiler_ir(*arguments)(stage="stablehlo_serialized")
        compile_cache.write(name, entry := repr(_layout(whole)).encode() + b"\n" + module)
    return _caller(entry, [spec for spec in tf.nest.flatten(specs) if spec is not None])


def _layout(whole: Any) -> dict[str, Any]:
    """The results' places and shapes, and the tensors that the program takes as last arguments."""
    flat = tf.nest.flatten(whole.structured_outputs)
    return {
        "captured": [
            (x.numpy().tobytes(), x.dtype.name, x.shape.as_list()) for x in whole.captured_inputs
        ],
        "places": tf.nest.pack_sequence_as(whole.structured_outputs, range(len(flat))),
        "results": [(result.shape.as_list(), result.dtype.name) for result in flat],
    }


def _caller(entry: bytes, specs: list[Any]) -> Callable[..., Any]:
    """Raises ValueError if the entry is damaged, or its results are in a named tuple."""
    line, module = entry.split(b"\n", 1)
    header, xla = ast.literal_eval(line.decode()), load("tensorflow.compiler.tf2xla.python.xla")
    shapes, dtypes = zip(*header["results"], strict=True)
    extra = [
        tf.constant(np.frombuffer(data, dtype).reshape(shape))
        for data, dtype, shape in header["captured"]
    ]

    def run(*tensors: Tensor) -> Any:
        # Lowering has turned the empty arguments into constants.
        filled = [tensor for tensor in tensors if tensor.shape.num_elements()]
        return xla.call_module(
            filled,
            version=CALLING_CONVENTION,
            module=module,
            Tout=dtypes,
            Sout=shapes,
            platforms=["CPU"],
        )

    specs = [*specs, *map(tf.TensorSpec.from_tensor, extra)]
    graph = tf.function(run, autograph=False).get_concrete_function(*specs).graph
    # XLA's key holds the function's name, and tf.function's names hold a count of earlier traces.
    name = f"program_{hashlib.sha256(entry).hexdigest()[:32]}"
    functions = load("tensorflow.python.eager.polymorphic_function.atomic_function")
    function = functions.from_func_graph(name, graph, {"_XlaMustCompile": True})

    def call(tensors: list[Tensor]) -> Any:
        results = function.call_flat(*tensors, *extra)
        return load("keras").tree.map_structure(lambda i: results[i].numpy(), header["places"])

    return call
