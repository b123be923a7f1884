"""Every candidate formula as one hybrid model, so that the whole search compiles once.

The model's "network" is the library: a linear layer with a weight for each term in each equation.
A formula is the set of those weights that are free. The others are held at zero.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import keras
import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.physics import Physics
from tfhybrid.dynamics.vectorising import small_product
from tfhybrid.formulas.terms import Term
from tfhybrid.formulas.vocabulary import Vocabulary, evaluate
from tfhybrid.hybrid.models import Hybrid, TendencyHybrid
from tfhybrid.hybrid.predictors import Predictors

Formula = tuple[int, ...]  # The places of its coefficients among the weights, in rising order.

# A term's prior probability falls by this factor with each unit of complexity beyond that of a
# product of two variables, which is as common in models as a linear term.
COMPLEXITY_ODDS, USUAL_COMPLEXITY = 4.0, 2
PROPORTIONAL = 1e-11  # 1 - cosine, below which two terms are the same.


class Visited(NamedTuple):
    """States [K, n], with their measured series and their times [K, s + 1]."""

    states: np.ndarray
    series: np.ndarray


@dataclass(frozen=True, eq=False)
class Candidates:
    """A library of L terms for each of E equations.

    The *weights* are the E × L coefficients, then the logarithms of the terms' fitted constants
    over their guesses, and then the changes of the physics' estimated parameters. A weight of 1
    makes its term as large as its variable's usual rate of change.

    Attributes:
        equations: The indices of the variables that get terms.
        rates: [E], their usual rates of change.
        barred: Coefficients that no formula may have.
    """

    names: Vocabulary
    terms: tuple[Term, ...]
    equations: tuple[int, ...]
    rates: np.ndarray
    visited: Visited
    barred: Formula = ()

    @property
    def count(self) -> int:
        """The number of coefficients."""
        return len(self.equations) * len(self.terms)

    def term(self, place: int) -> Term:
        """The term of a coefficient."""
        return self.terms[place % len(self.terms)]

    def variable(self, place: int) -> str:
        """The variable in whose equation a coefficient stands."""
        return self.names.variables[self.equations[place // len(self.terms)]]

    @functools.cached_property
    def guesses(self) -> np.ndarray:
        """The first guesses of all the terms' constants."""
        return np.array([guess for term in self.terms for guess in term.guesses], float)

    @functools.cached_property
    def _first_constants(self) -> np.ndarray:
        return np.cumsum([self.count, *(len(term.guesses) for term in self.terms)])

    def constant_places(self, *places: int) -> list[int]:
        """Where the constants of some coefficients' terms are. Equations share them."""
        own, first = sorted({place % len(self.terms) for place in places}), self._first_constants
        return [at for index in own for at in range(first[index], first[index + 1])]

    def constants(self, weights: np.ndarray) -> np.ndarray:
        """The values of all the terms' constants."""
        return self.guesses * np.exp(weights[self.count : self.count + len(self.guesses)])

    def constants_of(self, place: int, weights: np.ndarray) -> np.ndarray:
        """The values of one term's constants."""
        return self.constants(weights)[[at - self.count for at in self.constant_places(place)]]

    def features(self, visited: Visited, constants: np.ndarray) -> np.ndarray:
        """Every term's value at each state and grid point: [K × points, L]."""
        fields = visited.states.reshape(len(visited.states), -1, *self.names.grid)
        series = visited.series.reshape(*visited.series.shape, *[1] * len(self.names.grid))
        columns = [tf.constant(one) for part in (fields, series) for one in part.swapaxes(0, 1)]
        return _features(self, columns, tf.constant(constants)).numpy().reshape(-1, len(self.terms))

    @functools.cached_property
    def at_visited(self) -> np.ndarray:
        """The `features` of the visited states, with the constants as guessed."""
        return self.features(self.visited, self.guesses)

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """[L], each term's RMS over the visited states."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(np.square(self.at_visited).mean(0))

    @functools.cached_property
    def units(self) -> np.ndarray:
        """[E × L], the coefficient that a weight of 1 stands for."""
        return (self.rates[:, None] / np.where(self.sizes > 0, self.sizes, np.inf)).ravel()

    @functools.cached_property
    def repeats(self) -> dict[int, int | None]:
        """The terms that are left out: each with an earlier multiple of it, or None if it is 0."""
        found: dict[int, int | None] = dict.fromkeys(np.flatnonzero(self.sizes == 0).tolist())
        scaled = self.at_visited / np.where(self.sizes > 0, self.sizes, 1)
        alike = np.triu(np.abs(scaled.T @ scaled) / len(scaled) > 1 - PROPORTIONAL, 1)
        for later, earlier in np.argwhere(alike.T).tolist():
            if not self.terms[later].guesses:
                found.setdefault(later, earlier)
        return found

    @functools.cached_property
    def surprises(self) -> np.ndarray:
        """[L], -2 log of a term's prior probability in one equation. Infinite if it is left out."""
        complexity = np.array([term.complexity for term in self.terms], float).clip(
            USUAL_COMPLEXITY
        )
        complexity[list(self.repeats)] = np.inf
        logs = -np.log(COMPLEXITY_ODDS) * complexity
        return -2 * (logs - np.logaddexp.reduce(logs) - np.log(len(self.equations)))

    def model(self, physics: Physics, estimate: Sequence[str], series: Sequence[str]) -> Hybrid:
        """The physics plus the library. It reads the `series` and then, as one more, the time."""
        inputs = (*self.names.grid, len(self.names.plain))
        layers = [keras.Input(inputs, dtype="float64"), _Library(self)]
        predictors = Predictors.unscaled((*series, "(time)"))
        network = keras.Sequential(layers)
        return TendencyHybrid(physics, network, estimate=estimate, predictors=predictors)


def _features(candidates: Candidates, columns: list[Tensor], constants: Tensor) -> Tensor:
    """[batch, *grid, L], from the values of the plain names."""
    read = candidates.names.reader(dict(zip(candidates.names.plain, columns, strict=True)))
    zero, left, values = tf.zeros_like(columns[0]), tf.unstack(constants), []
    for term in candidates.terms:
        own, left = left[: len(term.guesses)], left[len(term.guesses) :]
        values.append(evaluate(term, read, own) + zero)
    return tf.stack(values, -1)


class _Library(keras.layers.Layer):
    """The units and guesses are weights, so that other data need no other program."""

    def __init__(self, candidates: Candidates) -> None:
        super().__init__(dtype="float64")
        self.candidates = candidates
        values = np.r_[candidates.units, candidates.guesses]
        self.changes = self.add_weight(shape=values.shape, initializer="zeros")
        self.units = self.add_weight(shape=values.shape, initializer="zeros", trainable=False)
        self.units.assign(values)
        self.built = True

    def compute_output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*input_shape[:-1], len(self.candidates.names.variables))

    def call(self, inputs: Tensor) -> Tensor:
        own, count = self.candidates, self.candidates.count
        changes, units = tf.convert_to_tensor(self.changes), tf.convert_to_tensor(self.units)
        constants = units[count:] * tf.exp(changes[count:])
        features = _features(own, tf.unstack(inputs, axis=-1), constants)
        kernel = tf.reshape(changes[:count] * units[:count], [-1, len(own.terms)])
        # On a grid XLA would fuse the terms into a written-out product and repeat their work.
        product = functools.partial(tf.tensordot, axes=1) if own.names.grid else small_product
        sums = product(features, tf.transpose(kernel))
        if len(own.equations) == len(own.names.variables):
            return sums
        return small_product(sums, np.eye(len(own.names.variables))[list(own.equations)])
