"""With perfect physics and a hidden variable, the verdict rarely says that a network helped."""

import numpy as np
import pytest
import scipy.integrate
import tensorflow as tf
import xarray as xr

import tfhybrid

pytestmark = pytest.mark.slow
TIMES = 0.5 * np.arange(1200)


def rates(v, w, cubic=1 / 3):
    return v - cubic * v**3 - w + 0.5, 0.08 * (v + 0.7 - 0.8 * w)


def neuron(state):
    return tf.stack(rates(state[..., 0], state[..., 1]), -1)


PHYSICS = tfhybrid.Physics(neuron, dt=0.25, variables=("v", "w"), initial=(-1.0, 1.0))


def verdict(seed, cubic=1 / 3):
    generator = np.random.default_rng(seed)
    start, span = generator.uniform(-1, 1, 2), TIMES[[0, -1]]
    path = scipy.integrate.solve_ivp(
        lambda _, y: rates(*y, cubic), span, start, "DOP853", TIMES, rtol=1e-10, atol=1e-10
    )
    voltage = path.y[0] + 0.1 * generator.normal(size=len(TIMES))
    data = xr.DataArray(voltage[:, None], {"time": TIMES, "site": ["v"]})
    settings = {"model": PHYSICS, "obs_std": 0.1, "method": "adaptive", "progress": False}
    return tfhybrid.learn(data, seed=seed, **settings).summary["evidence"]["verdict"]


def test_perfect_fitzhugh_nagumo_physics_is_not_improved_on():
    words = [verdict(seed) for seed in range(40)]
    print({word: words.count(word) for word in set(words)})
    assert words.count("helped") <= 2


def test_a_wrong_cubic_term_is():
    assert [verdict(seed, cubic=0.42) for seed in range(3)] == ["helped"] * 3
