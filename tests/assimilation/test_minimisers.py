import numpy as np
import pytest
import tensorflow as tf

from tfhybrid import backend
from tfhybrid.assimilation.minimisers import MINIMISERS
from tfhybrid.assimilation.objective import Objective
from tfhybrid.dynamics.compilation import Compiled


def rosenbrock(point, wall):
    """Least at (2, 2, 2, 2), and overflowing beyond a wall."""
    with tf.GradientTape() as tape:
        tape.watch(point)
        x = point - 1
        value = tf.reduce_sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        value += 0 * tf.sqrt(wall - tf.reduce_max(point))
    return value, tape.gradient(value, point)


@pytest.mark.parametrize("name", ["lbfgs", "lean-lbfgs"])
def test_the_minimum_of_rosenbrocks_function_is_found_beside_an_overflow(name):
    def minimise(wall):
        objective = Objective(4, lambda point: rosenbrock(point, wall), None)
        return MINIMISERS[name](objective, tf.constant(1e-8, tf.float64), tf.constant(500))

    compiled = Compiled(minimise)
    for wall in (1e9, 2.05):
        np.testing.assert_allclose(compiled(wall).point, 2, atol=1e-7)
    # With the minimum out of reach, or no finite value at all, it must still come to an end.
    for wall in (1.5, 1e-9, 0.0):
        assert compiled(wall).point.max() <= wall
    assert np.isnan(compiled(-1.0).value)


def test_the_default_minimiser_takes_tfps_own_steps():
    curvatures = np.linspace(1, 9, 12)

    def bowl(point):
        # The high floor leaves the first step unscaled, as it is in a direct call.
        shifted = point - 1
        value = 1e3 + tf.reduce_sum(curvatures * shifted**2 / 2 + shifted**4 / 4)
        return value, curvatures * shifted + shifted**3

    tfp = backend.load("tensorflow_probability")
    direct = tfp.optimizer.lbfgs_minimize(bowl, tf.zeros(12, tf.float64), max_iterations=5)
    ours = MINIMISERS["lbfgs"](
        Objective(12, bowl, None), tf.constant(0, tf.float64), tf.constant(5)
    )
    assert np.abs(direct.position - 1).max() > 1e-4
    np.testing.assert_allclose(ours.point, direct.position, rtol=1e-10)
