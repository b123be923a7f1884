"""The Lorenz models."""

from __future__ import annotations

import functools

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.physics import Physics
from tfhybrid.dynamics.shapes import reshape_tail
from tfhybrid.errors import InputError


def _ring_advection(x: Tensor) -> Tensor:
    """x[n-1] (x[n+1] - x[n-2]), by rolls, whose adjoint XLA vectorises better than a slice's."""
    return tf.roll(x, 1, -1) * (tf.roll(x, -1, -1) - tf.roll(x, 2, -1))


def _lorenz96_tendency(x: Tensor, forcing: float = 8.0) -> Tensor:
    return _ring_advection(x) - x + forcing


def _require_ring(sites: int) -> None:
    if sites < 4:
        raise InputError(
            f"A Lorenz ring needs at least 4 sites, not {sites}. Check the file's columns, or "
            "choose another `model=`."
        )


def lorenz96(sites: int = 36) -> Physics:
    """dx[n]/dt = x[n-1] (x[n+1] - x[n-2]) - x[n] + forcing, on a ring."""
    _require_ring(sites)
    return Physics(
        _lorenz96_tendency,
        dt=0.05,
        shape=(sites,),
        periodic=(True,),
        initial=lambda generator: 2.5 + generator.normal(size=sites),
        spin_up=10.0,
    )


def _two_scale_tendency(
    sites: int,
    state: Tensor,
    forcing: float = 10.0,
    coupling: float = 1.0,
    time_ratio: float = 10.0,
    space_ratio: float = 10.0,
) -> Tensor:
    slow, fast = state[..., :sites], state[..., sites:]
    grouped = reshape_tail(fast, 1, (sites, fast.shape[-1] // sites))
    exchange = coupling * time_ratio / space_ratio
    slow_rate = _lorenz96_tendency(slow, forcing) - exchange * tf.reduce_sum(grouped, -1)
    padded = tf.concat([fast[..., -1:], fast, fast[..., :2]], -1)
    advection = padded[..., 2:-1] * (padded[..., :-3] - padded[..., 3:])
    driving = reshape_tail(slow[..., None] + tf.zeros_like(grouped), 2, (fast.shape[-1],))
    fast_rate = time_ratio * (space_ratio * advection - fast) + exchange * driving
    return tf.concat([slow_rate, fast_rate], -1)


def two_scale_lorenz(sites: int = 36, fast_per_site: int = 10) -> Physics:
    """Lorenz-96 slow variables x, each coupled to its own fast variables u. The state is (x, u).

    dx[n]/dt = x[n-1] (x[n+1] - x[n-2]) - x[n] + F - (h c / b) Σ u[m of n]
    du[m]/dt = c b u[m+1] (u[m-1] - u[m+2]) - c u[m] + (h c / b) x[n of m]

    F, h, c and b are `forcing`, `coupling`, `time_ratio` and `space_ratio`.
    """
    _require_ring(sites)
    spread = np.repeat([1.0, 0.1], [sites, sites * fast_per_site])
    return Physics(
        functools.partial(_two_scale_tendency, sites),
        dt=0.005,
        shape=spread.shape,
        initial=lambda generator: spread * (1 + generator.normal(size=spread.size)),
        spin_up=10.0,
        interval=0.05,
        resolved=sites,
    )


def _lorenz63_tendency(
    state: Tensor, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3
) -> Tensor:
    x, y, z = tf.unstack(state, axis=-1)
    return tf.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z], -1)


def lorenz63() -> Physics:
    """dx/dt = sigma (y - x), dy/dt = x (rho - z) - y, dz/dt = x y - beta z."""
    return Physics(
        _lorenz63_tendency,
        dt=0.01,
        variables=("x", "y", "z"),
        initial=lambda generator: generator.normal([1.0, 1.0, 25.0]),
        spin_up=10.0,
        interval=0.05,
    )
