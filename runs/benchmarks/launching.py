"""Processes for the benchmarks, and the data that they read. All files go in the current folder."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import click

# Importing tfhybrid sets XLA's options, which the baselines must not inherit.
CLEAN = {name: value for name, value in os.environ.items() if "XLA_FLAGS" not in name}
HERE = Path(__file__).resolve().parent


def launch(*arguments, flags=None, cache="cache", one_core=True, under=()):
    """Start Python. tfhybrid and JAX both keep their compiled programs in the folder `cache`."""
    core, folder = {max(os.sched_getaffinity(0))}, str(Path(cache).resolve())
    environment = {
        "TFHYBRID_CACHE": folder,
        "JAX_COMPILATION_CACHE_DIR": folder,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    if flags:
        environment["XLA_FLAGS"] = " ".join(f"{name}={value}" for name, value in flags.items())
    with Path("errors.txt").open("w") as errors:
        return subprocess.Popen(
            [*under, sys.executable, *map(str, arguments)],
            env=CLEAN | environment,
            preexec_fn=(lambda: os.sched_setaffinity(0, core)) if one_core else None,
            stdout=subprocess.PIPE,
            stderr=errors,
        )


def failure(process):
    return click.ClickException(f"{process.args} failed:\n{Path('errors.txt').read_text()}")


def finish(process):
    """What a process printed, and its peak memory in GB."""
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise failure(process)
    return output, usage.ru_maxrss / 1e6


def measure(script, *arguments, **how):
    """The figures that a script prints, with its peak `memory` and the `wall` time of its life."""
    began = time.perf_counter()
    output, memory = finish(launch(HERE / script, *arguments, **how))
    wall = time.perf_counter() - began
    return json.loads(output.splitlines()[-1]) | {"memory": memory, "wall": wall}


def instructions(script, *arguments, **how):
    """The instructions of a script's steady pass, as Valgrind's Callgrind counts them."""
    tool = ("valgrind", "--tool=callgrind", "--instr-atstart=no", "--callgrind-out-file=counts")
    # Callgrind counts `rep movsb` once for each byte, so the C library is kept from using it.
    limits = (f"glibc.cpu.x86_rep_{name}_threshold={2**30}" for name in ("movsb", "stosb"))
    tool = ("env", f"GLIBC_TUNABLES={':'.join(limits)}", *tool)
    finish(launch(HERE / script, *arguments, under=tool, **how))
    return int(re.search(r"^totals: (\d+)", Path("counts").read_text(), re.MULTILINE)[1])


def case(windows, seed=1, sites=36):
    """Made in another process: Linux starts a child's peak memory from the size of its parent."""
    path = Path(f"case-{windows}-{seed}-{sites}.npz")
    if not path.exists():
        finish(launch(HERE / "make_case.py", path, windows, seed, sites, one_core=False))
    return path
