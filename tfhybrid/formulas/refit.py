"""Fitting formulas to the observations, by the joint cost of the whole record.

One linearisation of the model with the whole library gives, once the states are eliminated, a
quadratic in all the weights. It predicts the cost of every formula nearby, and its factors serve
as the matrix of Newton steps towards any of them. A refit so costs a few runs of the model alone.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tfhybrid.formulas.candidates import Candidates, Formula
from tfhybrid.learning.joint.cost import (
    Fit,
    JointCost,
    NormalEquations,
    Residuals,
    _solve_lower,
)

STEPS, LINEARISATIONS, DAMPED_STEPS = 8, 6, 12
# A fit has converged if a step promises less than this, in variances of one observation.
SMALL_GAIN = 0.03
# Up to this many values in a trajectory, linearising anew costs no more than a few steps.
SHORT_TRAJECTORY = 2500


class Quadratic(NamedTuple):
    """2J ≈ level - 2 pull·v + v·precision·v, for weights `origin` + v and the best states."""

    level: float
    pull: np.ndarray
    precision: np.ndarray
    origin: np.ndarray


class Expansion(NormalEquations):
    """The factored normal equations at one fit."""

    def __init__(self, cost: JointCost, fit: Fit) -> None:
        self.fit = fit
        with np.errstate(over="ignore", invalid="ignore"):
            super().__init__(cost, fit.states, fit.weights)
            self.root, self.reduced, self.precision = self.factor()
        self.residuals = cost.residuals(fit.states, fit.weights)
        if not np.isfinite(self.precision.sum() + self.residuals.total):
            raise np.linalg.LinAlgError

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
        away = self.fit.weights - _only(kept, self.fit.weights)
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
        best, gains = Fit(states, _only(free, weights)), []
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
            move = _solve_lower(self.root, (partial - self.reduced @ change)[:, None], "T")
            states, weights = states - move.reshape(states.shape), weights.copy()
            weights[cost.free] -= change
            if not (residuals := cost.residuals(states, weights)).total < 1e100:
                break
        return best

    @functools.cached_property
    def moves(self) -> np.ndarray:
        """[N, m, free], how the best states move with the free weights."""
        return -_solve_lower(self.root, self.reduced, "T").reshape(self.own_w.shape)

    @property
    def volume(self) -> float:
        """What integrating over the states adds to 2J: log det T + log det Q."""
        return 2 * float(np.log(self.root[0]).sum() - np.log(self.cost.state_weight).sum())


@dataclass(frozen=True, eq=False)
class Refitter:
    """Fits any formula of the `candidates` under one `cost`, in which every weight is free.

    Unless it `calibrates`, the physics' parameters stay as they were given.
    """

    candidates: Candidates
    cost: JointCost
    calibrates: bool = True

    def free(self, formula: Formula) -> np.ndarray:
        """The weights that a formula fits: its coefficients, its constants and the parameters."""
        propagator = self.cost.propagator
        parameters = range(propagator.network_size, propagator.size) if self.calibrates else ()
        return np.array([*formula, *self.candidates.constant_places(*formula), *parameters], int)

    def cost_of(self, formula: Formula) -> JointCost:
        """The cost with the other weights held."""
        std, free = np.zeros_like(self.cost.weight_std), self.free(formula)
        std[free] = self.cost.weight_std[free]
        return replace(self.cost, weight_std=std)

    def expand(self, fit: Fit, formula: Formula | None = None) -> Expansion | None:
        """The expansion in all the weights, or in a formula's. None if the model broke down."""
        try:
            return Expansion(self.cost if formula is None else self.cost_of(formula), fit)
        except np.linalg.LinAlgError:
            return None

    def quadratic(self, around: Expansion) -> Quadratic:
        """The cost near an expansion in all the weights, about the formula with no term."""
        constants = self.candidates.constant_places(*range(len(self.candidates.terms)))
        return around.quadratic(np.r_[constants, self.free(())])

    def refit(self, formula: Formula, around: Expansion, variance: float) -> Fit:
        """A formula's fit, starting from an expansion.

        Args:
            variance: The part of 2J that one observation should account for.
        """
        free, tolerance = self.free(formula), SMALL_GAIN * variance
        must_settle = around.fit.states.size <= SHORT_TRAJECTORY
        must_settle |= bool(self.candidates.constant_places(*formula))
        best = around.descend(free, tolerance)
        if not best.converged:
            # The steps may have led somewhere worse than where they began.
            weights = _only(free, around.fit.weights)
            start = self.cost.residuals(around.fit.states, weights).total
            best = best if best.cost < start else Fit(around.fit.states, weights, cost=start)
        for _ in range(LINEARISATIONS):
            if best.cost == np.inf or (best.converged and not must_settle):
                break
            nearer = self.expand(best, formula)
            found = best if nearer is None else nearer.descend(free, tolerance)
            if not found.converged and not found.cost < best.cost - tolerance:
                share = tolerance / max(best.cost, 1.0)
                return self.cost_of(formula).minimise(best, DAMPED_STEPS, share)
            must_settle &= best.cost - found.cost > 10 * tolerance
            best = found
        return best


def _only(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.where(np.isin(np.arange(len(weights)), places), weights, 0.0)
