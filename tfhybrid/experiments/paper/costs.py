"""A rough CPU time for tasks, from rates measured on one x86 core."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

from tfhybrid.experiments.paper.plan import Task

# All in seconds.
COMPILING = 7.0
PER_EPOCH = 0.004
PER_BATCH = {"rc-cnn-a": 0.010, "rc-linear": 0.002, "tc-cnn-b": 0.005, "tc-cnn-c": 0.008}
PER_TRUE_STEP = 1e-5
PER_TIME = {"true": 0.05, "rc-cnn-a": 0.003}  # Of 4D-Var, at L = 6.
USUAL_PER_TIME = 2e-4
PER_WINDOW = {"online": 0.002, "adaptive": 0.008}
VALUES_OF_B = 3.5


def seconds(task: Task) -> float:
    """The CPU time of a task whose programs are compiled."""
    given = task.arguments
    if task.kind == "wilks":
        return PER_TRUE_STEP * given["pairs"] * given["spacing"]
    if task.kind == "offline":
        batches = math.ceil(given["pairs"] / 32) * given["lag"]
        return given["epochs"] * (PER_EPOCH + batches * PER_BATCH[given["model"]])
    if task.kind == "tuned":
        rate = PER_TIME.get(given["model"], USUAL_PER_TIME) * given["window"] / 6
        return rate * (given["spin_up"] + given["times"]) * (VALUES_OF_B if given["tunes"] else 1)
    if task.kind == "online":
        return PER_WINDOW[given["settings"]["method"]] * (given["preliminary"] + given["marks"][-1])
    return 1e-3 * given["forecasts"]


def _program(task: Task) -> Hashable:
    given = task.arguments
    settings = given.get("settings", {})
    shape = (
        given.get("lag"),
        given.get("pairs") == 1,
        given.get("window", 0) > given.get("longest", 0),
    )
    return task.kind, given.get("model"), settings.get("method"), settings.get("network"), shape


def describe_cost(missing: Sequence[Task], total: int) -> str:
    """What is left to do, and about how long it takes one process."""
    if not missing:
        return f"All {total} tasks are stored."
    left = sum(map(seconds, missing)) + COMPILING * len(set(map(_program, missing)))
    amount = (
        f"{left / 3600:.0f} CPU-hours" if left > 7200 else f"{math.ceil(left / 60)} CPU-minutes"
    )
    return (
        f"{len(missing)} of {total} tasks to run: roughly {amount}. Each is stored as it "
        "finishes, and the same command goes on from there."
    )
