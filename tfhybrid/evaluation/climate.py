"""A long free run: whether it stays bounded, its moments, and its leading Lyapunov exponent.

The exponent is the mean growth rate of the distance to a twin run, which is drawn back close
after every `model.steps` steps (Benettin's method). That needs no derivatives, so it serves every
kind of model.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.trajectory import blank_rows, put, repeat
from tfhybrid.errors import InputError
from tfhybrid.evaluation.scores import Estimate, average
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.forecasting import leads
from tfhybrid.hybrid.sharing import shared_program

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

SAMPLES_PER_CALL = 64
BLOCKS = 64  # The exponent's error comes from its means over this many stretches of the run.
BOUND_RATIO = 1e3


class Climate(NamedTuple):
    """What a free run did. If it was not bounded, the statistics are NaN.

    Attributes:
        left_at: The time from the start at which it was first seen out of bounds, or None.
        mean, variance: [variables], each over the time and the variable's grid points.
        lyapunov: The leading exponent, per unit of time.
        duration: The time that the run was to cover, with its spin-up.
    """

    bounded: bool
    left_at: float | None
    mean: np.ndarray
    variance: np.ndarray
    lyapunov: Estimate
    duration: float


def free_run(
    model: Hybrid,
    state: Any,
    steps: int,
    *,
    time: float = 0.0,
    spin_up_share: float = 0.1,
    bound: float | None = None,
    seed: int = 0,
) -> Climate:
    """Run `steps` steps, rounded up to a multiple of `model.steps`, in constant memory.

    Args:
        state: The first state, which holds at `time`.
        spin_up_share: The first part of the run, which the statistics leave out.
        bound: The largest size that a value may reach. By default 1000 times that of the first
            state or of the model's scaling.
        seed: Draws the twin's first direction.
    """
    physics, state = model.physics, np.asarray(state, float).ravel()
    if state.size != physics.size or not np.isfinite(state).all():
        raise InputError(f"A free run of {physics.name} starts from {physics.size} finite values.")
    if steps < 1 or not 0 <= spin_up_share < 1:
        raise InputError("A free run needs at least one step, and a spin-up share under 1.")
    scale = max(np.abs(state).max(), np.max(np.abs(model.scaling.mean) + model.scaling.spread))
    bound = BOUND_RATIO * scale if bound is None else bound
    samples, interval = -(-steps // model.steps), model.steps * physics.step_size
    skipped = int(spin_up_share * samples)
    moments = _Moments(physics.channels)
    growth, visits = np.zeros((2, min(BLOCKS, samples - skipped)))
    direction = np.random.default_rng(seed).normal(size=state.size)
    direction /= np.linalg.norm(direction)
    advance = _twin_run(model, float(np.linalg.norm(state) or scale))

    for first in range(0, samples, SAMPLES_PER_CALL):
        count = min(SAMPLES_PER_CALL, samples - first)
        states, logs, direction = advance(state, direction, time + first * interval, count)
        states, logs, index = states[:count], logs[:count], first + np.arange(count)
        outside = ~(np.abs(states) <= bound).all(1)
        if outside.any():
            left_at = float((index[outside][0] + 1) * interval)
            unknown, no_rate = np.full(physics.channels, np.nan), Estimate(math.nan, math.nan)
            return Climate(False, left_at, unknown, unknown, no_rate, samples * interval)
        state, kept = states[-1], index >= skipped
        if kept.any():
            moments.add(states[kept])
            blocks = (index[kept] - skipped) * len(growth) // (samples - skipped)
            np.add.at(growth, blocks, logs[kept] / interval)
            np.add.at(visits, blocks, 1)
    lyapunov = Estimate(float(growth.sum() / visits.sum()), average(growth / visits).error)
    return Climate(True, None, moments.mean, moments.variance, lyapunov, samples * interval)


class _Moments:
    """Running mean and variance, merged part by part so that a large mean costs no digits."""

    def __init__(self, channels: int) -> None:
        self.count, self.mean, self.variance = 0, np.zeros(channels), np.zeros(channels)

    def add(self, states: np.ndarray) -> None:
        fields = states.reshape(len(states), len(self.mean), -1)
        self.count += len(states)
        share, shift = len(states) / self.count, fields.mean((0, 2)) - self.mean
        self.variance = (1 - share) * (self.variance + share * shift**2)
        self.variance += share * fields.var((0, 2))
        self.mean = self.mean + share * shift


def _twin_run(model: Hybrid, length: float) -> Callable[..., Any]:
    """(state, direction, time, count) -> states, log growth factors, and the last direction."""
    steps, interval = model.steps, model.steps * model.physics.step_size
    # The twins must stay further apart than the round-off of a single-precision network.
    closeness = 1e-7 if all(v.dtype == "float64" for v in model.weights) else 1e-4

    def sample(run: Any, length: Tensor, time: Tensor, index: Tensor, carry: Any) -> Any:
        state, direction, states, logs = carry
        gap = closeness * tf.maximum(length, tf.norm(state))
        now = tf.fill([2], time + interval * tf.cast(index, tf.float64))
        state, twin = tf.unstack(run(tf.stack([state, state + gap * direction]), now))
        distance = tf.norm(twin - state)
        direction = tf.where(distance > 0, (twin - state) / distance, direction)
        growth = tf.math.log(distance / gap)
        return state, direction, put(states, index, state), put(logs, index, growth)

    def start(state: Tensor, direction: Tensor) -> Any:
        rows = (blank_rows(SAMPLES_PER_CALL, like) for like in (state, state[0]))
        return (state, direction, *rows)

    def program(constants: Any, weights: Tensor, length: Tensor, *arguments: Tensor) -> Any:
        state, direction, time, count = arguments
        equations = Equations(model, constants)
        c = equations.prepare(weights)

        def run(twins: Tensor, times: Tensor) -> Tensor:
            return leads(equations, c, twins, times, 1, steps)[1]

        last = repeat(count, lambda *at: sample(run, length, time, *at), start(state, direction))
        return last[2], last[3], last[1]

    compiled = shared_program(model, ("free run", steps), program)
    fixed = (model.constants(), model.weight_vector(), float(length))
    return lambda state, direction, time, count: compiled(
        *fixed, state, direction, float(time), count
    )
