"""The dense Jacobians of the operations that users write models in, against finite differences."""

import numpy as np
import pytest
import tensorflow as tf

import tfhybrid
from tfhybrid.compiling.compilation import Compiled
from tfhybrid.dynamics import tangent

MATRIX = np.random.default_rng(0).normal(size=(6, 6))


def as_field(x):
    return tf.reshape(x, [2, 3])


OPERATIONS = {
    "roll the last axis": lambda x: tf.roll(x, 1, -1),
    "roll the first axis": lambda x: tf.roll(x, -2, 0),
    "roll two axes": lambda x: tf.roll(as_field(x), [1, 2], [-2, -1]),
    "reverse": lambda x: tf.reverse(as_field(x), [-1]),
    "cumsum": lambda x: tf.cumsum(as_field(x), -1),
    "gather": lambda x: tf.gather(x, [5, 0, 0, 2, 1, 3], axis=-1),
    "stack": lambda x: tf.stack(tf.unstack(as_field(x), axis=-1), -2),
    "split": lambda x: tf.concat(tf.split(x, [1, 5], -1)[::-1], -1),
    "mean": lambda x: as_field(x) - tf.reduce_mean(as_field(x), -1, keepdims=True),
    "largest": lambda x: x * tf.reduce_max(x, -1, keepdims=True),
    "pad": lambda x: tf.pad(x, [[1, 1]], "REFLECT")[2:] + tf.pad(x, [[1, 0]])[:-1],
    "matrix": lambda x: tf.einsum("...i,ij->...j", x, MATRIX) + tf.linalg.matvec(MATRIX, x),
    "where": lambda x: tf.where(x > 0, tf.sin(x), x),
    "fourier": lambda x: tf.math.real(tf.signal.fft(tf.cast(x, tf.complex128))),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_jacobian_equals_finite_differences(name):
    def rate(x):
        return x * tf.reshape(OPERATIONS[name](x), [6])

    x = np.random.default_rng(1).normal(size=6)
    expected = [
        (rate(tf.constant(x + d)) - rate(tf.constant(x - d))) / 2e-6 for d in 1e-6 * np.eye(6)
    ]
    (found,) = Compiled(lambda x: tangent.jacobians(rate, (x,)))(x)
    np.testing.assert_allclose(found, np.transpose(expected), atol=1e-7)


def test_a_wrong_batching_rule_is_caught_before_a_run(monkeypatch, tmp_path):
    monkeypatch.setattr(tangent, "for_each", lambda f, rows: tf.vectorized_map(f, rows[::-1]))
    settings = {"dt": 0.1, "interval": 0.1, "obs_std": 1, "out": tmp_path, "progress": False}
    with pytest.raises(tfhybrid.InputError, match="--form reduced"):
        tfhybrid.learn(MATRIX, model=lambda x: tf.roll(x, 1, -1), **settings)
