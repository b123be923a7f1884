"""Wilks' (2005) baseline: a quartic in the local value, fitted to finite-difference tendencies."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.errors import ComputationError, InputError
from tfhybrid.learning.pairs import Pairs

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import TendencyHybrid


def fit_polynomial(
    physics: Any, pairs: Pairs, interval: float | None = None, **options: Any
) -> TendencyHybrid:
    """The physics plus g(x), with g fitted by least squares to

        (x(t + interval) - x(t)) / interval - physics(x(t)).

    Each variable has one g for all its grid points. The finite difference is biased unless the
    interval is short: the paper takes 0.005 and finds 0.05 useless.

    Args:
        interval: The time from start to end. By default the pairs' own spans.
        options: For `TendencyHybrid`: `steps` and `scaling`.
    """
    from tfhybrid.hybrid.models import TendencyHybrid
    from tfhybrid.hybrid.networks import POLYNOMIAL_DEGREE
    from tfhybrid.learning.pair_loss import check_pairs

    if unknown := set(options) - {"steps", "scaling"}:
        raise InputError(f"Wilks' fit takes `steps` and `scaling`, not {sorted(unknown)}.")
    model = TendencyHybrid(physics, "polynomial", **options)
    physics, pairs = model.physics, check_pairs(model, pairs)
    spans = pairs.spans if interval is None else np.array([interval], float)
    if spans is None or not np.all(spans > 0):
        raise InputError("Wilks' fit needs the positive time between the snapshots of a pair.")
    rates = physics(pairs.starts.reshape(-1, *physics.state_shape), pairs.times).numpy()
    missing = (pairs.ends - pairs.starts) / spans[:, None] - rates.reshape(pairs.starts.shape)
    if not np.isfinite(missing).all():
        raise ComputationError(f"The tendency of {physics.name} is not finite at every snapshot.")

    channels, (mean, spread, output) = physics.channels, model.scaling
    starts, missing = (a.reshape(len(a), channels, -1) for a in (pairs.starts, missing))
    # The network's last layer reads every variable's first powers, then the squares, and so on.
    kernel, bias = np.zeros((POLYNOMIAL_DEGREE, channels, channels)), np.zeros(channels)
    for i in range(channels):
        inputs, targets = (starts[:, i].ravel() - mean[i]) / spread[i], missing[:, i].ravel()
        if len(np.unique(inputs)) <= POLYNOMIAL_DEGREE:
            raise InputError("A quartic needs five different values of each variable. Give more.")
        fit = np.polynomial.polynomial.polyfit(inputs, targets / output[i], POLYNOMIAL_DEGREE)
        bias[i], kernel[:, i, i] = fit[0], fit[1:]
    model.set_weight_vector(np.concatenate([kernel.ravel(), bias]))
    return model
