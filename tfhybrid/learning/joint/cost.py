"""The joint cost of a whole record, and its minimisation in time and memory linear in the record.

    J(z_0 … z_N, w) = ½ Σ ‖H(z_k, w) - y_k‖²_R⁻¹ + ½ Σ ‖z_{k+1} - M(z_k, w, u_k)‖²_Q⁻¹
                      + ½ Σ_chains ‖z_first - z_b‖²_B⁻¹ + ½ ‖w - w_b‖²_P⁻¹

This is equation 4 of Farchi et al. (2021). Its Gauss-Newton Hessian is [[T, C], [Cᵀ, E]], with T
block tridiagonal in the states and a dense border for the weights. A banded Cholesky factor of T
and the Schur complement S = E - Cᵀ T⁻¹ C solve it. S is the weights' posterior precision.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tfhybrid.learning.joint.propagator import Filtered, Propagator
from tfhybrid.learning.joint.record import Record
from tfhybrid.learning.joint.starts import Starts

# An experiment's own parameters may drift this much between nodes, which is as good as not at all.
CONSTANT_STD, PINNED_STD = 1e-5, 1e-3
FIRST_DAMPING, DAMPING_RANGE, TRIALS = 1e-3, (1e-9, 1e12), 14
ROUND_OFF, MOST_BENDS = 1e-14, 6

Step = tuple[np.ndarray, np.ndarray]  # In the states [N, m] and in the weights [P].


class Fit(NamedTuple):
    """A trajectory [N, m] and weights [P], with 2J there and the damping to go on with."""

    states: np.ndarray
    weights: np.ndarray
    damping: float = FIRST_DAMPING
    cost: float = np.inf
    converged: bool = False


class Residuals(NamedTuple):
    """The terms of the cost, each over its deviation."""

    observations: np.ndarray  # [N, q]
    states: np.ndarray  # [N, m]: against the forecast from the node before, or the start's prior
    weights: np.ndarray  # [free + h]

    @property
    def total(self) -> float:
        """2J. Infinite if the model broke down."""
        with np.errstate(over="ignore", invalid="ignore"):
            total = sum(float(np.square(part).sum()) for part in self)
        return total if np.isfinite(total) else np.inf


@dataclass(frozen=True, eq=False)
class JointCost:
    """J for one record and one choice of its errors.

    Attributes:
        obs_std: [q], the usual deviation of each quantity's misfit.
        model_std: [n], the deviation of the model's error over a usual interval.
        weight_mean, weight_std: [P], the weights' prior. A deviation of 0 holds a weight.
        pinned: [h, P], directions in which the weights stay at their mean.
        spread: [n], the size of each variable's swings, in which the damping is measured.
    """

    propagator: Propagator
    record: Record
    starts: Starts
    obs_std: np.ndarray
    model_std: np.ndarray
    weight_mean: np.ndarray
    weight_std: np.ndarray
    pinned: np.ndarray
    spread: np.ndarray

    @functools.cached_property
    def free(self) -> np.ndarray:
        """The indices of the weights that are fitted."""
        return np.flatnonzero(self.weight_std > 0)

    @functools.cached_property
    def prior_root(self) -> np.ndarray:
        """[free + h, free], P^-½."""
        return np.r_[
            np.diag(1 / self.weight_std[self.free]), self.pinned[:, self.free] / PINNED_STD
        ]

    @functools.cached_property
    def obs_weight(self) -> np.ndarray:
        """[N, q], R^-½, and zero where nothing is observed."""
        return self.record.seen / (self.obs_std * self.record.relative_std)

    @functools.cached_property
    def interval_std(self) -> np.ndarray:
        """[N, m], Q^½ over the interval after each node."""
        own = np.full((len(self.record), len(self.propagator.vary)), CONSTANT_STD)
        return np.c_[np.sqrt(self.record.noise_shares)[:, None] * self.model_std, own]

    @functools.cached_property
    def state_weight(self) -> np.ndarray:
        """[N, m], Q^-½ of the interval before each node, or B^-½ where a chain begins."""
        std = np.roll(self.interval_std, 1, 0)
        std[self.record.begins] = self.starts.deviations(self.record, self.model_std)
        return 1 / std

    def residuals(self, states: np.ndarray, weights: np.ndarray) -> Residuals:
        """The terms of the cost at a trajectory [N, m] and weights [P]."""
        record, propagator = self.record, self.propagator
        ahead, outputs = propagator.advance(record, weights, np.nan_to_num(states, nan=np.inf))
        expected, own = np.roll(ahead, 1, 0), states[record.begins, propagator.n :]
        with np.errstate(over="ignore", invalid="ignore"):
            expected[record.begins] = self.starts.means(propagator, record, weights, own)
            misfits = np.where(record.seen, outputs[:, propagator.sites] - record.values, 0)
            return Residuals(
                misfits * self.obs_weight,
                (states - expected) * self.state_weight,
                self.prior_root @ (weights - self.weight_mean)[self.free],
            )

    def minimise(self, fit: Fit, iterations: int = 15, tolerance: float = 1e-4) -> Fit:
        """Levenberg-Marquardt steps from `fit`, until one gains less than `tolerance` of J."""
        states, weights, damping = fit.states, fit.weights, min(fit.damping, 1.0)
        residuals, converged = self.residuals(states, weights), False
        cost, is_calibration = residuals.total, (self.free >= self.propagator.network_size).all()
        for _ in range(iterations if cost < np.inf else 0):
            system, gain = NormalEquations(self, states, weights), 0.0
            for _ in range(TRIALS):
                if (step := system.step(residuals, damping)) is not None:
                    trial = self.residuals(states - step[0], weights - step[1])
                    if trial.total > cost and is_calibration:
                        step, trial = system.bent(
                            (states, weights), residuals, damping, step, trial
                        )
                    if (gain := cost - trial.total) > -ROUND_OFF * 1e3 * cost:
                        states, weights = states - step[0], weights - step[1]
                        residuals, cost = trial, trial.total
                        damping = max(damping / 5, DAMPING_RANGE[0])
                        break
                damping = min(max(8 * damping, 1e-4), DAMPING_RANGE[1])
            if converged := not gain > tolerance * max(cost, 1.0):
                break
        return Fit(states, weights, damping, cost, converged)

    def first_states(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prior mean [chains, m] and covariance [chains, m, m] of each chain's first state."""
        record, propagator, m = self.record, self.propagator, self.propagator.m
        own = np.zeros((record.begins.sum(), len(propagator.vary)))
        roots = np.eye(m) * self.starts.deviations(record, self.model_std)[:, None]
        if propagator.vary:
            roots += self.starts.slopes(propagator, record, weights, own)[..., :m] @ roots
        return self.starts.means(propagator, record, weights, own), roots @ _transposed(roots)

    def filter(
        self, weights: np.ndarray, first: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Filtered:
        """The extended Kalman filter of the same model and errors, with the weights held."""
        first = first or self.first_states(weights)
        variances = np.square(self.obs_std * self.record.relative_std), self.interval_std**2
        return self.propagator.filter(self.record, weights, first, *variances, self.starts.std)


class NormalEquations:
    """The Gauss-Newton system of a cost at one trajectory and one set of weights.

    Node k's residuals have these derivatives. Its observations: `seen` in z_k, and `seen_w` in the
    free weights. Its state: `own` in z_k, `before` in z_{k-1}, and `own_w` in the free weights.
    """

    def __init__(self, cost: JointCost, states: np.ndarray, weights: np.ndarray) -> None:
        self.cost, record, propagator = cost, cost.record, cost.propagator
        (count, m), free = states.shape, cost.free
        found, begins = propagator.linearise(record, weights, states), record.begins
        columns = np.r_[np.arange(m), m + free]
        pick = (lambda a: a) if len(free) == len(weights) else (lambda a: a[..., columns])
        expected = np.roll(pick(found.ahead_slopes), 1, 0)
        own = states[begins, propagator.n :]
        expected[begins] = pick(cost.starts.slopes(propagator, record, weights, own))
        seen = pick(found.observed_slopes)
        for slopes, weight in ((expected, -cost.state_weight), (seen, cost.obs_weight)):
            slopes *= weight[..., None]
            if not np.isfinite(slopes.sum()):
                slopes[~np.isfinite(slopes)] = 0
        self.seen, self.seen_w, self.own_w = seen[..., :m], seen[..., m:], expected[..., m:]
        self.own = (
            np.eye(m) * cost.state_weight[..., None] + begins[:, None, None] * expected[..., :m]
        )
        self.before = ~begins[:, None, None] * expected[..., :m]

        after = np.roll(self.before, -1, 0)
        diagonal = sum(_transposed(part) @ part for part in (self.seen, self.own, after))
        below = _transposed(np.roll(self.own, -1, 0)) @ after
        blocks, index = np.concatenate([diagonal, below, np.zeros_like(below)], 1), np.arange(m)
        self.band = np.stack([blocks[:, index + d, index].ravel() for d in range(2 * m)])
        self.border = self._to_states(self.seen_w, self.own_w).reshape(count * m, len(free))
        self.corner = cost.prior_root.T @ cost.prior_root
        for part in (self.own_w, self.seen_w) if propagator.physics.observe else (self.own_w,):
            flat = part.reshape(count * part.shape[1], len(free))
            self.corner += flat.T @ flat

    def _to_states(self, of_observations: np.ndarray, of_states: np.ndarray) -> np.ndarray:
        """Columns [N, q, c] and [N, m, c] of residuals, times their derivatives in the states."""
        total = _transposed(self.own) @ of_states
        total[:-1] += _transposed(self.before[1:]) @ of_states[1:]
        return total + _transposed(self.seen) @ of_observations

    def factor(self, damping: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """L with T = L Lᵀ in banded form, L⁻¹ C, and S."""
        cost, band = self.cost, self.band.copy()
        sizes = np.r_[cost.spread, np.ones(len(cost.propagator.vary))]
        band[0] += damping * np.tile(sizes**-2.0, len(cost.record)) + ROUND_OFF * band[0]
        root = scipy.linalg.cholesky_banded(band, lower=True, check_finite=False)
        reduced = _solve_lower(root, self.border)
        extra = damping * cost.weight_std[cost.free].clip(1e-3, 1) ** -2 + ROUND_OFF * np.diag(
            self.corner
        )
        return root, reduced, self.corner - reduced.T @ reduced + np.diag(extra)

    def step(self, residuals: Residuals, damping: float) -> tuple[np.ndarray, np.ndarray] | None:
        """What to subtract from the states and the weights. None if there is no such step."""
        misfits, defects = residuals.observations, residuals.states
        in_states = self._to_states(misfits[..., None], defects[..., None]).reshape(-1, 1)
        in_weights = residuals.weights @ self.cost.prior_root
        in_weights += np.einsum("kip,ki->p", self.seen_w, misfits)
        in_weights += np.einsum("kip,ki->p", self.own_w, defects)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                root, reduced, schur = self.factor(damping)
                partial = _solve_lower(root, in_states)[:, 0]
                change = np.linalg.solve(schur, in_weights - reduced.T @ partial)
                states = _solve_lower(root, (partial - reduced @ change)[:, None], "T")
        except np.linalg.LinAlgError:
            return None
        weights = np.zeros(len(self.cost.weight_std))
        weights[self.cost.free] = change
        is_finite = np.isfinite(states).all() and np.isfinite(weights).all()
        return (states.reshape(defects.shape), weights) if is_finite else None

    def bent(
        self, at: Step, residuals: Residuals, damping: float, step: Step, trial: Residuals
    ) -> tuple[Step, Residuals]:
        """A step that failed, corrected for the model's curvature, and the residuals after it.

        A small model error leaves a narrow curved valley, most of all over short intervals. A
        straight step leaves it, so what the linear model missed is added to the right-hand side.
        """
        for _ in range(MOST_BENDS if trial.total < np.inf else 0):
            moves, changes = step[0][..., None], step[1][self.cost.free]
            seen = (self.seen @ moves)[..., 0] + self.seen_w @ changes
            own = (self.own @ moves + self.before @ np.roll(moves, 1, 0))[..., 0]
            own += self.own_w @ changes
            curved = Residuals(trial.observations + seen, trial.states + own, residuals.weights)
            if (other := self.step(curved, damping)) is None:
                break
            found = self.cost.residuals(at[0] - other[0], at[1] - other[1])
            if not found.total < trial.total:
                break
            step, trial = other, found
            if trial.total < residuals.total:
                break
        return step, trial

    def profile(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """L, S, and how the best states move with the free weights: -T⁻¹ C as [N, m, free]."""
        root, reduced, schur = self.factor()
        return root, schur, -_solve_lower(root, reduced, "T").reshape(self.own_w.shape)


def _transposed(blocks: np.ndarray) -> np.ndarray:
    return blocks.swapaxes(-1, -2)


def _solve_lower(root: np.ndarray, columns: np.ndarray, transposed: str = "N") -> np.ndarray:
    if not columns.size:
        return columns
    return scipy.linalg.lapack.dtbtrs(root, columns, uplo="L", trans=transposed)[0]
