import subprocess
import sys

import keras
import numpy as np
import pytest
import reference
import tensorflow as tf
from reference import STATE

from tfhybrid import InputError, Physics, ResolventHybrid, TendencyHybrid, build_physics
from tfhybrid.hybrid.models import Scaling
from tfhybrid.hybrid.networks import build_network
from tfhybrid.hybrid.predictors import Predictors

STATES = STATE + np.random.default_rng(0).normal(size=(3, 36))


def randomised(model, size=0.1):
    model.set_weight_vector(size * np.random.default_rng(1).normal(size=model.weight_vector().size))
    return model


@pytest.mark.parametrize(
    ("network", "count"),
    [("cnn-a", 4001), ("cnn-b", 113), ("cnn-c", 113), ("mlp", 4708), ("polynomial", 5)],
)
def test_an_untrained_hybrid_is_its_physics_and_a_trained_one_runs_its_keras_layers(network, count):
    model = TendencyHybrid("lorenz96", network, scaling=Scaling(2.0, 3.0, 0.5))
    assert model.weight_vector().size == count
    np.testing.assert_array_equal(model.correction(STATES), 0)
    inputs = ((STATES - 2) / 3).reshape(3, *model.network_input_shape)
    expected = 0.5 * randomised(model, 0.5).network(inputs).numpy().reshape(3, 36)
    np.testing.assert_allclose(model.correction(STATES), expected, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("kind", [TendencyHybrid, ResolventHybrid])
def test_untrained_forecasts_equal_the_physics(kind):
    expected = TendencyHybrid("lorenz96").forecast(STATES, 6)
    np.testing.assert_allclose(kind("lorenz96", "cnn-c").forecast(STATES, 6), expected, atol=1e-13)


def test_resolvent_forecasts_add_the_correction_each_period_and_a_share_between():
    model = randomised(ResolventHybrid("lorenz96", "cnn-c", steps=4))
    leads = model.forecast(STATES, 6)
    one = reference.rk4(reference.lorenz96, STATES, 0.05, 4) + model.correction(STATES)
    half = reference.rk4(reference.lorenz96, one, 0.05, 2) + model.correction(one) / 2
    np.testing.assert_allclose(leads[:, 4], one)
    np.testing.assert_allclose(leads[:, 6], half)
    np.testing.assert_allclose(model(STATES), one)


def test_a_users_tape_around_the_model():
    model = randomised(TendencyHybrid("lorenz96", "cnn-c", steps=2, estimate=["forcing"]))
    with tf.GradientTape() as tape:
        loss = tf.reduce_sum(model(STATES) ** 2)
    gradient = np.concatenate([np.ravel(g) for g in tape.gradient(loss, model.learned)])
    weights, direction = model.weight_vector(), np.random.default_rng(2).normal(size=114)

    def loss_at(distance):
        model.set_weight_vector(weights + distance * direction)
        return (model.forecast(STATES, 2)[:, 2] ** 2).sum()

    assert gradient @ direction == pytest.approx((loss_at(1e-6) - loss_at(-1e-6)) / 2e-6, rel=1e-6)


def test_some_variables_multiplicative_with_predictors():
    table = np.array([[0.0, 1], [1, 3], [2, -1], [4, 0], [5, 9]])
    predictors = Predictors((4.0,), ("sun",), table, (1.0,), (2.0,))
    model = TendencyHybrid(
        "lorenz63", "mlp", correct=["z"], multiplicative=True, predictors=predictors
    )
    states, times = np.random.default_rng(3).normal(size=(4, 3)), np.array([-1, 0.5, 3.0, 4.9])
    phase, sun = np.pi / 2 * times, (np.interp(times, *table.T) - 1) / 2
    outputs = randomised(model).network(np.c_[states, np.sin(phase), np.cos(phase), sun]).numpy()
    expected = reference.lorenz63(states) * outputs * [0, 0, 1]
    np.testing.assert_allclose(model.correction(states, times), expected, atol=1e-13)


@pytest.mark.parametrize("periodic", [(True, True), (False, True)])
def test_a_two_dimensional_network_in_flux_form_keeps_each_mean(periodic):
    physics = Physics(tf.negative, dt=0.1, shape=(2, 6, 8), periodic=periodic)
    model = randomised(TendencyHybrid(physics, build_network("cnn-c", physics, conserve=True)))
    states = np.random.default_rng(4).normal(size=(2, 2, 6, 8))
    correction = model.correction(states)
    expected = model.network(states.transpose(0, 2, 3, 1)).numpy().transpose(0, 3, 1, 2)
    np.testing.assert_allclose(correction, expected, atol=1e-13)
    np.testing.assert_allclose(correction.mean((2, 3)), 0, atol=1e-15)
    assert correction.std() > 0.01


def test_any_keras_network_in_float32_with_frozen_weights():
    inputs = keras.Input((3,))
    hidden = keras.layers.BatchNormalization(moving_mean_initializer="ones")(inputs)
    network = keras.Model(inputs, keras.layers.Dense(3)(keras.layers.Dropout(0.5)(hidden)) + inputs)
    states = np.random.default_rng(5).normal(size=(2, 3))
    correction = TendencyHybrid("lorenz63", network).correction(states)
    np.testing.assert_allclose(correction, network(states), rtol=1e-5, atol=1e-6)


def test_a_convolutional_model_moves_to_another_ring_and_a_dense_one_does_not():
    model, wider = (
        randomised(TendencyHybrid("lorenz96", "cnn-c")),
        build_physics("lorenz96", sites=72),
    )
    doubled = model.variant(physics=wider).forecast(np.tile(STATES, 2), 6)
    np.testing.assert_allclose(doubled, np.tile(model.forecast(STATES, 6), 2), atol=1e-12)
    with pytest.raises(InputError, match="size it was made for"):
        TendencyHybrid("lorenz96", "mlp").variant(physics=wider)


def test_a_saved_model_opens_in_a_new_process(tmp_path):
    scaling = Scaling(2.0, 3.0, 0.5)
    model = randomised(TendencyHybrid("lorenz96", "cnn-c", estimate=["forcing"], scaling=scaling))
    model.save(tmp_path / "model.keras")
    np.save(tmp_path / "states.npy", STATES)
    script = (
        "import tfhybrid, keras, numpy as np\n"
        "model = keras.models.load_model('model.keras')\n"
        "np.save('ends.npy', model.predict(np.load('states.npy'), verbose=0))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = model.forecast(STATES, 6)[:, 6]
    np.testing.assert_allclose(np.load(tmp_path / "ends.npy"), expected, atol=1e-12)
