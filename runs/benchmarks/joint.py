"""How the joint method's cost grows with the record, as whole commands on one core. Needs Linux.

python runs/benchmarks/joint.py [record] [experiments]
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from launching import failure, launch

MODELS = Path(__file__).resolve().parents[1] / "real" / "models.py"


def record(times):
    """Two tanks with a pump that is not linear. Returns the arguments of `learn`."""
    generator = np.random.default_rng(0)
    pump = np.interp(
        np.arange(times),
        np.arange(0, times + 24, 24),
        generator.uniform(1.5, 4, (times + 47) // 24),
    )
    state, levels = np.array([5.0, 5.0]), []
    for now in pump:
        levels.append(state[1] + 0.02 * generator.normal())
        for _ in range(8):
            a, b = np.sqrt(state)
            state = state + 0.5 * np.array([0.02 * now**1.7 - 0.047 * a, 0.052 * (a - b)])
    table = pd.DataFrame({"time": 4.0 * np.arange(times), "pump": pump, "level": levels})
    return table, ["--model", f"{MODELS}:Tanks", "--horizon", 128]


def experiments(count):
    """Subjects with 20 samples each, at times of their own, after doses of their own."""
    generator = np.random.default_rng(0)
    times = np.linspace(0.25, 12, 20) + generator.uniform(-0.2, 0.2, (count, 20))
    doses = generator.uniform(3, 6, (count, 1)) + 0 * times
    since = times - times[:, :1]
    curve = doses * 1.5 / (0.45 * 1.42) * (np.exp(-0.08 * since) - np.exp(-1.5 * since))
    columns = {"subject": np.arange(count).repeat(20), "time": times, "Dose": doses}
    columns["conc"] = curve + 0.3 * generator.normal(size=times.shape)
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table, ["--model", f"{MODELS}:Theophylline"]


def learn(table, arguments, name):
    """The processor's seconds and the peak memory in GB, from a cold cache."""
    table.to_csv(f"{name}.csv", index=False)
    process = launch(
        "-m", "tfhybrid", "learn", f"{name}.csv", *arguments, "--out", name, cache=f"{name}-cache"
    )
    process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise failure(process)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


if __name__ == "__main__":
    cases = {"record": (record, 1024), "experiments": (experiments, 100)}
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in sys.argv[1:] or cases:
            make, size = cases[name]
            for count in (size, 10 * size):
                seconds, memory = learn(*make(count), f"{name}-{count}")
                print(f"{name}, {count}: {seconds:.0f} s, {memory:.2f} GB", flush=True)
