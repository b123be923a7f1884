"""Programs kept in the compile cache: found again when the same, and never when they differ."""

import collections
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
from tfhybrid.compiling.fingerprint import InThisProcess, fingerprint, what_it_computes
from tfhybrid.dynamics.catalogue import build_physics
from tfhybrid.dynamics.schemes import RK4, RungeKutta
from tfhybrid.dynamics.trajectory import repeat

pytestmark = pytest.mark.skipif(not backend.is_known_version(), reason="The plain route is used.")

Pair = collections.namedtuple("Pair", "first second")


def name_of(step, size=3, facts=""):
    def function(x):
        return repeat(4, lambda _, y: step(y), x)

    return fingerprint((what_it_computes(function, lambda: step, [size]), facts))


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
    assert None not in names
    assert len(set(names)) == len(names)


def test_our_own_functions_and_values_have_names_and_a_users_have_none():
    def tendency(**layout):
        return build_physics("kuramoto-sivashinsky", **layout).tendency

    ours = [
        RK4,
        RungeKutta((0.0,), (1.0,)),
        repeat,
        tendency(length=20),
        tendency(length=21),
        1,
        "1",
    ]
    assert len({fingerprint(key) for key in ours} - {None}) == len(ours)

    class Mine(RungeKutta):
        pass

    for key in (Mine, Mine((0.0,), (1.0,)), tendency, InThisProcess(1), object()):
        assert fingerprint(("deep", [key])) is None
    assert name_of(lambda x: tf.reshape(tf.numpy_function(np.sin, [x], x.dtype), [3])) is None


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

    return Compiled(whole, "key")


def test_a_stored_program_is_not_traced_again_and_keeps_its_captured_tensors(entries):
    x, traces = np.arange(200.0), []
    for _ in range(2):
        result, more = program(tf.constant(2 * x), tf.constant(x + 1), traces)(x, np.zeros(0))
        np.testing.assert_array_equal(result, 2 * x * x - x - 1)
        assert more["nothing"].shape == (0,)
    assert len(entries) == len(traces) == 1


def test_a_stored_program_keeps_the_kinds_of_its_results_and_may_be_given_none(entries):
    for _ in range(2):
        assert Compiled(lambda _, x: (x, [2 * x]), "plain")(None, 1.0) == (1, [2])
        assert Compiled(lambda x: Pair(x, 2 * x), "named")(1.0).second == 2


def test_an_argument_that_sets_a_shape_is_not_fixed_by_the_stored_program(entries):
    for size in (3, 4):
        assert len(Compiled(lambda x, n: x * tf.ones([n], x.dtype), "key")(1.0, size)) == size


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
from tfhybrid import Physics, backend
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
traced = bool(backend.load_alone.cache_info().currsize)
if rate > 1:  # The whole of TFP still loads after its L-BFGS has.
    import tensorflow_probability as tfp
    assert tfp.distributions.Normal(3.0, 1.0).mean() == 3 and tfp.optimizer.lbfgs_minimize
print(json.dumps([records["analysis_end"][-1].tolist(), traced]))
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
