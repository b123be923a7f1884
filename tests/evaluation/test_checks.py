import numpy as np
import pytest
import tensorflow as tf

from tfhybrid.dynamics.physics import Physics
from tfhybrid.evaluation.checks import check_integration, check_output
from tfhybrid.hybrid.models import ResolventHybrid, TendencyHybrid


def check_model(model):
    checks = check_output(model)
    return checks + check_integration(model) if checks[-1].passed else checks


def failures(tendency, dt=0.1, estimate=(), **options):
    physics = Physics(tendency, dt=dt, shape=(2,), **options)
    checks = check_model(TendencyHybrid(physics, estimate=estimate))
    return {check.name: check for check in checks if not check.passed}


def test_a_sound_hybrid_passes_everything():
    checks = check_model(TendencyHybrid("lorenz96", "cnn-c", estimate=["forcing"]))
    assert len(checks) == 9
    assert [check for check in checks if not check.passed] == []


@pytest.mark.parametrize(
    ("tendency", "name", "words"),
    [
        (lambda x: x[..., :1], "shapes", "must match"),
        (lambda x: tf.stack([x[1], -x[0]]), "shapes", "x[..., i]"),
        (lambda x: tf.reduce_mean(x) - x, "shapes", "in a batch"),
        (lambda x: np.sin(tf.abs(x)), "shapes", "np.sin(tf.abs(x))"),
        (lambda x: tf.math.log(-x), "finite output", "NaN"),
    ],
)
def test_basic_defects(tendency, name, words):
    (check,) = failures(tendency).values()
    assert check.name == name
    assert words in check.detail


def test_a_step_too_long_for_stability():
    assert "not with `dt=0.0125`" in failures(lambda x: -40 * x, scheme="euler")["stability"].detail


def test_a_stable_step_too_long_for_accuracy():
    assert set(failures(lambda x: -8 * x, scheme="euler")) == {"accuracy"}


def test_a_stopped_gradient_in_a_parameter():
    found = failures(lambda x, a=1.0: -tf.stop_gradient(a) * x, estimate=["a"])
    assert set(found) == {"Taylor test (parameters)", "adjoint test (parameters)"}


def test_a_custom_gradient_that_is_slightly_wrong():
    sine = tf.custom_gradient(lambda x: (tf.sin(x), lambda dy: 1.001 * dy * tf.cos(x)))
    assert set(failures(lambda x: -sine(x))) == {"Taylor test (state)", "adjoint test (state)"}


def test_a_right_gradient_outside_xla_has_no_tangent_and_is_only_warned_of_for_xla():
    def negate(x):
        return tf.ensure_shape(tf.numpy_function(np.negative, [x], x.dtype), x.shape)

    opposite = tf.custom_gradient(lambda x: (negate(x), negate))
    found = failures(lambda x: opposite(x))
    assert set(found) == {"adjoint test (state)", "XLA"}
    assert [check.required for check in found.values()] == [True, False]


@pytest.mark.parametrize("factor", [0.9, 2.0])
def test_a_black_box_gets_the_tests_that_need_no_adjoint(factor):
    checks = check_model(ResolventHybrid(Physics(step=lambda x: factor * x, dt=1, shape=(2,))))
    assert [check.passed for check in checks] == [True, True, factor < 1, True]
