import math
from fractions import Fraction

import numpy as np
import pytest
import tensorflow as tf

from tfhybrid import InputError, Physics
from tfhybrid.dynamics.exponential import ExponentialRungeKutta, phi_functions


def exact_phi(k, z):
    if z < -30:
        return (math.exp(z) - sum(z**j / math.factorial(j) for j in range(k))) / z**k
    return float(sum(Fraction(z) ** j / math.factorial(j + k) for j in range(150)))


def test_phi_functions_are_accurate_near_zero_and_far_from_it():
    zs = [0.0, 1e-12, -1e-6, 1e-3, 0.3, -0.999, 0.999, -1.001, 1.001, 4.0, -20.0, -1e3, -1e40]
    expected = [[exact_phi(1, z / 2), *(exact_phi(k, z) for k in (1, 2, 3))] for z in zs]
    found = np.transpose(phi_functions(tf.constant(zs, tf.float64)))
    np.testing.assert_allclose(found, expected, rtol=1e-14)


def textbook_step(u, rates, axes, size):
    """Cox and Matthews' own form for du/dt = L u + sin u, with φ by contour integrals."""
    z = size * rates[..., None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    e, half = np.exp(z), np.exp(size * rates / 2)
    q = size * ((np.exp(z / 2) - 1) / z).mean(-1)
    f1 = size * ((-4 - z + e * (4 - 3 * z + z**2)) / z**3).mean(-1)
    f2 = size * ((2 + z + e * (z - 2)) / z**3).mean(-1)
    f3 = size * ((-4 - 3 * z - z**2 + e * (4 - z)) / z**3).mean(-1)

    def n(modes):
        return np.fft.fftn(np.sin(np.fft.ifftn(modes, axes=axes).real), axes=axes)

    v = np.fft.fftn(u, axes=axes)
    a = half * v + q * n(v)
    b = half * v + q * n(a)
    c = half * a + q * (2 * n(b) - n(v))
    end = half**2 * v + f1 * n(v) + 2 * f2 * (n(a) + n(b)) + f3 * n(c)
    return np.fft.ifftn(end, axes=axes).real


def waves(size):
    return 4 * np.sin(2 * np.pi * np.fft.fftfreq(size))


@pytest.mark.parametrize(
    ("rates", "shape", "grid_axes"),
    [
        (np.array([-500.0, 0.0, 0.5]), (3,), 0),
        (-(waves(9) ** 4), (9,), 1),
        (-(waves(250) ** 2) * np.array([[1.0], [30.0]]), (2, 250), 1),
        (-(waves(6)[:, None] ** 2 + waves(5) ** 4), (2, 6, 5), 2),
        (-((waves(6)[:, None] + waves(5)) ** 2), (6, 5), 2),
    ],
    ids=["no grid", "dense", "fft", "two axes", "oblique"],
)
def test_a_step_is_the_textbook_step(rates, shape, grid_axes):
    axes = tuple(range(-grid_axes, 0))
    u = np.random.default_rng(0).normal(size=(2, 3, *shape))
    scheme = ExponentialRungeKutta(rates, shape, grid_axes)
    registers = scheme.begin(tf.constant(u.reshape(2, 3, -1)))
    for stage in range(4):
        x = registers[0].numpy().reshape(u.shape)
        slope = np.fft.ifftn(rates * np.fft.fftn(x, axes=axes), axes=axes).real + np.sin(x)
        slope = tf.constant(slope.reshape(2, 3, -1))
        registers = scheme.combine(registers, slope, stage, tf.constant(0.17, tf.float64))
    expected = textbook_step(u, rates, axes, 0.17)
    np.testing.assert_allclose(registers[0].numpy().reshape(u.shape), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (1j * waves(8), "must be real"),
        (np.ones(5), "not rfftn"),
        (-np.arange(8.0), "k and -k"),
        (np.full(8, np.nan), "NaN"),
    ],
)
def test_unusable_rates_are_refused(rates, message):
    with pytest.raises(InputError, match=message):
        ExponentialRungeKutta(rates, (8,), 1)


def test_a_bounded_grid_is_refused():
    with pytest.raises(InputError, match="periodic grid"):
        Physics(tf.sin, shape=(8,), periodic=(False,), scheme="etdrk4", stiff_rates=np.zeros(8))
