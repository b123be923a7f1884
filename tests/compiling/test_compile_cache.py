import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
import tensorflow as tf

from tfhybrid import HybridWarning, Physics, TendencyHybrid
from tfhybrid.compiling import compile_cache
from tfhybrid.compiling.compilation import Compiled

PROGRAMS = """
import json, sys, warnings
from tfhybrid import HybridWarning
from tfhybrid.compiling import compile_cache
compile_cache.enable()
from tfhybrid.backend import tf
from tfhybrid.compiling.compilation import Compiled
warnings.simplefilter("error", HybridWarning)
if "damage late" in sys.argv:
    for path in compile_cache.store_folder().iterdir():
        path.write_bytes(b"garbage")
programs = [Compiled(lambda x, k=k: tf.sin(x) * k) for k in json.loads(sys.argv[1])]
print(json.dumps([float(program(1.0)) for program in programs]))
"""
FACTORS = [1, 2, 3, 4, 5, 6]


def start(cache, factors=FACTORS, *more, before=""):
    command = [sys.executable, "-c", before + PROGRAMS, json.dumps(factors), *more]
    environment = {**os.environ, "TFHYBRID_CACHE": str(cache), "TF_XLA_FLAGS": ""}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE)


def check(process, factors=FACTORS):
    output = process.communicate()[0]
    assert process.returncode == 0
    np.testing.assert_allclose(json.loads(output), np.sin(1) * np.array(factors), rtol=1e-15)


def entries(cache):
    return {path: path.stat().st_mtime_ns for path in sorted(cache.glob("*/*"))}


def test_sound_entries_are_used_and_damaged_or_outdated_ones_are_not(tmp_path):
    cache = tmp_path / "my cache"
    check(start(cache))
    before = entries(cache)
    assert len(before) == 6
    *damaged, _, _ = before
    flipped = bytearray(damaged[3].read_bytes())
    flipped[-500] ^= 1
    for path, data in zip(
        damaged, [b"", damaged[1].read_bytes()[:900], b"garbage", flipped], strict=True
    ):
        path.write_bytes(data)
    check(start(cache))
    after = entries(cache)
    assert len(after) == 6
    # A program that missed the cache would have been stored anew.
    assert {path for path in before if after.get(path) != before[path]} == set(damaged)
    assert min(path.stat().st_size for path in after) > 900


def test_no_room_to_write_and_a_file_for_a_folder(tmp_path):
    (tmp_path / "file").touch()
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    check(
        start(
            tmp_path / "file" / "cache", before=f"import sys\nsys.dont_write_bytecode=True\n{limit}"
        )
    )


@pytest.mark.slow
def test_sharing_edits_and_damage_during_a_run(tmp_path):
    for process in [start(tmp_path), start(tmp_path)]:
        check(process)
    check(start(tmp_path, FACTORS[::-1]), FACTORS[::-1])
    check(start(tmp_path, FACTORS, "damage late"))
    (tmp_path / "file").touch()
    check(start(tmp_path / "file"))


@pytest.fixture
def unloaded(monkeypatch, tmp_path):
    monkeypatch.delitem(sys.modules, "tensorflow")
    monkeypatch.setattr(compile_cache, "_cache", None)
    monkeypatch.setenv("TFHYBRID_CACHE", str(tmp_path))
    monkeypatch.setenv("TF_XLA_FLAGS", "")
    return monkeypatch


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("TFHYBRID_CACHE", "off"),
        ("TF_XLA_FLAGS", "--tf_xla_persistent_cache_directory=mine"),
        ("TF_XLA_FLAGS", "flags.txt"),
    ],
)
def test_the_users_settings_win(unloaded, name, value):
    unloaded.setenv(name, value)
    before = os.environ["TF_XLA_FLAGS"]
    compile_cache.enable()
    assert os.environ["TF_XLA_FLAGS"] == before


def test_the_folder_follows_the_options_and_the_size_is_bounded(unloaded, tmp_path):
    plain = compile_cache.store_folder()
    unloaded.setenv("TF_XLA_FLAGS", "--tf_xla_auto_jit=1")
    unloaded.setattr(compile_cache, "LARGEST_STORE", 250)
    compile_cache.enable()
    assert os.environ["TF_XLA_FLAGS"].startswith("--tf_xla_auto_jit=1 --tf_xla_persistent")
    assert compile_cache.store_folder() != plain
    for number in range(5):
        (compile_cache._cache.workspace / f"xla_compile_cache_{number}.pb").write_bytes(bytes(100))
        compile_cache.publish()
    assert len(list(compile_cache.store_folder().iterdir())) == 2


@pytest.mark.parametrize("wrap", [tf.numpy_function, tf.py_function])
def test_a_tendency_that_calls_python_runs_with_one_warning(wrap):
    physics = Physics(lambda x: wrap(lambda v: -v, [x], tf.float64), dt=0.01, shape=(2,))
    model = TendencyHybrid(physics)
    with pytest.warns(HybridWarning, match="no kernel for .*PyFunc") as caught:
        model.forecast([1.0, 2.0], 3)
        ends = model.forecast(np.ones((2, 2)), 3)[:, 3]
    assert len(caught) == 1
    np.testing.assert_allclose(ends, np.exp(-0.03))


def test_a_genuine_error_is_not_blamed_on_xla():
    program = Compiled(lambda x, size: x * tf.cast(tf.range(size), x.dtype))
    with warnings.catch_warnings(action="error", category=HybridWarning):
        with pytest.raises(tf.errors.InvalidArgumentError, match="Incompatible shapes"):
            program(np.ones(2), 3)
        assert program(np.ones(2), 2).shape == (2,)
    assert program.uses_xla
