"""The sizes that a problem has, from which every default with a unit is derived."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tfhybrid.backend import tf
from tfhybrid.dynamics.physics import Physics

# A model whose terms do not cancel responds at up to this rate, in units of 1 / `Scales.time`.
USUAL_RESPONSE = 2.5
# The fastest terms act on the grid's scale, where the state has next to no variance.
MOST_CANCELLATION = 20.0
RESPONSE_VALUES, NUDGE = 256, 1e-4


class Scales(NamedTuple):
    """Each variable's mean and deviation, and the time in which the state changes by that."""

    mean: np.ndarray
    spread: np.ndarray
    time: float


def change_time(times: np.ndarray, values: np.ndarray, noise: np.ndarray) -> float | None:
    """The lag at which the mean squared change reaches the variance: a correlation of one half.

    `values` [time, m] have been divided by their spread, and `noise` is their error variance.
    None if the data cannot tell.
    """
    lag, before = 1, (0.0, 0.0)
    while lag <= max(1, len(times) // 2) and len(times) > 1:
        changes = (values[lag:] - values[:-lag]) ** 2 - noise[lag:] - noise[:-lag]
        if not np.isnan(changes).all():
            now = (
                float(np.median(times[lag:] - times[:-lag])),
                max(float(np.nanmean(changes)), 0.0) ** 0.5,
            )
            if now[1] >= 1:
                return float(np.interp(1.0, [before[1], now[1]], [before[0], now[0]]))
            before = now
        lag += 1 + lag // 4
    return before[0] / max(before[1], 0.1) if before[0] else None


def measure_scales(
    times: np.ndarray, values: np.ndarray, std: np.ndarray, channel: np.ndarray, channels: int
) -> Scales:
    """Scales from `values` [time, m] with errors `std`. Value i observes variable `channel[i]`.

    What the data say nothing about is NaN.
    """
    mean, spread = np.full(channels, np.nan), np.full(channels, np.nan)
    noise = np.where(np.isnan(values), np.nan, std**2)
    for index in np.unique(channel):
        own = values[:, channel == index]
        if not np.isnan(own).all():
            error = np.nanmean(noise[:, channel == index])
            # A signal that is buried in the noise is still taken to be a fraction of it.
            mean[index], spread[index] = (
                np.nanmean(own),
                max(np.nanvar(own) - error, error / 10) ** 0.5,
            )
    time = change_time(times, values / spread[channel], noise / spread[channel] ** 2)
    return Scales(mean, spread, np.nan if time is None else time)


def cancellation(
    physics: Physics,
    state: np.ndarray,
    time: float,
    scales: Scales,
    inputs: Mapping[str, float] | None = None,
) -> np.ndarray:
    """The size of each variable's terms relative to the tendency that they sum to.

    A model's error is a share of its terms. In a stiff model those nearly cancel, so that a wrong
    coefficient makes an error as large as the whole tendency. The terms' size shows in how fast
    the tendency responds to a random nudge of `state` [n].
    """
    if physics.tendency is None:
        return np.ones(physics.channels)
    count = -(-RESPONSE_VALUES * physics.channels // physics.size)
    nudge = NUDGE * np.repeat(scales.spread, physics.size // physics.channels)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, physics.size))
    states = tf.constant(np.vstack([state, state + nudge * signs]))
    rates = physics.rate(states, tf.constant(time, tf.float64), inputs or {}).numpy()
    with np.errstate(all="ignore"):
        squares = ((rates[1:] - rates[0]) / nudge).reshape(count, physics.channels, -1) ** 2
        ratio = np.sqrt(squares.mean((0, 2))) * scales.time / USUAL_RESPONSE
    return np.where(np.isfinite(ratio), ratio, 1.0).clip(1.0, MOST_CANCELLATION)
