"""One message, exit status 2, and nothing written."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from tfhybrid.cli import COMMANDS, main

RING = "--model lorenz96 --obs-std 1 --out run"
# What is wrong with a file is known before TensorFlow loads.
BEFORE_TENSORFLOW = {
    f"learn absent.csv {RING}": "absent.csv",
    "learn ring.csv --model lorenz96 --obs-std 0 --out run": "--obs-std must be positive",
    "learn ring.csv --model lorenz96 --obs-std nan --out run": "finite",
    "learn ring.csv --model lorenz96 --obs-std negative.csv --out run": "must be positive",
    "learn ring.csv --model lorenz96 --horizon 9999 --method online --out run": "longer than",
    f"assimilate ring.csv {RING} --background-cov indefinite.csv": "not positive definite",
    f"assimilate ring.csv {RING} --background-std -1": "must be positive",
    f"assimilate ring.csv {RING} --shift 7": "would skip observations",
    f"learn ring.csv {RING} --epochs 3": "belongs to --method offline",
    f"learn ring.csv {RING} --method online --weight-schedule fast": "Cannot read",
    "learn ring.csv --model lorenz63 --obs-std 1 --out run": "8 sites, but lorenz63 has 3",
    f"learn stray.csv {RING}": "steps",
    f"learn ring.csv {RING} --set forcin=6": "forcing",
    "learn ring.csv --model lorenz69 --obs-std 1 --out run": "lorenz96",
    "learn ring.csv --model lorenz96 --obs-std 1 --out taken": "taken",
    "simulate --model lorenz96 --times 0 --obs-std 1 --out run": "--times",
    "simulate --model lorenz96 --times 99999999999 --obs-std 1 --out run": "fewer --times",
    "simulate --model lorenz96 --times 5 --obs-std 1 --out ring.csv": "--overwrite",
    "forecast gappy.csv --model lorenz96 --steps 2 --out run": "whole states",
    "forecast ring.csv --model lorenz96 --steps 2 --members 3 --out run": "adaptive run",
    "resume taken": "taken",
}
LATER = {
    f"assimilate ring.csv {RING} --background-std short.csv": "for 3 sites, but the state has 8",
    f"assimilate ring.csv {RING} --operator short.csv": "--operator",
    f"learn ring.csv {RING} --estimate gravity": "forcing",
    f"learn ring.csv {RING} --network cnn-z": "cnn-c",
    f"learn ring.csv {RING} --method online --network none": "nothing to learn",
    f"learn ring.csv {RING} --method offline --window 12": "cannot be split",
    "learn ring.csv --model faulty.py:rate --dt 0.05 --obs-std 1 --out run": "line 2",
    "learn ring.csv --model faulty.py:single --dt 0.05 --obs-std 1 --out run": "x.dtype",
    "learn ring.csv --model faulty.py:absent --dt 0.05 --obs-std 1 --out run": "rate",
    "forecast ring.csv --model ring.csv --steps 2 --out run": "ring.csv",
}
FAULTY = """def rate(x):
    return x * undefined
def single(x):
    import tensorflow as tf
    return tf.constant(0.5) * x
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    ring = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 8))).add_prefix("x")
    ring.index = pd.Index(0.05 * np.arange(24), name="time")
    ring.to_csv(tmp_path / "ring.csv")
    ring.where(ring < 1).to_csv(tmp_path / "gappy.csv")
    ring.rename({ring.index[-1]: 1e12}).to_csv(tmp_path / "stray.csv")
    np.savetxt(tmp_path / "negative.csv", [1, 1, 1, -1, 1, 1, 1, 1])
    np.savetxt(tmp_path / "indefinite.csv", 2 - np.eye(8), delimiter=",")
    np.savetxt(tmp_path / "short.csv", [1, 2, 3])
    (tmp_path / "faulty.py").write_text(FAULTY)
    (tmp_path / "taken").mkdir()
    (tmp_path / "taken" / "summary.json").write_text("{}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TFHYBRID_CACHE", "off")
    return tmp_path


def files(folder):
    return {p: p.read_bytes() for p in folder.rglob("*") if p.is_file() and p.suffix != ".pyc"}


@pytest.mark.parametrize(("line", "expected"), (BEFORE_TENSORFLOW | LATER).items())
def test_bad_input_is_named(folder, line, expected):
    before = files(folder)
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == 2, result.output
    assert sum(line.startswith("Error:") for line in result.stderr.splitlines()) == 1
    assert expected in result.stderr.partition("Error:")[2]
    assert not result.stdout
    assert files(folder) == before
    assert not (folder / "run").exists()


def test_help_and_file_errors_do_not_load_tensorflow(folder):
    script = """
import contextlib, sys
from tfhybrid.cli import main
for line in sys.argv[2:]:
    with contextlib.suppress(SystemExit):
        main(line.split())
    assert not set(sys.argv[1].split()) & set(sys.modules), line
"""
    helps = ["--help", *(f"{name} --help" for name in COMMANDS)]
    for slow, lines in (("numpy tensorflow", helps), ("tensorflow keras", BEFORE_TENSORFLOW)):
        done = subprocess.run([sys.executable, "-c", script, slow, *lines], capture_output=True)
        assert done.returncode == 0, done.stderr.decode()[-400:]
