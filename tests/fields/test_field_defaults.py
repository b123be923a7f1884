"""The defaults that a field's data and physics decide."""

import numpy as np
import pytest
import scipy.ndimage

import tfhybrid
from tfhybrid.hybrid.networks import build_network
from tfhybrid.learning.scales import MOST_CANCELLATION, USUAL_RESPONSE, Scales, cancellation
from tfhybrid.learning.schedules import Schedule
from tfhybrid.learning.smoothness import ERROR_SHARE, error_length, smooth_fill
from tfhybrid.methods.choice import prepare
from tfhybrid.progress import Progress
from tfhybrid.settings import Settings

RING = tfhybrid.Physics(lambda x: -x, dt=0.1, shape=(128,), periodic=(True,))


def factor(physics, spread, time):
    state = spread * np.random.default_rng(0).normal(size=physics.size)
    return cancellation(physics, state, 0.0, Scales(np.zeros(1), np.array([spread]), time))[0]


@pytest.mark.parametrize(("spread", "unit"), [(1.0, 1.0), (1e4, 3600.0)])
def test_the_size_of_the_terms_is_the_rate_of_a_linear_model_in_any_units(spread, unit):
    physics = tfhybrid.Physics(lambda x: -10 / unit * x, dt=0.01, shape=(5,), periodic=(True,))
    assert factor(physics, spread, unit) == pytest.approx(10 / USUAL_RESPONSE)


def test_stiff_terms_widen_the_network_and_the_papers_model_does_not():
    assert factor(tfhybrid.build_physics("kuramoto-sivashinsky"), 1.3, 5.0) == MOST_CANCELLATION
    assert factor(tfhybrid.build_physics("lorenz96"), 3.5, 0.23) == 1


def test_a_tendency_that_is_not_finite_changes_no_scale():
    physics = tfhybrid.Physics(lambda x: x**0.5, dt=0.1, shape=(20,), periodic=(True,))
    assert factor(physics, 1.0, 1e3) == 1


def blurred_noise(width):
    """Its correlation is a Gaussian of the length √2 width."""
    noise = np.random.default_rng(0).normal(size=(200, 128))
    fields = scipy.ndimage.gaussian_filter1d(noise, width, mode="wrap")
    return fields / fields.std()


@pytest.mark.parametrize(("width", "length"), [(0.1, 0), (3.3, ERROR_SHARE * 3.3 * 2**0.5)])
def test_the_correlation_length_is_read_from_every_other_noisy_point(width, length):
    values = blurred_noise(width)[:, ::2] + 0.2 * np.random.default_rng(1).normal(size=(200, 64))
    found = error_length(RING, np.arange(0, 128, 2), values, np.full((200, 64), 0.2), np.ones(1))
    assert found == pytest.approx(length, rel=0.1)


def test_gaps_are_filled_smoothly():
    field = blurred_noise(4)[0]
    known = np.where(np.arange(128) % 3, np.nan, field)
    assert np.std(smooth_fill(RING, known, 0.0, 3.0) - field) < 0.1


def test_the_flux_form_leaves_the_mean_of_each_layer_alone():
    physics, generator = (
        tfhybrid.build_physics("quasi-geostrophic", sites=8),
        np.random.default_rng(0),
    )
    model = tfhybrid.TendencyHybrid(physics, build_network("cnn-c", physics, conserve=True))
    model.set_weight_vector(generator.normal(size=model.network_size))
    correction = model.correction(generator.normal(size=(3, 2, 8, 8)))
    assert correction.std() > 0.1
    np.testing.assert_allclose(correction.mean((2, 3)), 0, atol=1e-13)


@pytest.mark.parametrize(
    ("sites", "given", "first"),
    [
        (3600, {}, 0.05),
        (14400, {}, 0.025),
        (14400, {"schedule": "cnn-c"}, 0.05),
        (14400, {"weight_schedule": "0.07"}, 0.07),
    ],
)
def test_only_the_default_weight_schedule_is_lowered_on_a_large_grid(sites, given, first):
    seen = np.random.default_rng(0).normal(size=(6, sites))
    given |= {"observations": seen, "model": "lorenz96", "obs_std": 1, "interval": 0.05}
    settings = prepare("learn", Settings.of(given | {"method": "online"}), Progress(False)).settings
    ours = Schedule.parse(settings.weight_schedule, "").at(np.array([0, 5000]))
    papers = np.array([0.05, 0.01 + 0.05 * np.exp(-5000 / 3072)])
    expected = first if "weight_schedule" in given else papers * first / 0.05
    np.testing.assert_allclose(ours, expected)
