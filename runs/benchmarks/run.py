"""The figures of docs/speed.md. Needs Linux, `pip install '.[benchmarks]'` and an idle machine.

python runs/benchmarks/run.py [cycles] [start] [learning] [workers] [scaling] [batching]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np

CLEAN = {name: value for name, value in os.environ.items() if "XLA_FLAGS" not in name}

import tfhybrid  # noqa: E402  It sets XLA's options, which the baselines must not inherit.
from tfhybrid.backend import XLA_OPTIONS  # noqa: E402
from tfhybrid.cli.tables import print_table  # noqa: E402

HERE, REPEATS = Path(__file__).resolve().parent, 3
OPTIONS = {"XLA_FLAGS": " ".join(f"{name}={value}" for name, value in XLA_OPTIONS.items())}
UNROLLING = {"XLA_FLAGS": OPTIONS["XLA_FLAGS"].replace(",xla_cpu_disable_loop_unrolling", "")}
ONLINE = {"method": "online", "state_schedule": "0.4", "weight_schedule": "0.05"}
CASES = {
    "4D-Var": {"background_std": 0.5},
    "Online TC-CNN-c": ONLINE | {"network": "cnn-c"},
    "Online TC-CNN-b": ONLINE | {"network": "cnn-b"},
}
LEARN = ("-m", "tfhybrid", "learn", "--model", "lorenz96", "--obs-std", "1", "--interval", "0.05")


def launch(*arguments, environment=None, one_core=True):
    core = {max(os.sched_getaffinity(0))}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=CLEAN | {"TFHYBRID_CACHE": str(Path("cache").resolve())} | (environment or {}),
        preexec_fn=(lambda: os.sched_setaffinity(0, core)) if one_core else None,
        stdout=subprocess.PIPE,
        stderr=Path("errors.txt").open("w"),
    )


def finish(process):
    """What a process printed, and its peak memory in GB."""
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"{process.args} failed:\n{Path('errors.txt').read_text()}")
    return output, usage.ru_maxrss / 1e6


def measure(script, *arguments, environment=None):
    output, memory = finish(launch(HERE / script, *arguments, environment=environment))
    return json.loads(output.splitlines()[-1]) | {"memory": memory}


def spread(values):
    return f"{np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def case(windows, seed=1, copies=1):
    """The paper's set-up as the baselines read it. Copies of the truth make a longer ring."""
    path, generator = Path(f"case-{windows}-{seed}-{copies}.npz"), np.random.default_rng(seed)
    if not path.exists():
        settings = {"model": "two-scale-lorenz", "obs_std": 1, "seed": seed, "progress": False}
        truth = np.tile(tfhybrid.simulate(times=6 * windows, **settings)["truth"].values, copies)
        seen = truth + generator.normal(size=truth.shape)
        weights = np.r_[generator.uniform(-1, 1, 80) * np.sqrt(6 / 85), np.zeros(33)]
        np.savez(path, observations=seen, truth=truth, background=seen[0], weights=weights)
    return path


def cycles():
    rows = []
    for name, settings in CASES.items():
        data, learn = (case(512), ["--learn"]) if "method" in settings else (case(2048), [])
        contenders = {
            f"tfhybrid, {minimiser}": (["cycle.py", data, json.dumps(settings | chosen)], {})
            for minimiser in ("lbfgs", "lean-lbfgs")
            for chosen in [{"minimiser": minimiser}]
        }
        if settings.get("network") != "cnn-b":
            jax = ["baselines/jax_4dvar.py", data, *learn]
            contenders["JAX"] = jax, {}
            contenders["JAX, XLA options"] = jax, OPTIONS
            contenders["JAX, options, unrolling"] = jax, UNROLLING
            contenders["Plain TensorFlow"] = ["baselines/plain_tf_4dvar.py", data, *learn], {}
        runs = {who: [] for who in contenders}
        for _ in range(REPEATS):  # In turns, so that a drift of the machine hits all alike.
            for who, (arguments, environment) in contenders.items():
                runs[who].append(measure(*arguments, environment=environment))
        for who, (cold, *warm) in runs.items():
            times = spread([run["ms_per_window"] for run in (cold, *warm)])
            figures = (cold.get(key) for key in ("srmse", "evaluations", "first_call_s", "memory"))
            rows.append((name, who, times, *figures))
    columns = ("ms per window", "sRMSE", "Evaluations", "First call, s", "Peak GB")
    print_table(("Case", "Program", *columns), rows)


def observations(windows):
    np.save("observations.npy", np.load(case(windows))["observations"])
    return "observations.npy"


def start():
    rows, data = [], observations(16)
    for method in ("adaptive", "online"):
        seconds = []
        for attempt in range(1 + REPEATS):
            out, cache = Path(f"start-{method}-{attempt}"), {"TFHYBRID_CACHE": f"cache-{method}"}
            began = time.perf_counter()
            arguments = (*LEARN, data, "--method", method, "--out", out)
            process = launch(*arguments, environment=cache, one_core=False)
            while not any(f.stat().st_size for f in out.glob("checkpoints/member-0/*.bin")):
                if process.poll() is not None:
                    raise click.ClickException(Path("errors.txt").read_text())
                time.sleep(0.05)
            seconds.append(time.perf_counter() - began)
            process.kill()
            process.wait()
        rows.append((method, seconds[0], spread(seconds[1:])))
    print_table(("Launch to first window, s", "Cold cache", "Warm cache"), rows)


def learning():
    rows, files = [], [case(1024, seed=0), *(case(8192, seed) for seed in range(1, 1 + REPEATS))]
    contenders = {"JAX, the paper's schedule": "jax"} | {
        f"adaptive, {minimiser}": json.dumps({"method": "adaptive", "minimiser": minimiser})
        for minimiser in ("lbfgs", "lean-lbfgs")
    }
    for who, argument in contenders.items():
        options = OPTIONS if argument == "jax" else {}
        found = measure("learning_time.py", *files, argument, environment=options)
        rows.append((who, spread(found["windows"]), spread(found["seconds"])))
    print_table(("To a relative tMSE of 0.03", "Windows", "Seconds"), rows)


def workers():
    def seconds(members, count):
        began = time.perf_counter()
        more = ("--members", members, "--workers", count, "--out", f"workers-{members}-{count}")
        finish(launch(*LEARN, data, *more, one_core=False))
        return time.perf_counter() - began

    data = observations(64)
    seconds(2, 2)  # Fills the cache.
    one, two = seconds(64, 1), seconds(64, 2)
    print_table(("", "One worker, s", "Two, s", "Ratio"), [("64 members", one, two, one / two)])


def scaling():
    methods = {name: CASES[name] for name in ("4D-Var", "Online TC-CNN-c")}
    methods["Adaptive, reduced"] = {"method": "adaptive", "form": "reduced"}
    rows = []
    for name, settings in methods.items():
        for copies, windows in ((1, 128), (10, 16), (100, 4), (1000, 2)):
            chosen = json.dumps(settings | {"minimiser": "lean-lbfgs", "max_iterations": 10})
            found = measure("cycle.py", case(windows, copies=copies), chosen)
            figures = (found[key] for key in ("ms_per_window", "evaluations", "memory"))
            rows.append((name, 36 * copies, *figures))
    print_table(("Method", "Sites", "ms per window", "Evaluations", "Peak GB"), rows)


def batching():
    found = measure("batching.py")
    print_table(("One gradient", "µs per member"), [r for r in found.items() if r[0] != "memory"])


PARTS = {part.__name__: part for part in (cycles, start, learning, workers, scaling, batching)}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(parts):
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in parts or PARTS:
            PARTS[name]()
            click.echo()


if __name__ == "__main__":
    main()
