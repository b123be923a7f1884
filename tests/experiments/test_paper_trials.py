"""Real computations, at a tiny size."""

import numpy as np
import pytest

from tfhybrid.experiments.paper.trials import perform

SIZES = {"repetition": 0, "spin_up": 30, "times": 360, "most_times": 360, "quasi_static": False}


@pytest.fixture(scope="module")
def wilks():
    sizes = {"pairs": 200, "spacing": 20, "test_pairs": 128}
    return perform("wilks", {"repetition": 0, "step": 0.005, **sizes})


def tuned(weights, **changes):
    given = {"model": "wilks", "window": 6, "longest": 12, "first_std": 0.315, "tunes": False}
    return perform("tuned", SIZES | given | {"weights": weights} | changes)


# The expected values are from a separate implementation in C and SciPy, on longer series.
def test_wilks_fit(wilks):
    assert wilks["tmse"] == pytest.approx(0.056, rel=0.15)


@pytest.mark.parametrize("first_std", [0.1, 1.0])
def test_tuning_finds_b_from_either_side(wilks, first_std):
    found = tuned(wilks["weights"], first_std=first_std, tunes=True)
    assert found["b"] == pytest.approx(0.3, rel=0.3)
    assert found["srmse"] == pytest.approx(0.229, rel=0.1)
    assert found["srmse"] == np.nanmin(found["tried"])


def test_padding_the_windows_changes_no_analysis(wilks):
    padded, plain = (tuned(wilks["weights"], longest=longest)["errors"] for longest in (12, 6))
    np.testing.assert_allclose(padded, plain, rtol=1e-8)


def test_a_model_whose_training_failed_counts_as_diverged(wilks):
    assert tuned(np.nan * wilks["weights"], tunes=True)["srmse"] == np.inf
