"""A large program, kept in the compile cache in StableHLO, the form that XLA reads.

XLA's own cache is looked up only once a program has been traced and lowered, which takes as long
as compiling it. This one is looked up by a key that is quick to trace. It leans on
TensorFlow's internals, so it serves only the versions that it was tried with, and only the CPU.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from typing import Any, NamedTuple

from tfhybrid.backend import Tensor, is_known_version, load, tf
from tfhybrid.compiling import compile_cache
from tfhybrid.compiling.fingerprint import fingerprint, runs_python
from tfhybrid.compiling.host_calls import CALLING_CONVENTION


class CacheKey(NamedTuple):
    """What tells a program from every other, given this package's code.

    Attributes:
        function: Takes the program's arguments, and calls all the user's code that it calls.
        facts: Whatever else shapes the program.
    """

    function: Callable[..., Any]
    facts: str


def through_cache(traced: Any, cache_key: CacheKey, arguments: Any) -> Callable[..., Any] | None:
    """A function equal to `traced` for arguments of these shapes. None if it cannot be cached.

    The results must be tensors in plain lists and dictionaries. A first run goes through the
    stored form too, so that later runs find its machine code and give the same digits.
    """
    if not is_known_version() or tf.config.list_logical_devices("GPU"):
        return None
    specs = tf.nest.map_structure(tf.TensorSpec.from_tensor, arguments)
    sketch = tf.function(cache_key.function, jit_compile=True, autograph=False)
    sketch = sketch.get_concrete_function(*specs)
    captured = sketch.captured_inputs
    # Calls to Python are by numbers that only tracing gives a meaning.
    if any(tensor.dtype == tf.resource for tensor in captured) or runs_python(sketch):
        return None
    name = fingerprint(sketch, repr((cache_key.facts, specs)))
    if (entry := compile_cache.read(name)) is None:
        compile_cache.write(name, entry := _lower(traced, arguments, captured))
    return _caller(entry, specs, captured)


def _lower(traced: Any, arguments: Any, captured: list[Tensor]) -> bytes:
    """One line of JSON that lays the inputs and results out, and then the module.

    Raises:
        ValueError: The program captures a tensor that is not among `captured`.
    """
    whole = traced.get_concrete_function(*arguments)
    flat, known = tf.nest.flatten(whole.structured_outputs), [*map(id, captured)]
    header = {
        "captures": [known.index(id(tensor)) for tensor in whole.captured_inputs],
        "places": tf.nest.pack_sequence_as(whole.structured_outputs, range(len(flat))),
        "results": [(result.shape.as_list(), result.dtype.name) for result in flat],
    }
    module = traced.experimental_get_compiler_ir(*arguments)(stage="stablehlo_serialized")
    return json.dumps(header).encode() + b"\n" + module


def _caller(entry: bytes, specs: Any, captured: list[Tensor]) -> Callable[..., Any]:
    line, module = entry.split(b"\n", 1)
    header, xla = json.loads(line), load("tensorflow.compiler.tf2xla.python.xla")
    shapes, dtypes = zip(*header["results"], strict=True)
    extra = [captured[index] for index in header["captures"]]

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

    specs = [*tf.nest.flatten(specs), *map(tf.TensorSpec.from_tensor, extra)]
    graph = tf.function(run, autograph=False).get_concrete_function(*specs).graph
    # XLA's key holds the function's name, and tf.function's names hold a count of earlier traces.
    name = f"program_{hashlib.sha256(entry).hexdigest()[:32]}"
    functions = load("tensorflow.python.eager.polymorphic_function.atomic_function")
    function = functions.from_func_graph(name, graph, {"_XlaMustCompile": True})

    def call(*arguments: Any) -> Any:
        results = function.call_flat(*tf.nest.flatten(arguments), *extra)
        return tf.nest.map_structure(results.__getitem__, header["places"])

    return call
