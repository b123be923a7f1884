"""Each run file of runs/ on a smaller domain, from the observations to the exports."""

import contextlib
import io
from pathlib import Path
from typing import NamedTuple

import keras
import numpy as np
import pytest
import tensorflow as tf
import xarray as xr

import tfhybrid

pytestmark = pytest.mark.filterwarnings("ignore:The minimiser did not converge")
RUNS = Path(__file__).parents[2] / "runs"
QUICK = {"minimiser": "lean-lbfgs", "tolerance": 0.1, "max_iterations": 40}


class Case(NamedTuple):
    run: tfhybrid.Run
    data: xr.Dataset
    said: str


def learn_small(folder, name, layout, **sampling):
    path, said = folder / "data.nc", io.StringIO()
    data = tfhybrid.simulate(model=name, set=layout, seed=1, out=path, progress=False, **sampling)
    with contextlib.redirect_stderr(said):
        run = tfhybrid.learn(
            path, truth=path, out=folder / "run", config=RUNS / f"{name}.toml", set=layout, **QUICK
        )
    return Case(run, data, said.getvalue())


@pytest.fixture(scope="module")
def flow(tmp_path_factory):
    sampling = {"times": 48, "interval": 1, "obs_std": 0.2, "observed_share": 0.24}
    layout = {"sites": 16, "length": 16}
    return learn_small(tmp_path_factory.mktemp("flow"), "quasi-geostrophic", layout, **sampling)


def test_kuramoto_sivashinsky_loses_80_percent_of_its_forecast_error(tmp_path):
    sampling = {"times": 96, "interval": 0.5, "obs_std": 0.1, "observed_share": 0.5}
    layout = {"sites": 48, "length": 12 * np.pi}
    case = learn_small(tmp_path, "kuramoto-sivashinsky", layout, **sampling)
    assert case.run.summary["scores"]["relative_tmse"] < 0.2
    assert "form is used" not in case.said


def test_the_flow_loses_half_of_its_forecast_error_and_is_analysed_within_the_noise(flow):
    scores = flow.run.summary["scores"]
    assert scores["relative_tmse"] < 0.5
    assert scores["srmse"] < 0.2
    assert scores["unseen_mse_hybrid"] < 0.5 * scores["unseen_mse_physics"]


def test_a_run_says_that_it_uses_the_local_form(flow):
    assert "local form is used" in " ".join(flow.said.split())


def test_files_and_maps_keep_the_grid(flow):
    analysis = flow.run.analysis["analysis"]
    assert analysis.dims == ("member", "time", "variable", "y", "x")
    # Aligned by its labels, so that a swapped axis or layer would show.
    assert float((analysis - flow.data["truth"]).isel(time=-1).std()) < 0.2
    drawn = {path.stem for path in (flow.run.path / "figures").iterdir()}
    assert {"analysis-0", "increment-1", "last-correction-0", "mean-correction-1"} <= drawn


def test_forecasts_and_exports_agree_on_the_grid(flow, tmp_path):
    model, states = flow.run.model(), flow.run.analysis["analysis"].values[0]
    forecast = tfhybrid.forecast(
        flow.run.path / "analysis.nc", model=flow.run.path / "model.keras", steps=2, progress=False
    )["forecast"]
    assert forecast.dims == ("time", "lead", "variable", "y", "x")
    whole = tfhybrid.export(flow.run.path, format="savedmodel", out=tmp_path / "whole")
    later = tf.saved_model.load(str(whole)).forecast(states, 2)
    np.testing.assert_allclose(later, forecast[:, -1], atol=1e-10)
    network = tfhybrid.export(flow.run.path, format="keras", out=tmp_path / "network.keras")
    correction = keras.models.load_model(network)(states)
    np.testing.assert_allclose(correction, model.correction(states), atol=1e-10)
