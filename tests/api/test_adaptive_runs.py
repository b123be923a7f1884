"""What adaptive learning promises without tuning, on a small ring whose forcing is wrong."""

import numpy as np
import pytest
import tensorflow as tf
import twin

import tfhybrid

SETTINGS = {"obs_std": 0.5, "minimiser": "lean-lbfgs"}


@pytest.fixture(scope="module")
def data():
    return twin.simulate("lorenz96", 0.5, times=900, set={"sites": 8, "forcing": 9})


@pytest.fixture(scope="module")
def plain(data):
    return twin.run(data, **SETTINGS)


def learn(observations, out, **settings):
    settings = {"model": "lorenz96", "progress": False, **SETTINGS, **settings}
    return tfhybrid.learn(observations, out=out, **settings)


def test_the_network_finds_the_missing_forcing(data, plain):
    plain.member.model.set_weight_vector(plain.background.weights)
    added = plain.member.model.correction(data["truth"].values)
    assert np.sqrt(np.mean((added - 1) ** 2)) < 0.2


def test_other_units_give_the_same_result(data, plain):
    def in_pascal_and_seconds(p):
        x = (p - 1e5) / 1000
        rate = tf.roll(x, 1, -1) * (tf.roll(x, -1, -1) - tf.roll(x, 2, -1)) - x + 8
        return 1000 * rate / 86400

    other = (1000 * data + 1e5).assign_coords(time=86400 * data["time"])
    settings = SETTINGS | {"model": in_pascal_and_seconds, "dt": 4320, "obs_std": 500.0}
    found = twin.run(other, **settings)
    np.testing.assert_allclose(found.errors() / 1000, plain.errors(), atol=1e-5)
    np.testing.assert_allclose(found.background.weights, plain.background.weights, atol=1e-5)


def test_a_long_gap_costs_little(data, plain):
    run = twin.run(data.isel(time=np.r_[:300, 600:900]), **SETTINGS)
    assert run.rmse() < 1.3 * plain.rmse()
    assert np.abs(run.errors("analysis_end")[50:]).max() < 2


def test_a_lost_state_is_recovered_and_reported(data, plain, tmp_path):
    # Halfway, the truth jumps to an unrelated state.
    jumped = data.isel(time=np.r_[450:900, :450]).assign_coords(time=data["time"])
    with pytest.warns(tfhybrid.HybridWarning, match="lost and recovered 1 time.*window 75"):
        run = learn(jumped["observations"], tmp_path, truth=jumped["truth"])
    assert run.summary["scores"]["srmse"] < 1.4 * plain.rmse()
    assert run.summary["evidence"]["verdict"] == "helped"

    found = tfhybrid.forecast(data["truth"][:2], model=tmp_path, steps=8, members=5, progress=False)
    spread = found["ensemble"].std("member").mean(("time", "site")).values
    assert spread[0] < 1e-12 < spread[1] < spread[8] < 0.5
    found = tfhybrid.forecast(tmp_path / "analysis.nc", model=tmp_path, steps=0, members=5)
    moves = (found["ensemble"] - found["forecast"])[:, :, 0] / run.analysis["analysis_std"][
        0
    ].values
    assert float(moves.std()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("stated", [0.25, 1.0])
def test_a_wrong_observation_error_is_measured(data, tmp_path, stated):
    with pytest.warns(tfhybrid.HybridWarning, match=r"Try --obs-std 0\.(4[6-9]|5[0-4]?)\."):
        learn(data["observations"], tmp_path, obs_std=stated)


def test_the_truth_changes_no_analysis(data, plain, tmp_path):
    run = learn(data["observations"], tmp_path, truth=-data["truth"])
    np.testing.assert_array_equal(run.analysis["analysis"][0], plain.records["analysis"])


def test_the_self_tuning_smoother_beats_4dvar(data):
    right = SETTINGS | {"set": {"forcing": 9}}
    smoother, fixed = (twin.run(data, "assimilate", network=n, **right) for n in ("none", None))
    assert smoother.rmse() < 0.8 * fixed.rmse()
