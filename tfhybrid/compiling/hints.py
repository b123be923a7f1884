"""Operations that only XLA has, with plain ones in their place wherever it may not run them."""

from __future__ import annotations

from tfhybrid.backend import Tensor, load, tf
from tfhybrid.compiling.callbacks import is_tracing_for_xla

_XLA = "tensorflow.compiler.tf2xla.python.xla"


def stored(values: Tensor) -> Tensor:
    """`values`, computed once. XLA would compute them again for each neighbour that reads them."""
    return load(_XLA).optimization_barrier(values)[0] if is_tracing_for_xla() else values


def with_row(rows: Tensor, index: Tensor, row: Tensor) -> Tensor:
    """`rows` with `rows[index]` replaced, which must exist."""
    if not is_tracing_for_xla():
        return tf.tensor_scatter_nd_update(rows, [[index]], row[None])
    corner = tf.stack([index] + [0] * row.shape.rank)
    return load(_XLA).dynamic_update_slice(rows, row[None], corner)
