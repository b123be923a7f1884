"""The rival: the same physics, calibrated by `scipy.optimize.least_squares`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize


def first_guesses(physics: Any) -> dict[str, float]:
    """The parameters of a model's tendency, with their defaults."""
    arguments = inspect.signature(physics.tendency).parameters.values()
    return {one.name: one.default for one in arguments if one.default is not one.empty}


def simulate(
    physics: Any, values: np.ndarray, start: np.ndarray, times: np.ndarray, inputs: np.ndarray
) -> np.ndarray:
    """The states [times, n, ...] by RK4 at the model's step. Each row's inputs hold to the next."""
    states = [np.asarray(start, float)]
    floor = 0.0 if physics.variables[0] in physics.bounds else -np.inf

    def rate(state: np.ndarray, row: int) -> np.ndarray:
        return np.array(physics.tendency(np.maximum(state, floor), *inputs[row], *values))

    for row, length in enumerate(np.diff(times)):
        count, x = int(np.ceil(length / physics.dt - 1e-9)), states[-1]
        for h in [length / count] * count:
            a = rate(x, row)
            b = rate(x + h / 2 * a, row)
            c = rate(x + h / 2 * b, row)
            x = np.maximum(x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, row)), floor)
        states.append(x)
    return np.array(states)


def calibrate(
    physics: Any, misfits: Callable[[np.ndarray, np.ndarray], np.ndarray], start: Any = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters, fitted in logarithms, and the start that minimise `misfits` of the two."""
    guesses = np.log(list(first_guesses(physics).values()))

    def residuals(vector: np.ndarray) -> np.ndarray:
        found = misfits(np.exp(vector[: len(guesses)]), vector[len(guesses) :])
        return np.nan_to_num(found).ravel()

    best = scipy.optimize.least_squares(
        residuals, np.r_[guesses, start], x_scale="jac", max_nfev=60
    ).x
    return np.exp(best[: len(guesses)]), best[len(guesses) :]
