"""Observation operators: from flat states [..., n] to what is observed [..., m]."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.compiling.fingerprint import what_it_computes
from tfhybrid.dynamics.shapes import reshape_tail
from tfhybrid.errors import blame_user_code

if TYPE_CHECKING:
    from tfhybrid.hybrid.equations import Equations


@dataclass(frozen=True, eq=False)
class PointOperator:
    """Each value is a weighted sum of a few sites: y[i] = Σ_k weights[i, k] x[indices[i, k]]."""

    indices: np.ndarray
    weights: np.ndarray

    @classmethod
    def select(cls, sites: np.ndarray) -> PointOperator:
        """Observe some sites directly."""
        return cls(np.asarray(sites, np.int32)[:, None], np.ones((len(sites), 1)))

    @property
    def key(self) -> Hashable:
        return self.indices.tobytes(), self.weights.tobytes(), self.indices.shape

    @property
    def nearest_sites(self) -> np.ndarray:
        """The site that counts most in each value."""
        return self.indices[np.arange(len(self.indices)), self.weights.argmax(1)]

    def __call__(self, states: Tensor) -> Tensor:
        if np.array_equal(self.indices.ravel(), np.arange(len(self.indices))):
            return states[..., : len(self.indices)]
        near = tf.gather(states, self.indices, axis=states.shape.rank - 1)
        return tf.reduce_sum(near * self.weights, -1)


@dataclass(frozen=True, eq=False)
class MatrixOperator:
    """y = matrix x."""

    matrix: np.ndarray

    @property
    def key(self) -> Hashable:
        return self.matrix.tobytes(), self.matrix.shape

    def __call__(self, states: Tensor) -> Tensor:
        return tf.tensordot(states, self.matrix.T, 1)


@dataclass(frozen=True, eq=False)
class FunctionOperator:
    """Any differentiable function of states shaped [..., *shape]."""

    function: Callable[[Tensor], Tensor]
    shape: tuple[int, ...]

    @functools.cached_property
    def key(self) -> Hashable:
        return what_it_computes(self, lambda: self.function, [2, math.prod(self.shape)])

    def __call__(self, states: Tensor) -> Tensor:
        with blame_user_code("The observation operator"):
            values = self.function(reshape_tail(states, 1, self.shape))
            values = tf.stack(values, -1) if isinstance(values, list | tuple) else values
            leading = states.shape[:-1]
            return tf.reshape(values, [*leading, math.prod(values.shape[len(leading) :])])


@dataclass(frozen=True, eq=False)
class QuantityOperator:
    """Some of the state's values and of the quantities that the physics computes from it.

    `indices` count the values of `Equations.observed`, which may read parameters and inputs.
    """

    indices: np.ndarray

    @property
    def key(self) -> Hashable:
        return "quantities", self.indices.tobytes()

    def __call__(self, observed: Tensor) -> Tensor:
        return tf.gather(observed, self.indices, axis=observed.shape.rank - 1)


Operator = PointOperator | MatrixOperator | FunctionOperator | QuantityOperator


def apply_operator(
    operator: Operator, equations: Equations, states: Tensor, coefficients: Tensor, times: Tensor
) -> Tensor:
    """What would be observed [..., m] of flat states [..., n] that hold at `times`."""
    if isinstance(operator, QuantityOperator):
        return operator(equations.observed(states, coefficients, times))
    box = equations.physics.box
    if box is not None and isinstance(operator, FunctionOperator):
        states = box.inside(states)
    return operator(states)
