"""Exports of a model with inputs, bounds and an observed quantity."""

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import xarray as xr
from tanks import PUMP, TIMES, Tanks, solve

import tfhybrid
from tfhybrid.exporting import export_model
from tfhybrid.problem.forcing import Signal, scaled_predictors


@pytest.fixture
def model():
    predictors = scaled_predictors({"pump": Signal(TIMES, PUMP, held=True)}, PUMP[None])
    return tfhybrid.TendencyHybrid(Tanks, "mlp", predictors=predictors)


def test_a_saved_model_follows_scipy_on_its_own_inputs_and_on_others(model, tmp_path):
    export_model(model, "savedmodel", tmp_path / "tanks")
    loaded, truth = tf.saved_model.load(tmp_path / "tanks"), solve()
    np.testing.assert_allclose(loaded.forecast(truth[5, :2], 40, 5.0), truth[25, :2], atol=1e-4)
    inputs, other = np.c_[TIMES, PUMP[::-1]], solve(pump=PUMP[::-1])
    end = loaded.forecast_with(inputs, other[5, :2], 40, 5.0)
    np.testing.assert_allclose(end, other[25, :2], atol=1e-4)
    np.testing.assert_allclose(loaded.observe(inputs, other[:, :2], TIMES)["flow"], other[:, 2])
    dry = loaded.forecast_with(np.array([[0.0, 0], [1, 0]]), np.ones(2), 200, 0.0).numpy()
    assert dry.min() >= 0 and dry.max() < 1e-3


def test_the_network_is_exported_and_saved_with_its_inputs(model, tmp_path):
    model.set_weight_vector(np.random.default_rng(0).normal(size=model.network_size))
    states = np.array([[1.0, 2.0]])
    expected = model.correction(states, 20.0)
    export_model(model, "keras", tmp_path / "correction.keras")
    network = keras.models.load_model(tmp_path / "correction.keras")
    np.testing.assert_allclose(network([states, PUMP[20:21, None]]), expected)
    export_model(model, "netcdf", tmp_path / "weights.nc")
    with xr.open_dataset(tmp_path / "weights.nc") as file:
        assert file.attrs["held_predictors"] == file.attrs["predictor_names"] == "pump"
        assert file["lower_bound"].values.tolist() == [0, 0]
    model.save(tmp_path / "model.keras")
    again = tfhybrid.load_model(tmp_path / "model.keras", physics=Tanks)
    np.testing.assert_array_equal(again.correction(states, 20.0), expected)
    for inputs in ({"pump": PUMP[20]}, pd.DataFrame({"pump": PUMP}, TIMES - 20)):
        np.testing.assert_allclose(again.correction(states, 0.0, inputs), expected)
