"""Runs of a model with an input, bounds and an observed quantity, and the verdict on them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from tanks import PUMP, TIMES, Tanks, record, solve

import tfhybrid
from tfhybrid.cli.tables import print_run
from tfhybrid.evaluation.domain import advice_on_bounds

DATA = record(drain=0.26)
SETTINGS = {"model": Tanks, "method": "adaptive", "minimiser": "lean-lbfgs", "progress": False}
SETTINGS |= {"estimate": ["drain"], "window": 3, "horizon": 5, "test_from": 72}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return tfhybrid.learn(DATA, out=tmp_path_factory.mktemp("tanks") / "run", **SETTINGS)


def test_a_wrong_parameter_is_found_and_calibration_gets_the_credit(run):
    summary = run.summary
    assert not [note for note in summary["warnings"] if "cannot determine" in note]
    assert summary["obs_std"]["flow"] == pytest.approx(0.03, rel=0.35)
    assert summary["parameters"]["drain"]["value"] == pytest.approx(0.26, abs=0.04)
    rmse = {name: errors["flow"] for name, errors in summary["baselines"].items()}
    assert rmse["calibrated"] < min(rmse["physics"], rmse["persistence"], 0.05)
    assert summary["evidence"]["network"] in ("undecided", "harmed")
    assert "A network did not help" in summary["evidence"]["text"]


def test_persistence_is_scored_on_the_test_stretch_at_the_horizon(run):
    flow, starts = DATA["flow"].values, np.arange(71, 119)[np.r_[0, 2:48:3]]
    errors = [flow[start + 1 : start + 6] - flow[start] for start in starts]
    expected = np.sqrt(np.mean(np.concatenate(errors) ** 2))
    assert run.summary["baselines"]["persistence"]["flow"] == pytest.approx(expected)


def test_the_terminal_the_summary_and_the_report_agree(run, capsys):
    print_run(run)
    shown, page = capsys.readouterr().out, (run.path / "report.html").read_text()
    assert run.summary["evidence"]["text"] in shown
    assert "A network did not help" in page
    for errors in run.summary["baselines"].values():
        assert f"{errors['flow']:.4g}" in shown and f"{errors['flow']:.4g}" in page


def test_nothing_is_learned_from_the_test_stretch(run):
    changed = DATA.assign(flow=DATA["flow"] + (TIMES >= 72) * 0.2 * np.sin(TIMES))
    other = tfhybrid.learn(changed, **SETTINGS)
    np.testing.assert_array_equal(other.model().weight_vector(), run.model().weight_vector())
    assert other.summary["obs_std"] == run.summary["obs_std"]
    assert other.summary["baselines"]["hybrid"]["flow"] > run.summary["baselines"]["hybrid"]["flow"]


@pytest.mark.slow  # Each length of the inputs is compiled anew.
def test_newer_observations_and_inputs_extend_a_run(run, tmp_path):
    flow, pump = DATA[["time", "flow"]], DATA[["time", "pump"]]
    tfhybrid.learn(flow[:100], inputs=pump[:100], out=tmp_path / "run", **SETTINGS)
    again = {"model": Tanks, "progress": False}
    with pytest.raises(tfhybrid.InputError, match="does not cover"):
        tfhybrid.resume(tmp_path / "run", flow[100:], **again)
    longer = tfhybrid.resume(tmp_path / "run", flow[100:], inputs=pump[100:], **again)
    assert longer.summary["baselines"] == run.summary["baselines"]


def test_forecasts_read_the_inputs_and_give_the_quantities():
    truth = solve()
    states = pd.DataFrame({"time": TIMES, "upper": truth[:, 0], "level": truth[:, 1]})
    given = {"model": Tanks, "inputs": DATA[["time", "pump"]], "progress": False}
    result = tfhybrid.forecast(states[10:11], steps=40, every=2, **given)
    np.testing.assert_allclose(result["forecast"][0], truth[10:31, :2], atol=1e-4)
    np.testing.assert_allclose(result["flow"][0], truth[10:31, 2], atol=1e-4)


def test_a_forecast_beyond_the_inputs_learned_on_says_so(run):
    states = pd.DataFrame({"time": [10.0], "upper": [3.0], "level": [2.0]})
    given = {"model": run, "steps": 4, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("error", tfhybrid.HybridWarning)
        tfhybrid.forecast(states, **given)
    with pytest.warns(tfhybrid.HybridWarning, match="leaves the states.*pump reaches 9,"):
        tfhybrid.forecast(states, inputs=DATA[["time"]].assign(pump=9.0), **given)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adaptive", "online", "offline"])
def test_parameters_that_the_data_cannot_determine_are_named(method):
    def decay(x, pump, gain=1.0, a=0.5, b=0.5, idle=2.0):
        return gain * pump[..., None] - a * b * x

    physics = tfhybrid.Physics(decay, dt=0.5, variables=("x",), inputs=("pump",))
    given = {"inputs": DATA[["time", "pump"]], "obs_std": 0.05, "progress": False}
    data = tfhybrid.simulate(model=physics, set={"gain": 1.2}, **given)["observations"]
    given |= {"network": "none", "estimate": ["gain", "a", "b", "idle"], "method": method}
    notes = tfhybrid.learn(data, model=physics, **given).summary["warnings"]
    assert any("cannot determine a, b, idle:" in note.replace("'", "") for note in notes), notes


@pytest.mark.slow
@pytest.mark.parametrize("method", ["4dvar", "adaptive", "online", "offline"])
def test_every_method_follows_tanks_that_run_dry(method):
    generator, times = np.random.default_rng(0), np.arange(600.0)
    pump = np.repeat(np.maximum(generator.uniform(-1.5, 4, 20), 0), 30) * (times >= 30)
    truth = solve(times, pump, start=[0, 1.0], drain=0.26)
    assert (truth[:, 1] < 1e-3).mean() > 0.2
    flow = truth[:, 2] + 0.03 * generator.normal(size=600)
    data = pd.DataFrame({"time": times, "pump": pump, "flow": flow})
    given = {"model": Tanks, "method": method, "test_from": 450, "progress": False}
    if method == "4dvar":
        run = tfhybrid.assimilate(data, set={"drain": 0.26}, **given)
    else:
        run = tfhybrid.learn(data, estimate=["drain"], **given)
    rmse = {name: errors["flow"] for name, errors in run.summary["baselines"].items()}
    print(rmse, run.summary["evidence"]["text"], run.summary["parameters"])
    assert run.analysis["analysis"].min() >= 0 and rmse["hybrid"] < rmse["persistence"] / 3
    assert run.summary["evidence"]["network"] != "helped"
    assert rmse["calibrated"] < 0.06  # Twice the noise. The physics as given has over 0.12.


GAP = DATA.assign(pump=np.where(TIMES == 7, np.nan, PUMP))
FAULTS = {
    "needs the input pump.*--column pump=": (DATA.rename(columns={"pump": "u"}), {}),
    "from 0 to 49, which does not cover the times 0 to 119": (DATA, {"inputs": DATA[:50]}),
    "from 5 to 119, which does not cover": (DATA, {"inputs": DATA[5:]}),
    "has a gap.*time 7": (GAP, {}),
    "no column for what.*--column flow=": (DATA.rename(columns={"flow": "q"}), {}),
    "drain is -1, outside its bounds": (DATA, {"set": {"drain": -1}}),
    "--background has level = -2": (DATA, {"background": np.array([1.0, -2.0])}),
    "--horizon 72 is longer than the record": (DATA, {"horizon": 72}),
    "nothing to test on": (DATA, {"test_from": 500}),
    "is not a time like": (DATA, {"test_from": "2020-01-01"}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input_is_named(message, tmp_path):
    data, changes = FAULTS[message]
    with pytest.raises(tfhybrid.InputError, match=message):
        tfhybrid.learn(data, out=tmp_path / "run", **SETTINGS | changes)
    assert not (tmp_path / "run" / "run.toml").exists()


def test_a_root_with_no_bound_is_told_to_have_one():
    def advice(rate, **more):
        physics = tfhybrid.Physics(rate, dt=0.1, variables=("g", "h"), **more)
        return advice_on_bounds(physics, np.zeros(2), 0.0, {})

    def filling(x):
        return 1 - tf.stack([x[..., 0], tf.sqrt(x[..., 1])], -1)

    assert '`bounds = {"h": (0, None)}`' in advice(filling)
    assert advice(filling, bounds={"h": (0, None)}) == advice(lambda x: 1 - x**2) == ""
