"""`tune` and `evaluate` on the paper's set-up, against a separate implementation in C."""

import numpy as np
import pytest

import tfhybrid

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*edge of the grid")]

# The sRMSE at the best b of 0.3, 0.4, 0.5 and 0.6, from one run of 9216 times, each ± 0.004.
INDEPENDENT = {2: 0.404, 4: 0.333, 6: 0.310, 8: 0.314, 10: 0.340, 12: 0.377}
COMMON = {"obs_std": 1, "progress": False}


@pytest.fixture(scope="module")
def twin():
    return tfhybrid.simulate(model="two-scale-lorenz", times=9216, seed=1, **COMMON)


def tune(twin, out, **more):
    return tfhybrid.tune(twin["observations"], model="lorenz96", out=out, **COMMON, **more)


@pytest.fixture(scope="module")
def tuned(twin, tmp_path_factory):
    return tune(twin, tmp_path_factory.mktemp("tuned"), truth=twin["truth"])


def test_the_best_point_is_the_papers(tuned):
    assert tuned["best"]["window"] in (6, 8)
    assert 0.4 <= tuned["best"]["background_std"] <= 0.6
    assert not [text for text in tuned["warnings"] if "edge" in text]


@pytest.mark.parametrize("window", INDEPENDENT)
def test_each_window_scores_as_in_the_independent_run(tuned, window):
    row = [
        p for p in tuned["points"] if p["window"] == window and 0.3 <= p["background_std"] <= 0.6
    ]
    best = min(row, key=lambda point: point["srmse"])
    assert abs(best["srmse"] - INDEPENDENT[window]) < 3 * np.hypot(0.004, best["srmse_error"])


def test_without_the_truth_b_is_nearly_as_good(twin, tuned, tmp_path):
    blind = tune(twin, tmp_path, window=6)
    srmse = {p["background_std"]: p["srmse"] for p in tuned["points"] if p["window"] == 6}
    assert srmse[blind["best"]["background_std"]] < 1.03 * min(srmse.values())


def test_the_uncorrected_model_has_the_papers_tmse(twin, tmp_path):
    given = {"truth": twin["truth"], "out": tmp_path, **COMMON}
    summary = tfhybrid.evaluate(twin["observations"], ["lorenz96"], **given)
    scores = summary["models"][0]["scores"]
    assert scores["srmse"] < 1.03 * INDEPENDENT[6]  # With a b that the truth had no part in.
    assert abs(scores["tmse"] - 0.27785) < 3 * scores["tmse_error"] < 0.02
    assert summary["reference"]["variance"]["the state"] ** 0.5 == pytest.approx(3.5372, rel=0.01)
