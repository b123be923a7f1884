"""The figures in docs/fields.md. `pytest -m slow -s tests/slow/test_fields.py` prints them."""

import functools
import time

import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import twin

import tfhybrid
from tfhybrid.learning.pairs import make_pairs

pytestmark = pytest.mark.slow
STIFF, FLOW = "kuramoto-sivashinsky", "quasi-geostrophic"
FLOW_ERROR = {"thermal_damping": 0, "shear": 0.8, "bottom_drag": 0.4}


@functools.cache
def stiff_pairs(sites):
    truth = twin.simulate(STIFF, times=129, interval=3, seed=10_000, set={"sites": sites})["truth"]
    return make_pairs(truth["time"].values, truth.values, 0.25)[0]


# Over four truths of each of the first three cases, the logarithm of the relative MSE had a
# deviation of 0.7, and that of the analysis RMSE 0.1. Their bounds are 2.5 deviations above the
# mean. The others give the mean and the deviation over 8 truths, or 5 for the last. Their bounds
# are four deviations of the logarithm above it, and the MSE's allow 25% for the shared test pairs.
@pytest.mark.parametrize(
    ("name", "value", "pattern", "sites", "most_mse", "most_rmse"),
    [
        ("anti_diffusion", 0.75, "random", 128, 0.013, 0.026),
        ("advection", 0.7, "alternate", 128, 0.019, 0.027),
        ("hyper_diffusion", 1.5, "random", 128, 0.085, 0.058),
        ("anti_diffusion", 0.75, "alternate", 128, 0.008, 0.023),  # .0020 ± .0006, .0196 ± .0008
        ("anti_diffusion", 0, "random", 128, 0.0023, 0.030),  # .0007 ± .0002, .0246 ± .0011
        ("hyper_diffusion", 1.5, "alternate", 64, 0.11, 0.111),  # .069 ± .004, .095 ± .004
        ("advection", 0.7, "random", 256, 0.0047, 0.018),  # .0017 ± .0003, .0159 ± .0004
    ],
)
def test_the_defaults_correct_any_term_of_the_stiff_model(
    name, value, pattern, sites, most_mse, most_rmse
):
    share = 0.5 if pattern == "random" else 1
    sampling = {"times": 144, "interval": 0.5, "observed_share": share, "seed": 7}
    data = twin.simulate(STIFF, 0.1, set={"sites": sites}, **sampling)
    if pattern == "alternate":
        data["observations"].values[:, 1::2] = np.nan
    run = twin.run(data, model=STIFF, obs_std=0.1, set={name: value}, minimiser="lean-lbfgs")
    error = run.relative_tmse(pairs=stiff_pairs(sites))
    slow = np.count_nonzero(run.records["status"])
    print(f"\n{name}={value}, {pattern}, {sites}: {error:.4f}, {run.rmse():.4f}, {slow} at limit")
    assert error <= most_mse
    assert run.rmse() <= most_rmse


def test_scattered_points_teach_a_flux_form_correction(tmp_path):
    layout, generator = {"sites": 16, "length": 16}, np.random.default_rng(0)
    data = twin.simulate(FLOW, 0.2, times=48, interval=1, seed=7, set=layout)
    wrapped = np.pad(data["truth"].values, [(0, 0), (0, 0), (0, 1), (0, 1)], "wrap")
    tables = []
    for layer, variable in enumerate(("upper", "lower")):
        y, x = generator.uniform(0, 16, (2, 64))
        for now, field in zip(data["time"].values, wrapped[:, layer], strict=True):
            values = scipy.interpolate.interpn((np.arange(17),) * 2, field, (y, x))
            values += 0.2 * generator.normal(size=64)
            columns = {"time": now, "variable": variable, "y": y, "x": x, "value": values}
            tables.append(pd.DataFrame(columns))
    pd.concat(tables).to_csv(tmp_path / "points.csv", index=False)
    run = tfhybrid.learn(
        tmp_path / "points.csv",
        model=FLOW,
        set=layout | FLOW_ERROR,
        obs_std=0.2,
        conserve=True,
        form="reduced",
        minimiser="lean-lbfgs",
        truth=data["truth"],
        out=tmp_path / "run",
    )
    print(f"\n{run.summary['scores']}")
    # Four deviations above the mean of five truths.
    assert run.summary["scores"]["relative_tmse"] <= 0.28  # 0.161 ± 0.028
    assert run.summary["scores"]["srmse"] <= 0.21  # 0.117 ± 0.022
    means = run.model().correction(data["truth"].values[:4]).mean((2, 3))
    np.testing.assert_allclose(means, 0, atol=1e-13)


# Four deviations above the mean of 5, 2 and 4 seeds. The tMSE's allow 10% for the test pairs.
@pytest.mark.parametrize(
    ("network", "sites", "windows", "most_tmse", "most_srmse"),
    [
        ("cnn-c", 36, 1024, 0.042, 0.241),  # 0.0297 ± 0.0021, and 0.227 ± 0.004
        ("cnn-a", 36, 256, 0.077, 0.28),  # 0.047 ± 0.006, and 0.234 ± 0.012
        ("cnn-c", 3600, 16, 0.037, 0.238),  # 0.0275 ± 0.0015, and 0.230 ± 0.002
    ],
)
def test_the_reduced_form_on_the_papers_set_up(network, sites, windows, most_tmse, most_srmse):
    layout = {"sites": sites}
    truth = twin.simulate(times=1 + 36 * 512 // sites, interval=0.3, seed=10_000, set=layout)
    pairs = make_pairs(truth["time"].values, truth["truth"].values, 0.05)[0]
    data, began = twin.simulate(times=6 * windows, seed=100, set=layout), time.process_time()
    run = twin.run(data, network=network, form="reduced", minimiser="lean-lbfgs", seed=100)
    spent = time.process_time() - began
    errors = [run.relative_tmse(windows // part, pairs) for part in (8, 2, 1)]
    scores = np.round([*errors, run.rmse(), run.coverage("analysis")], 4)
    print(f"\n{network}, {sites}: tMSE thrice, sRMSE, coverage {scores}; {spent:.0f} s")
    assert errors[-1] <= most_tmse
    assert run.rmse() <= most_srmse
