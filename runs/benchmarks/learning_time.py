"""The steady-state time until a run's relative tMSE is down to 0.03.

Usage: python learning_time.py TEST.npz CASE.npz [CASE.npz ...] '{settings}' | jax
`jax` is the JAX baseline with the paper's schedules for TC-CNN-c. Prints one JSON line.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

GOAL = 0.03


def ours(settings, test):
    from cycle import build

    from tfhybrid import TendencyHybrid
    from tfhybrid.assimilation.cycle import gather

    models = [TendencyHybrid("lorenz96")]

    def learner(case):
        member = build(case, settings)
        models.append(member.model)
        cycle, background = member.cycle(), member.first_background()
        return lambda count: gather(cycle.run(background, 0, count)).records["weights"]

    def forecast(number, weights):
        if weights is not None:
            models[number + 1].set_weight_vector(weights)
        return models[0 if weights is None else number + 1].forecast(test, 6, every=6)[:, 1]

    return learner, forecast, 16 * np.arange(1, 17)


def papers(test):
    sys.argv.append("--learn")
    sys.path.insert(0, str(Path(__file__).parent / "baselines"))
    import jax
    import jax_4dvar as baseline

    def window(background, given):
        observations, b_x, b_p = given
        baseline.unpack = lambda v, x, p: (x + b_x * v[:36], p + b_p * v[36:])
        after, _ = baseline.cycle(background, observations)
        return after, after[1]

    stretch = jax.jit(lambda first, given: jax.lax.scan(window, first, given))
    advance = jax.jit(jax.vmap(lambda x, p: baseline.forecast(x, p, 6)[-1], (0, None)))

    def learner(case):
        windows = case["observations"].reshape(-1, 6, 36)
        t = np.arange(len(windows))
        b_x, b_p = 0.26 + 0.2 * np.exp(-t / 256), np.minimum(0.01 + 0.05 * np.exp(-t / 3072), 0.05)

        def learn(count):
            background, history = (case["background"], case["weights"]), []
            for first in range(0, count, 256):
                given = tuple(part[first : first + 256] for part in (windows, b_x, b_p))
                background, weights = stretch(background, given)
                history.append(np.asarray(weights))
            return np.concatenate(history)

        return learn

    def forecast(_, weights):
        return np.asarray(advance(test, np.zeros(113) if weights is None else weights))

    return learner, forecast, 256 * np.arange(1, 33)


def main():
    test, *paths, competitor = sys.argv[1:]
    states = np.load(test)["truth"][::6]
    made = papers(states[:-1]) if competitor == "jax" else ours(json.loads(competitor), states[:-1])
    learner, forecast, counts = made

    def tmse(number, weights):
        return np.mean((forecast(number, weights) - states[1:]) ** 2)

    found = []
    for number, path in enumerate(paths):
        learn = learner(dict(np.load(path)))
        history, physics = learn(int(counts[-1])), tmse(number, None)
        reached = (n for n in counts if tmse(number, history[n - 1]) <= GOAL * physics)
        if (count := next(reached, None)) is None:
            raise SystemExit(f"{path}: {GOAL} was not reached in {counts[-1]} windows.")
        began = time.perf_counter()
        learn(int(count))
        found.append((int(count), time.perf_counter() - began))
    print(json.dumps({"windows": [n for n, _ in found], "seconds": [s for _, s in found]}))


if __name__ == "__main__":
    main()
