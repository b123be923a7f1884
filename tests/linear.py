"""A linear model, for which 4D-Var and the Kalman smoother have closed forms."""

import numpy as np
import scipy.linalg
import tensorflow as tf

from tfhybrid import Physics

MATRIX = np.array([[-0.1, 1.0, 0.0], [-1.0, -0.1, 0.5], [0.0, -0.5, -0.2]])
PUSH = np.array([1.0, 0.0, -0.5])
DT = 0.1


def tendency(x, push=0.5):
    return tf.tensordot(x, MATRIX.T, 1) + push * PUSH


PHYSICS = Physics(tendency, dt=DT, variables=("a", "b", "c"), name="linear")


def propagator(span):
    """Of (x, push), by RK4 in equal steps no longer than DT."""
    steps = int(np.ceil(span / DT - 1e-9))
    joint = scipy.linalg.block_diag(MATRIX, 0.0)
    joint[:3, 3] = PUSH
    scaled = joint * span / max(steps, 1)
    terms = [np.linalg.matrix_power(scaled, k) / f for k, f in enumerate([1, 1, 2, 6, 24])]
    return np.linalg.matrix_power(sum(terms), steps)


def along(times):
    """The propagators from the first time to each."""
    maps = [np.eye(4)]
    for span in np.diff(times):
        maps.append(propagator(span) @ maps[-1])
    return maps


def analyse(mean, covariance, maps, values, noise, operator=None):
    """The Gaussian update of (x, push) by values [times, m], some of them NaN."""
    operator = np.eye(3, 4) if operator is None else operator
    seen = ~np.isnan(values).ravel()
    stacked = np.concatenate([operator @ m for m in maps[: len(values)]])[seen]
    errors = scipy.linalg.block_diag(*[noise] * len(values))[np.ix_(seen, seen)]
    gain = covariance @ stacked.T @ np.linalg.inv(stacked @ covariance @ stacked.T + errors)
    return mean + gain @ (
        values.ravel()[seen] - stacked @ mean
    ), covariance - gain @ stacked @ covariance
