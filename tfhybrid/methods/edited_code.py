"""Noticing that the user's own code has changed in the middle of a run.

Code counts by what it computes, so a comment or a move changes nothing, and a Python object or an
edit to a file that the model imports is covered too.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from tfhybrid.assimilation.operators import FunctionOperator
from tfhybrid.backend import tf
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import warn
from tfhybrid.problem.first_guess import FirstGuess
from tfhybrid.problem.forcing import values_at
from tfhybrid.problem.problem import Problem
from tfhybrid.problem.setup import Setup

PROBES = 4


def probe_code(problem: Problem, states: np.ndarray | None) -> dict[str, np.ndarray]:
    """The outputs of the user's model and operator at `states`, or near the first background."""
    if not _has_own_tendency(problem) and not isinstance(problem.operator, FunctionOperator):
        return {}
    if states is None:
        guess = FirstGuess(problem, 0)
        noise = np.random.default_rng(0).normal(size=(PROBES, problem.physics.size))
        states = guess.first_background() + guess.error * noise
    if states.shape[1] != problem.physics.size:
        return {}  # The checkpoints refuse a model of another size.
    return {"states": states, **_results(problem, states)}


def warn_if_edited(problem: Setup, probed: Mapping[str, np.ndarray]) -> None:
    """Compare the code with what the method's `probe` found when the run started."""
    if not probed:
        return
    for name, now in problem.method.probe(problem, probed["states"]).items():
        then = probed.get(name, now)
        now = now[:, : then.shape[1]]
        # Another machine's round-off is not an edit.
        slack = 1e-6 * np.max(np.abs(then), where=np.isfinite(then), initial=0)
        if not np.allclose(now, then, rtol=0, atol=slack, equal_nan=True):
            warn(
                f"The {name} has changed since the run started. The rest of the run uses the new "
                "code, and what was done stays. To use it throughout, start a new run."
            )


def _has_own_tendency(problem: Problem) -> bool:
    return problem.physics.options is None


def _results(problem: Problem, states: np.ndarray) -> dict[str, np.ndarray]:
    results = {}
    if _has_own_tendency(problem):
        inputs = values_at(problem.inputs, problem.times[0])
        results["model"] = probe_physics(problem.physics, states, problem.times[0], inputs)
    if isinstance(problem.operator, FunctionOperator):
        results["operator"] = problem.operator(tf.constant(states))
    return {name: np.asarray(values) for name, values in results.items()}


def probe_physics(
    physics: Physics, states: np.ndarray, time: float, inputs: Mapping[str, float]
) -> np.ndarray:
    """The tendency and the observed quantities at some states [states, n + quantities]."""
    at = tf.constant(states), tf.constant(np.full(len(states), time)), inputs
    return np.column_stack([physics.rate(*at), *physics.observed(*at).values()])
