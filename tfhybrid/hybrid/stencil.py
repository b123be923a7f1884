"""A fast form of the smallest networks: one periodic convolution on a ring, then a 1 x 1 head.

    N(x)[i] = Σ_c v[c] a(Σ_j W[j, c] x[i + j - r] + b[c]) + d,        a = tanh or the identity

The network dominates the cost of learning. Written this way, with its derivatives as
matrix-vector products, it runs about three times faster than through general layers.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import keras

from tfhybrid.backend import Tensor, tf
from tfhybrid.hybrid.layers import PeriodicPadding, along, pad_axis
from tfhybrid.hybrid.stateless import fast_tanh, is_plain_convolution


@dataclass(frozen=True)
class Stencil:
    """The layout. The coefficients are (W, b, v, d), or (W v, b·v + d) if it is linear."""

    width: int
    filters: int
    linear: bool

    @classmethod
    def match(cls, network: keras.Model) -> Stencil | None:
        """The stencil that computes the same as `network`, if there is one."""
        if type(network) is not keras.Sequential or len(network.layers) != 3:
            return None
        padding, hidden, head = network.layers
        activations = keras.activations
        fits = (
            type(padding) is PeriodicPadding
            and padding.periodic in (None, (True,))
            and is_plain_convolution(hidden)
            and is_plain_convolution(head)
            and tuple(hidden.kernel.shape[:-1]) == (2 * padding.width + 1, 1)
            and tuple(head.kernel.shape) == (1, hidden.filters, 1)
            and hidden.activation in (activations.tanh, activations.linear)
            and head.activation is activations.linear
            and [v.dtype for v in network.trainable_weights] == ["float64"] * 4
        )
        if not fits:
            return None
        return cls(hidden.kernel_size[0], hidden.filters, hidden.activation is activations.linear)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.width + 1 if self.linear else (self.width + 2) * self.filters + 1

    def fold(self, weights: Tensor, mean: Tensor, spread: Tensor, scale: Tensor) -> Tensor:
        """The coefficients of x -> scale N((x - mean) / spread), from Keras-ordered weights."""
        kernel, bias, head, constant = self._split(weights)
        kernel = kernel / spread
        bias = bias - mean * tf.reduce_sum(kernel, 0)
        head, constant = scale * head, scale * constant
        if self.linear:
            return tf.concat([_by_row(kernel, head), constant + tf.reduce_sum(bias * head)], 0)
        return tf.concat([tf.reshape(kernel, [-1]), bias, head, constant], 0)

    def __call__(self, state: Tensor, coefficients: Tensor, hidden: Tensor | None = None) -> Tensor:
        """The correction of states [..., n]. `hidden` are its hidden values there, if known."""
        if self.linear:
            return tf.custom_gradient(self._linear_with_gradient)(state, coefficients)
        form = tf.custom_gradient(lambda x, c: self._with_gradient(x, c, hidden))
        return form(state, coefficients)

    def hidden(self, state: Tensor, coefficients: Tensor) -> Tensor:
        """The tanh units' values [all sites, filters]."""
        return self._hidden(self._neighbours(state), coefficients)

    def jacobians(self, state: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives of the correction of one state: [n, n] and [n, coefficients]."""
        taps, in_coefficients = self._derivatives(state, coefficients)
        sites = tf.range(state.shape[0])
        diagonals = [
            tf.one_hot(at, state.shape[0], dtype=state.dtype) for at in self._neighbours(sites)
        ]
        return tf.add_n([t * d for t, d in zip(taps, diagonals, strict=True)]), in_coefficients

    def changes(
        self, state: Tensor, coefficients: Tensor, of_state: Tensor, of_coefficients: Tensor | None
    ) -> Tensor:
        """The correction's changes [k, n], for k changes in one state and in the coefficients."""
        taps, in_coefficients = self._derivatives(state, coefficients)
        moved = (tf.roll(of_state, self.width // 2 - j, 1) for j in range(self.width))
        change = tf.add_n([tap[:, 0] * rows for tap, rows in zip(taps, moved, strict=True)])
        if of_coefficients is None:
            return change
        return change + tf.matmul(of_coefficients, in_coefficients, transpose_b=True)

    def _derivatives(self, state: Tensor, coefficients: Tensor) -> tuple[list[Tensor], Tensor]:
        """Of each site's correction: [n, 1] in each neighbour, and [n, coefficients]."""
        patches, ones = tf.stack(self._neighbours(state), 1), tf.ones_like(state)[:, None]
        if self.linear:
            taps = [tap * ones for tap in tf.unstack(coefficients)[:-1]]
            in_coefficients = tf.concat([patches, ones], 1)
        else:
            kernel, _, head, _ = self._split(coefficients)
            hidden = self.hidden(state, coefficients)
            inner = (1 - hidden * hidden) * head
            taps = [_by_row(inner, row)[:, None] for row in tf.unstack(kernel)]
            in_kernel = [patches[:, j, None] * inner for j in range(self.width)]
            in_coefficients = tf.concat([*in_kernel, inner, hidden, ones], 1)
        return taps, in_coefficients

    def _split(self, weights: Tensor) -> tuple[Tensor, ...]:
        kernel, *rest = tf.split(
            weights, [self.width * self.filters, self.filters, self.filters, 1]
        )
        return (tf.reshape(kernel, [self.width, self.filters]), *rest)

    def _neighbours(self, state: Tensor) -> list[Tensor]:
        axis, size = state.shape.rank - 1, state.shape[-1]
        padded = pad_axis(state, axis, self.width // 2, wraps=True)
        return [padded[along(axis, j, j + size)] for j in range(self.width)]

    def _hidden(self, neighbours: list[Tensor], coefficients: Tensor) -> Tensor:
        kernel, total, _, _ = self._split(coefficients)
        for values, row in zip(neighbours, tf.unstack(kernel), strict=True):
            total = total + tf.reshape(values, [-1, 1]) * row
        return fast_tanh(total)

    def _linear_with_gradient(self, state: Tensor, coefficients: Tensor) -> Any:
        *taps, constant = tf.unstack(coefficients)
        neighbours = self._neighbours(state)

        def weighted(rows: list[Tensor]) -> Tensor:
            return tf.add_n([tap * row for tap, row in zip(taps, rows, strict=True)])

        def gradient(cotangent: Tensor) -> tuple[Tensor, Tensor]:
            cotangent = tf.ensure_shape(cotangent, state.shape)
            patches = tf.reshape(tf.stack([*neighbours, tf.ones_like(state)]), [self.size, -1])
            of_taps = _by_row(patches, tf.reshape(cotangent, [-1]))
            return weighted(self._neighbours(cotangent)[::-1]), of_taps

        return weighted(neighbours) + constant, gradient

    def _with_gradient(self, state: Tensor, coefficients: Tensor, hidden: Tensor | None) -> Any:
        kernel, _, head, constant = self._split(coefficients)
        neighbours = self._neighbours(state)
        hidden = self._hidden(neighbours, coefficients) if hidden is None else hidden

        def like_state(values: Tensor) -> Tensor:
            return tf.ensure_shape(tf.reshape(values, tf.shape(state)), state.shape)

        def gradient(cotangent: Tensor) -> tuple[Tensor, Tensor]:
            cotangent = tf.reshape(cotangent, [-1])
            inner = cotangent[:, None] * head * (1 - hidden * hidden)
            parts = [_by_column(inner, values) for values in (*neighbours, tf.ones_like(state))]
            parts += [_by_column(hidden, cotangent), tf.reduce_sum(cotangent)[None]]
            taps = [like_state(_by_row(inner, row)) for row in tf.unstack(kernel)]
            moved_back = [self._neighbours(tap)[-1 - j] for j, tap in enumerate(taps)]
            return tf.add_n(moved_back), tf.concat(parts, 0)

        return like_state(_by_row(hidden, head) + constant), gradient


def _by_row(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[:, None])[:, 0]


def _by_column(matrix: Tensor, vector: Tensor) -> Tensor:
    return (tf.reshape(vector, [1, -1]) @ matrix)[0]
