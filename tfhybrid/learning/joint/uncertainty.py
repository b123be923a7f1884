"""How well a joint fit determines the parameters, the experiments' own ones, and the noise."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tfhybrid.learning.joint.cost import Fit, JointCost, NormalEquations
from tfhybrid.learning.joint.fitting import LOOSE_STD, MEMORIES, Fitter
from tfhybrid.learning.joint.record import Record

FEWEST_CLUSTERS = 6
SPREAD_RANGE, SPREAD_ROUNDS = (1e-3, 3.0), 12


class ParameterErrors(NamedTuple):
    """Of the k estimated parameters' changes."""

    covariance: np.ndarray  # [k, k]
    undetermined: np.ndarray  # [k], whether the data leave it mostly to its first guess


def parameter_errors(cost: JointCost, fit: Fit) -> ParameterErrors:
    """The errors of a calibration, allowing for residuals that are correlated.

    The estimate's error is the sum over the nodes of S⁻¹ Jₖᵀ rₖ, where J holds the residuals'
    derivatives once the states have adapted. Its variance is that sum's long-run variance (a
    sandwich estimate), but no less than independent residuals of the same size would give.
    """
    system, record = NormalEquations(cost, fit.states, fit.weights), cost.record
    _, precision, moves = system.profile()
    residuals, covariance = cost.residuals(fit.states, fit.weights), np.linalg.inv(precision)
    seen = system.seen_w + system.seen @ moves
    own = system.own_w + system.own @ moves + system.before @ np.roll(moves, 1, 0)
    scores = np.einsum("kip,ki->kp", seen, residuals.observations)
    influence = (scores + np.einsum("kip,ki->kp", own, residuals.states)) @ covariance
    if len(np.unique(record.experiment)) >= FEWEST_CLUSTERS:
        totals = np.add.reduceat(influence, np.flatnonzero(record.opens))
        robust = len(totals) * totals.var(0, ddof=1)
    else:
        used = np.flatnonzero(record.has_data)
        totals = np.add.reduceat(influence, np.r_[0, used[1:]])
        robust = np.array([long_run_variance(column) for column in totals.T])
    prior = cost.prior_root.T @ cost.prior_root
    from_prior = covariance @ prior @ covariance
    size = fit.cost / max(record.seen.sum() - fitted_values(cost), 1)
    independent = size * (covariance - from_prior)
    pinned = cost.pinned[:, cost.free]
    total = independent + from_prior + LOOSE_STD**2 * pinned.T @ pinned
    stretch = np.sqrt(1 + (robust - np.diag(independent)).clip(0) / np.diag(total))
    # An error that the prior keeps below its own size would be larger without it.
    shares = np.diag(from_prior) / np.diag(total)
    undetermined = (np.square(pinned).sum(0) > 0.01) | (np.diag(total) * stretch**2 > LOOSE_STD**2)
    undetermined |= (shares > 0.5) & (np.diag(total) > (LOOSE_STD / 3) ** 2)
    return ParameterErrors(total * np.outer(stretch, stretch), undetermined)


def deviance(cost: JointCost, fit: Fit) -> float:
    """-2 log p(observations) by Laplace's method, less a term that only the errors' sizes set."""
    try:
        root, _, precision = NormalEquations(cost, fit.states, fit.weights).factor()
    except np.linalg.LinAlgError:
        return np.inf
    narrowing = (
        np.linalg.slogdet(precision)[1] - np.linalg.slogdet(cost.prior_root.T @ cost.prior_root)[1]
    )
    return float(fit.cost + 2 * np.log(root[0]).sum() + narrowing)


def fitted_values(cost: JointCost) -> int:
    """How many starts and parameters a calibration with a long memory is free to choose."""
    record, propagator = cost.record, cost.propagator
    unknown = record.begins.sum() - cost.starts.known * record.opens.sum()
    return int(min(unknown * propagator.n + len(cost.free), record.seen.sum() // 2))


def long_run_variance(terms: np.ndarray) -> float:
    """The variance of the sum of correlated terms.

    A first-order autoregression is taken out first, and Bartlett's weights sum the covariances
    that are left (Andrews and Monahan, 1992).
    """
    count, terms = len(terms), terms - terms.mean()
    if count < 4 or not terms.any():
        return float(terms @ terms)
    persistence = float(np.clip(terms[1:] @ terms[:-1] / (terms @ terms), 0, 1 - 4 / count))
    rest, reach = terms[1:] - persistence * terms[:-1], int(1.3 * count**0.5)
    lags = np.arange(1, min(reach, count - 2))
    covariances = np.array([rest[lag:] @ rest[:-lag] for lag in lags])
    total = rest @ rest + 2 * covariances @ (1 - lags / reach)
    return float(total / (1 - persistence) ** 2 / (1 - min(reach / count, 0.5)))


class OwnChanges(NamedTuple):
    """Each chain's own changes of the v parameters that vary: [chains, v] each."""

    values: np.ndarray
    variances: np.ndarray
    total_variances: np.ndarray  # Of the shared change and its own together.


def own_changes(cost: JointCost, fit: Fit) -> OwnChanges:
    """The experiments' own changes, with errors that include the shared values'."""
    propagator, begins = cost.propagator, cost.record.begins
    root, precision, moves = NormalEquations(cost, fit.states, fit.weights).profile()
    # Chains are independent given the weights, so one solve serves them all.
    picked = begins[:, None, None] * np.eye(propagator.m)[:, propagator.n :]
    solved = scipy.linalg.cho_solve_banded((root, True), picked.reshape(-1, len(propagator.vary)))
    given = np.einsum("kii->ki", solved.reshape(picked.shape)[begins, propagator.n :])
    shared = np.pad(propagator.placing, [(0, 0), (propagator.network_size, 0)])[:, cost.free]
    moves, covariance = moves[begins, propagator.n :], np.linalg.inv(precision)
    variances = (given + np.sum((m @ covariance) * m, -1) for m in (moves, moves + shared))
    return OwnChanges(fit.states[begins, propagator.n :], *variances)


def with_fitted_spreads(
    fitter: Fitter, record: Record, memory: float, fit: Fit
) -> tuple[Fitter, Fit]:
    """The spreads of the parameters that vary, by restricted maximum likelihood, and the fit.

    MacKay's update, spread² = Σ change² / Σ (1 - variance / spread²), goes to its fixed point.
    """
    n = fitter.propagator.n
    for _ in range(SPREAD_ROUNDS if fitter.propagator.vary else 0):
        old = fitter.starts.std[n:]
        own = own_changes(fitter.calibration(record, memory), fit)
        determined = (1 - own.variances / old**2).sum(0)
        new = np.sqrt(np.square(own.values).sum(0) / determined.clip(1e-9))
        new = np.where(determined > 1e-6, new.clip(*SPREAD_RANGE), old)
        starts = replace(fitter.starts, std=np.r_[fitter.starts.std[:n], new])
        fitter = replace(fitter, starts=starts)
        fit = fitter.calibration(record, memory).minimise(fit)
        if np.allclose(new, old, rtol=0.01):
            break
    return fitter, fit


def likeliest_noise(fitter: Fitter, record: Record, weights: np.ndarray) -> np.ndarray:
    """[q], the observations' error under which a filter's innovations are likeliest.

    Neither a model's errors nor a signal's roughness can be told from noise entirely, so this and
    the estimate from differences both err upwards. The smaller is returned.
    """
    count = np.cumsum(record.has_data)
    since = count - (count - record.has_data)[record.begins][record.chain]
    used = record.seen & (since > (0 if fitter.starts.known else fitter.propagator.n))[:, None]
    best, noise = np.inf, fitter.noise
    for memory in MEMORIES if (used.sum(0) >= 8).all() else ():
        held = np.zeros(len(weights))
        found = fitter.cost(record, memory, fitter.noise, held, held).filter(weights)
        with np.errstate(all="ignore"):
            sizes = np.mean(found.innovations**2 / found.innovation_variances, 0, where=used)
            score = np.log(found.innovation_variances * sizes).sum(where=used)
        if score < best:
            best, noise = score, fitter.noise * np.sqrt(sizes).clip(1e-6, 1)
    return noise
