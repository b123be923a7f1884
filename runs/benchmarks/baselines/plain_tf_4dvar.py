"""Cycled 4D-Var by the plain route: tf.function, Keras Conv1D, GradientTape and SciPy's L-BFGS-B.

Usage: python plain_tf_4dvar.py CASE.npz [--learn]
CASE.npz is as for jax_4dvar.py; 64 windows are run.
"""

import json
import sys
import time

import keras
import numpy as np
import tensorflow as tf
from scipy.optimize import minimize

LEARN = "--learn" in sys.argv
DT, WINDOW, TOLERANCE = 0.05, 6, 1e-3
network = keras.Sequential(
    [
        keras.Input((40, 1), dtype="float64"),
        keras.layers.Conv1D(16, 5, activation="tanh", dtype="float64"),
        keras.layers.Conv1D(1, 1, dtype="float64"),
    ]
)


def tendency(x, weights):
    physical = tf.roll(x, 1, -1) * (tf.roll(x, -1, -1) - tf.roll(x, 2, -1)) - x + 8
    if not LEARN:
        return physical
    parts = tf.split(weights, [80, 16, 16, 1])
    shaped = [
        tf.reshape(part, v.shape)
        for part, v in zip(parts, network.trainable_variables, strict=True)
    ]
    padded = tf.concat([x[:, -2:], x, x[:, :2]], 1)
    return physical + network.stateless_call(shaped, [], padded[..., None])[0][..., 0]


def step(x, weights):
    k1 = tendency(x, weights)
    k2 = tendency(x + DT / 2 * k1, weights)
    k3 = tendency(x + DT / 2 * k2, weights)
    k4 = tendency(x + DT * k3, weights)
    return x + DT / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def unpack(control, state, weights):
    if LEARN:
        return state + 0.4 * control[:36], weights + 0.05 * control[36:]
    return state + 0.5 * control, weights


@tf.function
def cost_and_gradient(control, state, weights, observations):
    with tf.GradientTape() as tape:
        tape.watch(control)
        x, weights = unpack(control, state, weights)
        cost = tf.reduce_sum(control**2) / 2
        for lag in range(WINDOW):
            x = step(x, weights) if lag else x
            cost += tf.reduce_sum((x - observations[lag]) ** 2) / 2
    return cost, tape.gradient(cost, control)


def main():
    case = dict(np.load(sys.argv[1]))
    state, weights, advance = case["background"][None], case["weights"], tf.function(step)
    analyses, stamps = [], []
    for observations in case["observations"].reshape(-1, WINDOW, 36)[:64]:
        result = minimize(
            lambda *args: tuple(a.numpy() for a in cost_and_gradient(*args)),
            np.zeros(149 if LEARN else 36),
            args=(state, weights, observations),
            jac=True,
            method="L-BFGS-B",
            options={"gtol": TOLERANCE, "ftol": 0},
        )
        state, weights = unpack(result.x, state, weights)
        analyses.append(state[0])
        for _ in range(WINDOW):
            state = advance(state, weights).numpy()
        stamps.append(time.perf_counter())
    errors = np.sqrt(((analyses - case["truth"][::WINDOW][: len(analyses)]) ** 2).mean(-1))
    steady = 1e3 * np.median(np.diff(stamps))
    print(json.dumps({"ms_per_window": steady, "srmse": errors[len(errors) // 4 :].mean()}))


if __name__ == "__main__":
    main()
