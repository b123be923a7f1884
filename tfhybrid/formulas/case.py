"""What is to be explained: a model, the record that it was fitted to, and what a run found."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tfhybrid.backend import tf
from tfhybrid.dynamics.physics import Physics
from tfhybrid.formulas.candidates import Visited
from tfhybrid.formulas.vocabulary import Vocabulary
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.learning.joint.record import Record
from tfhybrid.learning.joint.starts import Starts

MOST_VISITED_VALUES, FEWEST_VISITED = 2**14, 8
# The cost of fitting the states grows with the cube of their size. It is paid up to this one.
LARGEST_FITTED_STATE = 320


def is_large(physics: Physics) -> bool:
    """Whether a model's states are too large to be refitted with each formula."""
    return physics.size > LARGEST_FITTED_STATE


@dataclass(frozen=True, eq=False)
class Case:
    """A record of N nodes and q observed quantities, and a model of n values.

    Attributes:
        physics: With its parameters as they were given.
        noise: [q], the observations' error. Unless `noise_is_stated`, only its pattern counts.
        states: [N, n], the run's estimates. NaN where it has none.
        series: The names of the record's series: the physics' inputs and the network's predictors.
        test: [N], the nodes that no fit and no choice may see, if any.
        network: The run's hybrid, if it has a network.
        estimates: The run's values of the parameters that are refitted with each formula. `vary`
            names those that differ between experiments.
        must_estimate: Whether the user asked for them, or they may also stay as given.
        starts, memory, filter_memory: Those of the joint method, if that made the run.
        quantities: [q], the name of what each observed value is. A field's sites share one.
        horizon: The observation times that a forecast reaches ahead.
        labels: What the data call the variables, for a model that does not name them.
    """

    physics: Physics
    record: Record
    noise: np.ndarray
    states: np.ndarray
    noise_is_stated: bool = True
    series: tuple[str, ...] = ()
    seasons: tuple[float, ...] = ()
    test: np.ndarray | None = None
    network: Hybrid | None = None
    estimates: Mapping[str, float] = field(default_factory=dict)
    must_estimate: bool = False
    vary: tuple[str, ...] = ()
    starts: Starts | None = None
    memory: float | None = None
    filter_memory: float | None = None
    quantities: tuple[str, ...] = ()
    horizon: int = 6
    labels: tuple[Any, ...] = ()

    @functools.cached_property
    def names(self) -> Vocabulary:
        """The names that terms may use."""
        return Vocabulary.of(self.physics, self.series, self.labels)

    @property
    def is_large(self) -> bool:
        """Whether the run's states are to be taken as they are. See `large_states`."""
        return is_large(self.physics)

    @property
    def observations(self) -> int:
        """The number of observed values that a formula is fitted to."""
        used = np.isnan(self.states[:, :1]) if self.is_large else True
        return int(np.sum(self.record.seen & used))

    def select(self, kept: np.ndarray) -> Case:
        """The nodes that the mask `kept` marks."""
        test = None if self.test is None else self.test[kept]
        return replace(self, record=self.record.select(kept), states=self.states[kept], test=test)

    @functools.cached_property
    def timed_record(self) -> Record:
        """The record with the time as one more series."""
        record = self.record
        trends = np.c_[record.trends, np.ones(len(record))]
        return replace(record, series=np.c_[record.series, record.times], trends=trends)

    @functools.cached_property
    def visited(self) -> Visited:
        """Some of the run's states, evenly spread."""
        known = np.flatnonzero(np.isfinite(self.states).all(1))
        some = known[
            :: 1 + len(known) // max(MOST_VISITED_VALUES // self.physics.size, FEWEST_VISITED)
        ]
        return Visited(self.states[some], self.timed_record.series[some])

    def by_variable(self, values: np.ndarray) -> np.ndarray:
        """Flat values [K, n] as [K × points, variables]."""
        fields = values.reshape(len(values), self.physics.channels, -1)
        return fields.swapaxes(1, 2).reshape(-1, self.physics.channels)

    @functools.cached_property
    def observed_variables(self) -> np.ndarray:
        """[q], the variable that each observed quantity is, or -1."""
        sites, physics = np.array(self.record.sites), self.physics
        found = np.where(sites < physics.size, sites * physics.channels // physics.size, -1)
        # Values between a field's points are computed quantities, which go by their field's name.
        fields = {
            name: i for i, name in enumerate(physics.variables or ["state"]) if physics.periodic
        }
        for place, name in enumerate(self.quantities):
            found[place] = fields.get(name, found[place])
        return found

    @property
    def hidden(self) -> list[int]:
        """The indices of the variables that are never observed themselves."""
        observed = self.observed_variables[self.record.seen.any(0)]
        return [index for index in range(self.physics.channels) if index not in observed]

    @functools.cached_property
    def spreads(self) -> np.ndarray:
        """[variables], each one's deviation about its mean. For one that stands still, its size."""
        values = self.by_variable(self.visited.states)
        std, size = values.std(0), np.abs(values.mean(0))
        return np.where(std > 1e-6 * size, std, np.where(size > 0, 0.1 * size, 1.0))

    @functools.cached_property
    def obs_spreads(self) -> np.ndarray:
        """[q], the same for each observed quantity, and no less than its noise."""
        own = np.ma.masked_invalid(self.record.values).std(0).filled(0)
        variables = self.observed_variables
        on_grid = (variables >= 0) & bool(self.physics.periodic)
        found = np.maximum(np.where(on_grid, self.spreads[variables], own), self.noise)
        return np.where(found > 0, found, 1.0)

    @functools.cached_property
    def rates(self) -> np.ndarray:
        """[variables], each one's usual rate of change."""
        known, record = np.flatnonzero(np.isfinite(self.states).all(1)), self.record
        pairs = np.diff(record.chain[known]) == 0
        changes = np.diff(self.states[known], axis=0)[pairs]
        slopes = self.by_variable(changes / np.diff(record.times[known])[pairs, None])
        slowest = self.spreads / record.lengths.sum()
        return np.maximum(np.sqrt(np.square(slopes).sum(0) / max(len(slopes), 1)), slowest)

    @functools.cached_property
    def correction(self) -> np.ndarray | None:
        """What the network adds to the tendency at the visited states: [K × points, variables]."""
        if (model := self.network) is None:
            return None
        states, series = map(tf.constant, self.visited)
        # Experiments share their times, so the series cannot be looked up by time.
        equations = Equations(model, model.constants(), lambda _: series[:, :-1])
        weights = equations.prepare(tf.constant(model.weight_vector()))
        added = equations.correction(states, weights, series[:, -1]).numpy()
        return self.by_variable(added) / (model.period or 1.0)

    def tendency(self, parameters: Mapping[str, float]) -> np.ndarray:
        """The physics' tendency there, with these values of some parameters."""
        states, series = map(tf.constant, self.visited)
        named = {name: series[:, self.series.index(name)] for name in self.physics.inputs}
        # With all of them as tensors, NumPy code is traced once.
        values = {**self.physics.parameters, **parameters}
        named |= {name: tf.constant(value, tf.float64) for name, value in values.items()}
        return self.by_variable(self.physics.rate(states, series[:, -1], named).numpy())
