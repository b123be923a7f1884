"""4D-Var and online learning against an independent implementation and DAPPER.

Chaos makes each processor's runs a new sample. A comment gives the mean and the deviation of single
runs, measured over seeds. A bound leaves about four deviations of whatever it bounds.
"""

import numpy as np
import pytest
import twin

pytestmark = pytest.mark.slow


def test_the_uncorrected_model():
    run = twin.run(twin.simulate(times=18_432, seed=1), "assimilate", background_std=0.5)
    print(f"\nsRMSE {run.rmse():.4f}")
    assert run.rmse() == pytest.approx(0.31, abs=0.006)  # 0.3118 ± 0.0009


# 0.6664 ± 0.0016, and 0.4952 ± 0.0015.
@pytest.mark.parametrize(("intervals", "factor", "expected"), [(1, 0.2, 0.665), (4, 0.02, 0.495)])
def test_dappers_benchmark(intervals, factor, expected):
    data = twin.simulate("lorenz96", times=6000, interval=0.2, seed=2, set={"sites": 40})
    climate = twin.simulate("lorenz96", times=20_000, interval=0.2, seed=3, set={"sites": 40})
    covariance = factor * np.cov(climate["truth"].values.T)
    run = twin.run(data, "assimilate", window=intervals + 1, shift=1, background_cov=covariance)
    print(f"\nRMSE at the window's end {run.rmse('analysis_end'):.4f}")
    assert run.rmse("analysis_end") == pytest.approx(expected, abs=0.008)


# The independent runs. Windows: the mean relative tMSE of 8, their deviation, and the sRMSE.
ONLINE = {
    "cnn-b": {128: (0.22, 0.08, 0.256), 512: (0.11, 0.04, 0.246), 2048: (0.043, 0.007, 0.228)},
    "cnn-c": {128: (0.11, 0.03, 0.253), 512: (0.047, 0.010, 0.236), 2048: (0.038, 0.008, 0.225)},
}
# Windows: the most relative tMSE and sRMSE, as means of 8 runs. The tMSE has 5% for its test pairs.
MOST = {
    "cnn-b": {
        128: (0.36, 0.267),  # 0.223 ± 0.083, and 0.258 ± 0.006
        512: (0.146, 0.248),  # 0.097 ± 0.030, and 0.243 ± 0.004
        2048: (0.051, 0.232),  # 0.0438 ± 0.0032, and 0.229 ± 0.002
    },
    "cnn-c": {
        128: (0.173, 0.267),  # 0.126 ± 0.027, and 0.257 ± 0.007
        512: (0.052, 0.238),  # 0.0429 ± 0.0047, and 0.231 ± 0.005
        2048: (0.043, 0.230),  # 0.0354 ± 0.0039, and 0.226 ± 0.003
    },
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
        assert (found[windows] <= MOST[network][windows]).all()
        # The difference of two means of 8 has half the deviation of a run.
        assert found[windows][0] == pytest.approx(tmse, abs=2 * deviation)
        assert found[windows][1] == pytest.approx(srmse, abs=0.014)
