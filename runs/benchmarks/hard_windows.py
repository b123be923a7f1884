"""The minimisers on single Lorenz-96 windows that are long, badly scaled or far from the truth.

Usage: python hard_windows.py [WINDOWS]. Prints a Markdown table. It counts evaluations, and times
nothing.
"""

import functools
import sys

import numpy as np
import scipy.optimize

import tfhybrid
from tfhybrid.assimilation.cost import Cost
from tfhybrid.assimilation.minimisers import MINIMISERS
from tfhybrid.assimilation.objective import MEMORY, Objective, first_step
from tfhybrid.assimilation.observations import Observations
from tfhybrid.assimilation.operators import PointOperator
from tfhybrid.assimilation.timetable import plan_windows
from tfhybrid.backend import load, tf
from tfhybrid.hybrid.equations import Equations

SITES, LONGEST, INTERVAL, TOLERANCE, ITERATIONS = 36, 24, 0.05, 1e-3, 1000
# The window's times, the background's error, the observations' errors, and the share observed.
KINDS = {
    "The paper's": (6, 0.5, np.ones(SITES), 1.0),
    "24 times long": (24, 1.0, np.ones(SITES), 1.0),
    "12 long, a quarter observed, from the climate": (12, 3.6, np.ones(SITES), 0.25),
    "Errors from 0.01 to 1": (6, 1.0, np.geomspace(0.01, 1, SITES), 1.0),
    "Errors of 0.001, 16 long": (16, 0.3, np.full(SITES, 1e-3), 0.5),
}
MODEL = tfhybrid.TendencyHybrid("lorenz96")


def cases(count, times, background_std, obs_std, share):
    """Each is the arguments of `value_and_gradient` that follow the control."""
    generator = np.random.default_rng(0)
    truth = tfhybrid.simulate(model="lorenz96", times=LONGEST * count, obs_std=1, progress=False)
    clock = INTERVAL * np.arange(times)
    for states in truth["truth"].values.reshape(count, LONGEST, SITES)[:, :times]:
        values = states + obs_std * generator.normal(size=states.shape)
        values[generator.random(values.shape) > share] = np.nan
        table = plan_windows(clock, times, times, 1.0)
        windows = Observations(clock, values, obs_std).windows(table, LONGEST, MODEL.physics)
        background = states[0] + background_std * generator.normal(size=SITES)
        window = tf.nest.map_structure(lambda rows: tf.constant(rows[0]), windows)
        yield window, tf.constant(background), tf.constant(background_std, tf.float64)


def value_and_gradient(control, window, background, std):
    def unpack(control):
        return background + std * control, tf.zeros([0], tf.float64)

    equations, operator = Equations(MODEL, MODEL.constants()), PointOperator.select(range(SITES))
    return Cost(equations, operator, window, LONGEST, unpack).value_and_gradient(control)


compiled = functools.partial(tf.function, jit_compile=True, autograph=False)
evaluate = compiled(value_and_gradient)


def ours(name):
    @compiled
    def minimise(*case):
        objective = Objective(SITES, lambda control: value_and_gradient(control, *case), None)
        found = MINIMISERS[name](objective, tf.constant(TOLERANCE, tf.float64), ITERATIONS)
        return found.value, found.gradient, found.iterations, found.evaluations

    return minimise


@tf.function(autograph=False)
def tfps_own(*case):
    """Scaled as ours is. Its first step, the whole gradient, overflows on every hard window."""
    zero = tf.zeros(SITES, tf.float64)
    scale = tf.sqrt(first_step(*evaluate(zero, *case)))

    def scaled(point):
        value, gradient = evaluate(scale * point, *case)
        return value, scale * gradient

    found = load("tensorflow_probability").optimizer.lbfgs_minimize(
        scaled,
        zero,
        num_correction_pairs=MEMORY,
        tolerance=scale * TOLERANCE,
        max_iterations=ITERATIONS,
    )
    counts = found.num_iterations, found.num_objective_evaluations
    return found.objective_value, found.objective_gradient / scale, *counts


def scipys(*case):
    found = scipy.optimize.minimize(
        lambda control: tuple(part.numpy() for part in evaluate(tf.constant(control), *case)),
        np.zeros(SITES),
        jac=True,
        method="L-BFGS-B",
        options={"maxcor": MEMORY, "gtol": TOLERANCE, "ftol": 0, "maxiter": ITERATIONS},
    )
    return found.fun, found.jac, found.nit, found.nfev


def main(count=8):
    minimisers = {"Default": ours("lbfgs"), "`lean-lbfgs`": ours("lean-lbfgs")}
    minimisers |= {"TFP's own search": tfps_own, "SciPy's L-BFGS-B": scipys}
    print(f"| Window | {' | '.join(minimisers)} |\n|{'---|' * (len(minimisers) + 1)}")
    for kind, sizes in KINDS.items():
        found = np.array(
            [
                [
                    (value, np.abs(gradient).max(), *counts)
                    for value, gradient, *counts in (run(*case) for run in minimisers.values())
                ]
                for case in cases(count, *sizes)
            ],
            float,
        )
        value, gradient, iterations, evaluations = found.transpose(2, 1, 0)
        converged = gradient <= TOLERANCE * (1 + 1e-9)
        gave_up = ~converged & (iterations < ITERATIONS)
        lowest = value <= 1.01 * np.nanmin(value, 0)
        cells = zip(
            converged.sum(1), gave_up.sum(1), lowest.sum(1), evaluations.mean(1), strict=True
        )
        print(f"| {kind} |", *(f"{a}, {b}, {c} ({d:.0f}) |" for a, b, c, d in cells), flush=True)
    print("Each cell: converged, gave up, within 1% of the lowest cost (mean evaluations).")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
