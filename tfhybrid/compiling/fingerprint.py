"""Keys for what a function computes, and names for keys that are the same in every process."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import itertools
import types
from collections.abc import Callable, Hashable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from tfhybrid.backend import tf
from tfhybrid.compiling.callbacks import watching_callbacks
from tfhybrid.compiling.host_calls import TARGET

PYTHON_OPERATIONS = frozenset({"PyFunc", "PyFuncStateless", "EagerPyFunc"})


@dataclasses.dataclass(frozen=True)
class InThisProcess:
    """A part of a key that means nothing to another process, such as an object's `id`."""

    key: Hashable


def runs_python(traced: Any) -> bool:
    """Whether a concrete function calls back into Python, as through `tf.numpy_function`."""
    return any(
        node.op in PYTHON_OPERATIONS
        or (node.op == "XlaCallModule" and TARGET.encode() in node.attr["module"].s)
        for node in _nodes(traced)
    )


def _nodes(traced: Any) -> Iterator[Any]:
    graph = traced.graph.as_graph_def()
    return itertools.chain(graph.node, *(body.node_def for body in graph.library.function))


def what_it_computes(
    function: Callable[..., Any], identity: Callable[[], Hashable], *shapes: Any
) -> Hashable:
    """A key that is equal for functions of float64 tensors that compute the same.

    It is read from the graph and not from source files, so it changes with whatever a user's code
    reads: another module, a global, a table on disk. A graph says nothing of the Python that it
    calls, so `identity` is asked for one that does.
    """

    def alone(*tensors: Any) -> Any:
        return function(*tensors)

    def with_gradient(*tensors: Any) -> Any:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(tensors)
            results = tf.nest.flatten(function(*tensors))
        return results, tape.gradient(results, tensors, results)

    def trace(either: Callable[..., Any]) -> Any:
        specs = [tf.TensorSpec(shape, tf.float64) for shape in shapes]
        with watching_callbacks():
            return tf.function(either, autograph=False).get_concrete_function(*specs)

    traced, called = trace(alone), None
    if runs_python(traced):
        called = InThisProcess(identity())
    elif any("_gradient_op_type" in node.attr for node in _nodes(traced)):
        traced = trace(with_gradient)  # A custom gradient's code is in no graph until it is used.
    captured = [
        InThisProcess(id(tensor)) if tensor.dtype == tf.resource else tensor.numpy().tobytes()
        for tensor in traced.captured_inputs
    ]
    return _graph_digest(traced), called, *captured


def fingerprint(key: Any) -> str | None:
    """A digest of a key and of our own code. None if the key holds a user's object."""
    try:
        return hashlib.sha256(repr((_spelt_out(key), _own_code())).encode()).hexdigest()
    except LookupError:
        return None


def _spelt_out(part: Any) -> Any:
    """A part of a key in plain values. Our functions and classes go by name, and no others."""
    if part is None or isinstance(part, str | bytes | int | float | complex | np.generic):
        return part
    if isinstance(part, tuple | list):
        return [*map(_spelt_out, part)]
    if isinstance(part, np.ndarray):
        return part.dtype.str, part.shape, part.tobytes()
    if isinstance(part, functools.partial):
        return _spelt_out((part.func, part.args, [*part.keywords.items()]))
    is_ours = str(getattr(part, "__module__", "")).startswith("tfhybrid.")
    if is_ours and isinstance(part, type | types.FunctionType) and "<" not in part.__qualname__:
        return part.__module__, part.__qualname__
    if is_ours and dataclasses.is_dataclass(part) and not isinstance(part, InThisProcess):
        fields = [field.name for field in dataclasses.fields(part) if field.compare]
        return _spelt_out([type(part), *(getattr(part, name) for name in fields)])
    raise LookupError


def _graph_digest(traced: Any) -> str:
    graph = traced.graph.as_graph_def()
    bodies = {body.signature.name: body for body in graph.library.function}

    def digest(inputs: list[str], nodes: Any, outputs: list[str]) -> str:
        # Names hold counters that depend on what the process did before, so positions stand in.
        places = {name: place for place, name in enumerate([*inputs, *(n.name for n in nodes)])}

        def source(reference: str) -> tuple[Any, ...]:
            name, *port = reference.lstrip("^").split(":")
            return places[name], *port

        parts = [
            (of_function(node.op), [*map(source, node.input)], settings(node)) for node in nodes
        ]
        return hashlib.sha256(repr((parts, [*map(source, outputs)])).encode()).hexdigest()

    def settings(node: Any) -> list[Any]:
        # A callback's token is a counter too.
        names = sorted(name for name in node.attr if name[0] != "_" and name != "token")
        return [(name, value(node.attr[name])) for name in names]

    def value(attribute: Any) -> Any:
        called = [attribute.func] if attribute.HasField("func") else attribute.list.func
        names = [of_function(function.name) for function in called]
        return names or hashlib.sha256(attribute.SerializeToString(deterministic=True)).digest()

    @functools.cache
    def of_function(name: str) -> str:
        if (body := bodies.get(name)) is None:
            return name
        inputs = [argument.name for argument in body.signature.input_arg]
        outputs = [body.ret[argument.name] for argument in body.signature.output_arg]
        return digest(inputs, body.node_def, outputs)

    return digest([], graph.node, [output.name for output in traced.outputs])


@functools.cache
def _own_code() -> tuple[str, ...]:
    """The version number is not enough: it stays the same between releases."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
    return source, *map(metadata.version, ("tensorflow-probability", "keras", "numpy"))
