"""The figures of docs/speed.md. Needs Linux, `pip install '.[benchmarks]'` and an idle machine.

python runs/benchmarks/run.py [PART]...
"""

import json
import os
import shutil
import tempfile
import time

import click
import numpy as np
from formula import formula
from launching import case, finish, instructions, launch, measure

from tfhybrid.backend import XLA_OPTIONS
from tfhybrid.cli.tables import print_table

REPEATS, CYCLE_REPEATS = 3, 5
MINIMISERS = ("lbfgs", "lean-lbfgs")
ONLINE = {"method": "online", "state_schedule": "0.4", "weight_schedule": "0.05"}
CASES = {
    "4D-Var": {"background_std": 0.5},
    "Online TC-CNN-c": ONLINE | {"network": "cnn-c"},
    "Online TC-CNN-b": ONLINE | {"network": "cnn-b"},
}
LEARN = ("-m", "tfhybrid", "learn", "--model", "lorenz96", "--obs-std", "1", "--interval", "0.05")
# As quickly as the command does it: with no collections, during the imports or at the end.
IMPORTS = "import gc; gc.disable(); import tensorflow, keras; gc.freeze()"


def spread(values):
    return f"{np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def median(runs, key):
    return float(np.median([run[key] for run in runs])) if key in runs[0] else None


def jax_options():
    """None, ours, and ours without either or both of those that may slow JAX down."""
    extra, passes = "--xla_backend_extra_options", "--xla_disable_hlo_passes"
    unrolling = {extra: XLA_OPTIONS[extra].replace(",xla_cpu_disable_loop_unrolling", "")}
    tree_sums = {name: value for name, value in XLA_OPTIONS.items() if name != passes}
    return {
        "no options": {},
        "our options": XLA_OPTIONS,
        "unrolling": XLA_OPTIONS | unrolling,
        "tree sums": tree_sums,
        "unrolling, tree sums": tree_sums | unrolling,
    }


def competitors(settings, data):
    """Each program's arguments and XLA flags."""
    found = {
        f"tfhybrid, {name}": (["cycle.py", data, json.dumps(settings | {"minimiser": name})], {})
        for name in MINIMISERS
    }
    if settings.get("network") != "cnn-b":
        given = [data, "--learn"] if "method" in settings else [data]
        for name, flags in jax_options().items():
            found[f"JAX, {name}"] = ["baselines/jax_4dvar.py", *given], flags
        found["Plain TensorFlow"] = ["baselines/plain_tf_4dvar.py", *given], {}
    return found


def cycles():
    windows = {name: 512 if name == "Online TC-CNN-c" else 2048 for name in CASES}
    programs = {
        (name, who): program
        for name, settings in CASES.items()
        for who, program in competitors(settings, case(windows[name])).items()
    }
    runs, rows = {key: [] for key in programs}, []
    for _ in range(CYCLE_REPEATS):  # In turns, so that a drift of the machine hits all alike.
        for number, (key, (arguments, flags)) in enumerate(programs.items()):
            runs[key].append(measure(*arguments, flags=flags, cache=f"cache-{number}"))
    for (name, who), found in runs.items():
        times, starts = [run["ms_per_window"] for run in found], (None, None)
        if "first_call_s" in found[0]:  # What is left of the process after its four passes.
            cold, *warm = (
                run["wall"] - 4e-3 * windows[name] * run["ms_per_window"] for run in found
            )
            starts = cold, spread(warm)
        scores = (median(found, key) for key in ("srmse", "evaluations"))
        memory = found[0]["memory"], median(found[1:], "memory")
        rows.append((name, who, spread(times), *scores, *starts, *memory))
    columns = ("ms per window", "sRMSE", "Evaluations", "Cold, s", "Warm, s", "Cold GB", "Warm GB")
    print_table(("Case", "Program", *columns), rows)
    click.echo()
    print_table(("Times as fast", *MINIMISERS), gains(runs))


def gains(runs):
    """Ratios within each turn. JAX counts at the options that suit it best."""

    def ratio(slow, fast):
        pairs = zip(slow, fast, strict=True)
        return spread([a["ms_per_window"] / b["ms_per_window"] for a, b in pairs])

    ours = {name: [runs[name, f"tfhybrid, {who}"] for who in MINIMISERS] for name in CASES}
    for name in ("4D-Var", "Online TC-CNN-c"):
        theirs = (runs[name, f"JAX, {options}"] for options in jax_options())
        best = min(theirs, key=lambda found: median(found, "ms_per_window"))
        if any(abs(median(one, "srmse") / median(best, "srmse") - 1) > 0.01 for one in ours[name]):
            raise click.ClickException(
                f"{name}: the sRMSE is over 1% from JAX's, so no time counts."
            )
        yield f"{name} against JAX", *(ratio(best, one) for one in ours[name])
    pairs = zip(ours["Online TC-CNN-c"], ours["Online TC-CNN-b"], strict=True)
    yield "TC-CNN-b against TC-CNN-c", *(ratio(*pair) for pair in pairs)


def counts():
    """A count depends on neither the processor's speed nor its load. It needs Valgrind."""
    programs = competitors(CASES["4D-Var"], case(windows := 2048))
    ours, theirs = (
        instructions(*arguments, flags=flags) / windows / 1e3
        for arguments, flags in (programs["tfhybrid, lbfgs"], programs["JAX, our options"])
    )
    row = ("4D-Var", ours, theirs, theirs / ours)
    print_table(("Thousands of instructions a window", "tfhybrid", "JAX", "Ratio"), [row])


def observations(windows):
    np.save("observations.npy", np.load(case(windows))["observations"])
    return "observations.npy"


def start():
    """Whole commands, less a process that only imports TensorFlow and Keras, taken in turns."""

    def seconds(*arguments, **how):
        shutil.rmtree("start", ignore_errors=True)
        began = time.perf_counter()
        finish(launch(*arguments, **how))
        return time.perf_counter() - began

    rows, data = [], observations(128)
    for method, one_core in (("adaptive", True), ("adaptive", False), ("online", True)):
        turns, command = [], (*LEARN, data, "--method", method, "--out", "start")
        for turn in range(CYCLE_REPEATS):
            how = {"cache": f"cache-{method}-{one_core}-{turn}", "one_core": one_core}
            turns.append([seconds(*one, **how) for one in (command, ("-c", IMPORTS), command)])
        cold, imports, warm = np.transpose(turns)
        times = map(spread, (imports, cold - imports, warm - imports))
        rows.append((method, 1 if one_core else os.cpu_count(), *times))
    print_table(("128 windows", "Cores", "Imports, s", "Beyond them: cold", "Warm"), rows)


def learning():
    rows, files = [], [case(1024, seed=0), *(case(8192, seed) for seed in range(1, 1 + REPEATS))]
    programs = {"JAX, the paper's schedule": "jax"} | {
        f"adaptive, {name}": json.dumps({"method": "adaptive", "minimiser": name})
        for name in MINIMISERS
    }
    for who, argument in programs.items():
        tried = ("our options", "unrolling, tree sums") if argument == "jax" else ("no options",)
        runs = [
            measure("learning_time.py", *files, argument, flags=jax_options()[o]) for o in tried
        ]
        found = min(runs, key=lambda run: np.median(run["seconds"]))
        rows.append((who, spread(found["windows"]), spread(found["seconds"])))
    print_table(("To a relative tMSE of 0.03", "Windows", "Seconds"), rows)


def workers():
    def seconds(members, count):
        began = time.perf_counter()
        more = ("--members", members, "--workers", count, "--out", "workers")
        finish(launch(*LEARN, data, *more, one_core=False))
        taken = time.perf_counter() - began
        shutil.rmtree("workers")
        return taken

    rows = []
    for windows in (64, 512):
        data = observations(windows)
        seconds(2, 2)  # Fills the cache.
        one, two = np.array([(seconds(64, 1), seconds(64, 2)) for _ in range(REPEATS)]).T
        rows.append((f"of {windows} windows", spread(one), spread(two), spread(one / two)))
    print_table(("64 adaptive members", "One worker, s", "Two, s", "Gain"), rows)


def scaling():
    methods = {
        "4D-Var": CASES["4D-Var"],
        "Online TC-CNN-c": {"method": "online", "network": "cnn-c"},
        "Adaptive, reduced": {"method": "adaptive", "form": "reduced"},
    }
    rows, first = [], 8
    for name, settings in methods.items():
        for sites, timed in ((36, 512), (360, 128), (3600, 32), (36000, 8)):
            run = measure("size.py", case(first + timed, sites=sites), json.dumps(settings), first)
            each = 1e3 * np.median(run["ms_per_window"]) / sites / run["evaluations"]
            keys = ("evaluations", "first_evaluations", "unconverged", "srmse", "memory")
            rows.append((name, sites, spread(run["ms_per_window"]), each, *map(run.get, keys)))
    columns = ("µs per site and evaluation", "Evaluations", f"In the first {first} windows")
    more = ("Unconverged", "sRMSE", "Peak GB")
    print_table(("Method", "Sites", "ms per window", *columns, *more), rows)


def batching():
    found = measure("batching.py")
    rows = [row for row in found.items() if row[0] not in ("memory", "wall")]
    print_table(("One gradient", "µs per member"), rows)


def numpy():
    rows, keys = [], ("built_in_ms", "traced_ms", "ratio", "difference")
    for name, settings in {"4D-Var": {}, "Adaptive": {"method": "adaptive"}}.items():
        found = measure("numpy_models.py", case(256, seed=0), "traced", json.dumps(settings))
        rows.append((name, *map(found.get, keys)))
    print_table(("Lorenz-96", "Built-in, ms", "Traced, ms", "Ratio", "Analyses differ by"), rows)
    rows, keys = [], ("relative_tmse", "seconds", "calls", "states")
    for seed, name in enumerate(("OneState", "ManyStates"), 1):
        found = measure("numpy_models.py", case(256, seed), name, case(2048, seed=10_000))
        rows.append((name, *map(found.get, keys)))
    print_table(("Black box, 256 windows", "Relative tMSE", "Seconds", "Calls", "States"), rows)


PARTS = {
    part.__name__: part
    for part in (cycles, counts, start, learning, workers, scaling, batching, formula, numpy)
}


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
