import numpy as np
import pytest
import reference
import tensorflow as tf

from tfhybrid.dynamics.physics import Physics
from tfhybrid.evaluation.climate import free_run
from tfhybrid.hybrid.models import ResolventHybrid, TendencyHybrid

LINEAR = TendencyHybrid(Physics(lambda x: x * np.array([-2.0, 0.3]), dt=0.01, shape=(2,)), steps=5)


def test_a_linear_model_has_its_largest_eigenvalue_and_its_moments():
    climate = free_run(LINEAR, [1.0, 1.0], 1500, spin_up_share=0.5)
    states = np.exp(np.outer(0.05 * np.arange(151, 301), [-2.0, 0.3]))
    assert climate.bounded
    assert climate.lyapunov.mean == pytest.approx(0.3, abs=1e-6)
    np.testing.assert_allclose(climate.mean, states.mean(0), rtol=1e-6)
    np.testing.assert_allclose(climate.variance, states.var(0), rtol=1e-6)


def test_a_run_that_leaves_says_when_and_has_no_statistics():
    climate = free_run(LINEAR, [1.0, 1.0], 10_000)
    assert not climate.bounded
    assert 0 <= climate.left_at - np.log(1000) / 0.3 < 0.05
    assert np.isnan([*climate.mean, *climate.variance, climate.lyapunov.mean]).all()


def test_time_runs_on_from_call_to_call():
    physics = Physics(lambda x, t: tf.cos(t)[..., None] + 0 * x, dt=0.05, shape=(1,))
    climate = free_run(TendencyHybrid(physics, steps=2), [np.sin(1)], 300, time=1, spin_up_share=0)
    assert climate.mean == pytest.approx(np.sin(1 + 0.1 * np.arange(1, 151)).mean(), abs=1e-7)


def test_lorenz63_has_its_known_exponent():
    climate = free_run(TendencyHybrid("lorenz63"), [1.0, 1.0, 25.0], 500_000)
    assert climate.lyapunov.error < 0.01
    assert climate.lyapunov.mean == pytest.approx(0.906, abs=3 * climate.lyapunov.error)


def test_a_black_box_and_a_resolvent_correction_run_as_their_forecasts_do():
    box = Physics(step=lambda x: reference.rk4(np.negative, x, 0.1), dt=0.1, shape=(2,))
    assert free_run(ResolventHybrid(box), [1, 2], 24).lyapunov.mean == pytest.approx(-1, abs=1e-5)
    model = ResolventHybrid("lorenz96", "cnn-b", steps=3)
    model.set_weight_vector(reference.WEIGHTS)
    states = model.forecast(reference.STATE, 30, every=3)[1:]
    climate = free_run(model, reference.STATE, 30, spin_up_share=0)
    np.testing.assert_allclose([*climate.mean, *climate.variance], [states.mean(), states.var()])
