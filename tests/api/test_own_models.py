"""Users' models, operators and networks through whole runs, on problems with known answers."""

import runpy
from importlib import resources
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import tensorflow as tf
import twin

import tfhybrid

LYNX_HARE = str(resources.files("tfhybrid") / "data" / "lynx-hare.csv")
RATES = ("alpha", "beta", "gamma", "delta")
LEAN = {"minimiser": "lean-lbfgs", "progress": False}


def estimates(run, key="value"):
    return np.array([entry[key] for entry in run.summary["parameters"].values()])


def fit_lynx_hare(observations, out, **settings):
    settings |= {"model": "lotka-volterra", "network": "none", "estimate": RATES}
    return estimates(tfhybrid.learn(observations, out=out, progress=False, **settings))


WEAK = {"window": 21, "parameter_std": 10, "background_std": 100, "minimiser": "lean-lbfgs"}


def test_lynx_and_hare_give_the_least_squares_fit_of_the_counts(tmp_path):
    found = fit_lynx_hare(LYNX_HARE, tmp_path, obs_std=4, **WEAK)
    np.testing.assert_allclose(found, [0.4812, 0.0248, 0.9260, 0.0275], rtol=0.02)


def test_lynx_and_hare_give_the_least_squares_fit_of_the_logarithms(tmp_path):
    logs = np.log(pd.read_csv(LYNX_HARE, comment="#", index_col=0))
    found = fit_lynx_hare(logs, tmp_path, obs_std=0.25, operator=tf.math.log, **WEAK)
    np.testing.assert_allclose(found, [0.5402, 0.0272, 0.7964, 0.0237], rtol=0.02)


def test_lynx_and_hare_need_no_settings(tmp_path):
    found = fit_lynx_hare(LYNX_HARE, tmp_path, obs_std=4)
    np.testing.assert_allclose(found, [0.4812, 0.0248, 0.9260, 0.0275], rtol=0.1)


def test_lorenz63_recovers_its_parameters_within_their_errors(tmp_path):
    start = {"sigma": 8, "rho": 25, "beta": 2}
    settings = {"model": "lorenz63", "set": start, "estimate": tuple(start), "network": "none"}
    data = twin.simulate("lorenz63", times=1200)["observations"]
    run = tfhybrid.learn(data, obs_std=1, out=tmp_path, **settings, **LEAN)
    errors = estimates(run, "std")
    assert (np.abs(estimates(run) - [10, 28, 8 / 3]) < 3 * errors).all()
    assert (errors < [0.2, 0.2, 0.03]).all()


def test_the_worked_example_recovers_a_variable_that_is_never_observed(tmp_path):
    models = runpy.run_path(Path(__file__).parents[2] / "runs" / "neuron" / "model.py")
    data = twin.simulate(models["RealNeuron"], 0.1, times=1200, interval=1)
    voltage = data["observations"].sel(site=["voltage"])
    settings = {"model": models["Neuron"], "correct": "voltage", "truth": data["truth"]}
    run = tfhybrid.learn(voltage, obs_std=0.1, out=tmp_path, **settings, **LEAN)
    errors = (run.analysis["analysis"][0] - data["truth"]).sel(site="recovery")[100:]
    assert float(np.sqrt((errors**2).mean())) < 0.1 * float(data["truth"][:, 1].std())
    assert run.summary["scores"]["relative_tmse"] < 0.05


def relaxing(x, t, rate=1.0):
    return -rate * x + 3 * tf.sin(2 * t)[..., None]


def observed(rate, noise=0.02, count=600):
    """One variable at irregular times, by SciPy."""
    generator = np.random.default_rng(0)
    times = np.cumsum(generator.uniform(0.05, 0.25, count))
    x = scipy.integrate.solve_ivp(rate, (0, times[-1]), [1.0], t_eval=times, rtol=1e-9, atol=1e-9).y
    return pd.DataFrame({"time": times, "x": x[0] + noise * generator.normal(size=count)})


FASTER = observed(lambda t, x: -1.3 * x + 3 * np.sin(2 * t))
OWN = {"model": relaxing, "dt": 0.1, "obs_std": 0.02, **LEAN}


@pytest.mark.parametrize(
    "method",
    [
        {"method": "adaptive"},
        {"method": "online"},
        # Analyses lean towards the model that made them, so each round removes half the error.
        {"method": "offline", "epochs": 40, "learning_rate": 0.01, "rounds": 6},
    ],
    ids=lambda settings: settings["method"],
)
def test_every_method_estimates_a_parameter(tmp_path, method):
    run = tfhybrid.learn(FASTER, out=tmp_path, network="none", estimate="rate", **OWN, **method)
    assert estimates(run)[0] == pytest.approx(1.3, abs=0.03)


def test_a_matrix_operator_and_a_users_multiplicative_network(tmp_path):
    def constant():
        return keras.Sequential([keras.layers.Dense(1, kernel_initializer="zeros")])

    data = observed(lambda t, x: 1.2 * (-x + 3 * np.sin(2 * t)))
    data["x"] *= 2
    settings = OWN | {"operator": np.array([[2.0]]), "obs_std": 0.04, "multiplicative": True}
    model = tfhybrid.learn(data, out=tmp_path, network=constant, **settings).model()
    states = np.array([[-1.0], [1.0]])
    np.testing.assert_allclose(model.correction(states, 0.0), -0.2 * states, atol=0.01)


def test_the_network_reads_seasons_and_forcing_series(tmp_path):
    def wind(t):
        return np.sin(0.7 * t)

    data = observed(lambda t, x: -x + 3 * np.sin(2 * t) + 0.3 * wind(t) + 0.3 * np.cos(np.pi * t))
    times = np.arange(0, 100, 0.05)
    settings = {"predictors": pd.DataFrame({"time": times, "wind": wind(times)}), "season": 2}
    model = tfhybrid.learn(data, out=tmp_path, **OWN, **settings).model()
    added = model.correction(data[["x"]].to_numpy(), data["time"].to_numpy())[:, 0]
    missing = 0.3 * wind(data["time"]) + 0.3 * np.cos(np.pi * data["time"])
    assert np.std(added - missing) < 0.15 * np.std(missing)


def test_a_model_that_xla_cannot_compile_gives_the_same_analyses(tmp_path):
    def outside_xla(x, t):
        return (
            relaxing(x, t) + tf.strings.to_number(tf.strings.as_string(0 * t), x.dtype)[..., None]
        )

    with pytest.warns(tfhybrid.HybridWarning, match="XLA cannot compile"):
        slow = tfhybrid.assimilate(
            FASTER[:18], out=tmp_path / "slow", **OWN | {"model": outside_xla}
        )
    fast = tfhybrid.assimilate(FASTER[:18], out=tmp_path / "fast", **OWN)
    np.testing.assert_allclose(slow.analysis["analysis"], fast.analysis["analysis"], atol=1e-9)
