import numpy as np
import pytest
import reference
from scipy.signal import lfilter

from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError
from tfhybrid.evaluation.scores import average, forecast_skill, pair_mse, rmse
from tfhybrid.hybrid.models import ResolventHybrid, TendencyHybrid
from tfhybrid.learning.pairs import Pairs

DECAY = Physics(lambda x, rate=1.0: -rate * x, dt=0.1, shape=(3,))
MODEL = TendencyHybrid(DECAY, steps=2, estimate=["rate"])
STARTS = np.random.default_rng(0).normal(size=(40, 3))


def decayed(steps, rate=1.0):
    return reference.rk4(lambda x: -rate * x, STARTS, 0.1, steps)


def test_rmse_skips_unknown_values_and_never_excuses_a_blow_up():
    nan = np.nan
    states = [[3, 4, 9], [3, 4, 9], [1, 1, 1], [0, nan, 0], [0, 0, np.inf], [1e200, 0, 0]]
    known = [[0, 0], [nan, 0], [nan, nan], [0, nan], [0, 0], [0, 0]]
    np.testing.assert_allclose(rmse(states, known), [12.5**0.5, 4, nan, np.inf, np.inf, np.inf])
    assert average(rmse(states, known)).mean == np.inf
    assert average([1, nan, 3]) == pytest.approx((2, 1))
    with pytest.raises(InputError, match="3 sites"):
        rmse(known, states)


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_the_error_of_a_mean_follows_the_closed_form_for_red_noise(memory):
    noise = np.random.default_rng(0).normal(size=100_000)
    exact = 1 / (1 - memory) / np.sqrt(len(noise))
    assert average(lfilter([1], [1, -memory], noise)).error == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize("kind", [TendencyHybrid, ResolventHybrid])
def test_pair_mse_on_the_first_sites_and_with_other_weights(kind):
    model, spans = kind(DECAY, steps=2, estimate=["rate"]), np.tile([0.2, 0.3], 20)
    ends = np.where(spans[:, None] == 0.2, decayed(2, 1.5), decayed(3, 1.5))[:, :2]
    ours = np.where(spans[:, None] == 0.2, decayed(2), decayed(3))[:, :2]
    pairs = Pairs(STARTS, ends, np.arange(40.0), spans)
    assert pair_mse(model, pairs).mean == pytest.approx(np.mean((ours - ends) ** 2), rel=1e-10)
    assert pair_mse(model, pairs, [0.5]).mean < 1e-28
    assert pair_mse(model, pairs, [np.nan]).mean == np.inf


def test_skill_against_a_reference_with_holes():
    known = np.zeros((40, 3, 2))
    known[:10, 1], known[:, 2] = np.nan, np.nan
    skill = forecast_skill(MODEL, STARTS, known, every=2)
    errors = np.sqrt(np.mean(decayed(2)[10:, :2] ** 2, 1))
    np.testing.assert_allclose(skill.leads, [0, 0.2, 0.4])
    np.testing.assert_allclose(skill.mean[1:], [errors.mean(), np.nan])
    assert skill.spread[1] == pytest.approx(errors.std(ddof=1))
    assert list(skill.forecasts) == [40, 30, 0]
    assert forecast_skill(MODEL, STARTS, known, every=2, weights=[1e200]).mean[1] == np.inf
