"""The paper's set-up as the baselines read it.

Usage: python make_case.py CASE.npz WINDOWS SEED SITES
"""

import sys

import numpy as np

import tfhybrid


def main():
    windows, seed, sites = map(int, sys.argv[2:])
    generator = np.random.default_rng(seed)
    settings = {"times": 6 * windows, "obs_std": 1, "seed": seed, "progress": False}
    model = tfhybrid.build_physics("two-scale-lorenz", sites=sites)
    truth = tfhybrid.simulate(model=model, **settings)["truth"].values
    seen = truth + generator.normal(size=truth.shape)
    weights = np.r_[generator.uniform(-1, 1, 80) * np.sqrt(6 / 85), np.zeros(33)]
    np.savez(sys.argv[1], observations=seen, truth=truth, background=seen[0], weights=weights)


if __name__ == "__main__":
    main()
