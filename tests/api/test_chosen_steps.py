"""Models that state no step."""

import numpy as np
import pandas as pd
import pytest
import tutorial_models as tutorials
from scipy.integrate import solve_ivp

import tfhybrid
from tfhybrid.problem import steps
from tfhybrid.problem.step_choice import Errors, Stretch


def test_robertsons_problem_gets_the_stiff_scheme_and_agrees_with_radau(capsys):
    settings = {"start": [[1.0, 0, 0]], "interval": 100, "times": 101, "obs_std": 0}
    truth = tfhybrid.simulate(model=tutorials.robertson, **settings)["truth"]
    assert "--scheme sdirk4" in capsys.readouterr().err
    tight = {"t_eval": truth["time"].values, "rtol": 1e-9, "atol": 1e-15}
    exact = solve_ivp(tutorials.robertson, (0, 1e4), [1, 0, 0], "Radau", **tight).y.T
    np.testing.assert_allclose(truth, exact, rtol=1e-6)


def spring(t, y, w=1.0):
    return [w * y[1], -w * y[0]]


def test_a_step_is_as_long_as_the_errors_allow_and_is_doubted_once_a_fit_outruns_it():
    model = tfhybrid.TendencyHybrid(tfhybrid.Physics(spring, dt=1.0, shape=(2,)))
    stretches = [Stretch.free(np.arange(8.0), np.r_[1.0, 0])]
    for noise in (0.1, 1e-3):
        errors = Errors(np.full(2, noise))
        physics = steps.chosen_step(model, stretches, errors)
        # RK4 errs by h⁴ / 120 in unit time.
        assert 1e-3 / 32 < physics.dt**4 / 120 / noise < 0.05 and physics.scheme == "rk4"
    fitted = tfhybrid.TendencyHybrid(physics)
    assert steps.step_warnings(fitted, stretches, errors)[1] == []
    fitted = tfhybrid.TendencyHybrid(physics.with_parameters({"w": 8.0}))
    (warning,) = steps.step_warnings(fitted, stretches, errors)[1]
    assert float(warning.split("--dt ")[1].rstrip(".")) <= physics.dt / 4


def test_simulate_needs_an_interval_and_a_black_box_its_own_times():
    with pytest.raises(tfhybrid.InputError, match="--interval"):
        tfhybrid.simulate(model=spring, start=[[1.0, 0]], times=3, obs_std=0)
    box = tfhybrid.Physics(step=lambda x: 0.9 * x, dt=0.3, shape=(1,))
    data = pd.DataFrame({"time": np.arange(12.0), "x": np.ones(12)})
    with pytest.raises(tfhybrid.InputError, match=r"whole steps of 0\.3"):
        tfhybrid.learn(data, model=box, method="joint", progress=False)


def test_a_table_that_ends_before_the_data_is_named():
    data = pd.DataFrame({"time": np.arange(12.0), "x": np.cos(np.arange(12.0))})
    for method in ("adaptive", "joint"):
        with pytest.raises(tfhybrid.InputError, match=r"(?s)RAIN\(t\).*table to time 11"):
            tfhybrid.learn(data, model=tutorials.reservoir, obs_std=1, method=method)
    last = tfhybrid.check(model=tutorials.reservoir, size=1, dt=0.1)[-1]
    assert "RAIN(t)" in last.detail and not last.required
