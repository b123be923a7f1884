"""The offline method's variants as whole runs, on a small ring whose forcing is wrong."""

import numpy as np
import pytest
import twin

import tfhybrid

LEAN = {"minimiser": "lean-lbfgs", "progress": False}
QUICK = {"method": "offline", "epochs": 60, "learning_rate": 0.01, "network": "cnn-b", **LEAN}


@pytest.fixture(scope="module")
def data():
    return twin.simulate("lorenz96", 0.2, times=900, set={"sites": 8, "forcing": 9})


def learn(data, out, **settings):
    settings = {"model": "lorenz96", "obs_std": 0.2, "truth": data["truth"], **QUICK, **settings}
    return tfhybrid.learn(data["observations"], out=out, **settings)


def relative_tmse(run):
    return run.summary["scores"]["relative_tmse"]


def test_more_rounds_help_and_the_weights_serve_an_online_run(data, tmp_path):
    once, twice = (learn(data, tmp_path / str(rounds), rounds=rounds) for rounds in (1, 2))
    assert relative_tmse(twice) < relative_tmse(once) < 0.3
    held = {"method": "online", "weight_schedule": "0", "obs_std": 0.2, **LEAN}
    later = tfhybrid.learn(data["observations"], model=twice.path, out=tmp_path / "online", **held)
    np.testing.assert_array_equal(later.model().weight_vector(), twice.model().weight_vector())


def test_a_resolvent_correction_over_two_windows(data, tmp_path):
    run = learn(data, tmp_path, correction="resolvent", pair_lag=2, window=2)
    assert run.model().period == pytest.approx(0.2)
    assert relative_tmse(run) < 0.5


def snapshots(out, **settings):
    """x is turned by one site at each step."""
    states = np.random.default_rng(0).normal(size=12)
    rows = np.stack([np.roll(states, shift) for shift in range(80)])
    settings = QUICK | {"epochs": 200, "snapshots": True, "interval": 1, **settings}
    return tfhybrid.learn(rows, out=out, **settings).model(), rows


def test_a_black_box_gets_a_resolvent_correction(tmp_path):
    class Damped:
        dt = 1.0

        def step(self, x):
            assert isinstance(x, np.ndarray)
            return 0.95 * np.roll(x, 1)

    model, rows = snapshots(tmp_path, model=Damped)
    assert np.std(model.forecast(rows[0], 1)[1] - rows[1]) < 0.1 * np.std(0.05 * rows[1])


def test_emulation_needs_no_physics(tmp_path):
    model, rows = snapshots(tmp_path, model="none", correction="resolvent")
    assert np.std(model.forecast(rows[0], 1)[1] - rows[1]) < 0.05 * np.std(rows[1])


def test_4dvar_with_the_true_model_carries_the_unobserved_fast_variables(tmp_path):
    layout = {"sites": 8, "fast_per_site": 4}
    data = twin.simulate(times=120, set=layout)
    settings = {"model": "two-scale-lorenz", "set": layout, "obs_std": 1, "truth": data["truth"]}
    run = tfhybrid.assimilate(data["observations"], out=tmp_path, **settings, **LEAN)
    assert run.analysis.sizes["site"] == 40
    assert run.summary["scores"]["srmse"] < 0.5
