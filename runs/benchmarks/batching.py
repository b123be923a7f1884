"""One gradient of TC-CNN-c's and of Lorenz-96's window, for members in a loop and in a batch.

Prints one JSON line of microseconds per member. The batch shares one set of weights, which flatters
it: real members each have their own.
"""

import json
import time

import numpy as np

from tfhybrid import TendencyHybrid
from tfhybrid.backend import tf
from tfhybrid.compiling.compilation import Compiled
from tfhybrid.dynamics.trajectory import integrate_with_adjoint, regular_segments, repeat
from tfhybrid.hybrid.equations import Equations

MEMBERS, EVALUATIONS = 64, 6400


def microseconds(network, batch):
    model = TendencyHybrid("lorenz96", network)

    def descend(states, weights):
        equations = Equations(model, model.constants())
        flow, segments = equations.flow(), regular_segments(0.0, 0.05, 1, 5)

        def step(_, carry):
            ends, adjoint = integrate_with_adjoint(flow, *carry, segments, 8)
            return tuple(x - 1e-9 * g for x, g in zip(carry, adjoint(ends), strict=True))

        first = (states, equations.prepare(weights))
        return repeat(EVALUATIONS // tf.size(states[..., 0]), step, first)

    compiled, seconds = Compiled(descend), []
    states = np.random.default_rng(0).normal(2, 3, (*batch, 36))
    for _ in range(4):
        began = time.perf_counter()
        compiled(states, model.weight_vector())
        seconds.append(time.perf_counter() - began)
    return 1e6 * min(seconds) / EVALUATIONS


if __name__ == "__main__":
    shapes = {"loop": (), "batch": (MEMBERS,)}
    cases = [(network, way) for network in (None, "cnn-c") for way in shapes]
    print(json.dumps({f"{n or 'physics'} {w}": microseconds(n, shapes[w]) for n, w in cases}))
