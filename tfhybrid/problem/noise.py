"""The size of the observations' errors, from the observations alone."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

HIGHEST_ORDER = 6
# An order counts if it leaves this many differences for each degree.
DIFFERENCES_PER_ORDER = 3
# Exact data still get an error, as this share of their spread, so that a cost can be minimised.
LEAST_SHARE = 1e-3


def estimate_noise(records: Iterable[tuple[np.ndarray, np.ndarray]]) -> float:
    """The deviation of white noise on a smooth signal. NaN if there are too few values.

    A divided difference Σ w_i y_i of order d removes polynomials of lower degree. With Σ w_i² = 1
    its variance is that of the noise plus what is left of the signal, so the least over the orders
    is taken. A signal that is rough at the sampling interval counts as noise.

    Args:
        records: Pairs of rising times and values, NaN where missing, that share one noise level:
            the sites of a field, or the experiments.
    """
    known = [(times[~np.isnan(values)], values[~np.isnan(values)]) for times, values in records]
    estimates = []
    for order in range(1, HIGHEST_ORDER + 1):
        parts = [_differences(*record, order) for record in known if len(record[0]) > order]
        if sum(map(len, parts)) >= DIFFERENCES_PER_ORDER * order:
            estimates.append(np.sqrt(np.mean(np.concatenate(parts) ** 2)))
    if not estimates:
        return np.nan
    values = np.concatenate([values for _, values in known])
    size = values.std() if np.ptp(values) else abs(values[0]) or 1.0
    return float(max(min(estimates), LEAST_SHARE * size))


def _differences(times: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
    nodes = sliding_window_view(times, order + 1)
    nodes = (nodes - nodes[:, :1]) / (nodes[:, -1:] - nodes[:, :1])
    weights = 1 / (nodes[:, :, None] - nodes[:, None] + np.eye(order + 1)).prod(2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return (weights * sliding_window_view(values, order + 1)).sum(1)
