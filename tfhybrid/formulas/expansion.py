"""The joint cost of a whole record, expanded about one fit.

One linearisation of the model with the whole library gives, once the states are eliminated, a
quadratic in all the weights. It predicts the cost of every formula nearby, and its factors serve
as the matrix of Newton steps towards any of them. A refit so costs a few runs of the model alone.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from tfhybrid.learning.joint.cost import Fit, JointCost, NormalEquations, Residuals, _solve_lower

STEPS = 8


class Quadratic(NamedTuple):
    """2J ≈ level - 2 pull·v + v·precision·v, for weights `origin` + v and the best states."""

    level: float
    pull: np.ndarray
    precision: np.ndarray
    origin: np.ndarray


class Expansion(NormalEquations):
    """The factored normal equations at one fit."""

    def __init__(self, cost: JointCost, fit: Fit) -> None:
        self.cost, self.fit, self.residuals = cost, fit, cost.residuals(fit.states, fit.weights)
        with np.errstate(over="ignore", invalid="ignore"):
            self._factor()
        if not np.isfinite(self.precision.sum() + self.residuals.total):
            raise np.linalg.LinAlgError

    def _factor(self) -> None:
        super().__init__(self.cost, self.fit.states, self.fit.weights)
        self.root, self.reduced, self.precision = self.factor()

    def gradient(self, residuals: Residuals) -> tuple[np.ndarray, np.ndarray]:
        """L⁻¹ times the gradient of J in the states, and the weights' once those are eliminated."""
        misfits, defects = residuals.observations, residuals.states
        in_states = self._to_states(misfits[..., None], defects[..., None]).reshape(-1, 1)
        partial = _solve_lower(self.root, in_states)[:, 0]
        in_weights = residuals.weights @ self.cost.prior_root - partial @ self.reduced
        in_weights += np.tensordot(defects, self.own_w, 2)
        if self.cost.propagator.physics.observe:
            in_weights += np.tensordot(misfits, self.seen_w, 2)
        return partial, in_weights

    def quadratic(self, kept: np.ndarray) -> Quadratic:
        """The cost about the fit's weights, with all but the `kept` at zero. All must be free."""
        partial, slope = self.gradient(self.residuals)
        away = self.fit.weights - only(kept, self.fit.weights)
        bend = self.precision @ away
        level = self.residuals.total - partial @ partial - 2 * slope @ away + away @ bend
        return Quadratic(level, bend - slope, self.precision, self.fit.weights - away)

    def descend(self, free: np.ndarray, tolerance: float) -> Fit:
        """The best of some Newton steps with this matrix, with all but the `free` weights at 0.

        The cost may rise on the way: a step leaves the narrow valley of the model's trajectories,
        and the next comes back to it further on.
        """
        cost, residuals, (states, weights) = self.cost, self.residuals, self.fit[:2]
        kept = np.isin(cost.free, free)
        inverse = np.linalg.inv(self.precision[np.ix_(kept, kept)])
        best, gains = Fit(states, only(free, weights)), []
        for _ in range(STEPS):
            partial, slope = self.gradient(residuals)
            change = np.where(kept, 0, weights[cost.free])
            is_feasible = not change.any()
            change[kept] = inverse @ (slope - self.precision @ change)[kept]
            if is_feasible:
                if residuals.total < best.cost:
                    best = Fit(states, weights, cost=residuals.total)
                gains.append(partial @ partial + slope @ change)
                if gains[-1] < tolerance:
                    return best._replace(converged=True)
                if len(gains) > 2 and not gains[-1] < gains[-3]:
                    break
            states, weights = states - self._state_step(partial, change), weights.copy()
            weights[cost.free] -= change
            if not (residuals := cost.residuals(states, weights)).total < 1e100:
                break
        return best

    def _state_step(self, partial: np.ndarray, change: np.ndarray) -> np.ndarray:
        step = _solve_lower(self.root, (partial - self.reduced @ change)[:, None], "T")
        return step.reshape(self.fit.states.shape)

    def scores(self) -> np.ndarray:
        """[N, free], each node's share of the gradient in the weights, as the states follow."""
        seen = self.seen_w + self.seen @ self.moves
        linked = self.own_w + self.own @ self.moves + self.before @ np.roll(self.moves, 1, 0)
        scores = np.einsum("ki,kip->kp", self.residuals.observations, seen)
        return scores + np.einsum("ki,kip->kp", self.residuals.states, linked)

    @functools.cached_property
    def moves(self) -> np.ndarray:
        """[N, m, free], how the best states move with the free weights."""
        return -_solve_lower(self.root, self.reduced, "T").reshape(self.own_w.shape)

    @property
    def volume(self) -> float:
        """What integrating over the states adds to 2J: log det T + log det Q."""
        return 2 * float(np.log(self.root[0]).sum() - np.log(self.cost.state_weight).sum())


def only(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights, with all but some at zero."""
    return np.where(np.isin(np.arange(len(weights)), places), weights, 0.0)
