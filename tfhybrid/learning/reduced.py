"""Adaptive learning for large states and large networks, at a cost linear in both.

Only the weights' covariance is carried, and of that only the best-determined directions. The
state's is b² C, with one b per variable that follows the evidence.

What a window tells about the weights, once its state has been fitted, is the matrix
Y_pᵀ (I + Y_x Y_xᵀ)⁻¹ Y_p. That is the covariance of Y_pᵀ r, where r is what remains of made-up
innovations Y_x ε + η after a linear analysis of the state. A few such probes per window estimate
it without any matrix of the state's size, and their errors average out over the windows.

Until there have been far more probes than weights, most directions look unknown only because no
probe has pointed along them. Left so, each window would refit them to its own noise. What a new
probe finds outside the earlier ones measures how much is missed, and sets a floor on the precision.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from tfhybrid.assimilation.algebra import conjugate_gradients, times, transpose_times
from tfhybrid.assimilation.cost import Cost
from tfhybrid.assimilation.observations import Window
from tfhybrid.assimilation.priors import Background, Record
from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.trajectory import pull_back, put, repeat
from tfhybrid.learning.posterior import Posterior
from tfhybrid.learning.self_tuning import (
    FIRST_WEIGHT_NOISE,
    LEAST_NOISE,
    SelfTuningPrior,
    follow_evidence,
)

PROBES = 4
MOST_DIRECTIONS = 256
PROBE_ACCURACY, PROBE_STEPS = 0.05, 20
# The background error after the first analysis is at most this share of the first one's.
SECOND_SHARE = 0.25
# A variable's increments measure b well once they have this many degrees of freedom.
PRECISE_FREEDOM = 25


class ReducedPrior(SelfTuningPrior):
    """The reduced form, whose cost is linear in the number of states and weights.

    The weights' precision, in units of their first prior's, is `precisions` along the rows of
    `basis` and `rest` in every other direction. It is never used at less than `floor`.
    """

    stepwise = True

    def first_background(self, state: np.ndarray, weights: np.ndarray) -> Background:
        directions = min(len(weights), MOST_DIRECTIONS)
        errors = {
            **self.common_errors(weights),
            **self.covariance.arrays(),
            "climate": self.climate,
            "settled_std": np.minimum(self.covariance.std, SECOND_SHARE * self.climate),
            "fresh": np.ones(()),
            "unit": self.weight_std,
            "basis": np.eye(directions, len(weights)),
            "precisions": np.ones(directions),
            "rest": np.ones(()),
            "floor": np.ones(()),
            "weight_noise": np.array(FIRST_WEIGHT_NOISE),
            "scores": np.zeros((PROBES, len(weights))),
            "elapsed": np.zeros(()),
            "draws": np.zeros(()),
        }
        return Background(state, weights, errors)

    def forget_state(self, errors: dict[str, Any]) -> dict[str, Any]:
        settled = np.minimum(1.5 * errors["settled_std"], self.climate)
        return errors | {"std": self.climate, "settled_std": settled, "fresh": np.ones(())}

    def unpack(
        self, background: Background, window: Window, control: Tensor
    ) -> tuple[Tensor, Tensor]:
        size = background.state.shape[0]
        state, weights = super().unpack(background, window, control[:size])
        return state, weights + background.errors["unit"] * _power(
            background.errors, control[size:], -0.5
        )

    def record_shapes(self, background: Background) -> dict[str, tuple[int, ...]]:
        shapes = dict.fromkeys(("background_std", "analysis_std"), background.state.shape)
        return shapes | {"weights": background.weights.shape, "weight_noise": ()}

    def update(
        self, background: Background, cost: Cost, control: Tensor, record: Record
    ) -> tuple[dict[str, Tensor], Record]:
        errors, size = background.errors, background.state.shape[0]
        weights = cost.unpack(control)[1]
        scores, increments, misses = self._probe(background, cost, control)
        counted = (errors["fresh"] == 0) & (record["observed"] > 0)
        age, trust = tf.maximum(errors["age"] - 1, 0), tf.cast(counted, tf.float64)
        growth = self._growth(control[:size] ** 2, trust * increments, age)
        settled = errors["settled_std"] * tf.sqrt(growth)
        settled = tf.clip_by_value(settled, 1e-5 * errors["climate"], errors["climate"])
        # The weights' own increment is B⁻¹ (p_a - p_b), and a probe's score stands for its size.
        pull = tf.reduce_sum(_power(errors, control[size:], 0.5) ** 2)
        # From a prior as wide as the climate the probes do not converge, and would claim too much.
        scores = trust * scores
        due = tf.reduce_sum(scores**2) / PROBES
        noise = errors["weight_noise"] * follow_evidence(pull, due, age)
        changed = {
            "std": tf.where(record["observed"] > 0, settled, errors["std"]),
            "settled_std": settled,
            "fresh": tf.where(record["observed"] > 0, 0 * errors["fresh"], errors["fresh"]),
            "weight_noise": tf.clip_by_value(noise, LEAST_NOISE, 1.0),
            "scores": scores,
            "elapsed": self.elapsed(errors, cost.window),
            "draws": errors["draws"] + 1,
        }
        more = {
            "background_std": errors["std"],
            "analysis_std": tf.sqrt(self._per_variable(misses)),
            "weights": weights,
            "weight_noise": changed["weight_noise"],
        }
        return errors | changed | self.track(errors, record), more

    def _growth(self, observed: Tensor, expected: Tensor, age: Tensor) -> Tensor:
        """The factor on b², from the squared increments [n] and what they were expected to be.

        A large state gives a precise ratio in one window, and can follow it faster. That pays
        twice, since too large a b also slows the minimisation.
        """
        observed, expected = self._per_variable(observed), self._per_variable(expected)
        rate = tf.minimum(self.points * expected / PRECISE_FREEDOM, 2.0)
        rate *= tf.maximum(1 / (1 + age / 4), 0.1)
        ratio = tf.clip_by_value(observed / expected, 0.25, 4.0)
        return tf.where(rate > 0.5, ratio**rate, follow_evidence(observed, expected, age))

    def _per_variable(self, values: Tensor) -> Tensor:
        """Each site's value replaced by the mean over its variable."""
        fields = tf.reshape(values, [self.channels, self.points])
        return tf.reshape(tf.reduce_mean(fields, 1, keepdims=True) + 0 * fields, [-1])

    def _probe(
        self, background: Background, whole: Cost, control: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The probes' scores [probes, weights], and mean squared increments and errors [n]."""
        errors, size = background.errors, background.state.shape[0]
        weights, fitted = whole.unpack(control)[1], control[:size]

        def state_at(part: Tensor) -> Tensor:
            return whole.unpack(tf.concat([part, control[size:]], 0))[0]

        cost = dataclasses.replace(whole, unpack=lambda part: (state_at(part), weights))
        tangent, (misfits, adjoint) = cost.tangent(fitted), cost.linearise(fitted)

        def in_state(cotangent: Tensor) -> Tensor:
            return pull_back(state_at, (fitted,), adjoint(cotangent)[0])[0]

        def probe(index: Tensor, totals: Any) -> Any:
            seed = tf.stack([tf.cast(errors["draws"], tf.int32), index])
            draws = tf.random.stateless_normal(
                [size + misfits.shape.num_elements()], seed, dtype=tf.float64
            )
            error = draws[:size]
            noise = tf.where(
                whole.window.inverse_std > 0, tf.reshape(draws[size:], misfits.shape), 0
            )
            # The analysis error m solves (I + Y_xᵀ Y_x) m = Y_xᵀ η - ε.
            miss = conjugate_gradients(
                lambda v: v + in_state(tangent(v)),
                in_state(noise) - error,
                PROBE_ACCURACY,
                PROBE_STEPS,
            )
            (score,) = pull_back(
                cost.equations.prepare, (weights,), adjoint(noise - tangent(miss))[1]
            )
            in_units = errors["std"] * self.covariance.correlate(errors, miss)
            return (
                put(totals[0], index, errors["unit"] * score) if weights.shape[0] else totals[0],
                totals[1] + (miss + error) ** 2 / PROBES,
                totals[2] + in_units**2 / PROBES,
            )

        zero = tf.zeros_like(fitted)
        return repeat(PROBES, probe, (tf.zeros_like(errors["scores"]), zero, zero))

    def after_window(self, background: Background) -> Background:
        """Add the probes' information to the precision, keep its largest part, add the noise."""
        errors = background.errors
        kept, size = errors["basis"].shape
        if not size:
            return background
        known = (
            np.sqrt(np.maximum(errors["precisions"] - errors["rest"], 0))[:, None] * errors["basis"]
        )
        rows = np.concatenate([known, errors["scores"] / np.sqrt(PROBES)])
        squares, mixtures = np.linalg.eigh(rows @ rows.T)
        squares, mixtures = np.maximum(squares[::-1], 0), mixtures[:, ::-1]
        # Directions in which nothing is known yet are left as rows of zeros.
        clear = squares[:kept] > 1e-13 * squares[0]
        lengths = np.sqrt(np.where(clear, squares[:kept], np.inf))
        rest = errors["rest"] + squares[kept:].sum() / max(size - kept, 1)
        precisions = np.maximum(errors["rest"] + clear * squares[:kept], rest)
        added = min(errors["weight_noise"] * errors["elapsed"], 1.0)
        changed = {
            "floor": _floor(errors, added),
            "basis": mixtures[:, :kept].T @ rows / lengths[:, None],
            "precisions": 1 / (1 / precisions + added),
            "rest": np.array(1 / (1 / rest + added)),
        }
        return background._replace(errors=errors | changed)

    def posterior(self, background: Background, cycle_time: float) -> Posterior:
        errors = background.errors
        along, rest = (np.maximum(errors[part], errors["floor"]) for part in ("precisions", "rest"))
        spread = (errors["basis"], 1 / along, 1 / rest)
        # This form does not tell the model's noise from the error that the analysis passes on.
        return Posterior(
            background.weights, self.weight_std, *spread, np.zeros(self.channels), cycle_time
        )


def _floor(errors: dict[str, Any], noise: float) -> np.ndarray:
    """The precision that the windows so far have given to a direction that no probe has found."""
    scores, found = errors["scores"], errors["basis"][errors["precisions"] > errors["rest"]]
    if not scores.any():
        return errors["floor"]
    missed = scores - scores @ found.T @ found
    per_window = np.sum(missed**2) / PROBES / max(scores.shape[1] - len(found), 1)
    # With noise on the weights, a precision stops growing at √(per_window / noise).
    windows = max(errors["age"] - 1, 1)
    return np.array(1 + per_window * windows / np.hypot(1, windows * np.sqrt(per_window * noise)))


def _power(errors: dict[str, Tensor], vector: Tensor, exponent: float) -> Tensor:
    """The weights' precision to some power, times a vector."""
    if vector.shape[0] == 0:
        return vector
    rest = tf.maximum(errors["rest"], errors["floor"]) ** exponent
    powers = tf.maximum(errors["precisions"], errors["floor"]) ** exponent
    along = (powers - rest) * times(errors["basis"], vector)
    return rest * vector + transpose_times(errors["basis"], along)
