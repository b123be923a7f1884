"""Reshaping tensors whose leading axes may be of unknown size."""

from __future__ import annotations

from tfhybrid.backend import Tensor, tf


def reshape_tail(values: Tensor, axes: int, shape: tuple[int, ...]) -> Tensor:
    """Give the last `axes` axes another shape, and keep the leading ones."""
    leading = values.shape[: values.shape.rank - axes]
    if tuple(values.shape[len(leading) :]) == shape:
        return values
    if leading.is_fully_defined():
        return tf.reshape(values, [*leading, *shape])
    reshaped = tf.reshape(values, tf.concat([tf.shape(values)[: len(leading)], shape], 0))
    return tf.ensure_shape(reshaped, [*leading, *shape])
