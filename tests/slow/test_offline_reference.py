"""The paper's models, Wilks' baseline and offline learning on the truth. `-s` shows the figures.

The expected values come from a separate implementation in C and SciPy.
"""

import numpy as np
import pytest

from tfhybrid.evaluation.climate import free_run
from tfhybrid.evaluation.scores import pair_mse
from tfhybrid.hybrid.models import Scaling, TendencyHybrid
from tfhybrid.learning.offline import Pairs, Training, make_pairs, train
from tfhybrid.learning.wilks import fit_polynomial

pytestmark = pytest.mark.slow

SCALINGS = {"plain": Scaling(), "scaled": Scaling(2.5, 3.5, 1.5)}
TRUE_MODEL = TendencyHybrid("two-scale-lorenz", steps=20)


def true_states(seed, count):
    """Whole two-scale states 0.3 apart, after a spin-up."""
    start = TRUE_MODEL.physics.initial(np.random.default_rng(seed))
    return TRUE_MODEL.forecast(start, 60 * (count + 99), every=60)[100:]


def slow_pairs(states):
    return make_pairs(0.3 * np.arange(len(states)), states[:, :36], 0.05)[0]


@pytest.fixture(scope="module")
def truth():
    return true_states(100, 8193)


@pytest.fixture(scope="module")
def relative_mse(truth):
    pairs = slow_pairs(truth)
    uncorrected = pair_mse(TendencyHybrid("lorenz96"), pairs).mean
    return lambda model: pair_mse(model, pairs).mean / uncorrected


def test_variability_and_the_uncorrected_error(truth):
    deviation = truth[:, :36].std(0).mean()
    error = pair_mse(TendencyHybrid("lorenz96"), slow_pairs(truth))
    print(f"\nstandard deviation {deviation:.4f}, tMSE {error}")
    assert deviation == pytest.approx(3.535, abs=0.01)
    assert error.mean == pytest.approx(0.280, abs=0.004)


def test_lyapunov_exponents(truth):
    two_scale = free_run(TRUE_MODEL, truth[0], 200_000).lyapunov
    one_scale = free_run(TendencyHybrid("lorenz96"), truth[0, :36], 200_000).lyapunov
    print(f"\nLyapunov exponents: two-scale {two_scale}, Lorenz-96 {one_scale}")
    # Lorenz (1996) has errors double in 2.1 days of 0.2 time units.
    assert one_scale.mean == pytest.approx(np.log(2) / 0.42, abs=0.05)
    # The fast variables set the leading exponent of the whole system.
    assert two_scale.mean > one_scale.mean


def test_wilks(relative_mse):
    starts = true_states(101, 8000)[::4]
    ends = TRUE_MODEL.forecast(starts, 1)[:, 1]
    model = fit_polynomial("lorenz96", Pairs(starts[:, :36], ends[:, :36], np.zeros(2000)), 0.005)
    coefficients, score = np.roll(model.weight_vector(), 1), relative_mse(model)
    print(f"\nWilks' coefficients {coefficients.round(5).tolist()}, relative tMSE {score:.4f}")
    expected = np.polynomial.Polynomial([2.02, -0.565, 0.0082, 0.0049, -0.0003])
    values = np.linspace(-3, 8)
    np.testing.assert_allclose(
        np.polynomial.Polynomial(coefficients)(values), expected(values), atol=0.2
    )  # The last coefficient is known to 5e-5, and 8⁴ of that is 0.2.
    assert score == pytest.approx(0.056, abs=0.004)


def trained_scores(relative_mse, network, count, scaling, seeds):
    scores = []
    for seed in seeds:
        pairs = slow_pairs(true_states(seed, 356))
        training, validation = (
            pairs.select(slice(count)),
            pairs.select(slice(-min(count, 64), None)),
        )
        model = TendencyHybrid("lorenz96", network, seed=seed, scaling=SCALINGS[scaling])
        train(model, training, validation, Training(seed=seed))
        scores.append(relative_mse(model))
    print(f"\n{network}, {count} pairs, {scaling}: relative tMSE {np.round(scores, 4)}", flush=True)
    return scores


@pytest.mark.parametrize("scaling", SCALINGS)
@pytest.mark.parametrize(
    ("network", "count", "limit"),
    # One pair is one draw of the weather, and the reference (0.049, 0.040) is a single run.
    # Over 13 such runs ours was 0.058 ± 0.017, so 0.1 is four standard errors above a mean of 3.
    [("cnn-b", 1, 0.1), ("cnn-c", 1, 0.1), ("cnn-c", 256, 0.025), ("cnn-b", 256, 0.042)],
)
def test_training_on_the_truth(relative_mse, network, count, limit, scaling):
    assert np.mean(trained_scores(relative_mse, network, count, scaling, range(3))) <= limit


def test_adam_trains_the_scaled_polynomial_as_well_as_least_squares(relative_mse):
    # Powers are ill-conditioned: the 1024 updates that 32 pairs give are too few to get there.
    assert trained_scores(relative_mse, "polynomial", 256, "scaled", [0])[0] <= 0.056
