"""Refitting formulas when the states are too many to be fitted with them.

The run's analyses are taken as they are, and a formula is fitted so that its forecasts from each
one meet the observations that follow. Every step is linear in the state's size. The price is that
terms may be found which only undo the analyses' own errors.

A fit's *states* are those analyses, with NaN at the nodes in between. They never move.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from tfhybrid.formulas.expansion import Expansion
from tfhybrid.learning.joint.cost import Fit, JointCost, Residuals

NUDGE = 1e-6


class ForecastCost(JointCost):
    """The misfit of the forecasts, and the weights' prior."""

    def residuals(self, states: np.ndarray, weights: np.ndarray) -> Residuals:
        record, propagator = self.record, self.propagator
        outputs = propagator.advance(record, weights, states)[1][:, propagator.sites]
        # An analysis has seen the observations at its own node.
        unseen = record.seen & np.isnan(states[:, :1])
        with np.errstate(over="ignore", invalid="ignore"):
            misfits = np.where(unseen, outputs - record.values, 0) * self.obs_weight
        return Residuals(misfits, np.zeros(0), self.prior_root @ weights[self.free])

    def minimise(self, fit: Fit, *_: Any) -> Fit:  # type: ignore[override]
        """Short forecasts are nearly linear in the weights, so damped steps have nothing to add."""
        return fit


class ForecastExpansion(Expansion):
    """The Gauss-Newton system of a `ForecastCost`, by a finite difference in each free weight."""

    volume = 0.0

    def _factor(self) -> None:
        cost, (states, weights), plain = self.cost, self.fit[:2], self.residuals.observations
        self.slopes = np.zeros((len(cost.free), *plain.shape))
        for slopes, place in zip(self.slopes, cost.free, strict=True):
            nudged = weights + NUDGE * (np.arange(len(weights)) == place)
            slopes[:] = (cost.residuals(states, nudged).observations - plain) / NUDGE
        flat = self.slopes.reshape(len(cost.free), plain.size)
        self.precision = flat @ flat.T + cost.prior_root.T @ cost.prior_root

    def gradient(self, residuals: Residuals) -> tuple[np.ndarray, np.ndarray]:
        in_weights = np.tensordot(self.slopes, residuals.observations, 2)
        return np.zeros(0), in_weights + residuals.weights @ self.cost.prior_root

    def _state_step(self, partial: np.ndarray, change: np.ndarray) -> Any:
        return 0.0

    def scores(self) -> np.ndarray:
        return np.einsum("pki,ki->kp", self.slopes, self.residuals.observations)
