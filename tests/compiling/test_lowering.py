"""Programs kept in the compile cache: found again when the same, and never when they differ."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf

from tfhybrid import backend
from tfhybrid.compiling import compile_cache
from tfhybrid.compiling.compilation import Compiled
from tfhybrid.compiling.fingerprint import fingerprint
from tfhybrid.compiling.lowering import CacheKey
from tfhybrid.dynamics.trajectory import pull_back, repeat

pytestmark = pytest.mark.skipif(not backend.is_known_version(), reason="The plain route is used.")


def name_of(step, size=3, facts=""):
    def function(x):
        return repeat(4, lambda _, y: step(y) + pull_back(step, (y,), y)[0], x)

    spec = tf.TensorSpec([size], tf.float64)
    return fingerprint(tf.function(function, autograph=False).get_concrete_function(spec), facts)


def with_slope(slope):
    return tf.custom_gradient(lambda x: (tf.sin(x), lambda cotangent: slope * cotangent))


def test_a_fingerprint_ignores_names_and_sees_every_change_deep_in_a_loop():
    assert name_of(with_slope(2.0)) == name_of(with_slope(2.0))
    assert name_of(lambda x: tf.sin(x, name="one")) == name_of(lambda x: tf.sin(x, name="other"))
    names = [
        name_of(tf.sin),
        name_of(tf.cos),
        name_of(tf.sin, size=4),
        name_of(tf.sin, facts="more"),
        name_of(with_slope(2.0)),
        name_of(with_slope(3.0)),
        name_of(lambda x: x - tf.sin(x)),
        name_of(lambda x: tf.sin(x) - x),
        name_of(lambda x: x * np.array([1, 2, 3.0])),
        name_of(lambda x: x * np.array([1, 2, np.nextafter(3, 4)])),
        name_of(lambda x: tf.cumsum(x, reverse=False)),
        name_of(lambda x: tf.cumsum(x, reverse=True)),
        name_of(tf.function(lambda x: 2 * x)),
        name_of(tf.function(lambda x: 3 * x)),
    ]
    assert len(set(names)) == len(names)


@pytest.fixture
def entries(monkeypatch):
    kept = {}
    monkeypatch.setattr(compile_cache, "is_enabled", lambda: True)
    monkeypatch.setattr(compile_cache, "read", kept.get)
    monkeypatch.setattr(compile_cache, "write", kept.__setitem__)
    return kept


def program(first, second, traces):
    def whole(x, nothing):
        traces.append(1)
        return [x * first - second, {"nothing": nothing}]

    return Compiled(whole, CacheKey(lambda x, _: (x - second, x * first), ""))


def test_a_stored_program_is_not_traced_again_and_reads_todays_captured_tensors(entries):
    x, traces = np.arange(200.0), []
    for factor in (2.0, 3.0):
        result, more = program(tf.constant(factor * x), tf.constant(x + 1), traces)(x, np.zeros(0))
        np.testing.assert_array_equal(result, factor * x * x - x - 1)
        assert more["nothing"].shape == (0,)
    assert len(entries) == len(traces) == 1


def test_a_program_that_reads_a_variable_is_not_stored(entries):
    factor = tf.Variable(2.0, dtype=tf.float64)
    compiled = program(factor, 1.0, [])
    assert compiled(1.0, np.zeros(0))[0] == 1
    factor.assign(5.0)
    assert compiled(1.0, np.zeros(0))[0] == 4
    assert not entries


@pytest.mark.parametrize("damage", [lambda _: b"", lambda entry: entry[:-200]])
def test_an_entry_damaged_after_its_check_is_passed_over(entries, damage):
    program(2.0, 1.0, [])(1.0, np.zeros(0))
    entries.update({name: damage(entry) for name, entry in entries.items()})
    assert program(2.0, 1.0, [])(4.0, np.zeros(0))[0] == 7


LAUNCH = """
import json, sys
from tfhybrid.compiling import compile_cache
compile_cache.enable()
import numpy as np
from tfhybrid import Physics
from tfhybrid.assimilation.cycle import gather
from tfhybrid.settings import Settings
from tfhybrid.problem.member import Member
from tfhybrid.methods.choice import prepare
from tfhybrid.progress import Progress

rate = float(sys.argv[1])
seen = np.exp(-rate * 0.1 * np.arange(8))[:, None] * [1.0, 2.0]
given = {"model": Physics(lambda x: -rate * x, dt=0.05, shape=(2,)), "observations": seen}
settings = Settings.of(given | {"obs_std": 1e-3, "interval": 0.1, "window": 4})
member = Member(prepare("assimilate", settings, Progress(False)))
records = gather(member.cycle().run(member.first_background())).records
print(json.dumps([records["analysis_end"][-1].tolist(), "tensorflow_probability" in sys.modules]))
"""


def test_a_second_launch_compiles_nothing_and_an_edited_model_is_compiled_anew(tmp_path):
    def launch(rate):
        environment = {**os.environ, "TFHYBRID_CACHE": str(tmp_path), "TF_XLA_FLAGS": ""}
        output = subprocess.check_output([sys.executable, "-c", LAUNCH, str(rate)], env=environment)
        end, traced = json.loads(output)
        np.testing.assert_allclose(end, np.exp(-0.7 * rate) * np.array([1, 2]), rtol=1e-4)
        return end, traced, set(tmp_path.glob("*/*"))

    end, traced, files = launch(1.0)
    assert traced
    assert launch(1.0) == (end, False, files)
    assert launch(1.5)[1]
