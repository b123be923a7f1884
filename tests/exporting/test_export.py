import re
import subprocess
import sys
from pathlib import Path

import keras
import netCDF4
import numpy as np
import pytest
import tensorflow as tf

from tfhybrid import InputError, PeriodicPadding, Physics, ResolventHybrid, TendencyHybrid
from tfhybrid.exporting import export_model
from tfhybrid.hybrid.models import Scaling
from tfhybrid.hybrid.networks import build_network
from tfhybrid.hybrid.predictors import Predictors
from tfhybrid.storage.saved_models import save_model

TIME = 0.7
PREDICTORS = Predictors((4.0,), ("sun",), np.array([[0.0, 1], [1, 3], [2, 0]]), (1.0,), (2.1,))
AT_TIME = np.array([np.sin(np.pi / 2 * TIME), np.cos(np.pi / 2 * TIME), 1 + 2 * TIME])
FORECASTS = ("ring", "ode", "fields", "branches")
NETWORKS = ("ring", "ode", "fields", "polynomial", "products", "chain", "dense_field", "branches")
WITHOUT_TFHYBRID = """
import sys
sys.modules["tfhybrid"] = None
import keras, tensorflow as tf
results = {}
for name in sys.argv[1:]:
    data = np.load(name + ".npz")
    x, extra = data["states"], data["predictors"]
    network = keras.models.load_model(name + ".keras", safe_mode=True)
    results[name + "/keras"] = network([x, np.tile(extra, (len(x), 1))] if len(extra) else x)
    if os.path.exists(name + ".nc"):
        results[name + "/netcdf"] = [correction(name + ".nc", state, extra) for state in x]
    if os.path.exists(name):
        model = tf.saved_model.load(name)
        results[name + "/5"] = model.forecast(x, 5, 0.7)
        results[name + "/0"] = model.forecast(x, 0)
    if name == "ring":
        results["single"] = model.forecast(x[0], tf.constant(5, tf.int64))
        results["list"] = model.forecast(x[0].tolist(), np.int32(5))
        results["nested"] = model.forecast(states=x[None], steps=5, times=np.zeros((1, 3)))
        results["float32"] = model.forecast(tf.constant(x, tf.float32), 5)
        serve = model.signatures["serving_default"]
        results["served"] = serve(states=x, steps=5, times=np.zeros(3))["states"]
        for arguments in ((x.T, 1), (x, -1)):
            try:
                model.forecast(*arguments)
            except tf.errors.InvalidArgumentError:
                continue
            sys.exit("Bad arguments were accepted.")
np.savez("results.npz", **results)
"""


@tf.custom_gradient
def clipped(x):
    return tf.sin(x), lambda dy: dy


def make_models():
    layers, kind = keras.layers, {"dtype": "float64"}
    fields = Physics(
        lambda x, t: t[..., None, None, None] - clipped(x),
        dt=0.1,
        shape=(2, 4, 5),
        variables=("u", "v"),
        periodic=(False, True),
    )
    x = keras.Input((36, 1), **kind)
    hidden = layers.Conv1D(2, 3, activation="elu", **kind)(PeriodicPadding(1, **kind)(x))
    flat = layers.Flatten(**kind)(layers.Activation("silu", **kind)(hidden))
    chain = keras.Model(x, layers.Dense(36, "softplus", use_bias=False, **kind)(flat))
    hidden = layers.Conv1D(2, 3, padding="same", **kind)(x)
    dropped = layers.Dropout(0.5, **kind)(layers.BatchNormalization(**kind)(hidden))
    branches = keras.Model(x, x + layers.Dense(1, **kind)(dropped))
    scaled = {"scaling": Scaling(2.1, 3.3, 0.7)}
    timed = {"predictors": PREDICTORS, "scaling": Scaling([0.1, 0.2], [1.1, 1.3], [0.3, 0.7])}
    partial = {"correct": ["z", "x"], "multiplicative": True, "predictors": PREDICTORS}
    products = TendencyHybrid("lorenz63", "mlp-products", predictors=PREDICTORS, **scaled)
    products.network.layers[0].domain.assign(np.outer([-0.4, 0.6], np.ones(6)))
    flux = build_network("cnn-c", fields, extra_inputs=3, conserve=True)
    return {
        "ring": TendencyHybrid("lorenz96", "cnn-c", estimate=["forcing"], **scaled),
        "ode": ResolventHybrid("lorenz63", "mlp", steps=3, **partial, **scaled),
        "fields": TendencyHybrid(fields, flux, **timed),
        "polynomial": TendencyHybrid(fields, "polynomial", correct=["v"], **timed),
        "products": products,
        "dense_field": TendencyHybrid(fields, "mlp", **timed),
        "chain": TendencyHybrid("lorenz96", chain),
        "branches": TendencyHybrid("lorenz96", branches),
    }


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The models, their states, and what a process without tfhybrid makes of their exports."""
    folder, generator = tmp_path_factory.mktemp("exports"), np.random.default_rng(0)
    models, states = make_models(), {}
    for name, model in models.items():
        model.set_weight_vector(0.2 * generator.normal(size=model.weight_vector().size))
        states[name] = generator.normal(size=(3, *model.physics.state_shape))
        np.savez(folder / name, states=states[name], predictors=AT_TIME[: model.predictors.count])
        export_model(model, "keras", folder / f"{name}.keras")
        if name != "branches":
            export_model(model, "netcdf", folder / f"{name}.nc")
        if name in FORECASTS:
            export_model(model, "savedmodel", folder / name)
    manual = (Path(__file__).parents[2] / "docs" / "export.md").read_text(encoding="utf-8")
    reader = re.findall(r"```python\n(.*?)```", manual, re.S)[-1]
    command = [sys.executable, "-c", f"import os\n{reader}{WITHOUT_TFHYBRID}", *models]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "gradient" not in done.stderr
    return models, states, np.load(folder / "results.npz")


@pytest.mark.parametrize("name", NETWORKS)
def test_the_exported_networks_equal_the_correction(exported, name):
    models, states, results = exported
    model, expected = models[name], models[name].correction(states[name], TIME)
    factor = model.physics(states[name]).numpy() if model.multiplicative else 1
    assert np.abs(expected).max() > 0.01
    for format in ("keras",) if name == "branches" else ("keras", "netcdf"):
        np.testing.assert_allclose(results[f"{name}/{format}"] * factor, expected, 1e-12, 1e-13)


@pytest.mark.parametrize("name", FORECASTS)
def test_a_saved_model_forecasts_like_the_hybrid(exported, name):
    models, states, results = exported
    expected = models[name].forecast(states[name], 5, TIME)[:, 5]
    np.testing.assert_allclose(results[f"{name}/5"], expected, 1e-12, 1e-12)
    np.testing.assert_array_equal(results[f"{name}/0"], states[name])


def test_a_saved_model_takes_other_ranks_and_types(exported):
    results = exported[2]
    expected = results["ring/5"]
    for name, value in {"single": expected[0], "list": expected[0], "served": expected}.items():
        np.testing.assert_allclose(results[name], value, atol=1e-12, rtol=0, strict=True)
    np.testing.assert_allclose(results["nested"], expected[None], atol=1e-12, strict=True)
    np.testing.assert_allclose(results["float32"], expected, atol=1e-5, strict=True)


def test_what_a_format_cannot_hold_is_refused(exported, tmp_path):
    own = keras.Sequential([keras.Input((3,)), keras.layers.Dense(3, lambda x: x)])
    python = Physics(lambda x: tf.numpy_function(np.sin, [x], tf.float64), dt=0.1, shape=(3,))
    for model, format, message in [
        (exported[0]["branches"], "netcdf", "branches"),
        (TendencyHybrid("lorenz63", own), "netcdf", "activation"),
        (TendencyHybrid("lorenz63", own), "keras", "your own code"),
        (TendencyHybrid("lorenz63"), "keras", "no network"),
        (TendencyHybrid(python), "savedmodel", "runs Python code"),
        (TendencyHybrid("lorenz63"), "onnx", "no format"),
    ]:
        with pytest.raises(InputError, match=message):
            export_model(model, format, tmp_path / "out.keras")
    assert not list(tmp_path.iterdir())


def test_the_weights_file_describes_the_physics(tmp_path):
    physics = Physics(tf.negative, dt=0.1, variables=("température", "θ"), parameters={"λ": 0.3})
    export_model(ResolventHybrid(physics, "mlp", steps=4), "netcdf", tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert (file.format_version, file.correction, file.steps) == (1, "resolvent", 4)
        assert (file.variable_names, file.parameter_names) == ("température,θ", "λ")
        assert (float(file.dt), float(file["parameter_value"][0])) == (0.1, 0.3)


def test_an_export_never_destroys_a_run(tmp_path):
    model = TendencyHybrid("lorenz63", "mlp")
    save_model(model, tmp_path / "model.keras")
    with pytest.raises(InputError, match="saved hybrid"):
        export_model(model, "keras", tmp_path / "model.keras")
    with pytest.raises(InputError, match="not just a SavedModel"):
        export_model(model, "savedmodel", tmp_path)
