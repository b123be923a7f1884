"""Real computations, at a tiny size."""

import numpy as np
import pytest

from tfhybrid.experiments.paper.plan import ONLINE_RUNS, TRUE, Plan
from tfhybrid.experiments.paper.scales import SCALES
from tfhybrid.experiments.paper.trials import lowest_on_grid, perform

SIZES = {"repetition": 0, "spin_up": 30, "times": 360, "most_times": 360, "quasi_static": False}


@pytest.fixture(scope="module")
def wilks():
    sizes = {"pairs": 200, "spacing": 20, "test_pairs": 1024}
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


@pytest.mark.parametrize("start", range(19))
def test_the_search_is_not_stopped_by_the_random_scores_of_a_lost_cycle(start):
    for seed in range(20):
        generator = np.random.default_rng(seed)
        scores = 0.23 + 0.002 * (np.arange(19) - 12) ** 2
        scores[:9] = generator.choice([np.inf, *generator.uniform(1.1, 4, 8)], 9)
        scores[10] += 0.2  # A cycle that lost the state for a while.
        assert lowest_on_grid(scores.__getitem__, start, 19, reach=3) == 12


def test_padding_the_windows_changes_no_analysis(wilks):
    padded, plain = (tuned(wilks["weights"], longest=longest)["errors"] for longest in (12, 6))
    np.testing.assert_allclose(padded, plain, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("window", [6, 10])
def test_the_true_models_windows_converge(window):
    given = Plan(SCALES["quick"]).tuned(TRUE, window)[0].arguments
    assert perform("tuned", given | {"times": 120})["unconverged"] < 0.1


def test_a_model_whose_training_failed_counts_as_diverged(wilks):
    assert tuned(np.nan * wilks["weights"], tunes=True)["srmse"] == np.inf


def test_wilks_forecasts_beat_the_physics_at_every_lead(wilks):
    sizes = {"repetition": 0, "forecasts": 32, "test_pairs": 128}
    physics = perform("skill", sizes | {"model": "physics"})
    corrected = perform("skill", sizes | {"model": "wilks", "weights": wilks["weights"]})
    assert physics["skill"][0] == 0
    assert physics["skill"][1] == pytest.approx(np.sqrt(0.280) / 3.535, rel=0.1)
    assert (corrected["skill"][1:] < physics["skill"][1:]).all()


def test_one_true_pair_is_enough_to_train_on():
    given = {"repetition": 0, "model": "tc-cnn-b", "source": "truth", "pairs": 1, "lag": 1}
    sizes = {"epochs": 128, "learning_rate": 8e-3, "most_pairs": 1, "test_pairs": 128}
    assert 0.03 < perform("offline", given | sizes | {"longest": 6})["tmse"] < 0.15


def test_online_learning_is_scored_from_its_first_window():
    given = {"repetition": 0, "settings": ONLINE_RUNS["cnn-b"], "lead_in": 8, "preliminary": 8}
    sizes = {"marks": [1, 2048], "most_windows": 2048, "test_pairs": 128, "longest": 10}
    found = perform("online", given | sizes)
    assert len(found["errors"]) == 2048
    assert found["errors"][1024:].mean() == pytest.approx(0.228, rel=0.05)
    assert found["tmse"][0] > 0.5
    assert found["tmse"][1] == pytest.approx(0.043, abs=0.02)
