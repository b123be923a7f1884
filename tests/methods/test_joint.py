"""`learn --method joint` and `forecast --after` on one record with an input."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from measured import Basin, basin

import tfhybrid
from tfhybrid.cli import main
from tfhybrid.errors import HybridWarning, InputError

TABLE, TRUTH = basin()
SETTINGS = {"model": Basin, "test_from": 120, "horizon": 8, "progress": False}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return tfhybrid.learn(TABLE, out=tmp_path_factory.mktemp("joint") / "run", **SETTINGS)


def test_it_is_the_default_and_learns_what_calibration_cannot(run):
    summary, baselines = run.summary, run.summary["baselines"]
    assert (summary["method"], summary["evidence"]["network"]) == ("joint", "helped")
    assert summary["obs_std"]["level"] == pytest.approx(0.02, rel=0.25)
    rmse = [baselines[name]["level"] for name in ("hybrid", "calibrated", "physics")]
    beyond_noise = np.square(rmse) - 0.02**2
    assert 4 * beyond_noise[0] < beyond_noise[1] < beyond_noise[2]
    assert rmse[0] < 0.04
    fitted = run.analysis["analysis"].values.ravel()
    assert np.sqrt(np.mean((fitted - TRUTH[:120]) ** 2)) < 0.012


def test_the_folder_holds_an_ordinary_run(run):
    page = (run.path / "report.html").read_text()
    assert "Free simulation" in page
    assert f"{run.summary['baselines']['hybrid']['level']:.4g}" in page
    assert {"simulation-0.png", "residuals-0.png"} <= {p.name for p in run.path.glob("figures/*")}
    assert list(run.path.glob("tensorboard/**/calibration/events*"))
    # The saved model, run by itself on its own inputs, follows the truth.
    path = run.model().forecast(TRUTH[120:121], 78, times=120.0, every=2)
    assert np.abs(path[:, 0] - TRUTH[120:]).max() < 0.1


def test_the_test_stretch_changes_nothing_that_is_learned(run):
    spoilt = TABLE.copy()
    spoilt.loc[120:, ["level", "inflow"]] *= 3
    with pytest.warns(HybridWarning, match="leaves the states it was learned on"):
        other = tfhybrid.learn(spoilt, **SETTINGS)
    np.testing.assert_array_equal(other.model().weight_vector(), run.model().weight_vector())
    assert other.model().errors == run.model().errors
    assert other.summary["baselines"] != run.summary["baselines"]


def test_a_stopped_run_goes_on_from_its_last_stage(run, tmp_path):
    def stop(rung):
        if rung["stage"] == "network":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tfhybrid.learn(TABLE, out=tmp_path / "run", on_window=stop, **SETTINGS)
    rungs = []
    resumed = tfhybrid.resume(tmp_path / "run", model=Basin, progress=False, on_window=rungs.append)
    assert {rung["stage"] for rung in rungs} == {"network"}
    np.testing.assert_array_equal(resumed.model().weight_vector(), run.model().weight_vector())


def test_perfect_physics_gets_its_parameter_and_no_network():
    found = tfhybrid.learn(basin(is_linear=True)[0], **SETTINGS)
    evidence, drain = found.summary["evidence"], found.summary["parameters"]["drain"]
    assert found.model().network is None
    assert (evidence["verdict"], evidence["network"] == "helped") == ("helped", False)
    assert "Calibration helped" in evidence["text"] and "network did not help" in evidence["text"]
    assert abs(drain["value"] - 0.25) < 3 * drain["std"] < 0.002


def test_a_simulation_reads_no_later_observation_and_has_a_range(run, tmp_path):
    found = tfhybrid.forecast(TABLE, model=run, after=119, progress=False, out=tmp_path / "a.nc")
    blank = TABLE.assign(level=TABLE["level"].where(TABLE["time"] < 120))
    tfhybrid.forecast(blank, model=run, after=119, progress=False, out=tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert list(table) == ["time", "level", "level_low", "level_high"]
    np.testing.assert_allclose(table["level"], xr.load_dataset(tmp_path / "a.nc")["level"])
    assert np.abs(found["level"] - TRUTH[120:]).max() < 0.1
    due = TABLE["level"][120:].to_numpy()
    assert np.mean((table["level_low"] < due) & (due < table["level_high"])) > 0.7
    assert (table["level_high"] - table["level_low"]).mean() < 0.2


def test_a_simulation_keeps_its_bounds_and_says_when_it_leaves_known_ground(run):
    dry = TABLE.assign(inflow=TABLE["inflow"].where(TABLE["time"] < 120, -1.0))
    with pytest.warns(HybridWarning, match="inflow reaches -1"):
        found = tfhybrid.forecast(dry, model=run, after=119, progress=False)
    assert found["level"].min() == found["level_low"].min() == 0


def test_plain_physics_can_be_simulated_too():
    table, truth = basin(is_linear=True)
    found = tfhybrid.forecast(table, model=Basin, set={"drain": 0.25}, after=119, progress=False)
    np.testing.assert_allclose(found["level"], truth[120:], atol=0.03)
    assert 0.03 < (found["level_high"] - found["level_low"]).mean() < 0.12


def test_the_command_agrees_with_the_summary(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TFHYBRID_CACHE", "off")
    dates = pd.date_range("2020-03-01", periods=len(TABLE))
    TABLE.assign(time=dates).rename(columns={"level": "h"}).to_csv("basin.csv", index=False)
    (tmp_path / "basin.py").write_text("from measured import Basin\n")
    learn = "learn basin.csv --model basin.py:Basin --column level=h --time-unit day --out run"
    printed = CliRunner().invoke(main, [*learn.split(), "--network", "none"])
    assert printed.exit_code == 0, printed.output
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["evidence"]["text"] in printed.output
    assert summary["evidence"]["network"] == "none"
    # The run's own way of reading serves again.
    simulate = (
        "forecast basin.csv --model run --physics basin.py:Basin --after 2020-06-30 --out a.csv"
    )
    printed = CliRunner().invoke(main, simulate.split())
    assert printed.exit_code == 0, printed.output
    assert pd.read_csv("a.csv")["time"][0] == "2020-07-01"


@pytest.mark.parametrize(
    ("table", "settings", "words"),
    [
        (TABLE.drop(columns="inflow"), {}, "needs the input inflow"),
        (TABLE.assign(inflow=TABLE["inflow"].mask(TABLE["time"] == 7)), {}, "missing at time 7"),
        (TABLE.drop(columns="inflow"), {"inputs": TABLE[["time", "inflow"]][:50]}, "not cover"),
        (TABLE, {"set": {"drain": -1}}, "outside its bounds"),
        (TABLE, {"horizon": 120}, "longer than the record"),
        (TABLE, {"test_from": 5, "horizon": 2}, "leaves 5 observed times"),
        (TABLE, {"method": "joint", "window": 3}, "--window is for the methods"),
        (TABLE, {"vary": "drain"}, "the data hold one"),
        (TABLE, {"test_experiments": "1"}, "has no experiments"),
        (TABLE, {"estimate": "drian"}, "no parameter 'drian'"),
        (
            np.random.default_rng(0).normal(size=(200, 60)),
            {"model": "lorenz96", "method": "joint", "interval": 1.0},
            "at most 40",
        ),
    ],
)
def test_bad_input_is_named(table, settings, words):
    with pytest.raises(InputError, match=words):
        tfhybrid.learn(table, **SETTINGS | settings)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "either --steps"),
        ({"after": 3, "steps": 2}, "either --steps"),
        ({"after": 159}, "no time after 159"),
        ({"after": "2020-01-01"}, "not a time like"),
        ({"after": 2}, "takes 8 values"),
    ],
)
def test_a_bad_simulation_is_named(settings, words):
    with pytest.raises(InputError, match=words):
        tfhybrid.forecast(TABLE, model=Basin, progress=False, **settings)


def test_parameters_that_act_only_as_a_product_are_named():
    class Redundant(Basin):
        def tendency(self, state, inflow, drain=0.4, area=1.0, gain=1.2):
            return super().tendency(state, gain * inflow, drain * area)

    with pytest.warns(HybridWarning, match="cannot determine '?drain'?(, | and )'?area'?:"):
        tfhybrid.learn(basin(is_linear=True)[0], model=Redundant, network="none", progress=False)
