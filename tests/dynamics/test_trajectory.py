import numpy as np
import pytest
import reference
import tensorflow as tf
from reference import FAST, STATE, WEIGHTS
from scipy.integrate import solve_ivp

from tfhybrid import InputError, Physics, ResolventHybrid, TendencyHybrid, build_physics
from tfhybrid.compiling.compilation import Compiled
from tfhybrid.dynamics.tangent import perturbations, sensitivities
from tfhybrid.dynamics.trajectory import Segments, integrate, regular_segments, trajectory
from tfhybrid.hybrid.equations import Equations


def test_two_scale_reference_values():
    end = TendencyHybrid("two-scale-lorenz").forecast(np.r_[STATE, FAST], 10)[-1]
    expected = [3.058347118734805, 3.254424118112528, -0.039785286220998826, -0.08575501405566398]
    np.testing.assert_allclose(end[[0, 17, 36, 395]], expected, rtol=0, atol=1e-10)


def test_lorenz96_reference_values():
    end = TendencyHybrid("lorenz96").forecast(STATE, 6)[-1]
    np.testing.assert_allclose(end[[0, 17]], [3.6395448159496584, -3.8401986967907393], atol=1e-10)


def test_hybrid_reference_values_cost_and_gradient():
    model = TendencyHybrid("lorenz96", "cnn-c")
    model.set_weight_vector(WEIGHTS)
    end = model.forecast(STATE, 6)[-1]
    np.testing.assert_allclose(end[[0, 17]], [3.6723087201796507, -3.8955505267794655], atol=1e-10)

    def cost_and_gradient(state, weights):
        equations = Equations(model, model.constants())
        with tf.GradientTape() as tape:
            tape.watch([state, weights])
            segments = regular_segments(0.0, 0.05, 1, 5)
            states = trajectory(equations.flow(), state, equations.prepare(weights), segments, 5)
            cost = tf.reduce_sum((states - STATE) ** 2) / 2
        return cost, *tape.gradient(cost, [state, weights])

    cost, in_state, in_weights = Compiled(cost_and_gradient)(STATE, WEIGHTS)
    np.testing.assert_allclose(
        [cost, in_state[0], in_weights[0], in_weights[112]],
        [523.7798547446355, 6.941489949402581, -4.668194692741895, 24.362334785601224],
        rtol=0,
        atol=1e-10,
    )


@pytest.mark.parametrize("sites", [4, 41])
def test_lorenz96_of_any_size_over_a_batch(sites):
    states = np.random.default_rng(0).normal(2, 3, (2, 3, sites))
    physics = build_physics("lorenz96", sites=sites, forcing=6)
    np.testing.assert_allclose(physics(states), reference.lorenz96(states, 6), atol=1e-12)
    expected = reference.rk4(lambda x: reference.lorenz96(x, 6), states, 0.05, 3)
    np.testing.assert_allclose(TendencyHybrid(physics).forecast(states, 3)[:, :, 3], expected)


def forced(x, t, rate=0.7):
    return -rate * x * x + tf.sin(3 * t)[..., None]


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_order_of_convergence_with_time_as_an_input(scheme, order):
    exact = solve_ivp(
        lambda t, x: -0.7 * x * x + np.sin(3 * t), (0.5, 1.5), [1.0], rtol=1e-13, atol=1e-13
    ).y[0, -1]
    errors = []
    for steps in (32, 64):
        model = TendencyHybrid(Physics(forced, dt=1 / steps, shape=(1,), scheme=scheme))
        errors.append(abs(model.forecast([1.0], steps, 0.5, every=steps)[-1, 0] - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("kind", "network"),
    [(TendencyHybrid, "cnn-c"), (TendencyHybrid, "polynomial"), (ResolventHybrid, "cnn-b")],
)
def test_adjoint_and_tangent_against_finite_differences(kind, network):
    generator = np.random.default_rng(1)
    model = kind(build_physics("lorenz96", sites=7), network, estimate=["forcing"])
    state = generator.normal(2, 2, 7)
    weights = 0.03 * generator.normal(size=model.weight_vector().size)
    # Uneven segments, one of them empty, that do not fill the record.
    segments = Segments(np.array([0, 0.1, 0.1]), np.array([0.05, 0.05, 0.013]), np.int32([2, 0, 3]))
    equations = Equations(model, model.constants())
    flow, point = equations.flow(), np.r_[state, equations.prepare(tf.constant(weights))]
    cotangent, direction = generator.normal(size=(4, 7)), generator.normal(size=point.size)

    def derivatives(point, segments):
        with tf.GradientTape() as tape:
            tape.watch(point)
            states = trajectory(flow, point[:7], point[7:], segments, 8)
        moves = (tf.constant(direction[:7]), tf.constant(direction[7:]))
        return (
            tape.gradient(states, point, tf.constant(cotangent)),
            sensitivities(flow, point[:7], point[7:], segments)[1],
            perturbations(flow, point[:7], point[7:], segments, moves),
        )

    forward = Compiled(lambda point, segments: integrate(flow, point[:7], point[7:], segments))
    jacobian = reference.central_differences(lambda z: forward(z, segments), point)
    gradient, dense, moved = Compiled(derivatives)(point, segments)
    close = {"rtol": 1e-6, "atol": 1e-7}
    np.testing.assert_allclose(gradient, np.einsum("ln,lnz->z", cotangent, jacobian), **close)
    np.testing.assert_allclose(dense.transpose(0, 2, 1), jacobian, **close)
    np.testing.assert_allclose(moved, jacobian @ direction, **close)


def test_an_error_in_a_tendency_shows_its_line():
    def broken(x):
        return np.sin(tf.abs(x))

    with pytest.raises(InputError, match=r"(?s)test_trajectory.py, line \d+.*np.sin.*TensorFlow"):
        TendencyHybrid(Physics(broken, dt=0.1, shape=(2,))).forecast([1.0, 2.0], 1)


def test_a_tendency_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match="must match"):
        TendencyHybrid(Physics(lambda x: x[..., :1], dt=0.1, shape=(2,))).forecast([1.0, 2.0], 1)
