"""`simulate` and `forecast` against SciPy, and an ensemble against the truth."""

import numpy as np
import pytest
import scipy.integrate
import twin
import xarray as xr

import tfhybrid


def lorenz96(_, x, forcing=8.0):
    return np.roll(x, 1) * (np.roll(x, -1) - np.roll(x, 2)) - x + forcing


def solved(state, span):
    return scipy.integrate.solve_ivp(lorenz96, (0, span), state, rtol=1e-10, atol=1e-10).y[:, -1]


def test_a_simulation_follows_the_equations_between_steps_too():
    settings = {"set": {"sites": 8}, "dt": 0.01, "interval": 0.037, "observed_share": 0.5}
    data = twin.simulate("lorenz96", 0.3, times=600, **settings)
    truth, noise = data["truth"].values, data["observations"] - data["truth"]
    for row in (0, 256, 598):
        np.testing.assert_allclose(truth[row + 1], solved(truth[row], 0.037), atol=1e-4)
    assert float(noise.std()) == pytest.approx(0.3, rel=0.05)
    assert float(noise.isnull().mean()) == pytest.approx(0.5, abs=0.03)
    xr.testing.assert_equal(data, twin.simulate("lorenz96", 0.3, times=600, **settings))


def test_one_forecast_starts_from_each_row(tmp_path):
    states = np.random.default_rng(0).normal(2, 3, (3, 8))
    rows = [
        f"{t},{','.join(map(repr, x.tolist()))}" for t, x in zip((1, 2, 9), states, strict=True)
    ]
    (tmp_path / "states.csv").write_text("\n".join(["time,a,b,c,d,e,f,g,h", *rows]))
    settings = {"model": "lorenz96", "dt": 0.01, "steps": 6, "out": tmp_path / "forecast.nc"}
    tfhybrid.forecast(tmp_path / "states.csv", progress=False, **settings)
    found = xr.load_dataset(tmp_path / "forecast.nc")["forecast"]
    assert found.dims == ("time", "lead", "site")
    assert found["time"].values.tolist() == [1, 2, 9]
    assert "".join(found["site"].values) == "abcdefgh"
    np.testing.assert_allclose(found.sel(lead=0), states, rtol=1e-14)
    np.testing.assert_allclose(found.sel(lead=6), [solved(x, 0.06) for x in states], atol=1e-4)


def test_a_forecast_that_blows_up_writes_nothing(tmp_path):
    states = np.random.default_rng(0).normal(0, 300, (3, 8))
    with pytest.raises(tfhybrid.ComputationError, match="blew up"):
        tfhybrid.forecast(
            states, model="lorenz96", dt=0.01, steps=60, out=tmp_path / "f.nc", progress=False
        )
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_ensemble_covers_the_truth(tmp_path):
    data = twin.simulate(times=3072, seed=4)
    run = tfhybrid.learn(data["observations"], model="lorenz96", obs_std=1, out=tmp_path)
    starts = run.analysis.isel(time=slice(-65, -1))
    found = tfhybrid.forecast(starts, model=tmp_path, steps=6, members=100, progress=False)
    low, high = found["ensemble"].sel(lead=6).quantile([0.05, 0.95], "member").values
    truth = data["truth"].values[::6][-64:]
    share = np.mean((low <= truth) & (truth <= high))
    print(f"\nshare of the truth within the ensemble's 90% range: {share:.3f}")
    assert 0.85 <= share <= 0.95
