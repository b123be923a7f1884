"""What our TensorBoard writer and our compile cache save over the libraries' own, in CPU time.

python runs/benchmarks/own_parts.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

STEPS, TAGS, WARM_TURNS = 2048, 10, 2
CACHES = {
    "tfhybrid's": {"TFHYBRID_CACHE": "ours"},
    "XLA's own": {"TF_XLA_FLAGS": "--tf_xla_persistent_cache_directory=xla"},
}


def launch(*words, **environment):
    """The CPU seconds of a command."""
    command = [sys.executable, "-m", "tfhybrid", *words, "--quiet"]
    process = subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed.")
    return usage.ru_utime + usage.ru_stime


def caches():
    """The whole of a short adaptive run. A cache that TF_XLA_FLAGS names turns ours off."""
    common = ["--obs-std", "1", "--overwrite", "--out"]
    launch(
        "simulate", "--model", "lorenz96", "--times", "96", *common, "a.nc", TFHYBRID_CACHE="off"
    )
    Path("xla").mkdir()
    for turn in ["cold"] + WARM_TURNS * ["warm"]:
        for name, environment in CACHES.items():
            spent = launch("learn", "a.nc", "--model", "lorenz96", *common, "run", **environment)
            print(f"{name} cache, {turn}: {spent:.1f} s", flush=True)


def writers():
    """The scalars that a run logs for its first windows."""
    import tensorboard.summary
    import tensorflow as tf

    from tfhybrid.storage.board import Board

    values = {f"tag/{i}": np.random.default_rng(i).normal(size=STEPS) for i in range(TAGS)}
    rows = [(tag, row[step], step) for step in range(STEPS) for tag, row in values.items()]

    def ours():
        with Board("board") as board:
            board.scalars(np.arange(STEPS), values)

    def tensorflows():
        with tf.summary.create_file_writer("tf").as_default():
            for row in rows:
                tf.summary.scalar(*row)

    def tensorboards():
        writer = tensorboard.summary.Writer("tensorboard")
        for row in rows:
            writer.add_scalar(*row)
        writer.close()

    for write in (ours, tensorflows, tensorboards):
        began = time.process_time()
        write()
        print(f"{write.__name__}: {1e3 * (time.process_time() - began) / STEPS:.3f} ms a window")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        caches()
        writers()
