"""The layers that Keras lacks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from tfhybrid.backend import Tensor, tf

EVERYWHERE = 1e30  # The reach of a domain that leaves nothing out.


@keras.saving.register_keras_serializable(package="tfhybrid")
class PeriodicPadding(keras.layers.Layer):
    """Pad the grid axes of [batch, *grid, channels], so that a convolution keeps their size.

    Args:
        width: The points added at each end: (kernel size - 1) / 2.
        periodic: For each grid axis, whether it wraps round. One that does not repeats its edge
            value. By default all wrap.
    """

    def __init__(self, width: int, periodic: Sequence[bool] | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.width = width
        self.periodic = None if periodic is None else tuple(periodic)

    def call(self, inputs: Tensor) -> Tensor:
        periodic = self.periodic or (True,) * (inputs.shape.rank - 2)
        for axis, wraps in enumerate(periodic, start=1):
            inputs = pad_axis(inputs, axis, self.width, wraps)
        return inputs

    def compute_output_shape(self, shape: tuple[Any, ...]) -> tuple[Any, ...]:
        grid = (None if size is None else size + 2 * self.width for size in shape[1:-1])
        return (shape[0], *grid, shape[-1])

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "width": self.width, "periodic": self.periodic}


def along(axis: int, start: int | None, stop: int | None) -> tuple[slice, ...]:
    """The index that slices one axis."""
    return (*(slice(None),) * axis, slice(start, stop))


def pad_axis(values: Tensor, axis: int, width: int, wraps: bool) -> Tensor:
    """Add `width` points at both ends of an axis."""
    if width == 0:
        return values
    if wraps and (values.shape[axis] or 0) < width:  # It goes round more than once, or may.
        size = values.shape[axis] or tf.shape(values)[axis]
        return tf.gather(values, tf.range(-width, size + width) % size, axis=axis)
    if wraps:
        before, after = [values[along(axis, -width, None)]], [values[along(axis, 0, width)]]
    else:
        before, after = [values[along(axis, 0, 1)]] * width, [values[along(axis, -1, None)]] * width
    return tf.concat([*before, values, *after], axis)


@keras.saving.register_keras_serializable(package="tfhybrid")
class FluxDivergence(keras.layers.Layer):
    """Read the channels as fluxes and return minus their divergence, which sums to zero.

    The input is [batch, *grid, axes * channels]: for each axis, the flux through the face after
    each point. Nothing flows through the ends of an axis that does not wrap.
    """

    def __init__(self, periodic: Sequence[bool], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.periodic = tuple(periodic)

    def call(self, inputs: Tensor) -> Tensor:
        changes = []
        for axis, flux in enumerate(tf.split(inputs, len(self.periodic), -1), start=1):
            inner, last = flux[along(axis, 0, -1)], flux[along(axis, -1, None)]
            edge = last if self.periodic[axis - 1] else tf.zeros_like(last)
            changes.append(tf.concat([edge, inner], axis) - tf.concat([inner, edge], axis))
        return tf.add_n(changes)

    def compute_output_shape(self, shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*shape[:-1], shape[-1] // len(self.periodic))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "periodic": self.periodic}


@keras.saving.register_keras_serializable(package="tfhybrid")
class Powers(keras.layers.Layer):
    """x, x², ... up to `degree`, joined along the last axis."""

    def __init__(self, degree: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.degree = degree

    def call(self, inputs: Tensor) -> Tensor:
        powers = [inputs]
        for _ in range(self.degree - 1):
            powers.append(powers[-1] * inputs)
        return tf.concat(powers, -1)

    def compute_output_shape(self, shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*shape[:-1], shape[-1] * self.degree)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "degree": self.degree}


@keras.saving.register_keras_serializable(package="tfhybrid")
class Features(keras.layers.Layer):
    """tanh(z W + b), then s, then s_i s_j - δ_ij for each j ≤ i, where s is z cut off at ±`limit`.

    Missing terms are often products, such as a rate that changes with the season, and tanh units
    need many data to learn one. The limit keeps every feature bounded.

    The frozen weight `domain` [2, inputs] is the box of inputs that were learned on. At a distance
    d outside it, the features are those of the nearest point within, times exp(-d²).
    """

    def __init__(
        self,
        units: int,
        limit: float = 3.5,
        kernel_initializer: Any = "glorot_uniform",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.units, self.limit = units, limit
        self.kernel_initializer = keras.initializers.get(kernel_initializer)

    def build(self, shape: tuple[Any, ...]) -> None:
        self.kernel = self.add_weight(
            (shape[-1], self.units), self.kernel_initializer, name="kernel"
        )
        self.bias = self.add_weight((self.units,), "zeros", name="bias")
        self.domain = self.add_weight((2, shape[-1]), "zeros", trainable=False, name="domain")
        self.domain.assign(np.outer([-EVERYWHERE, EVERYWHERE], np.ones(shape[-1])))

    def call(self, inputs: Tensor) -> Tensor:
        low, high = tf.unstack(tf.convert_to_tensor(self.domain))
        inside = tf.minimum(tf.maximum(inputs, low), high)
        cut = tf.unstack(tf.clip_by_value(inside, -self.limit, self.limit), axis=-1)
        pairs = zip(*np.tril_indices(len(cut)), strict=True)
        products = [cut[i] * cut[j] - float(i == j) for i, j in pairs]
        hidden = tf.tanh(tf.matmul(inside, self.kernel) + self.bias)
        fading = tf.exp(-tf.reduce_sum(tf.square(inputs - inside), -1, keepdims=True))
        return fading * tf.concat([hidden, tf.stack([*cut, *products], -1)], -1)

    def compute_output_shape(self, shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*shape[:-1], self.units + shape[-1] * (shape[-1] + 3) // 2)

    def get_config(self) -> dict[str, Any]:
        start = keras.initializers.serialize(self.kernel_initializer)
        own = {"units": self.units, "limit": self.limit, "kernel_initializer": start}
        return {**super().get_config(), **own}
