"""The hybrid model from each node of a record to the next: the joint method's compiled part.

Each program is a loop over the rows of a table of fixed size, so no length of record and no number
of experiments compiles anew. A row either sets the state or takes it from the row before. The
first gives the terms of the joint cost, and the second a simulation or a Kalman filter.

The *state* z [m] is the model's own x [n], followed by the experiment's own changes of the
parameters that vary between experiments. Those are constant in time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.tangent import jacobians, sensitivities
from tfhybrid.dynamics.trajectory import Segments, integrate, pull_back, put, repeat
from tfhybrid.dynamics.vectorising import SMALL_STATE, small_product
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.hybrid.sharing import shared_program
from tfhybrid.learning.joint.record import Record

MOST_ROWS, NUMBERS_PER_CALL = 512, 2**19


class Linearised(NamedTuple):
    """What the model gives at N states, and the derivatives in the m states and the P weights."""

    ahead: np.ndarray  # [N, m], at the next node
    observed: np.ndarray  # [N, q]
    ahead_slopes: np.ndarray  # [N, m, m + P]
    observed_slopes: np.ndarray  # [N, q, m + P]


class Filtered(NamedTuple):
    """A Kalman filter's course. *Outputs* are the state x and then the physics' own quantities."""

    states: np.ndarray  # [N, m], after each node's observations
    covariances: np.ndarray  # [N, m, m]
    outputs: np.ndarray  # [N, outputs]
    variances: np.ndarray  # [N, outputs]
    innovations: np.ndarray  # [N, q], each observation less its forecast. Zero if there is none.
    innovation_variances: np.ndarray  # [N, q]


class Propagator:
    """Runs `model` over records, with any weights.

    The *weights* are the network's, then the changes of `parameters`, which are logarithmic.

    Args:
        sites: Which of the outputs are observed.
        vary: The estimated parameters that differ between experiments.
    """

    def __init__(self, model: Hybrid, sites: Sequence[int], vary: Sequence[str] = ()) -> None:
        self.model, self.sites, self.vary = model, list(sites), tuple(vary)
        self.physics = physics = model.physics
        self.parameters = physics.parameter_map(model.estimate, logarithmic=True)
        self.n, self.m = physics.size, physics.size + len(vary)
        self.network_size = model.network_size
        self.size = self.network_size + len(model.estimate)
        self.outputs = physics.size + len(physics.quantities)
        self.placing = np.eye(len(model.estimate))[[model.estimate.index(name) for name in vary]]
        per_row = (self.m + self.outputs) * (2 * self.m + self.size)
        self._rows = int(np.clip(NUMBERS_PER_CALL // per_row, 8, MOST_ROWS))
        # The record has the inputs, and the model's own table would only change a shape.
        *scales, frozen, _, series_scales = model.constants()
        self.frozen = np.asarray(frozen)
        # They are passed as one vector, since each argument adds to the cost of a call.
        self._constants = [*map(np.asarray, scales), np.zeros((2, 1)), np.asarray(series_scales)]
        key = (tuple(sites), self.vary)
        self._advance = shared_program(model, ("joint", *key), self._advance_rows)
        self._linearise = shared_program(model, ("joint slopes", *key), self._linearise_rows)

    def advance(
        self, record: Record, weights: np.ndarray, given: np.ndarray, nodes: Any = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states one node ahead [rows, m], and the outputs at the nodes [rows, outputs].

        `given` [rows, m] sets the state at each of `nodes`. Where it is NaN, the value is the one
        that the row before gave.
        """
        table = np.c_[self._intervals(record)[nodes], given]
        ahead, outputs = self._run(self._advance, weights, table, np.zeros(self.m))
        return ahead, outputs

    def linearise(self, record: Record, weights: np.ndarray, states: np.ndarray) -> Linearised:
        """The model and its derivatives at `states` [N, m]."""
        unused = np.zeros((len(record), 2 * len(self.sites) + self.m * (1 + self.m)))
        table = np.c_[self._intervals(record), states, unused]
        found = self._run(
            self._linearise, weights, table, self._nothing, np.zeros(self.m), slice(4)
        )
        ahead, outputs, ahead_slopes, slopes = found
        return Linearised(ahead, outputs[:, self.sites], ahead_slopes, slopes)

    def filter(
        self,
        record: Record,
        weights: np.ndarray,
        first: tuple[np.ndarray, np.ndarray],
        obs_variance: np.ndarray,
        model_variance: np.ndarray,
        usual_std: np.ndarray,
    ) -> Filtered:
        """The extended Kalman filter, with the weights held.

        Args:
            first: The mean [chains, m] and the covariance [chains, m, m] at each chain's start.
            obs_variance, model_variance: [N, q] and [N, m].
            usual_std: [m]. No deviation grows far beyond this, as a chaotic one would in a gap.
        """
        given, spread = np.full((len(record), self.m), np.nan), np.zeros((len(record), self.m**2))
        given[record.begins], spread[record.begins] = first[0], first[1].reshape(-1, self.m**2)
        table = np.c_[
            self._intervals(record), given, record.values, obs_variance, model_variance, spread
        ]
        largest, kept = 100 * usual_std, slice(4, None)
        return Filtered(*self._run(self._linearise, weights, table, self._nothing, largest, kept))

    @property
    def _nothing(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.m), np.zeros((self.m, self.m))

    def _intervals(self, record: Record) -> np.ndarray:
        # The nodes that fill a gap need not lie on a black box's step.
        ends = record.times + record.lengths
        counts, sizes = self.physics.steps_between(record.times, ends, exact=False)
        return np.c_[record.times, sizes, counts, record.series, record.trends, record.doses]

    def _run(
        self,
        program: Callable[..., Any],
        weights: np.ndarray,
        table: np.ndarray,
        carry: Any,
        largest: np.ndarray | None = None,
        kept: slice = slice(None),
    ) -> list[np.ndarray]:
        numbers = np.concatenate([weights, self.frozen, *map(np.ravel, self._constants)])
        numbers, parts = tf.constant(numbers), []
        for first in range(0, len(table), self._rows):
            rows = table[first : first + self._rows]
            padded = np.zeros((self._rows, table.shape[1]))
            padded[: len(rows)] = rows
            count, more = np.int32(len(rows)), () if largest is None else (largest,)
            carry, results = program(numbers, padded, count, carry, *more)
            parts.append([result[: len(rows)] for result in results[kept]])
        return [np.concatenate(part) for part in zip(*parts, strict=True)]

    # What follows is traced.

    def _unpack(self, numbers: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The weights, and the model's constants."""
        sizes = [part.size for part in self._constants]
        weights, frozen, *parts = tf.split(numbers, [self.size, len(self.frozen), *sizes])
        *scales, table, series = map(tf.reshape, parts, (part.shape for part in self._constants))
        return weights, (*scales, frozen, table, series)

    def _read(self, constants: Any, row: Tensor) -> tuple[Equations, Segments, Tensor, Tensor]:
        """A row's equations, its interval, its doses, and the rest of it."""
        inputs = len(self.model.predictors.names)
        time, size, count, series, trends, doses, rest = tf.split(
            row, [1, 1, 1, inputs, inputs, self.n, -1]
        )

        def series_at(now: Tensor) -> Tensor:
            return series + trends * (now[..., None] - time)

        interval = Segments(time, size, tf.cast(count, tf.int32))
        return Equations(self.model, constants, series_at), interval, doses, rest

    def _changes(self, weights: Tensor, state: Tensor) -> Tensor:
        shared = weights[self.network_size :]
        return shared + small_product(state[self.n :], self.placing) if self.vary else shared

    def _coefficients(self, weights: Tensor, state: Tensor) -> Tensor:
        values = self.parameters.values(self._changes(weights, state), tf)
        return tf.concat([weights[: self.network_size], values], 0)

    def _advance_rows(self, numbers: Tensor, table: Tensor, count: Tensor, state: Tensor) -> Any:
        weights, constants = self._unpack(numbers)

        def turn(index: Tensor, carry: Any) -> Any:
            state, results = carry
            equations, interval, doses, given = self._read(constants, tf.gather(table, index))
            state = tf.where(tf.math.is_nan(given), state, given)
            x, c = state[: self.n], self._coefficients(weights, state)
            outputs = equations.observed(x, c, interval.starts[0])
            ahead = integrate(equations.flow(), x + doses, c, interval)[1]
            ahead = tf.concat([ahead, state[self.n :]], 0)
            return ahead, _stored(results, index, (ahead, outputs))

        return repeat(count, turn, (state, self._blank((self.m,), (self.outputs,))))

    def _linearise_rows(
        self,
        numbers: Tensor,
        table: Tensor,
        count: Tensor,
        belief: tuple[Tensor, Tensor],
        largest: Tensor,
    ) -> Any:
        """The filter runs only if the `largest` deviations [m] are above zero."""
        (weights, constants), n, m, q = self._unpack(numbers), self.n, self.m, len(self.sites)
        product = small_product if n <= SMALL_STATE else tf.matmul

        def turn(index: Tensor, carry: Any) -> Any:
            (state, covariance), linear, filtered = carry
            equations, interval, doses, rest = self._read(constants, tf.gather(table, index))
            given, values, obs_variance, model_variance, spread = tf.split(
                rest, [m, q, q, m, m * m]
            )
            state = tf.where(tf.math.is_nan(given), state, given)
            covariance = tf.where(tf.math.is_nan(given[0]), covariance, tf.reshape(spread, [m, m]))

            def observe(state: Tensor) -> tuple[Tensor, Tensor]:
                return self._observe(equations, weights, state, interval.starts[0])

            outputs, slopes = observe(state)
            observed = tf.gather(outputs, self.sites)
            observed_slopes = tf.gather(slopes, self.sites)

            def analyse() -> Any:
                shrink = largest / tf.maximum(
                    tf.sqrt(tf.abs(tf.linalg.diag_part(covariance))), largest
                )
                after, narrower, *innovations = _kalman_update(
                    state,
                    covariance * shrink * shrink[:, None],
                    values - observed,
                    observed_slopes[:, :m],
                    obs_variance,
                )
                if self.physics.box is not None:
                    after = tf.concat([self.physics.box.clip(after[:n]), after[n:]], 0)
                outputs, slopes = observe(after)
                variances = tf.reduce_sum(product(slopes[:, :m], narrower) * slopes[:, :m], 1)
                found = (after, narrower, outputs, variances, *innovations)
                return after, narrower, _stored(filtered, index, found)

            state, covariance, filtered = tf.cond(
                largest[0] > 0, analyse, lambda: (state, covariance, filtered)
            )
            c = self._coefficients(weights, state)
            ends, moves = sensitivities(equations.flow(), state[:n] + doses, c, interval)
            ahead = tf.concat([ends[1], state[n:]], 0)
            ahead_slopes = self._chained(tf.transpose(moves[1]), weights, state)
            ahead_slopes = tf.concat([ahead_slopes, np.eye(m, m + self.size)[n:]], 0)
            step = ahead_slopes[:, :m]
            covariance = product(product(step, covariance), tf.transpose(step))
            covariance = (covariance + tf.transpose(covariance)) / 2 + np.eye(m) * model_variance
            linear = _stored(linear, index, (ahead, outputs, ahead_slopes, observed_slopes))
            return (ahead, covariance), linear, filtered

        width, outputs = m + self.size, (self.outputs,)
        linear = self._blank((m,), outputs, (m, width), (q, width))
        filtered = self._blank((m,), (m, m), outputs, outputs, (q,), (q,))
        belief, linear, filtered = repeat(count, turn, (belief, linear, filtered))
        return belief, (*linear, *filtered)

    def _observe(
        self, equations: Equations, weights: Tensor, state: Tensor, time: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The outputs, and their derivatives [outputs, m + P]."""
        x = state[: self.n]
        if self.physics.observe is None:
            return x, tf.eye(self.n, self.m + self.size, dtype=tf.float64)
        c = self._coefficients(weights, state)
        slopes = tf.concat(jacobians(lambda x, c: equations.observed(x, c, time), (x, c)), 1)
        return equations.observed(x, c, time), self._chained(slopes, weights, state)

    def _chained(self, slopes: Tensor, weights: Tensor, state: Tensor) -> Tensor:
        """From derivatives in (x, coefficients) to derivatives in (z, weights)."""
        if not self.model.estimate:
            return slopes
        changes = self._changes(weights, state)
        values = lambda changes: self.parameters.values(changes, tf)  # noqa: E731
        (stretch,) = pull_back(values, (changes,), tf.ones_like(changes))
        in_x, in_network, in_values = tf.split(slopes, [self.n, self.network_size, -1], 1)
        in_changes = in_values * stretch
        own = tf.gather(in_changes, self.placing.nonzero()[1], axis=1)
        return tf.concat([in_x, own, in_network, in_changes], 1)

    def _blank(self, *shapes: tuple[int, ...]) -> tuple[Tensor, ...]:
        return tuple(tf.zeros([self._rows, *shape], tf.float64) for shape in shapes)


def _stored(tables: Sequence[Tensor], index: Tensor, rows: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return tuple(put(table, index, row) for table, row in zip(tables, rows, strict=True))


def _kalman_update(
    state: Tensor, covariance: Tensor, departures: Tensor, slopes: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The state and covariance after independent observations, taken one at a time.

    A departure of NaN is no observation. Also returns each innovation and its variance.
    """

    def take(site: Tensor, carry: Any) -> Any:
        change, covariance, innovations, totals = carry
        departure, slope = tf.gather(departures, site), tf.gather(slopes, site)
        missing = tf.math.is_nan(departure)
        slope = tf.where(missing, tf.zeros_like(slope), slope)
        innovation = tf.where(missing, np.float64(0), departure - tf.reduce_sum(slope * change))
        cross = tf.reduce_sum(covariance * slope, 1)
        total = tf.maximum(tf.reduce_sum(cross * slope), 0) + tf.gather(variances, site)
        return (
            change + cross * (innovation / total),
            covariance - cross[:, None] * (cross / total),
            put(innovations, site, innovation),
            put(totals, site, total),
        )

    first = (tf.zeros_like(state), covariance, tf.zeros_like(variances), tf.zeros_like(variances))
    change, covariance, innovations, totals = repeat(variances.shape[0], take, first)
    return state + change, covariance, innovations, totals
