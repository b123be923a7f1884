import functools
import shutil
import signal

import pytest
from running import common

from tfhybrid.compiling import compile_cache
from tfhybrid.methods import stages
from tfhybrid.running import completion


@pytest.fixture(autouse=True)
def quick_runs(monkeypatch):
    """A checkpoint after every chunk, and no figures, which cost more than a whole run here."""
    monkeypatch.setattr(stages, "SECONDS_BETWEEN_CHECKPOINTS", -1.0)
    monkeypatch.setattr(compile_cache, "enable", lambda: None)
    monkeypatch.setattr(
        completion, "write_figures_and_report", lambda run, _: (run.path / "report.html").touch()
    )
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)  # The command line sets its own.


@pytest.fixture(scope="session")
def data_file(tmp_path_factory):
    return common.write(common.observations(), tmp_path_factory.mktemp("data") / "all.csv")


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory, data_file):
    """The folder of one run of a method over all the data, or over its first times. Read only."""

    @functools.cache
    def folder(method, times=None):
        data = data_file if times is None else common.observations()[:times]
        return common.run(method, data, tmp_path_factory.mktemp(method)).path

    return folder


@pytest.fixture
def copy_of(unbroken, tmp_path):
    """A copy of such a folder, which is also a test that a run can be moved."""
    return lambda *which: shutil.copytree(unbroken(*which), tmp_path / "copy")
