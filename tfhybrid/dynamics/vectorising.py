"""`tf.vectorized_map`, with its rule for `tf.roll` put right, and products for tiny matrices.

TensorFlow moves a rolled axis along by one even if it is negative. So `tf.roll(x, 1, -1)`, the
usual way to write a ring, would roll the batch and silently give a wrong Jacobian.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tfhybrid.backend import Tensor, load, tf

SMALL_STATE, SMALL_KERNEL = 8, 256  # The sizes up to which `small_product` pays.


def for_each(function: Callable[[Tensor], Any], rows: Tensor) -> Any:
    """`function` of each row, stacked."""
    pfor = load("tensorflow.python.ops.parallel_for.pfor")
    rules = pfor._pfor_converter_registry
    general = rules["Roll"]

    def roll(inputs: Any) -> Any:
        shift, differs_by_row, _ = inputs.input(1)
        if differs_by_row:
            return general(inputs)
        axis = inputs.unstacked_input(2)
        moved = axis + tf.cast(axis >= 0, axis.dtype)
        return pfor.wrap(tf.roll(inputs.stacked_input(0), shift, moved), True)

    def call_once(inputs: Any) -> Any:
        """A call to Python counts as stateful, and would be made again for every row."""
        if any(one.is_stacked for one in inputs.inputs):
            return pfor._fallback_converter(inputs, warn=False)
        op, tensors = inputs.op, [one.t for one in inputs.inputs]
        again = pfor._create_op(op.type, tensors, [x.dtype for x in op.outputs], op.node_def.attr)
        return [pfor.wrap(output, False) for output in again.outputs]

    rules["Roll"], rules["XlaCallModule"] = roll, call_once
    try:
        return tf.vectorized_map(function, rows, warn=False)
    finally:
        rules["Roll"] = general
        rules.pop("XlaCallModule", None)


def small_product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, written out as sums.

    XLA hands a product of matrices to a library, and a loop that calls one is not compiled into a
    single function. For an ODE's tiny matrices that makes the loop ten times slower.
    """
    return tf.reduce_sum(a[..., None] * b, -2)
