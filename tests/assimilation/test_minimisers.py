import numpy as np
import pytest
import tensorflow as tf

from tfhybrid import backend
from tfhybrid.assimilation.minimisers import MINIMISERS
from tfhybrid.assimilation.objective import Objective
from tfhybrid.compiling.compilation import Compiled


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


def bowl(point, curvatures):
    # The high floor leaves the first step unscaled, as it is in a direct call of TFP.
    shifted = point - 1
    value = 1e5 + tf.reduce_sum(curvatures * (shifted**2 / 2 + shifted**4 / 100))
    return value, curvatures * (shifted + shifted**3 / 25)


@pytest.fixture(scope="module")
def default_minimiser():
    def minimise(curvatures, tolerance, iterations):
        objective = Objective(12, lambda point: bowl(point, curvatures), None)
        return MINIMISERS["lbfgs"](objective, tolerance, iterations)

    return Compiled(minimise)


def test_the_default_minimiser_takes_quasi_newton_steps_at_one_evaluation_each(default_minimiser):
    curvatures = np.linspace(0.8, 3, 12)
    points = [np.zeros(12), -bowl(np.zeros(12), curvatures)[1] / 2]
    for _ in range(4):
        moves = np.diff(points, axis=0)
        turns = np.diff([bowl(point, curvatures)[1] for point in points], axis=0)
        inverse = np.eye(12) * (moves[-1] @ turns[-1]) / (turns[-1] @ turns[-1])
        for move, turn in zip(moves, turns, strict=True):
            shear = np.eye(12) - np.outer(move, turn) / (move @ turn)
            inverse = shear @ inverse @ shear.T + np.outer(move, move) / (move @ turn)
        points.append(points[-1] - inverse @ bowl(points[-1], curvatures)[1])
    ours = default_minimiser(curvatures, 0.0, 5)
    assert np.abs(ours.point - 1).max() > 1e-4
    np.testing.assert_allclose(ours.point, points[-1], rtol=1e-10)
    assert ours.evaluations == 1 + 5


@pytest.mark.parametrize("largest", [0.05, 8, 30])
def test_a_refused_step_is_followed_by_tfps_own_trials(default_minimiser, largest):
    curvatures, trials = largest * np.linspace(0.2, 1, 12), []

    def halved(point):  # Our first trial is half a gradient step.
        trials.append(point.numpy())
        return [part / 2 for part in bowl(point, curvatures)]

    backend.load("tensorflow_probability").optimizer.lbfgs_minimize(
        halved, tf.zeros(12, tf.float64), max_iterations=1
    )
    ours = default_minimiser(curvatures, 0.0, 1)
    assert ours.evaluations > 2
    np.testing.assert_allclose(ours.point, trials[ours.evaluations - 1], rtol=1e-10)


@pytest.mark.parametrize("largest", [1e-2, 1, 4, 5, 6, 8, 30, 1e3])
def test_a_refused_step_does_not_end_the_minimisation(default_minimiser, largest):
    found = default_minimiser(largest * np.linspace(0.1, 1, 12), 1e-4 * largest, 100)
    assert np.abs(found.gradient).max() <= 1e-4 * largest
    np.testing.assert_allclose(found.point, 1, atol=1e-3)


def test_the_default_minimiser_starts_afresh_when_a_search_fails():
    """Steep and badly scaled. With no second start, one of these forty stalls."""

    def minimise(matrix, target):
        def value_and_gradient(point):
            grown = tf.exp(3 * (tf.reduce_sum(matrix * point, 1) - target))
            value = tf.reduce_sum(point**2) / 2 + tf.reduce_sum((grown - 1) ** 2) / 9
            return value, point + tf.reduce_sum((2 / 3 * (grown - 1) * grown)[:, None] * matrix, 0)

        objective = Objective(6, value_and_gradient, None)
        return MINIMISERS["lbfgs"](objective, tf.constant(1e-3, tf.float64), tf.constant(500))

    compiled = Compiled(minimise)
    for generator in map(np.random.default_rng, range(40)):
        matrix = generator.normal(size=(8, 6)) * np.geomspace(1, 100, 6)
        assert np.abs(compiled(matrix, 2 * generator.normal(size=8)).gradient).max() <= 1e-3


def test_the_lean_minimiser_converges_where_round_off_hides_the_fall():
    def noisy(point):
        curvatures = np.geomspace(1, 1e3, 12)
        noise = 1e-9 * tf.sin(1e12 * tf.reduce_sum(point))
        return 100 + noise + tf.reduce_sum(curvatures * (point - 1) ** 2) / 2, curvatures * (
            point - 1
        )

    def minimise(tolerance):
        return MINIMISERS["lean-lbfgs"](Objective(12, noisy, None), tolerance, tf.constant(500))

    np.testing.assert_allclose(Compiled(minimise)(1e-8).point, 1, atol=1e-8)
