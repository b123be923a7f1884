"""Adaptive learning: the joint covariance of state and weights, carried from window to window.

This is an iterated extended Kalman smoother with 4D-Var as its analysis. With z = (x, p) and the
prior N(z_b, S Sᵀ):

1. Minimise the cost in v, where z = z_b + S v.
2. With Y the derivative of the misfits in v and I + YᵀY = L Lᵀ, the posterior's root is S L⁻ᵀ.
3. With M the derivative of (next state, p) in z, the next prior is M P Mᵀ + Q.
4. Q follows the evidence: it grows where the increments are larger than the prior expected.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from tfhybrid.assimilation.algebra import cholesky_and_inverse, times, transpose_times
from tfhybrid.assimilation.cost import Cost
from tfhybrid.assimilation.observations import Window
from tfhybrid.assimilation.priors import Background, Record
from tfhybrid.backend import Tensor, tf
from tfhybrid.learning.posterior import Posterior
from tfhybrid.learning.self_tuning import (
    FIRST_WEIGHT_NOISE,
    LEAST_NOISE,
    SelfTuningPrior,
    follow_evidence,
)

# Above this many states and weights together, the reduced form takes over.
LARGEST_FULL_FORM = 512
# A variance per `Scales.time`, in units of the state's own.
FIRST_STATE_NOISE = 2e-3
# Added at every window, so that the covariance stays positive definite in floating point.
LEAST_VARIANCE = 1e-12


class AdaptivePrior(SelfTuningPrior):
    """The full form. Its cost grows with the cube of the number of states and weights.

    Each variable has a noise level of its own; so has the network, and so has each parameter.
    """

    def first_background(self, state: np.ndarray, weights: np.ndarray) -> Background:
        correlation, network = self._correlation_root(), len(weights) - self.parameters
        weight_groups = np.r_[np.zeros(network, int), 1 + np.arange(self.parameters)]
        groups = np.r_[np.arange(len(state)) // self.points, self.channels + weight_groups]
        is_state = np.arange(self.channels + 1 + self.parameters) < self.channels
        of_state = self.covariance.std[:, None] * correlation
        errors = {
            **self.common_errors(weights),
            **_factors(scipy.linalg.block_diag(of_state, np.diag(self.weight_std))),
            "noise": np.where(is_state, FIRST_STATE_NOISE, FIRST_WEIGHT_NOISE),
            "groups": np.eye(len(is_state))[groups],
            "unit": np.r_[self.climate, self.weight_std],
            "mean": np.repeat(self.scales.mean, self.points),
            "trust": np.ones(()),
        }
        if self.covariance.spatial is not None:
            errors["noise_shape"] = scipy.linalg.block_diag(correlation, np.eye(len(weights)))
        return Background(state, weights, errors)

    def _correlation_root(self) -> np.ndarray:
        identity = np.eye(len(self.climate))
        if self.covariance.spatial is None:
            return identity if self.covariance.factor is None else self.covariance.factor
        root = self.covariance.spatial.root(tf.constant(identity)).numpy()
        return np.linalg.cholesky(root.T @ root)

    def forget_state(self, errors: dict[str, Any]) -> dict[str, Any]:
        rows = errors["root"][len(self.climate) :]
        of_weights = np.transpose(np.linalg.qr(rows.T, "r")) if len(rows) else np.zeros((0, 0))
        root = scipy.linalg.block_diag(self.climate[:, None] * self._correlation_root(), of_weights)
        # Losing the state is evidence that the noise was too small; the fit that follows is none.
        return errors | _factors(root) | {"noise": 3 * errors["noise"], "trust": np.zeros(())}

    def unpack(
        self, background: Background, window: Window, control: Tensor
    ) -> tuple[Tensor, Tensor]:
        move, size = times(background.errors["root"], control), background.state.shape[0]
        return background.state + move[:size], background.weights + move[size:]

    def linearise(self, background: Background, cost: Cost, control: Tensor) -> dict[str, Tensor]:
        """The states' derivatives in z, and L⁻¹, where L Lᵀ = I + YᵀY."""
        moves, of_misfits = cost.dense_tangent(control, cost.window.segments)
        scaled = tf.transpose(background.errors["root"]) @ of_misfits
        identity = tf.eye(control.shape[0], dtype=tf.float64)
        inverse = cholesky_and_inverse(identity + tf.matmul(scaled, scaled, transpose_b=True))[1]
        usable = tf.where(tf.math.is_finite(tf.reduce_sum(inverse)), inverse, identity)
        return {"moves": moves, "inverse": inverse, "preconditioner": usable}

    def record_shapes(self, background: Background) -> dict[str, tuple[int, ...]]:
        shapes = dict.fromkeys(
            ("background_std", "analysis_std", "analysis_end_std"), background.state.shape
        )
        shapes |= dict.fromkeys(("weights", "weight_std"), background.weights.shape)
        return shapes | {"model_noise": (self.channels,), "weight_noise": (), "fitted": ()}

    def update(
        self, background: Background, cost: Cost, control: Tensor, record: Record
    ) -> tuple[dict[str, Tensor], Record]:
        errors, window, size = background.errors, cost.window, background.state.shape[0]
        moves, inverse = cost.linearised["moves"], cost.linearised["inverse"]
        posterior = tf.matmul(inverse, errors["root"], transpose_b=True)  # Its root, transposed.
        noise = self._next_noise(errors, control, inverse)
        elapsed = self.elapsed(errors, window)
        each_noise = times(errors["groups"], noise)
        variance = tf.minimum(each_noise * elapsed, 1.0) + LEAST_VARIANCE
        ahead = posterior @ tf.gather(moves, window.next_start)
        # Over a long gap a linear error grows without end, where a real one fills the climate.
        ceiling = 2 * tf.maximum(
            errors["unit"][:size], tf.abs(record["analysis_end"] - errors["mean"])
        )
        kept = tf.minimum(ceiling / _norms(ahead), 1.0)
        ahead = tf.where(kept > 0, kept * ahead, tf.zeros_like(ahead))
        lost = tf.where(kept > 0, 1 - kept, tf.ones_like(kept))
        added = errors["unit"] * tf.sqrt(
            variance + tf.pad(lost, [[0, background.weights.shape[0]]])
        )
        carried = tf.concat([ahead, posterior[:, size:]], 1)
        covariance = tf.transpose(carried) @ carried + _noise_covariance(errors, added)
        root, inverse_root = cholesky_and_inverse(covariance)
        deviations, channels = _norms(posterior), self.channels
        more = {
            "background_std": _norms(tf.transpose(errors["root"][:size])),
            "analysis_std": deviations[:size],
            "analysis_end_std": _norms(posterior @ moves[-2]),
            # The degrees of freedom that the analysis took from the observations.
            "fitted": control.shape[0] - tf.reduce_sum(inverse**2),
            "weights": cost.unpack(control)[1],
            "weight_std": deviations[size:],
            "model_noise": noise[:channels]
            * errors["unit"][: size : self.points] ** 2
            / errors["time"],
            "weight_noise": tf.reduce_sum(each_noise[size:]) / max(1, background.weights.shape[0]),
        }
        changed = {
            "root": root,
            "inverse_root": inverse_root,
            "noise": noise,
            "trust": tf.ones_like(elapsed),
        }
        return errors | changed | self.track(errors, record), more

    def _next_noise(self, errors: dict[str, Tensor], control: Tensor, inverse: Tensor) -> Tensor:
        """The levels of the model's noise Q for the next window, adapted to this one's increment.

        With λ = B⁻¹ (z_a - z_b) and Λ = B⁻¹ - B⁻¹ P B⁻¹, compare λᵀ Q λ with tr(Λ Q).
        """
        directions = errors["inverse_root"] * errors["unit"]
        if "noise_shape" in errors:
            directions = directions @ errors["noise_shape"]
        observed = transpose_times(directions, control) ** 2
        prior, posterior = _norms(directions) ** 2, _norms(inverse @ directions) ** 2
        observed, prior, posterior = (
            transpose_times(errors["groups"], part) for part in (observed, prior, posterior)
        )
        informed = (prior - posterior > 1e-9 * prior) & (errors["trust"] * errors["age"] > 0)
        expected = tf.where(informed, prior - posterior, tf.zeros_like(prior))
        noise = errors["noise"] * follow_evidence(observed, expected, errors["age"])
        return tf.clip_by_value(noise, LEAST_NOISE, 1.0)

    def posterior(self, background: Background, cycle_time: float) -> Posterior:
        rows = background.errors["root"][len(self.climate) :] / self.weight_std[:, None]
        basis, deviations, _ = np.linalg.svd(rows, full_matrices=False)
        noise = (
            background.errors["noise"][: self.channels] * self.scales.spread**2 / self.scales.time
        )
        spread = (basis.T, deviations**2, 0.0)
        return Posterior(background.weights, self.weight_std, *spread, noise, cycle_time)


def _factors(root: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "root": root,
        "inverse_root": scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True),
    }


def _norms(columns: Tensor) -> Tensor:
    return tf.sqrt(tf.reduce_sum(columns**2, 0))


def _noise_covariance(errors: dict[str, Tensor], std: Tensor) -> Tensor:
    if "noise_shape" not in errors:
        return tf.linalg.diag(std**2)
    root = std[:, None] * errors["noise_shape"]
    return tf.matmul(root, root, transpose_b=True)
