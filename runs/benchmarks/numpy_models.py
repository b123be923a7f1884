"""Lorenz-96 in NumPy, traced and as a black box, beside the built-in model.

Usage: python numpy_models.py CASE.npz traced '{settings}' | CASE.npz CLASS TEST.npz
Times are CPU times. Prints one JSON line.
"""

import json
import sys
import time

import numpy as np
from cycle import build, gather

from tfhybrid import TendencyHybrid

REPEATS = 7


def tendency(t, x, forcing=8.0):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcing


class OneState:
    """A step that takes one state at a time."""

    dt, calls, states = 0.05, 0, 0

    def rate(self, x):
        return tendency(0.0, x)

    def step(self, x):
        OneState.calls += 1
        OneState.states += x.size // 36
        k1 = self.rate(x)
        k2 = self.rate(x + self.dt / 2 * k1)
        k3 = self.rate(x + self.dt / 2 * k2)
        return x + self.dt / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(x + self.dt * k3))


class ManyStates(OneState):
    """The same, written along the last axis as in DAPPER."""

    def rate(self, x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8


def timed_pass(member):
    began = time.process_time()
    records = gather(member.cycle().run(member.first_background())).records
    return time.process_time() - began, records


def traced(case, settings):
    members = [build(case, settings), build(case, settings | {"model": tendency, "dt": 0.05})]
    # In turns, so that a drift of the machine hits both alike. The first pass compiles.
    passes = [[timed_pass(member) for member in members] for _ in range(1 + REPEATS)]
    seconds = np.array([[one[0] for one in both] for both in passes[1:]])
    theirs, ours = (records["analysis"] for _, records in passes[0])
    built_in, numpy = 1e3 * np.median(seconds, 0) / len(ours)
    ratio = np.median(seconds[:, 1] / seconds[:, 0])
    difference = np.abs(ours - theirs).max()
    return {"built_in_ms": built_in, "traced_ms": numpy, "ratio": ratio, "difference": difference}


def black_box(case, name, test):
    member = build(case, {"method": "adaptive", "model": globals()[name]})
    seconds, records = timed_pass(member)
    figures = {"seconds": seconds, "calls": OneState.calls, "states": OneState.states}
    member.model.set_weight_vector(records["weights"][-1])
    corrected, plain = (
        np.mean((model.forecast(test[:-1], 6, every=6)[:, 1] - test[1:]) ** 2)
        for model in (member.model, TendencyHybrid("lorenz96"))
    )
    return figures | {"relative_tmse": corrected / plain}


def main():
    path, kind, more = sys.argv[1:]
    case = dict(np.load(path))
    if kind == "traced":
        print(json.dumps(traced(case, json.loads(more))))
    else:
        print(json.dumps(black_box(case, kind, np.load(more)["truth"][::6])))


if __name__ == "__main__":
    main()
