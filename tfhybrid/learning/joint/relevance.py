"""Letting the data say which of a network's last weights matter (relevance determination).

Under one prior for all, a network pays for many useless features before it learns the few that
matter. So each weight of the last layer gets a deviation s of its own, by MacKay's update

    s² = (w² + ν s₀²) / (γ + ν),    γ = 1 - posterior variance / s².

A weight that the data leave open (γ = 0) falls to the small s₀. One that they need keeps s ≈ |w|.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from tfhybrid.learning.joint.cost import Fit, JointCost, NormalEquations
from tfhybrid.learning.joint.fitting import in_last_layer

IDLE_STD, IDLE_WEIGHT, STD_RANGE = 0.03, 0.1, (1e-3, 1.0)  # s₀, ν, and the limits of s.
SCOUTING_STEPS, UPDATES, SETTLING_STEPS = 3, 10, 10


def fit_relevant(cost: JointCost, fit: Fit) -> tuple[JointCost, Fit]:
    """A few steps under the wide prior of `cost`, then the fit under the one that they suggest.

    Each call starts wide again, so a weight that was idle at one stiffness can return at the next.
    """
    fit = cost.minimise(fit, SCOUTING_STEPS)
    if np.isfinite(fit.cost):
        with contextlib.suppress(np.linalg.LinAlgError):
            cost = replace(cost, weight_std=_relevant_std(cost, fit))
    return cost, cost.minimise(fit, SETTLING_STEPS)


def _relevant_std(cost: JointCost, fit: Fit) -> np.ndarray:
    """The deviations at the update's fixed point, with the cost taken as quadratic about `fit`."""
    model, free = cost.propagator.model, cost.free
    precision = NormalEquations(cost, fit.states, fit.weights).factor()[2]
    pull, std = precision @ (fit.weights - cost.weight_mean)[free], cost.weight_std[free]
    rest = precision - np.diag(std**-2.0)
    last = np.pad(in_last_layer(model), (0, len(model.estimate)))[free]
    for _ in range(UPDATES):
        covariance = np.linalg.inv(rest + np.diag(std**-2.0))
        determined = (1 - np.diag(covariance) / std**2).clip(0)
        variance = ((covariance @ pull) ** 2 + IDLE_WEIGHT * IDLE_STD**2) / (
            determined + IDLE_WEIGHT
        )
        std = np.where(last, np.sqrt(variance).clip(*STD_RANGE), std)
    found = cost.weight_std.copy()
    found[free] = std
    return found if np.isfinite(std).all() else cost.weight_std
