"""jax-sysid on the cascaded tanks, with the same physics, a network beside it and the same test.

It pins old versions of JAX and SciPy, so give it an environment of its own:

    python3 -m venv sysid && sysid/bin/pip install jax-sysid pandas tqdm pooch
    sysid/bin/python runs/real/sysid.py [FOLDER]
"""

from __future__ import annotations

import contextlib
import io
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize
from jax_sysid.models import Model
from sources import fetch

jax.config.update("jax_enable_x64", True)
UNITS, SEEDS, OPENING, STEP = 16, 5, 50, 4.0
GUESSES, START = np.array([0.05, 0.05, 0.05, 0.04]), np.array([5.0, 5.2])
# The network reads (upper, level, pump) in about their own spreads.
MEAN, SPREAD, RATE = np.array([5.0, 5.5, 2.8]), np.array([2.0, 2.0, 1.0]), 0.02


def advance(x: Any, u: Any, parameters: list[Any]) -> Any:
    changes, kernel, bias, head, offset = parameters
    k = GUESSES * jnp.exp(changes)

    def rate(x: Any) -> Any:
        a, b = jnp.sqrt(jnp.maximum(x, 1e-6))
        hidden = jnp.tanh((jnp.r_[x, u] - MEAN) / SPREAD @ kernel + bias)
        return jnp.array([k[3] * u[0] - k[0] * a, k[1] * a - k[2] * b]) + RATE * (
            hidden @ head + offset
        )

    a = rate(x)
    b = rate(x + STEP / 2 * a)
    c = rate(x + STEP / 2 * b)
    return x + STEP / 6 * (a + 2 * b + 2 * c + rate(x + STEP * c))


def score(table: pd.DataFrame, seed: int) -> float:
    """The test RMSE. The penalties are the package's defaults."""
    generator = np.random.default_rng(seed)
    model = Model(2, 1, 1, state_fcn=advance, output_fcn=lambda x, u, parameters: x[1:])
    hidden = [generator.normal(size=(3, UNITS)) / 3**0.5, generator.normal(size=UNITS)]
    model.init([np.zeros(4), *hidden, np.zeros((UNITS, 2)), np.zeros(2)], x0=START)
    model.loss()
    model.optimization(adam_epochs=1000, lbfgs_epochs=1000, iprint=-1)
    model.fit(table[["yEst"]].to_numpy(), table[["uEst"]].to_numpy())
    inputs, due = table[["uVal"]].to_numpy(), table[["yVal"]].to_numpy()
    start = fit_start(model, inputs[:OPENING], due[:OPENING])
    return float(
        np.sqrt(np.mean((model.predict(start, inputs)[0].ravel() - due.ravel())[OPENING:] ** 2))
    )


def fit_start(model: Model, inputs: np.ndarray, due: np.ndarray) -> np.ndarray:
    """As for SciPy's row. The package's own `learn_x0` starts at zero, where the roots are flat."""
    return scipy.optimize.least_squares(
        lambda x: model.predict(x, inputs)[0].ravel() - due.ravel(), START
    ).x


if __name__ == "__main__":
    table = pd.read_csv(fetch("dataBenchmark.csv", Path(sys.argv[1]) if sys.argv[1:] else None))
    scores, began = [], time.process_time()
    for seed in range(SEEDS):
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            scores.append(score(table, seed))
    seconds = (time.process_time() - began) / SEEDS
    print(f"Median {np.median(scores):.3g} V, worst {max(scores):.3g} V, {seconds:.0f} s a fit")
