"""The figures in docs/methods.md, with default settings. `pytest -m slow -s` prints them.

Chaos makes each processor's runs a new sample. A comment gives the mean and the deviation of single
runs, measured over 8 seeds or more, and the bound is four standard errors above that mean. A tMSE's
has 5% more, for the test pairs that all the seeds share.
"""

import numpy as np
import pytest
import tensorflow as tf
import twin
import xarray as xr

import tfhybrid
from tfhybrid.assimilation.analysis import Status
from tfhybrid.learning.pairs import make_pairs

pytestmark = pytest.mark.slow
SEEDS = range(100, 108)


def means(name, rows):
    rows = np.array(rows)
    print(f"\n{name}: mean {rows.mean(0).round(4)}, deviation {rows.std(0, ddof=1).round(4)}")
    return rows.mean(0)


def pairs_from(model, dt, **settings):
    truth = twin.simulate(model, times=1025, interval=0.3, seed=10_001, **settings)["truth"]
    return make_pairs(truth["time"].values, truth.values, dt)[0]


def test_the_papers_set_up():
    rows = []
    for seed in SEEDS:
        run = twin.run(twin.simulate(times=6144, seed=seed), seed=seed)
        errors = [run.relative_tmse(windows) for windows in (32, 128, 1024)]
        rows.append([*errors, run.rmse(), run.coverage("analysis"), run.coverage("background")])
    first, early, late, srmse, *coverage = means("tMSE at 32, 128, 1024; sRMSE; coverage", rows)
    assert first <= 0.059  # 0.042 ± 0.010
    assert early <= 0.0326  # 0.0283 ± 0.0019
    assert late <= 0.0249  # 0.0228 ± 0.0007
    assert srmse <= 0.156  # 0.1527 ± 0.0019
    assert all(0.90 <= share <= 0.93 for share in coverage)  # 0.913 ± 0.009


def test_a_model_error_that_jumps_or_drifts():
    def rate(state, t, jump=0.0, drift=0.0):
        extra = tf.where(t > 120, jump + drift * (t - 120), tf.zeros_like(t))[..., None]
        return two_scale.tendency(state) + extra * (np.arange(396) < 36)

    two_scale, generator = tfhybrid.build_physics("two-scale-lorenz"), np.random.default_rng(1)
    # These are single runs, and their fewer test pairs get 10%.
    for change, windows, most_tmse, most_srmse in (
        ({"jump": 1.0}, 464, 0.022, 0.178),  # 0.0144 ± 0.0014, and 0.160 ± 0.004
        ({"drift": 0.01}, 733, 0.019, 0.166),  # 0.0148 ± 0.0006, and 0.157 ± 0.002
    ):
        physics = tfhybrid.Physics(rate, 0.005, (396,), parameters=change)
        states = tfhybrid.TendencyHybrid(physics).forecast(
            two_scale.initial(generator), 60 * windows + 2000, -10, 10
        )
        truth = xr.DataArray(
            states[200:-1, :36], {"time": 0.05 * np.arange(6 * windows)}, ("time", "site")
        )
        run = twin.run({"truth": truth, "observations": truth + generator.normal(size=truth.shape)})
        # Both end with the forcing raised by 1.
        error = run.relative_tmse(pairs=pairs_from("two-scale-lorenz", 0.05, set={"forcing": 11}))
        print(f"\n{change}: relative tMSE {error:.4f}, sRMSE {run.rmse():.4f}")
        assert error <= most_tmse
        assert run.rmse() <= most_srmse


def test_a_quarter_of_the_values():
    runs = [twin.run(twin.simulate(times=6144, seed=s, observed_share=0.25), seed=s) for s in SEEDS]
    rows = [[run.relative_tmse(128), run.relative_tmse(), run.rmse()] for run in runs]
    early, late, srmse = means("tMSE at 128, 1024; sRMSE", rows)
    assert early <= 0.043  # 0.0341 ± 0.0044
    assert late <= 0.0275  # 0.0250 ± 0.0008
    assert srmse <= 0.279  # 0.271 ± 0.005


@pytest.mark.parametrize(
    ("noise", "most_tmse", "most_srmse"),
    [
        (0.1, 0.022, 0.0406),  # 0.02053 ± 0.00024, and 0.0396 ± 0.0006
        (2.0, 0.032, 0.283),  # 0.0275 ± 0.0022, and 0.268 ± 0.011
    ],
)
def test_other_noise(noise, most_tmse, most_srmse):
    runs = [
        twin.run(twin.simulate(times=1536, seed=s, obs_std=noise), obs_std=noise, seed=s)
        for s in SEEDS
    ]
    error, srmse = means(
        f"noise {noise}: tMSE at 256; sRMSE", [[r.relative_tmse(), r.rmse()] for r in runs]
    )
    assert error <= most_tmse
    assert srmse <= most_srmse


def test_no_run_diverges_in_64_seeds():
    runs = [twin.run(twin.simulate(times=1536, seed=seed), seed=seed) for seed in range(200, 264)]
    print(f"\nworst sRMSE in 256 windows: {max(run.rmse() for run in runs):.4f}")
    assert not any((run.records["status"] == Status.DIVERGED).any() for run in runs)
    assert max(run.rmse() for run in runs) < 0.2


def test_20000_windows_stay_as_good():
    run = twin.run(twin.simulate(times=120_000, seed=300))
    early, late = ((run.relative_tmse(n), run.rmse(windows=n)) for n in (1024, 20_000))
    print(f"\ntMSE and sRMSE at 1024: {early}, at 20,000: {late}")
    assert late[0] <= 1.05 * early[0]
    assert late[1] <= 1.03 * early[1]


def test_a_wrong_forcing():
    pairs = pairs_from("lorenz96", 0.05, set={"forcing": 10})
    data = [twin.simulate("lorenz96", times=768, seed=s, set={"forcing": 10}) for s in SEEDS]
    runs = [twin.run(part, seed=seed) for part, seed in zip(data, SEEDS, strict=True)]
    (error,) = means("tMSE at 128", [[run.relative_tmse(pairs=pairs)] for run in runs])
    assert error <= 0.0088  # 0.0036 ± 0.0033


def without_damping(state):
    x, y, z = tf.unstack(state, axis=-1)
    return tf.stack([10 * (y - x), x * (28 - z) - y, x * y], -1)


def test_lorenz63_with_a_term_missing():
    pairs, settings = pairs_from("lorenz63", 0.01), {"model": without_damping, "dt": 0.01}
    runs = [
        twin.run(twin.simulate("lorenz63", times=1536, seed=s), seed=s, **settings) for s in SEEDS
    ]
    rows = [[run.relative_tmse(pairs=pairs), run.rmse()] for run in runs]
    error, srmse = means("tMSE at 256; sRMSE", rows)
    assert error <= 0.0019  # 0.00086 ± 0.00067
    assert srmse <= 0.195  # 0.174 ± 0.015


def test_dappers_benchmark_without_a_network():
    data = [
        twin.simulate("lorenz96", times=1000, interval=0.2, seed=s, set={"sites": 40})
        for s in SEEDS
    ]
    runs = [twin.run(part, network="none", window=5, shift=1) for part in data]
    (error,) = means("RMSE at the window's end", [[run.rmse("analysis_end")] for run in runs])
    assert error <= 0.294  # 0.285 ± 0.006
