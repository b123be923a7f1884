"""The stiff scheme, and schemes as objects."""

import numpy as np
import pytest
import reference
import tensorflow as tf
from scipy.integrate import solve_ivp

from tfhybrid import InputError, Physics, TendencyHybrid
from tfhybrid.compiling.compilation import Compiled
from tfhybrid.dynamics.implicit import invert
from tfhybrid.dynamics.schemes import RungeKutta
from tfhybrid.dynamics.tangent import perturbations, sensitivities
from tfhybrid.dynamics.trajectory import Segments, integrate, integrate_with_adjoint
from tfhybrid.hybrid.equations import Equations


def forced(x, t):
    return -0.7 * x * x + tf.sin(3 * t)[..., None]


@pytest.mark.parametrize(("scheme", "order"), [("sdirk4", 4), (RungeKutta((0, 1), (0.5, 0.5)), 2)])
def test_order_of_convergence(scheme, order):
    exact = solve_ivp(
        lambda t, x: -0.7 * x * x + np.sin(3 * t), (0.5, 1.5), [1.0], rtol=1e-13, atol=1e-13
    ).y[0, -1]
    model = TendencyHybrid(Physics(forced, dt=1.0, shape=(1,), scheme=scheme))
    flow = Equations(model, model.constants()).flow()
    run = Compiled(lambda *parts: integrate(flow, *parts[:2], Segments(*parts[2:])))
    errors = [
        abs(run(np.ones(1), np.zeros(0), np.r_[0.5], np.r_[1 / n], np.int32([n]))[1, 0] - exact)
        for n in (32, 64)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_an_infinitely_fast_decay_is_gone_in_one_step_and_no_solution_is_nan():
    physics = Physics(lambda x: x * x - 1e9 * x, dt=1.0, shape=(1,), scheme="sdirk4")
    ends = TendencyHybrid(physics).forecast([[1.0], [-3.0], [2e9]], 1)[:, 1, 0]
    assert np.abs(ends[:2]).max() < 1e-7
    rootless = Physics(lambda x: 1 + x * x, dt=40.0, shape=(1,), scheme="sdirk4")
    assert np.isnan(TendencyHybrid(rootless).forecast([1.0], 1)[1, 0])


def test_derivatives_against_finite_differences():
    def stiff(x, rate=300.0):
        a, b = tf.unstack(x, axis=-1)
        return tf.stack([-a * b, rate * (a * a - b)], -1)

    model = TendencyHybrid(Physics(stiff, dt=0.2, shape=(2,), scheme="sdirk4"), estimate=["rate"])
    flow, generator = Equations(model, model.constants()).flow(), np.random.default_rng(0)
    segments = Segments(np.r_[0, 0.4], np.r_[0.2, 0.05], np.int32([2, 3]))
    point, direction = np.r_[1.0, 0.3, 300.0], generator.normal(size=3)
    cotangent = generator.normal(size=(3, 2))

    def derivatives(point, segments, direction):
        at = (flow, point[:2], point[2:], segments)
        pulled = integrate_with_adjoint(*at, 8)[1](cotangent)
        moves = (direction[:2], direction[2:])
        return tf.concat(pulled, 0), sensitivities(*at)[1], perturbations(*at, moves)

    forward = Compiled(lambda point, segments: integrate(flow, point[:2], point[2:], segments))
    jacobian = reference.central_differences(lambda z: forward(z, segments), point)
    gradient, dense, moved = Compiled(derivatives)(point, segments, direction)
    close = {"rtol": 1e-6, "atol": 1e-8}
    np.testing.assert_allclose(gradient, np.einsum("ln,lnz->z", cotangent, jacobian), **close)
    np.testing.assert_allclose(dense.transpose(0, 2, 1), jacobian, **close)
    np.testing.assert_allclose(moved, jacobian @ direction, **close)


def test_inverses_that_need_pivoting():
    matrices = np.random.default_rng(0).normal(size=(3, 5, 5)) * (1 - np.eye(5))
    np.testing.assert_allclose(invert(tf.constant(matrices)), np.linalg.inv(matrices), atol=1e-11)


def test_steps_between_times_that_span_many_decades():
    physics = Physics(forced, dt=1e3, shape=(1,), substeps=4)
    counts, sizes = physics.steps_between(np.r_[0, 1, 5, 0], np.r_[1e-8, 1, 6, 1e4])
    assert counts.tolist() == [4, 0, 4, 10]
    np.testing.assert_allclose(counts * sizes, [1e-8, 0, 1, 1e4])
    with pytest.raises(InputError, match="no scheme 'radau'"):
        Physics(forced, scheme="radau")
