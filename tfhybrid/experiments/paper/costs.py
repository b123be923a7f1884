"""A rough CPU time for tasks, from rates measured on one x86 core."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

from tfhybrid.experiments.paper.plan import ADAPTIVE_RUNS, Task

# All in seconds.
COMPILING = 7.0
PER_EPOCH = 0.01
PER_PAIR = {"rc-cnn-a": 2.5e-4, "rc-linear": 5e-5, "tc-cnn-b": 1e-4, "tc-cnn-c": 2.1e-4}
PER_TRUE_STEP = 1e-5
PER_FORECAST = 1e-3
# An observation time of 4D-Var at L = 6. The true model's grows until the iterations run out.
PER_TIME = {"true": 3e-3, "rc-cnn-a": 2e-3, "tc-cnn-c": 2e-4}
USUAL_PER_TIME, MOST_PER_TIME = 7e-5, 0.5
VALUES_OF_B, TRUE_VALUES_OF_B = 7.3, 3.3
# A window of learning, by the run's name. The other runs are variants of "cnn-b".
PER_WINDOW = {"cnn-b": 7e-4, "cnn-c": 1.8e-3, "dense": 8.5e-3} | dict.fromkeys(ADAPTIVE_RUNS, 0.012)


def seconds(task: Task) -> float:
    """The CPU time of a task whose programs are compiled."""
    given = task.arguments
    if task.kind == "wilks":
        return PER_TRUE_STEP * given["pairs"] * given["spacing"]
    if task.kind == "offline":
        per_pair = given["lag"] * PER_PAIR[given["model"]]
        return given["epochs"] * (PER_EPOCH + given["pairs"] * per_pair)
    if task.kind == "tuned":
        length = given["window"] / 6
        growth = max(0.5, length**5.5) if given["model"] == "true" else 0.4 + 0.6 * length
        rate = min(PER_TIME.get(given["model"], USUAL_PER_TIME) * growth, MOST_PER_TIME)
        values = TRUE_VALUES_OF_B if given["model"] == "true" else VALUES_OF_B
        return rate * (given["spin_up"] + given["times"]) * (values if given["tunes"] else 1)
    if task.kind == "online":
        settings, run = given["settings"], task.key.removeprefix("online-").rpartition("-")[0]
        rate = PER_WINDOW.get(run, PER_WINDOW["cnn-b"])
        return rate * (given["preliminary"] + given["marks"][-1]) * settings.get("window", 6) / 6
    return PER_FORECAST * given["forecasts"]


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
