"""The cost of observed quantities and its derivatives, against SciPy and finite differences."""

import numpy as np
import pytest
import tensorflow as tf
from tanks import PUMP, TIMES, Tanks, solve

from tfhybrid.assimilation.cost import Cost
from tfhybrid.assimilation.observations import Observations
from tfhybrid.assimilation.operators import QuantityOperator
from tfhybrid.assimilation.timetable import plan_windows
from tfhybrid.dynamics.catalogue import as_physics
from tfhybrid.hybrid.equations import Equations
from tfhybrid.problem.forcing import Signal
from tfhybrid.problem.models import Model

ROWS = slice(6, 10)  # The pump changes among these.
VALUES, STD = np.random.default_rng(0).uniform(1, 2, (4, 2)), np.array([0.5, 0.2])


def misfits(control):
    drain = 0.2 * np.exp(control[2])  # A parameter with one bound moves in logarithms.
    return (solve(TIMES[ROWS], PUMP[ROWS], control[:2], drain)[:, [0, 2]] - VALUES) / STD


@pytest.fixture(scope="module")
def evaluate():
    model = Model(as_physics(Tanks)).hybrid({"pump": Signal(TIMES, PUMP, held=True)})
    model, observations = model.variant(estimate=["drain"]), Observations(TIMES[ROWS], VALUES, STD)
    windows = observations.windows(plan_windows(TIMES[ROWS], 4, 4, 9), 4, model.physics)
    window = tf.nest.map_structure(lambda rows: tf.constant(rows[0]), windows)
    equations, operator = Equations(model, model.constants()), QuantityOperator(np.array([0, 2]))
    cost = Cost(equations, operator, window, 8, lambda control: (control[:2], control[2:]))

    @tf.function(autograph=False)
    def everything(control, direction):
        dense = cost.dense_tangent(control, cost.inner_segments)[1]
        return *cost.value_and_gradient(control), dense, cost.tangent(control)(direction)

    return lambda *given: [part.numpy() for part in everything(*map(tf.constant, given))]


def test_the_cost_its_gradient_and_its_tangents(evaluate):
    control, direction = np.array([2.0, 1.5, 0.3]), np.array([0.3, -1.0, 0.7])
    value, gradient, dense, tangent = evaluate(control, direction)
    residuals = misfits(control).ravel()
    slopes = np.array([misfits(control + h) - misfits(control - h) for h in 1e-4 * np.eye(3)])
    slopes = slopes.reshape(3, -1) / 2e-4
    assert value == pytest.approx((control @ control + residuals @ residuals) / 2, rel=1e-5)
    np.testing.assert_allclose(gradient, control + slopes @ residuals, rtol=1e-4)
    np.testing.assert_allclose(dense, slopes, atol=1e-4)
    np.testing.assert_allclose(tangent.ravel(), direction @ slopes, atol=1e-4)


@pytest.mark.parametrize("start", [0.0, -0.1])
def test_a_square_root_on_or_beyond_its_bound_has_finite_derivatives(evaluate, start):
    assert all(
        np.isfinite(part).all() for part in evaluate(np.array([start, start, 0]), np.ones(3))
    )
