import dataclasses

import linear
import numpy as np
import pytest
import scipy.linalg

from tfhybrid import TendencyHybrid
from tfhybrid.assimilation.analysis import Limits, Status
from tfhybrid.assimilation.cycle import Cycle, gather
from tfhybrid.assimilation.observations import Observations
from tfhybrid.assimilation.operators import MatrixOperator
from tfhybrid.assimilation.priors import Prior, StateCovariance
from tfhybrid.assimilation.timetable import plan_windows
from tfhybrid.learning.adaptive import LEAST_VARIANCE, AdaptivePrior
from tfhybrid.learning.online import OnlinePrior
from tfhybrid.learning.scales import Scales
from tfhybrid.learning.schedules import Schedule

GENERATOR = np.random.default_rng(0)
# On the step, between steps, and several steps apart; with gaps, and one time that is empty.
TIMES = np.cumsum(GENERATOR.choice([0.1, 0.2, 0.137, 0.04], 14))
OPERATOR = np.array([[1.0, 0, 0], [0.5, 0, 2], [0, 1, -1]])
TRUTH = np.array([m @ [1, -1, 2, 0.7] for m in linear.along(TIMES)])[:, :3]
VALUES = TRUTH @ OPERATOR.T + 0.3 * GENERATOR.normal(size=(14, 3))
VALUES[GENERATOR.random(VALUES.shape) < 0.25] = VALUES[5] = np.nan
STD, OBS_STD = np.array([1.0, 0.5, 2.0]), np.array([0.3, 0.4, 0.5])
CORRELATION = np.array([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])
B, R = CORRELATION * np.outer(STD, STD), CORRELATION[::-1, ::-1] * np.outer(OBS_STD, OBS_STD)
COVARIANCE = StateCovariance(STD, np.linalg.cholesky(CORRELATION))
START = np.array([0.5, 0.0, 1.0])


def make_cycle(prior, shift=4, minimiser="lean-lbfgs", estimate=(), values=VALUES, **more):
    return Cycle(
        TendencyHybrid(linear.PHYSICS, estimate=estimate),
        prior,
        MatrixOperator(OPERATOR),
        Observations(TIMES, values, OBS_STD, CORRELATION[::-1, ::-1]),
        plan_windows(TIMES, 4, shift, 10.0),
        4,
        minimiser,
        **{"limits": Limits(1e-7), **more},
    )


def run(cycle):
    return gather(
        cycle.run(cycle.prior.first_background(START, cycle.model.weight_vector()))
    ).records


def closed_form(shift, next_covariance, covariance):
    """Yields each window's posterior mean and covariance, and its map to the window's end."""
    mean, done = np.r_[START, 0.5], 0
    for number, first in enumerate(range(0, len(TIMES), shift)):
        values = VALUES[first : first + 4].copy()
        values[: done - first], done = np.nan, first + len(values)
        maps = linear.along(TIMES[first : first + 5])
        mean, posterior = linear.analyse(mean, covariance, maps, values, R, OPERATOR @ np.eye(3, 4))
        yield mean, posterior, maps[len(values) - 1]
        if done == len(TIMES):
            return
        span = TIMES[first + shift] - TIMES[first]
        mean, covariance = (
            maps[shift] @ mean,
            next_covariance(number, maps[shift] @ posterior @ maps[shift].T, span),
        )


@pytest.mark.parametrize(
    ("minimiser", "shift", "quasi_static"),
    [("lbfgs", 4, False), ("lbfgs", 1, True), ("lean-lbfgs", 3, False), ("gauss-newton", 4, False)],
)
def test_4dvar_equals_the_closed_form(minimiser, shift, quasi_static):
    records = run(make_cycle(Prior(COVARIANCE), shift, minimiser, quasi_static=quasi_static))
    fixed = scipy.linalg.block_diag(B, 0.0)
    expected = list(closed_form(shift, lambda *_: fixed, fixed))
    np.testing.assert_allclose(records["analysis"], [m[:3] for m, _, _ in expected], atol=1e-6)
    np.testing.assert_allclose(
        records["analysis_end"], [(e @ m)[:3] for m, _, e in expected], atol=1e-6
    )
    assert (records["status"] == Status.CONVERGED).all()
    assert records["observed"].sum() == np.isfinite(VALUES).sum()


def test_online_learning_equals_the_closed_form():
    prior = OnlinePrior(
        COVARIANCE, Schedule(2.0, 1.0, 3), Schedule(0.4, 0.0, 4, linear=True), 1, 0.7
    )
    records = run(make_cycle(prior, estimate=["push"]))

    def covariance(t):
        return scipy.linalg.block_diag(
            (1 + np.exp(-t / 3)) ** 2 * B, (0.5 * 0.4 * (1 - t / 4)) ** 2
        )

    expected = closed_form(4, lambda t, *_: covariance(t), scipy.linalg.block_diag(0.49 * B, 0.0))
    found = np.c_[records["analysis"], 0.5 + 0.5 * records["weights"]]
    np.testing.assert_allclose(found, [mean for mean, _, _ in expected], atol=1e-6)


@pytest.mark.parametrize("shift", [4, 1])
def test_adaptive_learning_equals_the_kalman_smoother(shift):
    scales = Scales(np.zeros(3), np.array([3.0, 4.0, 5.0]), 2.0)
    prior = AdaptivePrior(COVARIANCE, scales, np.array([0.6]), parameters=1)
    records = run(make_cycle(prior, shift, estimate=["push"], limits=Limits(1e-11)))

    def with_noise(number, carried, span):
        # The filter is given the noise that the method chose, since that is its own affair.
        of_push = 0.3**2 * records["weight_noise"][number] / scales.time
        floor = LEAST_VARIANCE * np.diag([*scales.spread, 0.3]) ** 2
        return carried + span * np.diag([*records["model_noise"][number], of_push]) + floor

    expected = list(closed_form(shift, with_noise, scipy.linalg.block_diag(B, 0.3**2)))
    found = np.c_[records["analysis"], 0.5 + 0.5 * records["weights"]]
    np.testing.assert_allclose(found, [mean for mean, _, _ in expected], rtol=0, atol=1e-10)
    deviations = np.c_[records["analysis_std"], 0.5 * records["weight_std"]]
    np.testing.assert_allclose(
        deviations**2, [np.diag(p) for _, p, _ in expected], rtol=0, atol=1e-10
    )
    at_end = [np.diag(end @ p @ end.T)[:3] for _, p, end in expected]
    np.testing.assert_allclose(records["analysis_end_std"] ** 2, at_end, rtol=0, atol=1e-10)


@pytest.mark.parametrize("minimiser", ["lbfgs", "lean-lbfgs"])
def test_statuses_tell_an_iteration_limit_from_a_divergence(minimiser):
    cycle = make_cycle(Prior(COVARIANCE), minimiser=minimiser, limits=Limits(1e-7, 1))
    assert (run(cycle)["status"] == Status.ITERATION_LIMIT).all()
    wild = VALUES.copy()
    wild[9] = 1e200
    records = run(make_cycle(Prior(COVARIANCE), minimiser=minimiser, values=wild))
    assert records["status"].tolist() == [Status.CONVERGED, Status.CONVERGED, Status.DIVERGED]


def test_results_do_not_depend_on_where_a_run_is_cut():
    cycle = make_cycle(Prior(COVARIANCE), shift=1)
    first = gather(cycle.run(cycle.prior.first_background(START, np.zeros(0)), 0, 5))
    rest = gather(cycle.run(first.background, 5)).records
    np.testing.assert_array_equal(rest["analysis"], run(cycle)["analysis"][5:])


def test_an_outlier_is_set_aside_and_counted():
    def screened(values):
        cycle = make_cycle(Prior(COVARIANCE), limits=Limits(1e-7, 200, 6.0))
        return run(dataclasses.replace(cycle, observations=Observations(TIMES, values, OBS_STD)))

    wild, without = VALUES.copy(), VALUES.copy()
    wild[10, 1], without[10, 1] = 500, np.nan
    records = screened(wild)
    assert records["rejected"].tolist() == [0, 0, 1, 0]
    np.testing.assert_allclose(records["analysis"], screened(without)["analysis"], atol=1e-12)
