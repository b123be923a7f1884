"""Real processes that are sent real signals, and writes that the system refuses."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from running import common
from running.common import arguments, assert_same, cli, counted_windows, resume

from tfhybrid.methods import stages

resource = pytest.importorskip("resource")
KILL, TERM, INT = signal.SIGKILL, signal.SIGTERM, signal.SIGINT


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    return {**os.environ, "TFHYBRID_CACHE": str(cache), "TFHYBRID_DEBUG": "", "TF_XLA_FLAGS": ""}


@pytest.mark.parametrize(
    ("method", "moment", "stop"),
    [
        ("online", "checkpoint-write", KILL),
        ("4dvar", "cycle", TERM),
        ("offline", "training", INT),
        slow("4dvar", "analysis-write", KILL),
        slow("adaptive", "checkpoint-write", KILL),
        slow("adaptive", "checkpoint-write", TERM),
        slow("adaptive", "cycle", INT),
        slow("4dvar", "checkpoint-write", KILL),
        slow("online", "cycle", KILL),
        slow("offline", "checkpoint-write", KILL),
        slow("offline", "training", KILL),
    ],
)
def test_a_stopped_process_is_resumed(
    method, moment, stop, unbroken, data_file, environment, tmp_path
):
    expected = unbroken(method)
    script = Path(__file__).with_name("pausing.py")
    command = [sys.executable, script, moment, *arguments(method, data_file, tmp_path)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as process:
        try:
            assert process.stdout.readline() == "paused\n", process.stderr.read()
            second = cli("resume", tmp_path)
            assert second.exit_code == 2 and "Another process" in second.stderr
            process.send_signal(stop)
            said = process.communicate()[1]
        finally:
            process.kill()
    if stop == KILL:
        assert process.returncode == -KILL
        assert bool(list(tmp_path.rglob(".partial-*"))) == moment.endswith("write")
    else:
        assert process.returncode == 128 + stop
        assert "tfhybrid resume" in said and "Traceback" not in said
    assert common.summary(tmp_path)["status"] == "running"
    with counted_windows() as counts:
        resume(tmp_path)
    assert sum(counts) < common.WINDOWS * common.METHODS[method].get("rounds", 1)
    assert_same(tmp_path, expected)
    assert not list(tmp_path.rglob(".partial-*"))


@contextlib.contextmanager
def disk_fills(files):
    """Once so many files have been put in place, the system lets none grow past a few bytes."""
    original, limits, written = os.replace, resource.getrlimit(resource.RLIMIT_FSIZE), []

    def replace(*given, **named):
        original(*given, **named)
        written.append(None)
        if len(written) == files:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))

    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(os, "replace", replace)
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("method", ["online", slow("4dvar"), slow("adaptive"), slow("offline")])
def test_a_disk_that_fills_before_each_write(method, unbroken, data_file, tmp_path, monkeypatch):
    expected, resumed = unbroken(method), 0
    monkeypatch.setattr(stages, "SECONDS_BETWEEN_CHECKPOINTS", np.inf)
    for files in range(1, 100):
        folder = tmp_path / str(files)
        words = arguments(method, data_file, folder)
        with disk_fills(files):
            result = cli(*words)
        if result.exit_code == 0:
            break
        assert result.exit_code == 1 and "free space" in result.stderr, result.stderr
        if (folder / "run.toml").exists():
            resume(folder)
            resumed += 1
        else:
            assert "Give the first command again" in cli("resume", folder).stderr
            assert cli(*words).exit_code == 0
        assert_same(folder, expected)
    assert resumed > 5
    assert_same(folder, expected)
