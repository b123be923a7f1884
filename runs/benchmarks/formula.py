"""The time that `tfhybrid explain` takes on a small ODE. All files go in the current folder."""

import resource
import time
from pathlib import Path

from launching import finish, launch

MODELS = """
class Linear:
    variables, dt, initial = ("x", "y"), 0.1, (0.44, 4.63)

    def tendency(self, t, state, alpha=1.3, delta=1.8):
        x, y = state
        return [alpha * x, -delta * y]


class Whole(Linear):
    def tendency(self, t, state):
        x, y = state
        return [1.3 * x - 0.9 * x * y, 0.8 * x * y - 1.8 * y]
"""


def seconds(*words, **how):
    """The wall time and the processor time of a command."""
    began, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    finish(launch("-m", "tfhybrid", *words, "--overwrite", "--quiet", **how))
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - began, sum(after[:2]) - sum(before[:2])


def formula():
    """Lotka-Volterra without its products, from 31 times."""
    Path("prey.py").write_text(MODELS)
    noise = ("--obs-std", 0.02)
    seconds("simulate", "--model", "prey.py:Whole", "--times", 31, *noise, "--out", "prey.csv")
    seconds(
        "learn",
        "prey.csv",
        "--model",
        "prey.py:Linear",
        "--method",
        "joint",
        *noise,
        "--out",
        "prey",
    )
    for cache in ("Cold", "Warm"):
        wall, processor = seconds("explain", "prey", cache="formula-cache")
        print(f"{cache} cache: {wall:.0f} s, and {processor:.0f} s of processor time")
