"""NumPy and SciPy models run unchanged, by the fastest route that gives their own results."""

import inspect
from types import SimpleNamespace

import numpy as np
import pytest
import reference
import tensorflow as tf
import tutorial_models as tutorials
from scipy.integrate import solve_ivp

from tfhybrid import Physics, TendencyHybrid
from tfhybrid.problem.models import open_model
from tfhybrid.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore:.*is called as it is")
WAVE = np.sin(2 * np.pi * np.arange(12) / 12)
# For each: a start, and the values of the arguments that have no default.
CASES = {
    "lotka_volterra": ([10, 5], {"a": 1.5, "b": 1, "c": 3, "d": 1}),
    "pendulum": ([3, 0], {"b": 0.25, "c": 5}),
    "sir": ([990, 10, 0], {}),
    "decay": ([2, 4, 8], {}),
    "logistic": ([0.3], {}),
    "van_der_pol": ([2, 0], {}),
    "lorenz96_loop": (8 + WAVE, {"N": 12, "F": 8}),
    "lorenz96": (8 + WAVE, {}),
    "lorenz63": ([1, 2, 20], {}),
    "double_pendulum": ([2, 0, -0.2, 0], {}),
    "kepler": ([1, 0, 0, 0, 1.1, 0.1], {}),
    "compartments": ([10, 20, 30], {}),
    "heat": (WAVE, {}),
    "room": ([20], {}),
    "tanks": ([1, 0.5], {}),
    "kuramoto": (3 * WAVE, {}),
    "HodgkinHuxley": ([-65, 0.05, 0.32], {}),
    "duffing": ([1, 0], {}),
    "infusion": ([0.2, 0.1], {}),
    "springs": ([0.5, 0, 2, 0], {"k1": 8, "k2": 40}),
    "chemostat": ([2, 0.1], {"mu": 0.8, "Ks": 0.3}),
    "gray_scott": (0.5 + 0.3 * np.sin(np.arange(40)), {}),
    "kdv": (0.3 * WAVE, {}),
    "fisher": (0.5 + 0.3 * WAVE, {}),
    "bodies": (np.sin(np.arange(12.0) ** 2), {}),
    "replicator": ([0.1, 0.2, 0.3, 0.4], {}),
    "burgers": (WAVE, {}),
    "reservoir": ([1], {}),
    "buffered": ([2, 0.1], {}),
    "lmfit_kinetics": ([1, 0], {"k1": 2, "k2": 0.5}),
    "handed_on": ([2, 0], {"vmax": 0.8, "gain": 0.3}),
    "chain": ([1, 0], {"k0": 2, "k1": 0.5}),
    "with_defaults": ([1, 2], {"a": 0.3}),
    "in_place": ([1, 0], {}),
    "catchment": ([1, 0], {}),
    "thresholds": ([8, 1, 2], {}),
    "rabi": ([1, 0, 0, 0], {}),
    "junction": ([1, 0], {}),
}
CALLED_AS_IT_IS = {"junction": "j1(y[0])", "buffered": "brentq"}


def as_scipy_calls_it(name):
    function, values = getattr(tutorials, name), list(CASES[name][1].values())
    function = function().rhs if inspect.isclass(function) else function
    named = CASES[name][1]
    values = {
        "springs": [values],
        "chemostat": [named],
        "handed_on": [named],
        "chain": [np.array(values)],
        "with_defaults": [named | {"n": 2}],
        "lmfit_kinetics": [{key: SimpleNamespace(value=value) for key, value in named.items()}],
    }.get(name, values)
    if name == "in_place":
        return lambda t, y: function(t, y, dydt := np.empty(2)) or dydt
    first, *rest = inspect.signature(function).parameters
    if first == "t":
        return lambda t, y: np.array(function(t, y, *values), float).ravel()
    return lambda t, y: np.array(function(y, *[t][: len(rest)], *values), float)


@pytest.mark.parametrize("name", CASES)
def test_a_tutorials_model_agrees_with_solve_ivp_and_has_its_derivatives(name):
    start, values = np.array(CASES[name][0], float), CASES[name][1]
    before, original = dict(vars(tutorials)), as_scipy_calls_it(name)
    settings = Settings.of({"model": getattr(tutorials, name), "set": values, "dt": 1 / 512})
    physics = open_model(settings.sources, size=len(start)).physics
    exact = solve_ivp(original, (0, 1), start, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    found = TendencyHybrid(physics).forecast(start, 512, every=512)[1]
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-6 * np.abs(exact).max())

    route = physics.routes["tendency"]
    assert route.calls_python() == (name in CALLED_AS_IT_IS), route.describe()
    assert CALLED_AS_IT_IS.get(name, "traced") in route.describe()
    states, weights = tf.constant([exact, exact]), np.cos(np.arange(len(start)))
    with tf.GradientTape() as tape:
        tape.watch(states)
        total = physics.rate(states, tf.constant(0.3, tf.float64), {}) * weights
    slopes = reference.central_differences(lambda y: original(0.3, y) @ weights, exact)
    np.testing.assert_allclose(
        tf.convert_to_tensor(tape.gradient(total, states))[1], slopes, rtol=1e-5, atol=1e-5
    )
    after = vars(tutorials)
    assert after.keys() - {"__warningregistry__"} <= before.keys()
    assert all(after[key] is value for key, value in before.items())


def test_watching_a_model_does_not_run_the_getattr_of_its_half_built_objects():
    class Library:
        """As in llvmlite, which a model may import at its first call."""

        __slots__ = ("table",)

        def __init__(self):
            self.table = {"rate": 0.5}

        def __getattr__(self, name):
            return self.table[name]

    physics = Physics(step=lambda x: Library().rate * x, dt=1.0, shape=(2,))
    np.testing.assert_allclose(TendencyHybrid(physics).forecast(np.ones(2), 1)[1], 0.5)
