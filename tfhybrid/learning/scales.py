"""The sizes that a problem has, from which every default with a unit is derived."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Scales(NamedTuple):
    """Each variable's mean and standard deviation, and the time in which the state changes by that."""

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
    """Scales from `values` [time, m] with errors `std`, where value i observes variable `channel[i]`.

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
