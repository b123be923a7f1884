"""The names that a term may use, and their values at given states."""

from __future__ import annotations

import functools
import keyword
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.fourier import along_axis, wavenumbers
from tfhybrid.dynamics.physics import Physics
from tfhybrid.formulas.terms import Term

# Roots and logarithms read nothing smaller, so that a trial state below zero gives no NaN.
TINY, LARGEST_EXPONENT, HIGHEST_DERIVATIVE = 1e-20, 200.0, 6


def as_names(labels: Iterable[object], taken: Iterable[str] = ()) -> tuple[str, ...]:
    """Labels made fit for an expression, and distinct: "Nino 3.4" becomes Nino_3_4."""
    names, taken = [], set(taken)
    for label in labels:
        text = unicodedata.normalize("NFKC", str(label))  # As Python reads a name.
        name = "".join(c if f"a{c}".isidentifier() else "_" for c in text)
        name = name if name.isidentifier() else f"x{name}"
        while name in taken or keyword.iskeyword(name):
            name += "_"
        names.append(name)
        taken.add(name)
    return tuple(names)


@dataclass(frozen=True)
class Vocabulary:
    """The variables, the measured series and the time, and on a grid also these:

    - `x_m1`, `x_p2`: the neighbours of x, one site back and two on, along a line or a ring.
    - `u_x`, `u_xx`, `u_xy`: derivatives. They are spectral along an axis that wraps round, and
      central differences along any other.

    Attributes:
        axes: A letter for each axis of the `grid`, whose points are `spacing` apart.
        is_continuous: Whether the model is a differential equation in space, and not a lattice.
    """

    variables: tuple[str, ...]
    series: tuple[str, ...]
    time: str
    grid: tuple[int, ...] = ()
    periodic: tuple[bool, ...] = ()
    axes: str = ""
    spacing: tuple[float, ...] = ()
    is_continuous: bool = False

    @classmethod
    def of(cls, physics: Physics, series: Sequence[str], labels: Sequence[Any] = ()) -> Vocabulary:
        """The names of a model. `labels` stand in for variables that it has not named."""
        grid, count = physics.grid_shape, physics.channels
        is_continuous = len(grid) > 1 or bool(physics.grid) or physics.stiff_rates is not None
        own = physics.variables or (labels if len(labels) == count else physics.unpacked_variables)
        letter = "u" if grid and is_continuous else "x"
        own = own or ([letter] if count == 1 else [f"{letter}{i}" for i in range(count)])
        names = as_names([*own, *series, "t"])
        axes = "".join(physics.grid)
        if not len(axes) == len(physics.grid) == len(grid):
            axes = "wzyx"[4 - len(grid) :]
        points = physics.grid.values() if len(physics.grid) == len(grid) else [(0, 1)] * len(grid)
        spacing = tuple(float(np.diff(along).mean()) for along in points)
        layout = (grid, physics.periodic, axes, spacing, bool(grid) and is_continuous)
        return cls(names[:count], names[count:-1], names[-1], *layout)

    @property
    def plain(self) -> tuple[str, ...]:
        """The names that need no grid, in the order in which `reader` takes their values."""
        return (*self.variables, *self.series, self.time)

    @property
    def listed(self) -> list[str]:
        """The plain names, and examples of the others."""
        ends = ["m1", "p1"] * (len(self.grid) == 1) + [a * n for a in self.axes for n in (1, 2)]
        return [*self.plain, *(f"{self.variables[0]}_{end}" for end in ends)]

    def __contains__(self, name: object) -> bool:
        return name in self.plain or self.split(str(name)) is not None

    def split(self, name: str) -> tuple[str, int | str] | None:
        """For a neighbour its variable and its offset, and for a derivative its axes."""
        variable, _, end = name.rpartition("_")
        if variable not in self.variables or name in self.plain:
            return None
        if len(self.grid) == 1 and re.fullmatch(r"[mp][1-9][0-9]?", end):
            return variable, int(end[1:]) * (1 if end[0] == "p" else -1)
        is_derivative = 0 < len(end) <= HIGHEST_DERIVATIVE and set(end) <= set(self.axes)
        return (variable, end) if is_derivative else None

    def reader(self, values: Mapping[str, Tensor]) -> Callable[[str], Tensor]:
        """A function from any name to its value, given the variables' [..., *grid] and others'."""

        @functools.cache
        def read(name: str) -> Tensor:
            if name in values or name == "pi":
                return tf.cast(values.get(name, np.float64(math.pi)), tf.float64)
            variable, how = self.split(name)  # type: ignore[misc]
            field = values[variable]
            if isinstance(how, int) and self.periodic[0]:
                return tf.roll(field, -how, -1)
            if isinstance(how, int):  # Beyond its ends a line goes on as it is there.
                sites = np.arange(self.grid[0])
                return along_axis(np.eye(len(sites))[(sites + how).clip(0, sites[-1])], field, -1)
            for axis, letter in enumerate(self.axes):
                if order := how.count(letter):
                    field = along_axis(self._derivative(axis, order), field, axis - len(self.grid))
            return field

        return read

    def _derivative(self, axis: int, order: int) -> np.ndarray:
        size, step = self.grid[axis], self.spacing[axis]
        if self.periodic[axis]:
            symbol = (1j * wavenumbers(size, size * step)) ** order
            return np.fft.ifft(symbol[:, None] * np.fft.fft(np.eye(size), axis=0), axis=0).real
        padded = np.pad(np.eye(size), [(1, 1), (0, 0)], "edge")
        second = np.linalg.matrix_power(np.diff(padded, 2, 0) / step**2, order // 2)
        return np.gradient(np.eye(size), step, axis=0) @ second if order % 2 else second


def evaluate(term: Term, read: Callable[[str], Tensor], constants: Any = None) -> Tensor:
    """A term's value in TensorFlow. It has no axes if it reads no name."""
    return term.evaluate(read, _IN_TENSORFLOW, constants)


def _power(base: Tensor, exponent: Any) -> Tensor:
    if not isinstance(exponent, int):
        return tf.maximum(base, TINY) ** exponent
    product = functools.reduce(tf.multiply, [base] * abs(exponent))
    return product if exponent > 0 else 1 / product


_IN_TENSORFLOW = {
    **{name: getattr(tf.math, name.lower()) for name in ("sin", "cos", "tanh", "atan", "Abs")},
    "sign": tf.sign,
    "exp": lambda x: tf.exp(tf.minimum(x, LARGEST_EXPONENT)),
    "log": lambda x: tf.math.log(tf.maximum(x, TINY)),
    "sqrt": lambda x: tf.sqrt(tf.maximum(x, TINY)),
    "Min": tf.minimum,
    "Max": tf.maximum,
    "number": lambda number: tf.constant(float(number), tf.float64),
    "power": _power,
}
