"""Integration schemes, written one stage at a time.

A scheme holds a few state-shaped *registers*. The first is the input of the next stage, and after
the last stage it is the step's result. `combine` is linear in the registers and the slope, so the
same function serves the model, its tangent linear and, transposed, its adjoint.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from tfhybrid.backend import Tensor, tf

Registers = tuple[Tensor, ...]
# (states [..., n], coefficients [c], time) -> rates [..., n]
Field = Callable[[Tensor, Tensor, Tensor], Tensor]


class Scheme(ABC):
    """A one-step integration scheme. Its adjoint and tangent linear model are derived from it.

    Attributes:
        offsets: The time of each stage, as a fraction of the step.
    """

    offsets: tuple[float, ...]

    @abstractmethod
    def begin(self, state: Tensor) -> Registers:
        """The registers before the first stage, of which the first is `state`. Linear in it."""

    @abstractmethod
    def combine(
        self, registers: Registers, slope: Tensor, stage: Tensor, size: Tensor
    ) -> Registers:
        """The registers after a stage, given its `slope` at `registers[0]`."""

    def stage_field(self, field: Field, size: Tensor, start: Tensor) -> Field:
        """What gives a stage's slope in a step from `start`. An implicit scheme solves for it."""
        return field


@dataclass(frozen=True)
class RungeKutta(Scheme):
    """An explicit scheme in which each stage reads only the slope before it.

    k_i = f(x + offsets[i] h k_{i-1}),    x' = x + h Σ weights[i] k_i
    """

    offsets: tuple[float, ...]
    weights: tuple[float, ...]

    def begin(self, state: Tensor) -> Registers:
        return state, state, state

    def combine(
        self, registers: Registers, slope: Tensor, stage: Tensor, size: Tensor
    ) -> Registers:
        _, start, total = registers
        weight = size * pick(self.weights, stage, slope.dtype)
        reach = size * pick((*self.offsets[1:], 0.0), stage, slope.dtype)
        total = total + weight * slope
        last = tf.equal(stage, len(self.weights) - 1)
        return tf.where(last, total, start + reach * slope), start, total


def pick(table: tuple[float, ...], index: Tensor, dtype: Tensor) -> Tensor:
    """`table[index]` for an index that is only known at run time."""
    return tf.gather(tf.constant(table, dtype), index)


EULER = RungeKutta((0.0,), (1.0,))
MIDPOINT = RungeKutta((0.0, 0.5), (0.0, 1.0))
RK4 = RungeKutta((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
