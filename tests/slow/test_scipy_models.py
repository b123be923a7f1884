"""SciPy functions and black boxes through whole runs: the figures in docs/own-model.md."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tutorial_models as tutorials
import twin
from scipy.integrate import solve_ivp

import tfhybrid

pytestmark = pytest.mark.slow


def observed(function, times, start, noise, *parameters):
    tight = {"t_eval": times, "args": parameters, "rtol": 1e-10, "atol": 1e-15}
    states = solve_ivp(function, times[[0, -1]], start, "Radau", **tight).y.T
    states += noise * np.random.default_rng(0).normal(size=states.shape)
    return pd.DataFrame(states, pd.Index(times, name="time")).add_prefix("y")


def estimates(run):
    found = run.summary["parameters"].values()
    return np.array([[entry["value"], entry["std"]] for entry in found]).T


def test_robertsons_rate_constants_from_logarithmic_times():
    true, times = np.array([0.04, 3e7, 1e4]), np.r_[0, np.logspace(-4, 4, 49)]
    data = observed(tutorials.robertson, times, [1, 0, 0], np.array([0.01, 5e-7, 0.01]), *true)
    guess = {"k1": 0.1, "k2": 1e7, "k3": 3e4}
    run = tfhybrid.learn(data, model=tutorials.robertson, set=guess, network="none")
    values, errors = estimates(run)
    print(f"\nRobertson: {values} ± {errors}")
    assert (np.abs(values - true) < 3 * errors).all() and (errors < 0.05 * true).all()
    assert run.model().physics.scheme == "sdirk4" and run.summary["warnings"] == []


class Lorenz96:
    dt = 0.05

    def step(self, x):
        k1 = tutorials.lorenz96(x)
        k2 = tutorials.lorenz96(x + self.dt / 2 * k1)
        k3 = tutorials.lorenz96(x + self.dt / 2 * k2)
        return x + self.dt / 6 * (k1 + 2 * k2 + 2 * k3 + tutorials.lorenz96(x + self.dt * k3))


def test_a_black_box_on_the_papers_set_up():
    run = twin.run(twin.simulate(times=6 * 256, seed=100), model=Lorenz96)
    print(f"\nBlack box: relative tMSE {(error := run.relative_tmse()):.4f}")
    assert error <= 0.035


BOX = """import numpy as np

class Box:
    variables = ("x", "v")

    def step(self, state, w=1.0):
        c, s = np.cos(0.25 * w), np.sin(0.25 * w)
        return (np.array([[c, s], [-s, c]]) @ state).astype(np.float32)

def spring(t, y, w=1.0):
    x, v = y
    return [w * v, -w * x]
"""


@pytest.fixture
def box(tmp_path):
    (tmp_path / "box.py").write_text(BOX)
    data = observed(lambda t, y, w: [w * y[1], -w * y[0]], np.arange(48) / 4, [1, 0], 0.02, 1.2)
    return str(tmp_path / "box.py"), data.set_axis(["x", "v"], axis=1)


def test_a_black_box_with_no_dt_in_the_joint_method(box, tmp_path):
    physics, data = f"{box[0]}:Box", box[1][:24]
    with pytest.warns(tfhybrid.HybridWarning, match="taken to last 0.25"):
        run = tfhybrid.learn(data, model=physics, network="none", out=tmp_path / "run")
    assert estimates(run)[0, 0] == pytest.approx(1.2, abs=0.01)
    ahead = tfhybrid.forecast([[1.0, 0]], model=run.path, physics=physics, steps=4)["forecast"]
    np.testing.assert_allclose(ahead[0, -1], [np.cos(1.2), -np.sin(1.2)], atol=0.01)
    with pytest.raises(tfhybrid.InputError, match="SavedModel cannot hold"):
        tfhybrid.export(run.path, physics=physics, format="savedmodel", out=tmp_path / "export")


def test_a_traced_model_with_a_chosen_step_resumes_and_exports(box, tmp_path):
    physics, data, out = f"{box[0]}:spring", box[1], tmp_path / "run"
    settings = {"obs_std": 0.02, "network": "none", "estimate": "w", "minimiser": "lean-lbfgs"}
    tfhybrid.learn(data[:24], model=physics, out=out, **settings)
    run = tfhybrid.resume(out, observations=data)
    assert run.summary["windows"] == 8 and estimates(run)[0, 0] == pytest.approx(1.2, abs=0.01)
    path = tfhybrid.export(out, physics=physics, format="savedmodel", out=tmp_path / "export")
    ahead = tf.saved_model.load(str(path)).forecast(
        tf.constant([1.0, 0], tf.float64), tf.constant(4)
    )
    np.testing.assert_allclose(ahead, run.model().forecast([1.0, 0], 4)[-1], atol=1e-12)


def test_a_black_box_assimilates_in_workers(box, tmp_path):
    settings = {"dt": 0.25, "set": {"w": 1.2}, "obs_std": 0.02, "minimiser": "lean-lbfgs"}
    run = tfhybrid.assimilate(
        box[1], model=f"{box[0]}:Box", members=2, workers=2, out=tmp_path / "run", **settings
    )
    position = run.analysis["analysis"].sel(site="x")
    assert float(np.abs(position - np.cos(1.2 * position["time"])).max()) < 0.03
