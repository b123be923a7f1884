"""A name for what a function computes, which is the same in every process."""

from __future__ import annotations

import functools
import hashlib
import itertools
from collections.abc import Callable, Hashable
from importlib import metadata
from pathlib import Path
from typing import Any

from tfhybrid.backend import tf
from tfhybrid.compiling.callbacks import watching_callbacks
from tfhybrid.compiling.host_calls import TARGET

PYTHON_OPERATIONS = frozenset({"PyFunc", "PyFuncStateless", "EagerPyFunc"})


def runs_python(traced: Any) -> bool:
    """Whether a concrete function calls back into Python, as through `tf.numpy_function`."""
    graph = traced.graph.as_graph_def()
    nodes = itertools.chain(graph.node, *(body.node_def for body in graph.library.function))
    return any(
        node.op in PYTHON_OPERATIONS
        or (node.op == "XlaCallModule" and TARGET.encode() in node.attr["module"].s)
        for node in nodes
    )


def what_it_computes(
    function: Callable[..., Any], identity: Callable[[], Hashable], *shapes: Any
) -> Hashable:
    """A key that is equal for functions of float64 tensors that compute the same, in one process.

    A graph says nothing of the Python that it calls, so `identity` is asked for one that does.
    """

    def fresh(*tensors: Any) -> Any:
        return function(*tensors)

    specs = [tf.TensorSpec(shape, tf.float64) for shape in shapes]
    with watching_callbacks():
        traced = tf.function(fresh, autograph=False).get_concrete_function(*specs)
    captured = [
        id(tensor) if tensor.dtype == tf.resource else tensor.numpy().tobytes()
        for tensor in traced.captured_inputs
    ]
    return _graph_digest(traced), identity() if runs_python(traced) else None, *captured


def fingerprint(traced: Any, facts: str) -> str:
    """A digest of a concrete function's graph, of `facts` and of our own code.

    It is read from the graph and not from source files, so it changes with whatever a user's code
    reads: another module, a global, a table on disk. Captured tensors count as arguments.
    """
    return hashlib.sha256(repr((_graph_digest(traced), facts, _own_code())).encode()).hexdigest()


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
