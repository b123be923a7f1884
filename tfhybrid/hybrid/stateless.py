"""A Keras network as a pure function of its weights.

XLA has no fast float64 convolution on the CPU, so the convolutions of a sequential network are
written as a product with patches of the input. Every other layer, and every other kind of network,
runs through Keras.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import keras

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.vectorising import SMALL_KERNEL, small_product


def flatten(variables: Sequence[Any]) -> Tensor:
    """The values of `variables` as one float64 vector, in order."""
    parts = [tf.reshape(tf.cast(tf.convert_to_tensor(v), tf.float64), [-1]) for v in variables]
    return tf.concat(parts, 0) if parts else tf.zeros([0], tf.float64)


def unflatten(vector: Tensor, variables: Sequence[Any]) -> list[Tensor]:
    """Undo `flatten`."""
    if not variables:
        return []
    parts = tf.split(vector, [math.prod(v.shape) for v in variables])
    return [tf.cast(tf.reshape(p, v.shape), v.dtype) for p, v in zip(parts, variables, strict=True)]


def apply_network(network: keras.Model, trainable: Tensor, fixed: Tensor, inputs: Tensor) -> Tensor:
    """`network(inputs)` with its `trainable_weights` and `non_trainable_weights` replaced."""
    values: dict[int, Tensor] = {}
    for vector, group in (
        (trainable, network.trainable_weights),
        (fixed, network.non_trainable_weights),
    ):
        values.update(zip(map(id, group), unflatten(vector, group), strict=True))
    for layer in network.layers if type(network) is keras.Sequential else [network]:
        if is_plain_convolution(layer):
            inputs = _convolve(layer, inputs, *(values[id(v)] for v in layer.weights))
        elif _is_small_dense(layer, inputs):
            kernel, *bias = (values[id(v)] for v in layer.weights)
            inputs = layer.activation(sum(bias, small_product(inputs, kernel)))
        else:
            own = [values.get(id(v), v.value) for v in layer.trainable_variables]
            frozen = [values.get(id(v), v.value) for v in layer.non_trainable_variables]
            inputs = layer.stateless_call(own, frozen, tf.cast(inputs, _input_dtype(layer)))[0]
    return tf.cast(inputs, tf.float64)


def _is_small_dense(layer: keras.Layer, inputs: Tensor) -> bool:
    """Whether `layer` is a plain dense one with few weights, applied to a single state."""
    return (
        type(layer) is keras.layers.Dense
        and len(layer.weights) == 1 + layer.use_bias
        and layer.compute_dtype == inputs.dtype.name == layer.variable_dtype
        and inputs.shape[:-1].num_elements() == 1
        and math.prod(layer.kernel.shape) <= SMALL_KERNEL
    )


def _input_dtype(layer: keras.Layer) -> str:
    """The dtype of a network's input. A functional model's own dtype is only the global default."""
    return layer.inputs[0].dtype if isinstance(layer, keras.Function) else layer.compute_dtype


def is_plain_convolution(layer: keras.Layer) -> bool:
    """Whether `layer` is a convolution with no padding, stride, dilation or groups."""
    return (
        type(layer) in (keras.layers.Conv1D, keras.layers.Conv2D)
        and layer.padding == "valid"
        and layer.data_format == "channels_last"
        and {*layer.strides, *layer.dilation_rate, layer.groups} == {1}
        and len(layer.weights) == 1 + layer.use_bias
    )


def _convolve(layer: keras.Layer, inputs: Tensor, kernel: Tensor, bias: Tensor = 0) -> Tensor:
    inputs = tf.cast(inputs, kernel.dtype)
    grid = [n - k + 1 for n, k in zip(inputs.shape[1:-1], layer.kernel_size, strict=True)]
    shifted = [
        inputs[(slice(None), *(slice(o, o + n) for o, n in zip(offsets, grid, strict=True)))]
        for offsets in itertools.product(*map(range, layer.kernel_size))
    ]
    matrix = tf.reshape(kernel, [-1, layer.filters])
    patches = tf.reshape(tf.concat(shifted, -1), [-1, matrix.shape[0]])
    total = tf.reshape(patches @ matrix + bias, [-1, *grid, layer.filters])
    if layer.activation is keras.activations.tanh and total.dtype == tf.float64:
        return tf.custom_gradient(_tanh_with_gradient)(total)
    return layer.activation(total)


def _tanh_with_gradient(x: Tensor) -> Any:
    y = fast_tanh(x)
    return y, lambda cotangent: cotangent * (1 - y * y)


def fast_tanh(x: Tensor) -> Tensor:
    """tanh to round-off with one division: a Padé fraction at x / 8, doubled three times."""
    u = tf.clip_by_value(x, -20.0, 20.0) * 0.125
    s = u * u
    top = u * (654729075.0 + s * (91891800.0 + s * (2837835.0 + s * (25740.0 + s * 55.0))))
    bottom = 654729075.0 + s * (310134825.0 + s * (18918900.0 + s * (315315.0 + s * (1485.0 + s))))
    for _ in range(3):
        top, bottom = 2 * top * bottom, top * top + bottom * bottom
    return top / bottom
