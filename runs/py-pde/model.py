"""py-pde's Kuramoto-Sivashinsky equation and its own solver, on a coarse grid and on a fine one.

Run this file to observe the fine one. It needs py-pde, which the extra `examples` installs.
"""

import functools

import numpy as np
import pde
import xarray as xr

import tfhybrid

LENGTH, SITES, REFINEMENT = 512.0, 512, 3
INTERVAL, TIMES, SPIN_UP, OBS_STD, OBSERVED_SHARE = 0.5, 192, 200, 0.1, 0.5


@functools.cache
def solver(sites):
    """The function that takes a height field one interval on, by py-pde's explicit scheme."""
    field = pde.ScalarField(pde.CartesianGrid([[0, LENGTH]], sites, periodic=True))
    steps = np.ceil(INTERVAL * 20 * (sites / LENGTH) ** 4)
    advance = pde.EulerSolver(pde.KuramotoSivashinskyPDE()).make_stepper(field, INTERVAL / steps)

    def step(height):
        field.data[:] = height
        advance(field, 0.0, INTERVAL)
        return field.data - field.data.mean()  # The mean sinks for ever, and acts on nothing.

    return step


def coarse_step(height):
    return solver(SITES)(height)


coarse = tfhybrid.Physics(step=coarse_step, dt=INTERVAL, shape=(SITES,), periodic=(True,))


def observe(path, seed=1):
    """The fine run at the coarse points, and a noisy random part of it."""
    generator, step = np.random.default_rng(seed), solver(REFINEMENT * SITES)
    height, truth = generator.normal(size=REFINEMENT * SITES), []
    for _ in range(SPIN_UP + TIMES):
        truth.append((height := step(height))[REFINEMENT // 2 :: REFINEMENT])
    truth = np.array(truth[SPIN_UP:])
    seen = truth + OBS_STD * generator.normal(size=truth.shape)
    seen[generator.random(seen.shape) > OBSERVED_SHARE] = np.nan
    arrays = {"observations": (("time", "site"), seen), "truth": (("time", "site"), truth)}
    xr.Dataset(arrays, {"time": INTERVAL * np.arange(TIMES)}).to_netcdf(path)


if __name__ == "__main__":
    observe("data.nc")
