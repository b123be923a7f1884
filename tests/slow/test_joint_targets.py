"""The joint method on twins, over many draws of the noise."""

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.special
import tensorflow as tf
from measured import KA, KE, KE_SPREAD, TRIAL_FLAGS, trial

import tfhybrid

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::tfhybrid.errors.HybridWarning")]


def solve(rate, start, times):
    return scipy.integrate.solve_ivp(
        rate, times[[0, -1]], start, t_eval=times, rtol=1e-9, atol=1e-11
    ).y.T


class SmallAngle:
    variables = ("angle", "speed")
    dt = 0.1

    def tendency(self, state, frequency=1.0):
        angle, speed = tf.unstack(state, axis=-1)
        return tf.stack([speed, -(frequency**2) * angle], -1)


@pytest.mark.parametrize("seed", range(3))
def test_a_pendulum_s_period_at_an_unseen_amplitude(seed):
    generator, times, swings = np.random.default_rng(seed), np.arange(40) * 0.2, {}
    for number, amplitude in enumerate(np.linspace(0.3, 2.4, 10)):
        angles = solve(lambda _, y: [y[1], -np.sin(y[0])], [amplitude, 0], times)[:, 0]
        swings[str(number)] = pd.DataFrame(
            {"time": times, "angle": angles + 0.03 * generator.normal(size=40)}
        )
    run = tfhybrid.learn(swings, model=SmallAngle, progress=False)
    assert run.summary["evidence"]["network"] == "helped"
    for amplitude in (0.4, 0.65, 1.35, 2.05, 2.3):
        angle = run.model().forecast(np.array([amplitude, 0.0]), 120)[:, 0]
        at = np.flatnonzero(np.diff(np.sign(angle)))[:3]
        crossings = 0.1 * (at + angle[at] / (angle[at] - angle[at + 1]))
        period = 4 * scipy.special.ellipk(np.sin(amplitude / 2) ** 2)
        assert crossings[2] - crossings[0] == pytest.approx(period, rel=0.04)


def test_the_intervals_of_shared_and_own_parameters_hold_nine_times_in_ten():
    own, shared, spreads = [], [], []
    for seed in range(40):
        table, rates = trial(seed)
        found = tfhybrid.learn(table, network="none", vary="ke", **TRIAL_FLAGS).summary[
            "parameters"
        ]
        own += [
            (one["value"] - rates[k]) / one["std"] for k, one in found["ke"]["experiments"].items()
        ]
        shared += [
            (found[name]["value"] - true) / found[name]["std"]
            for name, true in (("ka", KA), ("ke", KE))
        ]
        spreads.append(found["ke"]["spread"] / found["ke"]["value"])
    held = [np.mean(np.abs(errors) < 1.645) for errors in (own, shared)]
    print(held, np.mean(spreads))
    assert held[0] == pytest.approx(0.9, abs=0.04)
    assert held[1] == pytest.approx(0.9, abs=0.09)
    assert np.mean(spreads) == pytest.approx(KE_SPREAD, rel=0.1)


class FitzHughNagumo:
    variables = ("v", "w")
    dt = 0.25
    initial = (0.0, 0.0)

    def tendency(self, state, a=0.7, b=0.8, rate=0.08, current=0.5):
        v, w = tf.unstack(state, axis=-1)
        return tf.stack([v - v**3 / 3 - w + current, rate * (v + a - b * w)], -1)


def test_perfect_physics_with_a_hidden_variable_is_seldom_said_to_be_helped():
    times, words = np.arange(1200) * 0.25, []
    truth = solve(
        lambda _, y: [y[0] - y[0] ** 3 / 3 - y[1] + 0.5, 0.08 * (y[0] + 0.7 - 0.8 * y[1])],
        [1, 0.5],
        times,
    )
    for seed in range(40):
        voltage = truth[:, 0] + 0.1 * np.random.default_rng(seed).normal(size=len(times))
        table = pd.DataFrame({"time": times, "v": voltage})
        summary = tfhybrid.learn(table, model=FitzHughNagumo, seed=seed, progress=False).summary
        words.append([summary["evidence"]["verdict"], summary["evidence"]["network"]])
        print(seed, words[-1], summary["choices"], flush=True)
    assert sum("helped" in pair for pair in words) <= 2


class LinearPrey:
    variables = ("x", "y")
    dt = 0.05

    def tendency(self, state, alpha=1.3, delta=1.8):
        return tf.stack([alpha * state[..., 0], -delta * state[..., 1]], -1)


@pytest.mark.parametrize(("share", "limit"), [(0.005, 0.10), (0.05, 0.25)])
def test_missing_products_are_found_from_one_short_record(share, limit):
    def missing(state):
        return np.multiply.outer(state[..., 0] * state[..., 1], [-0.9, 0.8])

    times, errors = np.arange(31) / 10, []
    truth = solve(lambda _, y: y * [1.3, -1.8] + missing(y), [0.44249296, 4.6280594], times)
    for seed in range(5):
        std = share * truth.mean(0)
        values = truth + std * np.random.default_rng(seed).normal(size=truth.shape)
        table = pd.DataFrame(values, columns=["x", "y"]).assign(time=times)
        run = tfhybrid.learn(table, model=LinearPrey, method="joint", obs_std=std, progress=False)
        added = 0 if run.model().network is None else run.model().correction(truth)
        errors.append(
            np.sqrt(np.mean((added - missing(truth)) ** 2) / np.mean(missing(truth) ** 2))
        )
    print(errors)
    assert np.median(errors) < limit


class Decay:
    variables = ("x",)
    bounds = {"rate": (0, None)}  # noqa: RUF012
    dt = 0.25

    def tendency(self, state, rate=0.5):
        return -rate * state


def test_beside_a_network_the_experiments_own_values_lie_about_the_shared_one():
    generator, times, tables = np.random.default_rng(0), np.arange(0, 6, 0.25), []
    rates = 0.5 * np.exp(0.3 * generator.normal(size=8))
    for label, rate in zip("abcdefgh", rates, strict=True):
        start = [generator.uniform(3, 5)]
        x = solve(lambda _, x, rate=rate: 0.5 * np.sin(2 * x) - rate * x, start, times)[:, 0]
        x += 0.01 * generator.normal(size=len(x))
        tables.append(pd.DataFrame({"experiment": label, "time": times, "x": x}))
    given = {"model": Decay, "vary": "rate", "obs_std": 0.01, "network": "mlp", "progress": False}
    summary = tfhybrid.learn(pd.concat(tables), **given).summary
    shared = summary["parameters"]["rate"]
    own = np.array([one["value"] for one in shared["experiments"].values()])
    assert summary["choices"]["network_kept"]
    assert shared["std"] > abs(shared["value"] - shared["calibrated"]) > 0
    # The experiments' changes have a prior mean of 0, so theirs is within a standard error or two.
    assert abs(own.mean() - shared["value"]) < 2 * own.std(ddof=1) / np.sqrt(8) + 0.01
