"""One small problem for all these tests, so that they share its compiled programs."""

import contextlib
import functools
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import tfhybrid
from tfhybrid.cli import main
from tfhybrid.storage.checkpoints import RecordFile

SITES, WINDOW, TIMES, DT = 8, 4, 422, 0.05
WINDOWS = 106
BASE = {"model": "lorenz96", "obs_std": 0.5, "window": WINDOW, "minimiser": "lean-lbfgs"}
METHODS = {
    "4dvar": {"method": "4dvar"},
    "online": {"method": "online", "network": "cnn-b"},
    "adaptive": {"method": "adaptive", "network": "cnn-b"},
    "offline": {"method": "offline", "network": "cnn-b", "epochs": 6, "rounds": 2},
}


def step(x, forcing):
    """One Runge-Kutta step of Lorenz-96."""

    def rate(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing

    a = rate(x)
    b = rate(x + DT / 2 * a)
    c = rate(x + DT / 2 * b)
    return x + DT / 6 * (a + 2 * b + 2 * c + rate(x + DT * c))


@functools.cache
def _states():
    """The forcing is 9, which the model takes to be 8."""
    states = [np.random.default_rng(0).normal(3, 3, SITES)]
    for _ in range(TIMES + 99):
        states.append(step(states[-1], forcing=9))
    return np.array(states[100:])


def _table(values):
    table = pd.DataFrame(values.round(3), columns=[f"x{site}" for site in range(SITES)])
    table.insert(0, "time", (DT * np.arange(TIMES)).round(2))
    return table


def truth():
    return _table(_states())


def observations():
    return _table(_states() + np.random.default_rng(1).normal(0, 0.5, (TIMES, SITES)))


def run(method, data, out, **settings):
    function = tfhybrid.assimilate if method == "4dvar" else tfhybrid.learn
    return function(data, out=out, progress=False, **BASE | METHODS[method] | settings)


def resume(out, data=None, **settings):
    return tfhybrid.resume(out, data, progress=False, **settings)


def arguments(method, data, out, **settings):
    """The command line that does what `run` does."""
    words = ["assimilate" if method == "4dvar" else "learn", str(data), "--out", str(out)]
    for name, value in (BASE | METHODS[method] | settings).items():
        words += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
    return words


def cli(*words):
    return CliRunner().invoke(main, [*map(str, words), "--quiet"])


def write(table, path):
    table.to_csv(path, index=False)
    return path


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder): path.read_bytes() for path in files}


def assert_same(one, other):
    """Two run folders hold the same numbers, bit for bit."""
    names = [{path.name for path in folder.glob("*.nc")} for folder in (one, other)]
    assert names[0] == names[1] >= {"analysis.nc"}
    for name in names[0]:
        xr.testing.assert_equal(xr.load_dataset(one / name), xr.load_dataset(other / name))
    for key in ("status", "scores", "parameters", "windows", "planned_windows", "last_window"):
        assert summary(one)[key] == summary(other)[key]
    if summary(one)["command"] == "learn":
        weights = [
            tfhybrid.load_model(folder, require_physics=False).weight_vector()
            for folder in (one, other)
        ]
        assert np.abs(weights[0]).max() > 0
        np.testing.assert_array_equal(*weights)


@contextlib.contextmanager
def interrupted(owner, name, call):
    """Ctrl-C, just after the given call of a function."""
    original, calls = getattr(owner, name), []

    def stop(*given, **named):
        result = original(*given, **named)
        calls.append(None)
        if len(calls) == call:
            raise KeyboardInterrupt
        return result

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, name, stop)
        yield


@contextlib.contextmanager
def counted_windows():
    """The numbers of windows that are analysed, chunk by chunk, those of baselines aside."""
    original, counts = RecordFile.append, []

    def append(self, records):
        if not self.path.name.startswith("calibration"):
            counts.append(len(records["analysis"]))
        original(self, records)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RecordFile, "append", append)
        yield counts
