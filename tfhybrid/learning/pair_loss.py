"""The error of a hybrid model's forecasts over pairs, and its gradient in the weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.trajectory import (
    Segments,
    blank_rows,
    integrate,
    pull_back,
    put,
    repeat,
    trajectory,
)
from tfhybrid.errors import InputError
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.forecasting import VALUES_PER_BATCH, forecast
from tfhybrid.hybrid.sharing import shared_program
from tfhybrid.learning.pairs import Pairs, in_steps

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

PAIRS_PER_CALL = 32


class Batch(NamedTuple):
    """Pairs as compiled code takes them. Pair i takes `counts[i]` steps of `sizes[i]`."""

    starts: Any
    targets: Any
    times: Any
    sizes: Any
    counts: Any


@dataclass(frozen=True)
class Route:
    """How the forecasts are made. With the model's structure, this fixes the compiled program.

    Attributes:
        capacity: The most steps that a pair takes. 0 if the physical forecasts have been taken
            out of the targets, so that only a resolvent correction is left to compute.
        together: Whether all pairs have one length, and so can be integrated as a batch.
    """

    capacity: int
    together: bool

    def errors(self, equations: Equations, weights: Tensor, batch: Batch, unit: Tensor) -> Tensor:
        """The mean squared error of each pair [k], with each site in units of `unit`."""
        c = equations.prepare(weights)
        if self.together:
            return self._errors(equations, c, batch, unit, differentiable=False)

        def one_pair(row: Tensor, errors: Tensor) -> Tensor:
            error = self._errors(equations, c, _row(batch, row), unit, differentiable=False)
            return put(errors, row, error[0])

        count = batch.starts.shape[0]
        return repeat(count, one_pair, blank_rows(count, unit[0]))

    def loss_and_gradient(
        self, equations: Equations, weights: Tensor, batch: Batch, unit: Tensor, shares: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Σ shares[i] errors[i], and its gradient in the weights."""
        c = equations.prepare(weights)

        def differentiate(batch: Batch, shares: Tensor) -> tuple[Tensor, Tensor]:
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(c)
                errors = self._errors(equations, c, batch, unit, differentiable=True)
                loss = tf.reduce_sum(shares * errors)
            return loss, tf.convert_to_tensor(tape.gradient(loss, c, unconnected_gradients="zero"))

        def add_pair(row: Tensor, sums: Any) -> Any:
            loss, gradient = differentiate(_row(batch, row), _row(shares, row))
            return sums[0] + loss, sums[1] + gradient

        if self.together:
            loss, in_c = differentiate(batch, shares)
        else:
            zeros = (tf.zeros([], c.dtype), tf.zeros_like(c))
            loss, in_c = repeat(batch.starts.shape[0], add_pair, zeros)
        return loss, pull_back(equations.prepare, (weights,), in_c)[0]

    def _errors(
        self, equations: Equations, c: Tensor, batch: Batch, unit: Tensor, differentiable: bool
    ) -> Tensor:
        model, ends = equations.model, 0.0
        if self.capacity:
            flow = equations.flow(corrected=model.period is None)
            segments = Segments(batch.times[None], batch.sizes[:1], batch.counts[:1])
            if differentiable:
                ends = trajectory(flow, batch.starts, c, segments, self.capacity)[1]
            else:
                ends = integrate(flow, batch.starts, c, segments)[1]
        if model.period is not None and model.network is not None:
            ends += equations.correction(batch.starts, c, batch.times)
        compared = tf.convert_to_tensor(ends)[:, : batch.targets.shape[1]]
        return tf.reduce_mean(tf.square((compared - batch.targets) / unit), 1)


def _row(values: Any, row: Tensor) -> Any:
    return tf.nest.map_structure(lambda part: tf.gather(part, row)[None], values)


def timetable(model: Hybrid, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """The size and the number of each pair's steps: the fewest equal ones no longer than dt."""
    dt = model.physics.step_size
    if pairs.spans is None:
        lengths = np.full(len(pairs.times), float(model.steps))
    else:
        lengths = in_steps(pairs.spans, dt)
    counts = np.ceil(lengths)
    return dt * (lengths / counts), counts.astype(np.int32)


def check_pairs(model: Hybrid, pairs: Pairs) -> Pairs:
    """The pairs as flat float64 arrays, if they fit the model."""
    count, size = len(pairs.times), model.physics.size
    if not count or len(pairs.starts) != count or len(pairs.ends) != count:
        raise InputError("There must be at least one pair, each with a start, an end and a time.")
    starts, ends = (np.asarray(part, float).reshape(count, -1) for part in pairs[:2])
    if starts.shape[1] != size or ends.shape[1] > size:
        raise InputError(
            f"{model.physics.name} has {size} values in a state, but the pairs go from "
            f"{starts.shape[1]} to {ends.shape[1]}. Check `model=` against the file."
        )
    if not (np.isfinite(starts).all() and np.isfinite(ends).all()):
        raise InputError("The pairs hold missing values. `make_pairs` leaves such snapshots out.")
    spans = None if pairs.spans is None else np.asarray(pairs.spans, float)
    if spans is not None and not np.all(spans > 0):
        raise InputError("Each pair must end after it starts.")
    return Pairs(starts, ends, np.asarray(pairs.times, float), spans)


class PairErrors:
    """Called with a weight vector, gives the mean squared error of each pair.

    For a resolvent correction the pairs must be as long as its period.
    """

    def __init__(self, model: Hybrid, pairs: Pairs, unit: np.ndarray) -> None:
        sizes, counts = timetable(model, pairs)
        together = np.ptp(counts) == 0 and np.ptp(sizes) <= 1e-12 * sizes[0]
        self.route, targets = Route(int(counts.max()), bool(together)), pairs.ends
        if model.period is not None and model.network is not None and not model.estimate:
            alone = model.variant(network=None)
            physical = forecast(alone, pairs.starts, model.steps, pairs.times, model.steps)[:, 1]
            self.route, targets = Route(0, True), targets - physical[:, : targets.shape[1]]
        self.batch = Batch(pairs.starts, targets, pairs.times, sizes, counts)
        self.count, route = len(counts), self.route

        def program(constants: Any, unit: Tensor, weights: Tensor, batch: Batch) -> Tensor:
            return route.errors(Equations(model, constants), weights, batch, unit)

        self.program = shared_program(model, ("pair errors", route), program)
        self.constants, self.unit = model.constants(), tf.constant(unit, tf.float64)
        # Calls of one size compile once, however many pairs there are.
        size = min(PAIRS_PER_CALL, max(1, VALUES_PER_BATCH // model.physics.size))
        size = 1 if self.count == 1 else size
        rows = np.minimum(np.arange(-(-self.count // size) * size), self.count - 1)
        self._calls = [
            Batch(*(tf.constant(part[chosen]) for part in self.batch))
            for chosen in rows.reshape(-1, size)
        ]

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        fixed = (self.constants, self.unit, tf.constant(weights, tf.float64))
        return np.concatenate([self.program(*fixed, call) for call in self._calls])[: self.count]
