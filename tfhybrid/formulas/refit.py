"""Fitting any formula of a library to the observations."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhybrid.formulas.candidates import Candidates, Formula
from tfhybrid.formulas.expansion import Expansion, Quadratic, only
from tfhybrid.formulas.large_states import ForecastCost, ForecastExpansion
from tfhybrid.learning.joint.cost import Fit, JointCost

LINEARISATIONS, DAMPED_STEPS = 6, 12
# A fit has converged if a step promises less than this, in variances of one observation.
SMALL_GAIN = 0.03
# Up to this many values in a trajectory, linearising anew costs no more than a few steps.
SHORT_TRAJECTORY = 2500


@dataclass(frozen=True, eq=False)
class Refitter:
    """Fits any formula of the `candidates` under one `cost`, in which every weight is free.

    Unless it `calibrates`, the physics' parameters stay as they were given. `has_hidden` says
    whether some variable is never observed.
    """

    candidates: Candidates
    cost: JointCost
    calibrates: bool = True
    has_hidden: bool = False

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
        kind = ForecastExpansion if isinstance(self.cost, ForecastCost) else Expansion
        try:
            return kind(self.cost if formula is None else self.cost_of(formula), fit)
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
            weights = only(free, around.fit.weights)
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
