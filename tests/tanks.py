"""Two tanks in a row, with an input, bounds and an observed quantity, and the same in SciPy."""

import itertools

import numpy as np
import pandas as pd
import scipy.integrate
import tensorflow as tf

TIMES = np.arange(120.0)
PUMP = np.repeat(np.random.default_rng(0).uniform(0.5, 4, 15), 8)


class Tanks:
    variables = ("upper", "level")
    inputs = ("pump",)
    bounds = {"upper": (0, None), "level": (0, None), "drain": (0, None)}  # noqa: RUF012
    dt = 0.5

    def initial(self, pump, fill=0.16):
        return [(fill * pump / 0.2) ** 2, 1.0]

    def tendency(self, state, pump, fill=0.16, drain=0.2):
        a, b = tf.unstack(tf.sqrt(state), axis=-1)
        return tf.stack([fill * pump - 0.2 * a, 0.2 * a - drain * b], axis=-1)

    def observe(self, state, pump, drain=0.2):
        return {"flow": 10 * drain * tf.sqrt(state[..., 1]) + 0.1 * pump}


def solve(times=TIMES, pump=PUMP, start=None, drain=0.2, held=True):
    """The columns upper, level and flow, integrated from each time to the next."""
    states = [np.array([(0.8 * pump[0]) ** 2, 1.0] if start is None else start)]
    for row, span in enumerate(itertools.pairwise(times)):

        def rate(t, y, row=row):
            a, b = np.sqrt(np.maximum(y, 0))
            now = pump[row] if held else np.interp(t, times, pump)
            return [0.16 * now - 0.2 * a, 0.2 * a - drain * b]

        path = scipy.integrate.solve_ivp(rate, span, states[-1], rtol=1e-10, atol=1e-12)
        states.append(np.maximum(path.y[:, -1], 0))
    states = np.array(states)
    return np.c_[states, 10 * drain * np.sqrt(states[:, 1]) + 0.1 * pump]


def record(noise=0.03, drain=0.2):
    """What a logger would write: the pump, and the flow with noise."""
    flow = solve(drain=drain)[:, 2] + noise * np.random.default_rng(1).normal(size=len(TIMES))
    return pd.DataFrame({"time": TIMES, "pump": PUMP, "flow": flow})
