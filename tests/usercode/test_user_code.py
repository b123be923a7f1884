import os
import random
import warnings

import keras
import numpy as np
import pytest

from tfhybrid import HybridWarning, InputError, build_physics
from tfhybrid.usercode.user_code import load_network, load_object, load_physics, split_spec

LORENZ63 = build_physics("lorenz63")
NETWORKS = """
import keras
import tensorflow as tf

def function():
    return keras.Sequential([keras.layers.Dense(4, "tanh"), keras.layers.Dense(3)])

def sized(physics):
    x = keras.Input((physics.size,), dtype="float32")
    return keras.Model(x, x + keras.layers.Dense(physics.size, dtype="float32")(x))

instance = keras.Sequential([keras.Input((3,)), keras.layers.Dense(3)])

@keras.saving.register_keras_serializable("test_user_code")
class Subclass(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.inner = keras.layers.Dense(3)

    def call(self, x):
        return self.inner(x)

class Unregistered(keras.layers.Layer):
    def call(self, x):
        return 2 * x

def unregistered():
    return keras.Sequential([keras.layers.Dense(3), Unregistered()])

def with_lambda():
    return keras.Sequential([keras.layers.Dense(3), keras.layers.Lambda(lambda x: tf.sin(x))])

def broken():
    return keras.layers.Dens(3)
"""


@pytest.fixture(scope="module")
def networks(tmp_path_factory):
    path = tmp_path_factory.mktemp("user") / "nets.py"
    path.write_text(NETWORKS)
    return path


def test_an_edit_within_the_second_is_seen_and_an_unchanged_file_runs_once(tmp_path):
    path = tmp_path / "my model.py"
    (tmp_path / "a_sibling.py").write_text("RATE = 3")
    text = "from a_sibling import RATE\nclass M:\n  def tendency(self, x): return {} * RATE * x"
    path.write_text(text.format(1))
    first, stamp = load_physics(f"{path}:M"), path.stat()
    assert type(load_physics(f"{path}:M").tendency.__self__) is type(first.tendency.__self__)
    assert first.name == "my model.py:M"
    path.write_text(text.format(2))
    os.utime(path, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert (first.tendency(1), load_physics(f"{path}:M").tendency(1)) == (3, 6)


def test_modules_built_ins_and_drive_letters():
    assert load_object("os.path:join") is os.path.join
    assert load_physics("lorenz63").variables == ("x", "y", "z")
    assert split_spec(r"C:\models\m.py:decay") == (r"C:\models\m.py", "decay")


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        ("raise SystemError\ndef decay(x): ...\nrate = 1", ":decy", "defines: decay, rate"),
        ("def decay(x): ...", "", "file.py:name.*defines: decay"),
        ("def decay(x): ...", ":x", "defines: decay"),
        ("f = 1\nf = 1 / 0", ":f", r"line 2:\n    f = 1 / 0\nZeroDivisionError"),
        ("def f(:", ":f", r"line 1:\n    def f\(:"),
        ("f = 1\nraise SystemExit", ":f", "__main__"),
    ],
)
def test_faults_in_a_file(tmp_path, text, suffix, message):
    (tmp_path / "m.py").write_text(text)
    with pytest.raises(InputError, match=message):
        load_physics(f"{tmp_path / 'm.py'}{suffix}")


@pytest.mark.parametrize("spec", ["absent.py:f", "absent_module:f", "json.absent:f", ".x:f"])
def test_missing_files_and_modules(spec):
    with pytest.raises(InputError, match="There is no"):
        load_object(spec)


@pytest.mark.parametrize("name", ["function", "sized", "instance", "Subclass"])
def test_networks_are_seeded_fresh_and_float64(networks, name):
    spec = f"{networks}:{name}"
    load_object(spec)
    before = random.getstate(), np.random.get_state()[1].tolist()
    with warnings.catch_warnings(action="error", category=HybridWarning):
        one, same, other = (load_network(spec, LORENZ63, seed=s, extra_inputs=0) for s in (1, 1, 2))
    assert before == (random.getstate(), np.random.get_state()[1].tolist())
    assert keras.config.dtype_policy().name == keras.config.floatx() == "float32"
    np.testing.assert_array_equal(one.weights[0], same.weights[0])
    assert not np.array_equal(one.weights[0], other.weights[0])
    assert one.weights[0] is not same.weights[0]
    assert {weight.dtype for weight in one.weights} == {"float64"}
    x = np.ones((1, 3))
    assert 0 < np.abs(one(x + 1e-11) - one(x)).max() < 1e-9


def test_a_model_given_as_an_object_keeps_its_weights_and_what_is_frozen():
    layers = [keras.layers.Dense(3, trainable=False), keras.layers.Dense(3)]
    original = keras.Sequential([keras.Input((3,)), *layers])
    copy = load_network(original, LORENZ63, seed=0, extra_inputs=0)
    assert (len(copy.trainable_weights), copy.weights[0].dtype) == (2, "float64")
    np.testing.assert_array_equal(copy.weights[2], original.weights[2])


def test_a_model_that_cannot_be_cloned_is_used_as_it_is():
    class Stubborn(keras.Model):
        def get_config(self):
            raise NotImplementedError

        def call(self, x):
            return x

    original = Stubborn()
    with pytest.warns(HybridWarning, match="Stubborn"):
        assert load_network(original, LORENZ63, seed=0, extra_inputs=0) is original


@pytest.mark.parametrize("name", ["unregistered", "with_lambda"])
def test_a_network_that_will_not_reopen_warns(networks, name):
    with pytest.warns(HybridWarning, match="register_keras_serializable"):
        network = load_network(f"{networks}:{name}", LORENZ63, seed=0, extra_inputs=0)
    assert network(np.ones((1, 3))).dtype == "float64"


def test_faults_in_a_network(networks):
    with pytest.raises(InputError, match=r"return keras.layers.Dens\(3\)"):
        load_network(f"{networks}:broken", LORENZ63, seed=0, extra_inputs=0)
    with pytest.raises(InputError, match="takes inputs of shape"):
        load_network(f"{networks}:instance", LORENZ63, seed=0, extra_inputs=2)
    with pytest.raises(InputError, match="not a Keras 3 model"):
        load_network(lambda: 3, LORENZ63, seed=0, extra_inputs=0)
