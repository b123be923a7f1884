"""States and scales from the observations alone."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from tfhybrid.assimilation.algebra import dot
from tfhybrid.assimilation.minimisers import lean_lbfgs
from tfhybrid.assimilation.objective import Objective
from tfhybrid.assimilation.operators import PointOperator, QuantityOperator
from tfhybrid.backend import Tensor, tf
from tfhybrid.compiling.compilation import Compiled
from tfhybrid.dynamics.trajectory import pull_back
from tfhybrid.errors import InputError
from tfhybrid.hybrid.forecasting import forecast
from tfhybrid.learning.scales import Scales, cancellation, measure_scales
from tfhybrid.learning.smoothness import error_length, smooth_fill
from tfhybrid.problem.forcing import values_at
from tfhybrid.problem.problem import Problem

FREE_RUN_STEPS = 4096
OUTLIER_SPREADS = 10


class FirstGuess:
    """What one member's first observations say about the state.

    Attributes:
        scales: Of every variable. One that is never observed gets those of a free run.
        error: [n], the typical observation error of each site's variable, in the state's units.
        error_length: The distance over which background errors are likely to correlate, or 0.
    """

    def __init__(self, problem: Problem, member: int) -> None:
        self._problem, physics = problem, problem.physics
        self._points = physics.size // physics.channels
        values, std = problem.observations(member).rows(0, problem.early_rows)
        if np.isnan(values).all():
            raise InputError(f"The first {len(values)} times hold no value. Remove the empty rows.")
        self._typical_std = float(np.median(std[~np.isnan(values)]))
        if problem.settings.outlier_threshold:
            values = _without_gross_errors(values, std)
        self._sites, values, std = self._as_sites(values, std, problem.times[: len(values)])
        if np.isnan(values).all():
            what = "`observe`" if isinstance(problem.operator, QuantityOperator) else "--operator"
            raise InputError(
                f"{what} gives no finite values near the first state. Give a --background where it "
                "does."
            )
        channel, times = self._sites // self._points, problem.times[: len(values)]
        mean, spread, time = measure_scales(times, values, std, channel, physics.channels)
        self._values = values
        self.error_length = error_length(physics, self._sites, values, std, spread)
        self.scales = self._with_hidden(
            Scales(mean, spread, time if time > 0 else problem.interval)
        )
        error = np.full(physics.channels, np.nan)
        for index in np.flatnonzero(~np.isnan(spread)):
            own = channel == index
            error[index] = np.median(std[:, own][~np.isnan(values[:, own])])
        hidden = np.nanmedian(error / self.scales.spread) * self.scales.spread
        self.error = np.repeat(np.where(np.isnan(error), hidden, error), self._points)

    def first_background(self) -> np.ndarray:
        """The first background: the user's values, else the earliest observed, else the mean."""
        state = self._fill(
            self._values[: self._problem.length], np.repeat(self._resting, self._points)
        )
        if (given := self._problem.given_background) is None:
            return state
        self._problem.physics.require_within_bounds(given, "--background")
        return np.where(np.isnan(given), state, given)

    def seen_states(self, count: int) -> np.ndarray:
        """The first background, and up to `count` states in all with NaN where nothing is seen."""
        states = np.full((len(self._values[:count]), self._problem.physics.size), np.nan)
        states[:, self._sites] = self._values[:count]
        states[0] = self.first_background()
        return states

    def tendency_scale(self) -> np.ndarray:
        """[variables], the size of the physics' terms. Its error is likely a share of that."""
        problem, scales = self._problem, self.scales
        state, time = self.first_background(), problem.times[0]
        # A root or a power responds without limit on a bound, which says nothing of its size.
        state = np.where(self._on_bound(state), np.repeat(scales.mean, self._points), state)
        factor = cancellation(problem.physics, state, time, scales, values_at(problem.inputs, time))
        return scales.spread / scales.time * factor

    def _on_bound(self, state: np.ndarray) -> np.ndarray:
        box = self._problem.physics.box
        if box is None:
            return np.zeros(state.shape, bool)
        return (state <= box.low) | (state >= box.high)

    def state(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A state from the observed values [times, m] of one window."""
        at_sites = self._as_sites(values, np.full(values.shape, self._typical_std), times)[1]
        return self._fill(at_sites, np.repeat(self.scales.mean, self._points))

    def _fill(self, values: np.ndarray, state: np.ndarray) -> np.ndarray:
        state = state.copy()
        # A field's later values have moved on, and mixing times would only make it rough.
        for row in values[: 1 if len(self._problem.physics.periodic) > 1 else None][::-1]:
            state[self._sites[~np.isnan(row)]] = row[~np.isnan(row)]
        physics, given = self._problem.physics, self._problem.settings.correlation_length
        if physics.periodic and (length := given or self.error_length):
            first = np.full(physics.size, np.nan)
            first[self._sites[~np.isnan(values[0])]] = values[0][~np.isnan(values[0])]
            shape = (physics.channels, *physics.grid_shape)
            for field, known in zip(state.reshape(shape), first.reshape(shape), strict=True):
                if 0 < np.isnan(known).mean() < 1:
                    field[:] = smooth_fill(physics, known, np.nanmean(known), length)
        return physics.within_bounds(state)

    @functools.cached_property
    def _suggested(self) -> np.ndarray:
        """A state from the user's background or the model's own start. NaN where neither says."""
        physics, given = self._problem.physics, self._problem.given_background
        inputs = values_at(self._problem.inputs, self._problem.times[0])
        own = physics.initial_state(np.random.default_rng(0), inputs)
        own = np.full(physics.size, np.nan) if own is None else own
        return own if given is None else np.where(np.isnan(given), own, given)

    def _with_hidden(self, scales: Scales) -> Scales:
        hidden, physics = np.isnan(scales.spread), self._problem.physics
        suggested = self._suggested.reshape(physics.channels, -1).mean(1)
        fallback = np.where(np.isnan(suggested), np.nanmean(scales.mean), suggested)
        self._resting = np.where(hidden, fallback, scales.mean)
        mean, spread = self._resting, scales.spread
        if hidden.any():
            span = self._problem.times[self._problem.early_rows - 1] - self._problem.times[0]
            every = max(1, min(int(span / physics.step_size), FREE_RUN_STEPS) // 64)
            model = self._problem.model.hybrid(self._problem.inputs)
            run = forecast(
                model, self.first_background(), 64 * every, self._problem.times[0], every
            )
            fields = run[8:].reshape(-1, physics.channels, self._points)
            if np.isfinite(run).all():
                mean = np.where(hidden, fields.mean((0, 2)), mean)
                # A model that comes to rest says nothing about the spread, but its level does.
                spread = np.where(
                    hidden, np.maximum(fields.std((0, 2)), 0.1 * np.abs(mean)), spread
                )
        usual = (
            np.nanmedian(np.where(scales.spread > 0, scales.spread, np.nan))
            if (scales.spread > 0).any()
            else 1.0
        )
        return Scales(mean, np.where(spread > 1e-12 * usual, spread, usual), scales.time)

    def _as_sites(
        self, values: np.ndarray, std: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Observed values as values of some sites: those sites, the values and their errors."""
        operator = self._problem.operator
        if isinstance(operator, PointOperator):
            return operator.nearest_sites, values, std
        start = np.where(np.isnan(self._suggested), 1.0, self._suggested)
        if (
            box := self._problem.physics.box
        ) is not None:  # On a bound there is no slope to follow.
            inset = np.minimum((box.high - box.low) / 2, 1.0)
            start = np.where(
                self._on_bound(start), np.clip(start, box.low + inset, box.high - inset), start
            )
        start = np.tile(start, (len(values), 1))
        inputs = {name: signal.at(times) for name, signal in self._problem.inputs.items()}
        weights = np.divide(1.0, std, out=np.zeros_like(values), where=~np.isnan(values))
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (16, *values.shape))
        states, precision = self._invert(
            start, np.nan_to_num(values), weights, probes, times, inputs
        )
        seen = np.isfinite(states) & (precision > 0)
        errors = np.divide(1.0, np.sqrt(precision), out=np.ones_like(states), where=seen)
        # Values that push a state onto its bound have told of it, though no slope is left there.
        pushed, largest = self._on_bound(states) & ~seen, np.where(seen, errors, 0).max(0)
        errors, seen = np.where(pushed & (largest > 0), largest, errors), seen | pushed
        states = self._problem.physics.within_bounds(states)
        return np.arange(states.shape[1]), np.where(seen, states, np.nan), errors

    @functools.cached_property
    def _invert(self) -> Compiled:
        """The states near `start` that fit the values best, and how well each site is seen."""
        operator, physics = self._problem.operator, self._problem.physics

        def invert(
            start: Tensor,
            values: Tensor,
            weights: Tensor,
            probes: Tensor,
            times: Tensor,
            inputs: Any,
        ) -> Any:
            def misfits(move: Tensor) -> Tensor:
                states = start + tf.reshape(move, start.shape)
                if isinstance(operator, QuantityOperator):
                    quantities = physics.observed(states, times, inputs)
                    states = tf.concat([states, tf.stack(list(quantities.values()), -1)], -1)
                elif physics.box is not None:
                    states = physics.box.inside(states)
                scaled = (operator(states) - values) * weights
                return tf.where(weights > 0, scaled, tf.zeros_like(scaled))

            def value_and_gradient(move: Tensor) -> Any:
                now = misfits(move)
                return dot(now, now) / 2, pull_back(misfits, (move,), now)[0]

            objective = Objective(start.shape.num_elements(), value_and_gradient, None)  # type: ignore[arg-type]
            move = lean_lbfgs(objective, tf.zeros([], tf.float64), tf.constant(300)).point
            squares = tf.map_fn(lambda probe: pull_back(misfits, (move,), probe)[0] ** 2, probes)
            return tuple(
                tf.reshape(part, start.shape)
                for part in (tf.reshape(start, [-1]) + move, tf.reduce_mean(squares, 0))
            )

        return Compiled(invert)


def _without_gross_errors(values: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The values with NaN for each outlier, since one would set the scale of the whole problem."""
    values = values.copy()
    for column, errors in zip(values.T, std.T, strict=True):
        if not np.isnan(column).all():
            low, middle, high = np.nanpercentile(column, [10, 50, 90])
            column[
                np.abs(column - middle) > OUTLIER_SPREADS * np.maximum((high - low) / 2.5, errors)
            ] = np.nan
    return values
