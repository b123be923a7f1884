"""What the local form carries from window to window, and how that follows the evidence."""

from __future__ import annotations

from typing import Any

import numpy as np

from tfhybrid.assimilation.priors import Background, StateCovariance
from tfhybrid.backend import tf
from tfhybrid.learning.adaptive import FIRST_STATE_NOISE, LEAST_VARIANCE
from tfhybrid.learning.local.algebra import Gaussian
from tfhybrid.learning.posterior import Posterior
from tfhybrid.learning.scales import Scales
from tfhybrid.learning.self_tuning import (
    FIRST_WEIGHT_NOISE,
    LEAST_NOISE,
    SelfTuningPrior,
    follow_evidence,
)

MEMBERS = {1: 32, 2: 64}  # By the number of the grid's axes.
FIRST_RADIUS = 4.0  # In grid points.
CELLS_PER_PACE = 3  # The more cells are observed, the better one window measures the noise.


def ensemble_size(axes: int) -> int:
    """The number of members on a grid of so many axes. The radius adapts to it."""
    return MEMBERS[min(axes, max(MEMBERS))]


class LocalPrior(SelfTuningPrior):
    """The state's error is `members` ξ + `sensitivity` δp, where δp has the root `root`.

    The weights' errors δp are in units of their first prior. Each variable has a noise level of its
    own; so has the network, and so has each parameter.

    Args:
        axes: The number of the grid's axes.
        seed: With the number of a window, it fixes that window's random draws.
    """

    stepwise = True

    def __init__(
        self,
        covariance: StateCovariance,
        scales: Scales,
        weight_std: np.ndarray,
        parameters: int = 0,
        axes: int = 1,
        seed: int = 0,
    ) -> None:
        super().__init__(covariance, scales, weight_std, parameters)
        self.size, self.seed = ensemble_size(axes), seed
        network = len(weight_std) - parameters
        self._groups = np.r_[np.zeros(network, int), 1 + np.arange(parameters)]

    def first_background(self, state: np.ndarray, weights: np.ndarray) -> Background:
        errors = {
            **self.common_errors(weights),
            "members": self.covariance.std[:, None] * self._ensemble(0, 0),
            "sensitivity": np.zeros((len(state), len(weights))),
            "root": np.eye(len(weights)),
            "noise": np.full(self.channels, FIRST_STATE_NOISE),
            "weight_noise": np.full(1 + self.parameters, FIRST_WEIGHT_NOISE),
            "radius": np.array(FIRST_RADIUS),
            "trust": np.zeros(()),
            "draws": np.zeros(()),
        }
        return Background(state, weights, errors)

    def record_shapes(self, background: Background) -> dict[str, tuple[int, ...]]:
        shapes = dict.fromkeys(
            ("background_std", "analysis_std", "analysis_end_std"), background.state.shape
        )
        shapes |= dict.fromkeys(("weights", "weight_std"), background.weights.shape)
        shapes |= dict.fromkeys(("weight_noise", "fitted", "radius"), ())
        return shapes | {"model_noise": (self.channels,)}

    def forget_state(self, errors: dict[str, Any]) -> dict[str, Any]:
        # Losing the state is evidence that the noise was too small; the fit that follows is none.
        return errors | {
            "members": self.climate[:, None] * self._ensemble(errors["draws"], 0),
            "sensitivity": 0 * errors["sensitivity"],
            "noise": 3 * errors["noise"],
            "trust": np.zeros(()),
        }

    def _draws(self, window: Any, purpose: int, rows: int) -> np.ndarray:
        """[rows, N], whose product with its transpose has the mean I."""
        generator = np.random.default_rng([self.seed, int(window), purpose])
        return generator.standard_normal((rows, self.size)) / np.sqrt(self.size)

    def _ensemble(self, window: Any, purpose: int) -> np.ndarray:
        """[n, N] of unit variance, correlated as the background's errors are said to be."""
        draws, spatial = self._draws(window, purpose, len(self.climate)), self.covariance.spatial
        if self.covariance.factor is not None:
            return self.covariance.factor @ draws
        return draws if spatial is None else spatial.root(tf.constant(draws.T)).numpy().T

    def with_model_noise(
        self, errors: dict[str, Any], forecast: Gaussian, root: np.ndarray, elapsed: float, leg: int
    ) -> Gaussian:
        """A forecast over the time `elapsed`, with draws of the model's error in its members."""
        state, members, sensitivity = forecast
        # Over a long gap a linear error grows without end, where a real one fills the climate.
        mean = np.repeat(self.scales.mean, self.points)
        ceiling = 2 * np.maximum(self.climate, np.abs(state - mean))
        kept = np.nan_to_num(np.minimum(ceiling / forecast.std(root), 1.0))[:, None]
        if (kept < 1).any():
            members, sensitivity = kept * np.nan_to_num(members), kept * np.nan_to_num(sensitivity)
        variance = np.minimum(np.repeat(errors["noise"], self.points) * elapsed, 1.0)[:, None]
        std = self.climate[:, None] * np.sqrt(variance + LEAST_VARIANCE + (1 - kept))
        return Gaussian(
            state, members + std * self._ensemble(errors["draws"], 2 + leg), sensitivity
        )

    def with_weight_noise(
        self, errors: dict[str, Any], start: Gaussian, root: np.ndarray, elapsed: float
    ) -> dict[str, np.ndarray]:
        """The next window's `members`, `sensitivity` and `root`.

        The state depends on the weights as they were before their noise. What the new weights do
        not tell of the old ones joins the members.
        """
        added = np.minimum(errors["weight_noise"] * elapsed, 1.0)[self._groups] + LEAST_VARIANCE
        count = len(root)
        turn, upper = np.linalg.qr(np.vstack([root.T, np.diag(np.sqrt(added))]), "complete")
        told, untold = root @ turn[:count, :count], root @ turn[:count, count:]
        lost = start.sensitivity @ (untold @ self._draws(errors["draws"], 1, count))
        return {
            "members": start.members + lost,
            "sensitivity": start.sensitivity @ np.linalg.solve(upper[:count], told.T).T,
            "root": np.ascontiguousarray(upper[:count].T),
        }

    def next_noise(
        self, errors: dict[str, Any], pulls: np.ndarray, cells: int, change: Any, root: Any
    ) -> dict[str, np.ndarray]:
        """The levels of noise after a window.

        Args:
            pulls: [variables, 2], the `evidence` from each variable's observations.
            cells: The number of cells that had observations.
            change, root: The weights' increment, and the root of their posterior.
        """
        if not errors["trust"]:
            return {}

        # A variable that is not observed follows the others.
        observed, expected = np.where(pulls[:, 1:] > 0, pulls, pulls.sum(0)).T
        step = follow_evidence(observed, expected, errors["age"], max(1, cells / CELLS_PER_PACE))
        noise = errors["noise"] * np.clip(step, 0.25, 4)
        # With λ = P⁻¹ δp, compare λᵀ λ with the trace of P⁻¹ - P⁻¹ P_a P⁻¹.
        inverse = np.linalg.inv(errors["root"])
        parts = ((inverse @ change @ inverse)[None], inverse, (inverse @ root).T @ inverse)
        observed, before, after = (
            np.bincount(self._groups, np.sum(part**2, 0), 1 + self.parameters).astype(float)
            for part in parts
        )
        expected = np.where(before - after > 1e-9 * before, before - after, 0)
        of_weights = errors["weight_noise"] * np.array(
            follow_evidence(observed, expected, errors["age"])
        )
        return {
            "noise": np.clip(noise, LEAST_NOISE, 1.0),
            "weight_noise": np.clip(of_weights, LEAST_NOISE, 1.0),
        }

    def noise_record(self, errors: dict[str, Any]) -> dict[str, Any]:
        """The levels of noise, as analysis.nc has them."""
        each = errors["weight_noise"][self._groups]
        return {
            "model_noise": errors["noise"] * self.scales.spread**2 / self.scales.time,
            "weight_noise": each.sum() / max(1, len(each)),
        }

    def posterior(self, background: Background, cycle_time: float) -> Posterior:
        basis, lengths, _ = np.linalg.svd(background.errors["root"])
        noise = self.noise_record(background.errors)["model_noise"]
        spread = (basis.T, lengths**2, 0.0)
        return Posterior(background.weights, self.weight_std, *spread, noise, cycle_time)
