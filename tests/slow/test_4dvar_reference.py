"""4D-Var and online learning against an independent implementation and DAPPER."""

import numpy as np
import pytest
import twin

pytestmark = pytest.mark.slow


def test_the_uncorrected_model():
    run = twin.run(twin.simulate(times=18_432, seed=1), "assimilate", background_std=0.5)
    print(f"\nsRMSE {run.rmse():.4f}")
    assert run.rmse() == pytest.approx(0.31, abs=0.01)


@pytest.mark.parametrize(("intervals", "factor", "expected"), [(1, 0.2, 0.665), (4, 0.02, 0.495)])
def test_dappers_benchmark(intervals, factor, expected):
    data = twin.simulate("lorenz96", times=6000, interval=0.2, seed=2, set={"sites": 40})
    climate = twin.simulate("lorenz96", times=20_000, interval=0.2, seed=3, set={"sites": 40})
    covariance = factor * np.cov(climate["truth"].values.T)
    run = twin.run(data, "assimilate", window=intervals + 1, shift=1, background_cov=covariance)
    print(f"\nRMSE at the window's end {run.rmse('analysis_end'):.4f}")
    assert run.rmse("analysis_end") == pytest.approx(expected, abs=0.02)


# Windows: the mean relative tMSE of 8 runs, their deviation, and the sRMSE.
ONLINE = {
    "cnn-b": {128: (0.22, 0.08, 0.256), 512: (0.11, 0.04, 0.246), 2048: (0.043, 0.007, 0.228)},
    "cnn-c": {128: (0.11, 0.03, 0.253), 512: (0.047, 0.010, 0.236), 2048: (0.038, 0.008, 0.225)},
}


@pytest.mark.parametrize("network", ONLINE)
def test_online_learning(network):
    data = [twin.simulate(times=6 * 2048, seed=seed) for seed in range(8)]
    runs = [twin.run(part, method="online", network=network, seed=s) for s, part in enumerate(data)]
    found = {
        n: np.mean([(r.relative_tmse(n), r.rmse(windows=n)) for r in runs], 0)
        for n in ONLINE[network]
    }
    print(f"\n{network}: {found}")
    for windows, (tmse, deviation, srmse) in ONLINE[network].items():
        assert found[windows][0] == pytest.approx(tmse, abs=deviation)
        assert found[windows][1] == pytest.approx(srmse, abs=0.01)
