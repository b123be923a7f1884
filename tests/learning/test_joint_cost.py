"""The joint cost against a Kalman smoother and SciPy, and the pieces that it is made of."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
import tensorflow as tf

from tfhybrid.dynamics.physics import Physics
from tfhybrid.hybrid.models import TendencyHybrid
from tfhybrid.learning.joint.cost import Fit, JointCost
from tfhybrid.learning.joint.forecasts import forecast_errors, plan_forecasts
from tfhybrid.learning.joint.propagator import Propagator
from tfhybrid.learning.joint.record import Experiment, lay_out
from tfhybrid.learning.joint.starts import Starts
from tfhybrid.learning.joint.uncertainty import long_run_variance
from tfhybrid.learning.joint.validation import Validation

OBS_STD, MODEL_STD, START, START_STD = 0.2, np.array([0.05, 0.1]), np.array([1.0, 0.0]), 0.7


def spring(state, force, stiffness=1.0, friction=0.3):
    x, v = tf.unstack(state, axis=-1)
    return tf.stack([v, force - stiffness * x - friction * v], -1)


@pytest.fixture(scope="module")
def propagator():
    bounds = {"stiffness": (0, None), "friction": (0, None)}
    physics = Physics(spring, 0.01, variables=("x", "v"), inputs=("force",), bounds=bounds)
    return Propagator(TendencyHybrid(physics, estimate=("stiffness", "friction")), [0])


def experiment(seed, count=25):
    """Uneven times, gaps, a dose, and only the position observed."""
    generator = np.random.default_rng(seed)
    times = np.cumsum(generator.uniform(0.2, 0.5, count))
    values = np.cos(1.2 * times) * np.exp(-0.1 * times) + OBS_STD * generator.normal(size=count)
    values[generator.random(count) < 0.2] = np.nan
    doses = np.zeros((count, 2))
    doses[count // 2, 1] = 0.5
    force = [(times, 0.3 * generator.normal(size=count))]
    return Experiment(np.arange(count), times, values[:, None], np.ones((count, 1)), doses, force)


def cost_of(propagator, record, weight_std):
    starts = Starts(START, START, np.full(2, START_STD), known=False)
    prior = np.zeros(2), np.full(2, weight_std), np.zeros((0, 2))
    return JointCost(propagator, record, starts, np.array([OBS_STD]), MODEL_STD, *prior, np.ones(2))


def exact_step(record, node, stiffness=1.0, friction=0.3):
    """The matrix and the offset from a node to the next."""
    system = [[0, 1, 0], [-stiffness, -friction, record.series[node, 0]], [0, 0, 0]]
    flow = scipy.linalg.expm(np.array(system) * record.lengths[node])
    return flow[:2, :2], flow[:2, 2] + flow[:2, :2] @ record.doses[node]


def kalman(record):
    """The means of the filter and of Rauch, Tung and Striebel's smoother."""
    mean, covariance, filtered, predicted = START, START_STD**2 * np.eye(2), [], []
    for node, value in enumerate(record.values[:, 0]):
        if not np.isnan(value):
            gain = covariance[:, 0] / (covariance[0, 0] + OBS_STD**2)
            mean = mean + gain * (value - mean[0])
            covariance = covariance - np.outer(gain, covariance[0])
        filtered.append((mean, covariance))
        matrix, offset = exact_step(record, node)
        noise = np.diag(MODEL_STD**2) * record.lengths[node] / record.spacing
        mean, covariance = matrix @ mean + offset, matrix @ covariance @ matrix.T + noise
        predicted.append((mean, covariance, matrix))
    smoothed = [filtered[-1][0]]
    for (mean, covariance), (ahead, wider, matrix) in zip(
        filtered[-2::-1], predicted[-2::-1], strict=True
    ):
        smoothed.append(mean + covariance @ matrix.T @ np.linalg.solve(wider, smoothed[-1] - ahead))
    return np.array([mean for mean, _ in filtered]), np.array(smoothed[::-1])


def test_on_a_linear_gaussian_model_it_is_a_kalman_smoother(propagator):
    record = lay_out([experiment(0)], [0], [True])
    cost, (filtered, smoothed) = cost_of(propagator, record, 0.0), kalman(record)
    fit = cost.minimise(Fit(np.zeros((len(record), 2)), np.zeros(2)), 30, 1e-14)
    np.testing.assert_allclose(fit.states, smoothed, atol=1e-8)
    np.testing.assert_allclose(cost.filter(np.zeros(2)).states, filtered, atol=1e-8)


def test_pooled_parameters_are_those_of_least_squares_on_the_same_cost(propagator):
    record = lay_out([experiment(1, 9), experiment(2, 14), experiment(3, 6)], [0], [True])

    def residuals(vector):
        changes, states = vector[:2], vector[2:].reshape(-1, 2)
        terms = [changes / 0.5, np.nan_to_num(states[:, 0] - record.values[:, 0]) / OBS_STD]
        terms += [(state - START) / START_STD for state in states[record.begins]]
        for node in np.flatnonzero(record.links):
            matrix, offset = exact_step(record, node, *([1.0, 0.3] * np.exp(changes)))
            std = MODEL_STD * np.sqrt(record.lengths[node] / record.spacing)
            terms.append((states[node + 1] - matrix @ states[node] - offset) / std)
        return np.concatenate(terms)

    best = scipy.optimize.least_squares(residuals, np.zeros(2 + 2 * len(record)), ftol=1e-14)
    start = Fit(np.zeros((len(record), 2)), np.zeros(2))
    fit = cost_of(propagator, record, 0.5).minimise(start, 100, 1e-14)
    assert np.abs(best.x[:2]).min() > 0.01
    np.testing.assert_allclose(fit.weights, best.x[:2], atol=1e-5)
    assert fit.cost == pytest.approx(2 * best.cost)


def test_a_forecast_reads_no_observation_after_its_origin(propagator):
    record = lay_out([experiment(4)], [0], [True])
    plan = plan_forecasts(record, np.ones(len(record), bool), 6, known_starts=False)
    errors = forecast_errors(cost_of(propagator, record, 0.0), np.zeros(2), plan)
    filtered, _ = kalman(record)
    for node, origin, error in zip(plan.nodes, plan.origins, errors[:, 0], strict=True):
        state = filtered[origin]
        for matrix, offset in (exact_step(record, at) for at in range(origin, node)):
            state = matrix @ state + offset
        due = state[0] - record.values[node, 0] if node > origin else np.nan
        assert error == pytest.approx(due, abs=1e-8, nan_ok=True)
    assert plan.leads.max() == 6


@pytest.mark.parametrize("counts", [(80,), (40, 50), (30, 20, 25), (12,) * 9])
def test_no_fold_is_fitted_to_what_it_is_judged_on(counts):
    record = lay_out([experiment(i, count) for i, count in enumerate(counts)], [0], [True])
    validation = Validation(record, 5, known_starts=False)

    def keys(part, nodes):
        return set(zip(part.experiment[nodes], part.times[nodes], strict=True))

    assert len(validation.folds) >= 3
    for fold in validation.folds:
        judged = keys(fold.judged, fold.plan.nodes[fold.plan.scored])
        assert judged and not judged & keys(fold.fitted, fold.fitted.seen[:, 0])
        if len(counts) > 2:
            assert not {number for number, _ in judged} & set(fold.fitted.experiment)


def test_an_input_between_rows_and_a_long_gap_get_nodes_of_their_own():
    times, ones = np.array([0.0, 1, 2, 12, 13]), np.ones((5, 1))
    forcing = [(np.array([0.0, 0.4, 13]), np.array([1.0, 2, 3]))]
    record = lay_out([Experiment(np.arange(5), times, ones, ones, 0 * ones, forcing)], [0], [True])
    np.testing.assert_allclose(record.times, [0, 0.4, *range(1, 14)])
    np.testing.assert_array_equal(record.series[:, 0], [1] + [2] * 13 + [3])
    np.testing.assert_array_equal(record.times[record.row >= 0], times)


def test_the_variance_of_a_sum_allows_for_correlation():
    noise = np.random.default_rng(0).normal(size=(40, 2000))
    series = scipy.signal.lfilter([1], [1, -0.8], noise)
    found = np.mean([long_run_variance(terms) for terms in series])
    assert found == pytest.approx(2000 / 0.2**2, rel=0.15)
