"""Simulations with inputs, bounds, observed quantities, doses and experiments."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from tanks import PUMP, TIMES, Tanks, solve

import tfhybrid
from tfhybrid.reading import ReadOptions, read_series

EXACT = {"obs_std": 0, "progress": False}


class Drug:
    variables = ("gut", "body")
    inputs = ("weight",)
    dt = 0.02
    initial = (0.0, 0.0)

    def tendency(self, x, uptake=1.5, loss=0.1):
        return tf.stack([-uptake * x[..., 0], uptake * x[..., 0] - loss * x[..., 1]], -1)

    def observe(self, x, weight):
        return {"conc": x[..., 1] / weight}


def bateman(since, loss=0.1):
    since = np.maximum(since, 0)
    return 1.5 / (1.5 - loss) * (np.exp(-loss * since) - np.exp(-1.5 * since))


@pytest.mark.parametrize("how", ["hold", "linear"])
def test_a_forced_model_follows_scipy(how):
    inputs = pd.DataFrame({"time": TIMES, "u": PUMP})
    data = tfhybrid.simulate(
        model=Tanks, inputs=inputs, column={"pump": "u"}, input_interpolation=how, **EXACT
    )
    assert list(data["site"]) == ["upper", "level", "flow"]
    np.testing.assert_allclose(data["truth"], solve(held=how == "hold"), atol=1e-4)
    np.testing.assert_array_equal(data["pump"], PUMP)


def test_tanks_run_dry_and_fill_again():
    pump = np.where(TIMES < 80, 0.0, 2.0)
    inputs = pd.DataFrame({"time": TIMES, "pump": pump})
    truth = tfhybrid.simulate(model=Tanks, inputs=inputs, start=np.ones(2), **EXACT)["truth"].values
    assert truth.min() >= 0 and truth[70, :2].max() < 1e-3
    np.testing.assert_allclose(truth[:, :2], solve(pump=pump, start=[1, 1])[:, :2], atol=0.01)


def test_experiments_with_doses_covariates_and_their_own_parameters(tmp_path):
    table = tmp_path / "design.csv"
    table.write_text("ID,TIME,AMT,weight\n007,0,100,60\n007,2.3,50,60\n=A1,0,80,70\n")
    given = {"inputs": table, "dose": {"gut": "AMT"}, "vary": {"loss": 0.3}, "interval": 1}
    data = tfhybrid.simulate(model=Drug, times=6, out=tmp_path / "trial.csv", **given, **EXACT)
    conc, times = data["observations"].sel(site="conc"), np.arange(6.0)
    first, second = (float(data["loss"].sel(experiment=label)) for label in ("007", "=A1"))
    assert len({first, second, 0.1}) == 3
    expected = (100 * bateman(times, first) + 50 * bateman(times - 2.3, first)) / 60
    np.testing.assert_allclose(conc.sel(experiment="007", time=times), expected, atol=1e-6)
    expected = 80 * bateman(times, second) / 70
    np.testing.assert_allclose(conc.sel(experiment="=A1", time=times), expected, atol=1e-6)
    assert data["truth"].sel(site="gut", time=0).max() == 0  # Just before the dose.
    assert "\n=" not in (tmp_path / "trial.csv").read_text()
    options = ReadOptions(dose={"gut": "AMT"})
    back = read_series(tmp_path / "trial.csv", options, names=("conc", "weight"), experiments=True)
    assert len(back.experiment_labels) == 2 and len(back.times) == 13
    assert back.doses["gut"].sum() == 230


def test_a_table_of_covariates_needs_no_times(tmp_path):
    (tmp_path / "people.csv").write_text("id,weight\n1,50\n2,100\n")
    given = {"inputs": tmp_path / "people.csv", "start": np.array([100.0, 0.0]), "interval": 1}
    conc = tfhybrid.simulate(model=Drug, times=3, **given, **EXACT)["truth"].sel(site="conc")
    np.testing.assert_allclose(conc, np.outer([2, 1], bateman(np.arange(3.0))), atol=1e-6)


def test_experiments_have_their_own_starts():
    inputs = pd.DataFrame({"time": TIMES, "pump": PUMP})
    given = {"model": Tanks, "inputs": inputs, "experiments": 3, **EXACT}
    starts = np.array([[1.0, 2], [3, 4], [5, 6]])
    truth = tfhybrid.simulate(start=starts, **given)["truth"].values
    np.testing.assert_allclose(truth[2], solve(start=starts[2]), atol=1e-4)
    drawn = tfhybrid.simulate(vary={"level": 0.2}, **given)["truth"].isel(time=0).values
    assert len(set(drawn[:, 0])) == 1 and len(set(drawn[:, 1])) == 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"inputs": None, "times": 3}, "needs the input pump.*--inputs"),
        ({"times": 500, "interval": 1}, "does not cover"),
        ({"start": np.array([-1.0, 1.0])}, "outside its bounds"),
        ({"vary": {"nothing": 1}}, "nothing"),
        ({"dose": {"lake": "pump"}}, "upper, level"),
        ({"experiments": 2, "members": 2}, "--members"),
    ],
)
def test_bad_input(given, message):
    inputs = pd.DataFrame({"time": TIMES, "pump": PUMP})
    with pytest.raises(tfhybrid.InputError, match=message):
        tfhybrid.simulate(**{"model": Tanks, "inputs": inputs, **given, **EXACT})
