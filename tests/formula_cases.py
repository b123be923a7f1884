"""Cases for `explain` that are made with SciPy alone, with no run behind them."""

import numpy as np
from scipy.integrate import solve_ivp

from tfhybrid.dynamics.catalogue import as_physics
from tfhybrid.formulas.case import Case
from tfhybrid.formulas.selection import candidates_for, select
from tfhybrid.learning.joint.record import Experiment, lay_out


class Linear:
    """Lotka-Volterra without the meeting of the two species."""

    variables, dt = ("x", "y"), 0.1

    def tendency(self, t, state, alpha=1.3, delta=1.8):
        x, y = state
        return [alpha * x, -delta * y]


def predators(t, state):
    x, y = state
    return [1.3 * x - 0.9 * x * y, 0.8 * x * y - 1.8 * y]


LINEAR = as_physics(Linear)
TIMES = np.arange(31) * 0.1
MISSING = {("x", "x*y"): -0.9, ("y", "x*y"): 0.8}


def solved(tendency, start, times):
    return solve_ivp(tendency, times[[0, -1]], start, t_eval=times, rtol=1e-10, atol=1e-12).y.T


TRUTH = solved(predators, [0.44249296, 4.6280594], TIMES)


def case_of(physics, times, truth, noise, seed, **more):
    """Noisy observations of every variable, which also stand for the run's states."""
    noise = np.broadcast_to(noise, truth.shape[1])
    values = truth + noise * np.random.default_rng(seed).normal(size=truth.shape)
    rows = Experiment(np.arange(len(times)), times, values, np.ones_like(values), 0 * values)
    return Case(physics, lay_out([rows], range(truth.shape[1])), noise, values, **more)


def lotka_volterra(share, seed, physics=LINEAR):
    return case_of(physics, TIMES, TRUTH, share * TRUTH.mean(0), seed)


def searched(case, **options):
    return select(case, candidates_for(case, **options)[0], 8).search


def spelt(search, formula=None):
    own, formula = search.refitter.candidates, search.best if formula is None else formula
    return [(own.variable(place), own.term(place).text()) for place in formula]
