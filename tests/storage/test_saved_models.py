import io
import json
import subprocess
import sys
import zipfile

import h5py
import keras
import numpy as np
import pytest

from tfhybrid import HybridWarning, InputError, Physics, ResolventHybrid, TendencyHybrid
from tfhybrid.hybrid.models import Scaling
from tfhybrid.hybrid.predictors import Predictors
from tfhybrid.storage.saved_models import load_model, save_model
from tfhybrid.usercode import user_code, user_networks

STATES = np.random.default_rng(0).normal(size=(4, 3))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "model.keras"
    save_model(TendencyHybrid("lorenz63", "mlp"), path)
    return path


def edited(path, target, change):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(target, "w") as new:
        config = json.loads(old.read("config.json"))
        change(config)
        for name in old.namelist():
            new.writestr(name, json.dumps(config) if name == "config.json" else old.read(name))
    return target


def test_a_fitted_model_reopens_without_its_optimiser(tmp_path):
    model = TendencyHybrid("lorenz63", "mlp", steps=1, estimate=["rho"])
    model.compile("adam", lambda a, b: keras.ops.mean((a - b) ** 2), jit_compile=False)
    model.fit(STATES, STATES, verbose=0)
    model.network.compile("adam", lambda a, b: a - b)
    save_model(model, tmp_path / "model.keras")
    again = load_model(tmp_path)
    np.testing.assert_array_equal(again.weight_vector(), model.weight_vector())
    assert again.parameters == model.parameters != model.physics.parameters
    assert model.compiled and not again.compiled and not again.network.compiled
    names = []
    with zipfile.ZipFile(tmp_path / "model.keras") as archive:
        h5py.File(io.BytesIO(archive.read("model.weights.h5"))).visit(names.append)
    assert names and not any("optimizer" in name for name in names)


def test_predictors_scales_and_options_survive(tmp_path):
    predictors = Predictors((4.0,), ("sun",), np.array([[0.0, 1], [1, 3], [2, 0]]), (1.0,), (2.0,))
    options = {"correct": ["z"], "multiplicative": True, "scaling": Scaling([1, 2, 3], 2.0, 0.5)}
    model = ResolventHybrid("lorenz63", "mlp", steps=3, predictors=predictors, **options)
    model.set_weight_vector(np.random.default_rng(1).normal(size=model.network_size))
    save_model(model, tmp_path / "a.keras")
    again = load_model(tmp_path / "a.keras")
    assert type(again) is ResolventHybrid
    np.testing.assert_array_equal(again.correction(STATES, 0.7), model.correction(STATES, 0.7))


def test_a_users_physics_is_supplied_and_never_looked_up(tmp_path):
    source, mark = tmp_path / "mine.py", tmp_path / "ran"
    source.write_text(f"open({str(mark)!r}, 'w').close()\ndef f(x, rate=1.0): return -rate * x")
    physics = Physics(lambda x, rate=2.0: -rate * x, dt=0.1, shape=(3,), name=f"{source}:f")
    save_model(TendencyHybrid(physics), tmp_path / "model.keras")
    with pytest.raises(InputError, match="`physics="):
        load_model(tmp_path)
    assert load_model(tmp_path, require_physics=False).network is None
    assert not mark.exists()
    np.testing.assert_array_equal(load_model(tmp_path, f"{source}:f").physics(STATES), -2 * STATES)


@pytest.mark.parametrize("kind", ["Planted", "function", "Lambda"])
def test_a_module_that_a_file_names_is_not_imported(saved, tmp_path, monkeypatch, kind):
    (tmp_path / "planted.py").write_text("class Planted: ...")
    monkeypatch.syspath_prepend(tmp_path)
    inner = "Planted" if kind == "function" else {}
    entry = {"module": "planted", "class_name": kind, "config": inner, "registered_name": kind}
    path = edited(saved, tmp_path / "a.keras", lambda c: c["config"].update(network=entry))
    with pytest.raises(InputError, match="never"):
        load_model(path)
    assert "planted" not in sys.modules


def test_a_users_layers_reopen_when_their_file_is_supplied(tmp_path, monkeypatch):
    (tmp_path / "net.py").write_text(
        "import keras\n"
        "class Own(keras.Model):\n"
        "    def __init__(self, **kwargs):\n"
        "        super().__init__(**kwargs)\n"
        "        self.inner = keras.layers.Dense(3)\n"
        "    def call(self, x): return self.inner(x)\n"
    )
    spec = f"{tmp_path / 'net.py'}:Own"
    with pytest.warns(HybridWarning):
        network = user_code.load_network(spec, user_code.load_physics("lorenz63"))
    model = TendencyHybrid("lorenz63", network)
    save_model(model, tmp_path / "model.keras")
    monkeypatch.setattr(user_code, "_modules", {})
    monkeypatch.setattr(user_networks, "supplied_objects", {})
    with pytest.raises(InputError, match="your own 'Own'"):
        load_model(tmp_path)
    again = load_model(tmp_path, network=spec)
    np.testing.assert_array_equal(again.weight_vector(), model.weight_vector())
    assert again.network.weights[0].dtype == "float64"


def test_files_that_cannot_be_used(saved, tmp_path):
    path = tmp_path / "a.keras"
    with pytest.raises(InputError, match="Upgrade"):
        load_model(edited(saved, path, lambda c: c["config"].update(format_version=99)))
    with pytest.raises(InputError, match="damaged"):
        load_model(edited(saved, path, lambda c: c["config"].pop("predictors")))
    keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)]).save(path)
    with pytest.raises(InputError, match="not a hybrid"):
        load_model(path)


def test_file_errors_come_before_tensorflow_and_plain_keras_opens_a_model(saved, tmp_path):
    data = bytearray(saved.read_bytes())
    (tmp_path / "cut.keras").write_bytes(data[:-100])
    data[len(data) // 2] ^= 1
    (tmp_path / "flipped.keras").write_bytes(data)
    script = """
import sys, tfhybrid
from tfhybrid.storage.saved_models import load_model
for name in ("absent", "cut", "flipped"):
    try:
        load_model(name + ".keras")
    except tfhybrid.InputError as error:
        print(error)
assert "tensorflow" not in sys.modules
"""
    opening = f"print(type(keras.models.load_model({str(saved)!r})).__name__)"
    # The other order of imports is tested with the models.
    command = [sys.executable, "-c", script]
    lines = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
    assert ["no model" in lines[0], "damaged" in lines[1], "checksum" in lines[2]] == [True] * 3
    command = [sys.executable, "-c", f"import keras, tfhybrid\n{opening}"]
    assert subprocess.check_output(command, text=True).strip() == "TendencyHybrid"
