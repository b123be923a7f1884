"""Store a small run of each method, in this release's format, for later releases to open.

    PYTHONPATH=tests python tests/stored_runs/make.py

Run it once for each new format version. The folders of released versions never change.
"""

import shutil
import tempfile
from pathlib import Path

import measured
import numpy as np
from running import common

import tfhybrid
from tfhybrid.storage.formats import FORMAT_VERSION

STORED_TIMES, FORECAST_STEPS = 402, 8
CHANGES = {
    "4dvar": {},
    "online": {},
    "adaptive": {"network": "polynomial", "estimate": "forcing"},  # A small covariance.
    "offline": {"rounds": 1},
}
LEFT_OUT = shutil.ignore_patterns(".lock", "*.previous.npz", "report.html", "figures")


def store(method, home, scratch):
    data = common.observations()
    run = common.run(method, data[:STORED_TIMES], scratch / "part", **CHANGES[method])
    whole = common.run(method, data, scratch / "whole", **CHANGES[method])
    shutil.copytree(run.path, home / method, ignore=LEFT_OUT)
    expected = {"last_analyses": whole.analysis["analysis"].values[0, -10:]}
    if method != "4dvar":
        expected["forecast"] = run.model().forecast(expected["last_analyses"], FORECAST_STEPS)
        expected["weights"] = whole.model().weight_vector()
    np.savez(home / f"{method}-expected.npz", **expected)


def store_local(home, scratch):
    data, changes = common.observations(), {"form": "local", "network": "polynomial"}
    run = common.run("adaptive", data[:STORED_TIMES], scratch / "part", **changes)
    whole = common.run("adaptive", data, scratch / "whole", **changes)
    shutil.copytree(run.path, home / "local", ignore=LEFT_OUT)
    np.savez(home / "local-expected.npz", weights=whole.model().weight_vector())


def store_joint(home, scratch):
    """The physics is `measured.Basin`, which whoever opens the run has to give."""
    table = measured.basin()[0]
    run = tfhybrid.learn(
        table, model=measured.Basin, horizon=8, out=scratch / "run", progress=False
    )
    shutil.copytree(run.path, home / "joint", ignore=LEFT_OUT)
    found = tfhybrid.forecast(table, model=run, after=119, progress=False)
    table.to_csv(home / "basin.csv", index=False)
    np.savez(home / "joint-expected.npz", **{name: found[name].values for name in found})


if __name__ == "__main__":
    home = Path(__file__).parent / f"format-{FORMAT_VERSION}"
    home.mkdir()
    common.write(common.observations()[STORED_TIMES - 4 :], home / "newer.csv")
    for method in CHANGES:
        with tempfile.TemporaryDirectory() as scratch:
            store(method, home, Path(scratch))
    for other in (store_local, store_joint):
        with tempfile.TemporaryDirectory() as scratch:
            other(home, Path(scratch))
