"""Models that compute different things never get each other's compiled programs."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from tfhybrid import PeriodicPadding, Physics, TendencyHybrid, load_model
from tfhybrid.assimilation.operators import FunctionOperator
from tfhybrid.exporting import export_model
from tfhybrid.hybrid.sharing import shared_program
from tfhybrid.hybrid.stencil import Stencil
from tfhybrid.usercode.user_code import load_network

STILL = Physics(lambda x: 0 * x, dt=0.1, shape=(2,))
STATES = np.array([[1.0, -2.0]])
FLOAT = {"dtype": "float64"}


@pytest.mark.parametrize("kind", [float, np.array, lambda value: tf.constant(value, tf.float64)])
def test_a_function_that_reads_a_changed_value(kind):
    def decay(x):
        return -rate * x

    for value in (1.0, 3.0):
        rate = kind(value)
        end = TendencyHybrid(Physics(decay, dt=0.01, shape=(1,))).forecast([1.0], 10)[-1, 0]
        assert end == pytest.approx(np.exp(-0.1 * value))


def test_a_changed_value_beside_a_call_to_python_or_a_parameter_of_zero():
    def calls_python(x):
        return -rate * tf.numpy_function(np.abs, [x], tf.float64)

    def hides_it(x, k=0.0):
        return -(k * rate) * x

    for rate in (1.0, 3.0):
        estimated = TendencyHybrid(Physics(hides_it, dt=0.01, shape=(1,)), estimate=["k"])
        estimated.set_weight_vector([1.0])
        for model in (estimated, TendencyHybrid(Physics(calls_python, dt=0.01, shape=(1,)))):
            assert model.forecast([1.0], 10)[-1, 0] == pytest.approx(np.exp(-0.1 * rate))


def test_a_numpy_function_that_reads_a_changed_value():
    def decay(t, y):
        return [-rate * np.abs(y[0])]

    for rate in (1.0, 3.0):
        end = TendencyHybrid(Physics(decay, dt=0.01, shape=(1,))).forecast([1.0], 10)[-1, 0]
        assert end == pytest.approx(np.exp(-0.1 * rate))


def test_an_operator_that_reads_a_changed_value():
    def observe(x):
        return gain * x

    keys = []
    for gain in (1.0, 3.0, 1.0):  # noqa: B007
        keys.append(FunctionOperator(observe, (2,)).key)
    assert keys[0] == keys[2] != keys[1]


class Gain(layers.Layer):
    def __init__(self, gain, **kwargs):
        super().__init__(**kwargs)
        self.gain = np.full(2, gain)

    def call(self, x):
        return self.gain * x


def adapted(value):
    layer = layers.Normalization(**FLOAT)
    layer.adapt(value * np.array([[0.0, 1], [2, 5]]))
    return layer


@pytest.mark.parametrize(
    "make",
    [
        adapted,
        lambda value: layers.Normalization(mean=value, variance=1.0, **FLOAT),
        lambda value: layers.Rescaling(value, **FLOAT),
        lambda value: layers.Lambda(lambda x: value * x, **FLOAT),
        lambda value: layers.Dense(2, layers.LeakyReLU(value, **FLOAT), False, "identity", **FLOAT),
        lambda value: Gain(value, **FLOAT),
    ],
)
def test_layers_that_hold_different_values(make):
    for value in (1.0, 3.0):
        network = keras.Sequential([keras.Input((2,), **FLOAT), make(value)])
        found = TendencyHybrid(STILL, network).correction(STATES)
        np.testing.assert_allclose(found, network(tf.constant(STATES)), rtol=1e-6)


def test_a_layer_that_is_adapted_again_or_copied():
    network = keras.Sequential([keras.Input((2,), **FLOAT), adapted(1.0)])
    model = TendencyHybrid(STILL, network)
    model.correction(STATES)
    network.layers[0].adapt(np.array([[0.0, 0], [4, 4]]))
    for one in (model, TendencyHybrid(STILL, load_network(network, STILL))):
        np.testing.assert_allclose(one.correction(STATES), (STATES - 2) / 2, rtol=1e-6)


def test_an_adapted_layer_is_saved_and_exported(tmp_path):
    network = keras.Sequential([keras.Input((2,), **FLOAT), adapted(3.0)])
    model, expected = TendencyHybrid(STILL, network), (STATES - [3, 9]) / [3, 6]
    model.save(tmp_path / "model.keras")
    again = load_model(tmp_path / "model.keras", physics=STILL)
    export_model(model, "keras", tmp_path / "plain.keras")
    for found in (
        again.correction(STATES),
        keras.saving.load_model(tmp_path / "plain.keras")(STATES),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("periodic", [(True, False), (False, True)])
def test_padding_wider_than_the_grid(periodic):
    expected = values = np.arange(12.0).reshape(1, 4, 3, 1)
    for axis, wraps in enumerate(periodic, start=1):
        points = np.arange(-5, values.shape[axis] + 5)
        expected = expected.take(points, axis, mode="wrap" if wraps else "clip")
    np.testing.assert_array_equal(PeriodicPadding(5, periodic, **FLOAT)(values), expected)


@pytest.mark.parametrize("linear", [False, True])
def test_a_stencil_wider_than_its_ring(linear):
    stencil, generator = Stencil(7, 3, linear), np.random.default_rng(0)
    state, c, cotangent = (generator.normal(size=size) for size in (2, stencil.size, 2))

    def plain(state, c):
        patches = state[(np.arange(2)[:, None] + np.arange(-3, 4)) % 2]
        if linear:
            return patches @ c[:-1] + c[-1]
        return np.tanh(patches @ c[:21].reshape(7, 3) + c[21:24]) @ c[24:27] + c[27]

    slopes = (
        np.transpose([plain(state + h, c) - plain(state - h, c) for h in 1e-6 * np.eye(2)]) / 2e-6
    )
    given = tf.constant(state), tf.constant(c)
    with tf.GradientTape() as tape:
        tape.watch(given[0])
        values = stencil(*given)
    np.testing.assert_allclose(values, plain(state, c), atol=1e-12)
    np.testing.assert_allclose(stencil.jacobians(*given)[0], slopes, atol=1e-7)
    gradient = tape.gradient(values, given[0], tf.constant(cotangent))
    np.testing.assert_allclose(gradient, cotangent @ slopes, atol=1e-7)


def test_a_forecast_under_a_tape_has_gradients():
    physics = Physics(lambda x, rate=2.0: -rate * x, dt=0.01, shape=(1,))
    model, start = TendencyHybrid(physics, estimate=["rate"]), tf.constant([[3.0]], tf.float64)
    with tf.GradientTape() as tape:
        tape.watch(start)
        end = model.forecast(start, 10, every=5)[0, -1, 0]
    in_start, in_rate = tape.gradient(end, [start, model.parameter_changes])
    assert float(in_start[0, 0]) == pytest.approx(np.exp(-0.2))
    assert float(in_rate[0]) == pytest.approx(2 * -0.1 * 3 * np.exp(-0.2))  # Per share of the rate.


def test_a_correction_under_a_tape_has_gradients():
    dense = layers.Dense(2, use_bias=False, kernel_initializer="ones", **FLOAT)
    model, start = TendencyHybrid(STILL, keras.Sequential([dense])), tf.constant(STATES)
    with tf.GradientTape() as tape:
        tape.watch(start)
        first = model.correction(start)[0, 0]
    in_start, in_kernel = tape.gradient(first, [start, *model.learned])
    np.testing.assert_allclose(in_start, [[1, 1]])
    np.testing.assert_allclose(in_kernel, [[1, 0], [-2, 0]])


def test_a_model_that_calls_python_keeps_its_program():
    class Box:
        dt, variables = 0.1, ("x",)

        def step(self, state):
            return np.array([float(f"{0.9 * state[0]!s}")])

    first = TendencyHybrid(Box)
    programs = [shared_program(model, "test", abs) for model in (first, first.variant())]
    assert programs[0] is programs[1]


def test_bounds_on_variables_in_another_order_do_not_share_a_program():
    def end(variables):
        physics = Physics(
            lambda x: -tf.ones_like(x), 1.0, variables=variables, bounds={"a": (0, 9)}
        )
        return TendencyHybrid(physics).forecast([0.5, 0.5], 1)[-1]

    np.testing.assert_allclose([end(("a", "b")), end(("b", "a"))], [[0, -0.5], [-0.5, 0]])
