import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from tfhybrid import InputError, Physics, build_physics
from tfhybrid.assimilation.interpolation import interpolation_weights

LAT, LON = np.array([60.0, 50, 35, 30]), 30.0 * np.arange(12)
CHANNEL = Physics(
    shape=(2, 4, 12), variables=("u", "v"), periodic=(False, True), grid={"Lat": LAT, "lon": LON}
)


def interpolate(physics, state, **positions):
    indices, weights = interpolation_weights(physics, positions)
    return (state.ravel()[indices] * weights).sum(-1)


def test_bilinear_on_an_uneven_falling_axis_and_a_periodic_one():
    generator = np.random.default_rng(0)
    state, which = generator.normal(size=(2, 4, 12)), generator.integers(2, size=200)
    lat = np.r_[30, 60, 50, generator.uniform(30, 60, 197)]
    lon = np.r_[360, -1e-20, 345, generator.uniform(-400, 800, 197)]
    closed = np.concatenate([state, state[..., :1]], -1)
    scipy = RegularGridInterpolator(([0, 1], LAT, np.r_[LON, 360]), closed)
    found = interpolate(CHANNEL, state, LON=lon, lat=lat, Variable=np.array(["u", "V"])[which])
    np.testing.assert_allclose(found, scipy((which, lat, lon % 360)), atol=1e-12)


def test_without_a_grid_positions_are_in_grid_points():
    state, x = np.random.default_rng(0).normal(size=36), np.linspace(-40, 40, 97)
    expected = np.interp(x, np.arange(36), state, period=36)
    np.testing.assert_allclose(interpolate(build_physics("lorenz96"), state, x=x), expected)
    box = Physics(shape=(3, 4), periodic=(False, False))
    assert interpolate(box, np.arange(12.0), x=[0.25, 3], y=[1.5, 2]) == pytest.approx([6.25, 11])


def test_the_variables_of_an_ode_and_no_points_at_all():
    found = interpolate(build_physics("lorenz63"), np.array([4, 5, 6]), variable=["z", "x"])
    assert found.tolist() == [6, 4]
    assert interpolate(CHANNEL, np.ones(96), lat=[], lon=[], variable=[]).shape == (0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lat": [61.0]}, "Lat = 61 is outside"),
        ({"lon": [np.nan]}, "missing"),
        ({"lon": ["east"]}, "not numbers"),
        ({"variable": ["w"]}, "no variable 'w'"),
        ({"depth": [1.0]}, "located by lat, lon, variable"),
        ({"variable": None}, "located by"),
        ({"lat": [40.0, 41.0]}, "one value for each point"),
    ],
)
def test_bad_points_are_refused(change, message):
    positions = {"lat": [40.0], "lon": [0.0], "variable": ["u"]} | change
    with pytest.raises(InputError, match=message):
        interpolation_weights(CHANNEL, {k: v for k, v in positions.items() if v is not None})
