"""What the minimisers are given, what they return, and the settings that they share."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from tfhybrid.assimilation.algebra import dot
from tfhybrid.backend import Tensor, tf

MEMORY = 10  # The pairs that L-BFGS keeps.
MOST_TRIALS = 30  # In one line search.


class Objective(NamedTuple):
    """A non-negative function of `size` numbers, to be minimised from zero.

    `curvature(point)` returns the product with the Gauss-Newton Hessian there.
    """

    size: int
    value_and_gradient: Callable[[Tensor], tuple[Tensor, Tensor]]
    curvature: Callable[[Tensor], Callable[[Tensor], Tensor]]


class Minimum(NamedTuple):
    """Where a minimiser stopped."""

    point: Tensor
    value: Tensor
    gradient: Tensor
    iterations: Tensor
    evaluations: Tensor


# (objective, tolerance on the gradient's largest entry, limit on the iterations), in a graph.
Minimiser = Callable[[Objective, Tensor, Tensor], Minimum]


def first_step(value: Tensor, gradient: Tensor) -> Tensor:
    """A step along the gradient that cannot be far too long: a parabola would bottom out at 0."""
    step = tf.minimum(2 * value / dot(gradient, gradient), 1.0)
    return tf.where(step > 0, step, tf.ones_like(step))
