"""The stored runs of what format version 2 added: the local form and the joint method."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from measured import Basin

import tfhybrid
from tfhybrid.running import completion
from tfhybrid.storage.formats import FORMAT_VERSION


@pytest.fixture(params=range(2, FORMAT_VERSION + 1))
def home(request):
    return Path(__file__).with_name("stored_runs") / f"format-{request.param}"


def test_a_local_run_goes_on_from_its_checkpoint(home, tmp_path, monkeypatch):
    monkeypatch.setattr(completion, "write_figures_and_report", lambda *_: None)
    windows, folder = [], shutil.copytree(home / "local", tmp_path / "run")
    run = tfhybrid.resume(folder, home / "newer.csv", progress=False, on_window=windows.append)
    assert len(windows) == 6
    with np.load(home / "local-expected.npz") as expected:
        np.testing.assert_allclose(run.model().weight_vector(), expected["weights"], atol=0.01)


def test_a_joint_run_simulates_reports_and_keeps_its_stages(home, tmp_path):
    run = tfhybrid.Run(shutil.copytree(home / "joint", tmp_path / "run"), Basin)
    found = tfhybrid.forecast(home / "basin.csv", model=run, after=119, progress=False)
    with np.load(home / "joint-expected.npz") as expected:
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, atol=1e-8)
    assert "Free simulation" in tfhybrid.report(run.path).read_text(encoding="utf-8")
    before, rungs = run.analysis["analysis"].values, []
    (run.path / "checkpoints" / "member-0" / "result.npz").unlink()
    again = tfhybrid.resume(run.path, model=Basin, progress=False, on_window=rungs.append)
    assert not rungs
    np.testing.assert_allclose(again.analysis["analysis"], before, atol=0.01)
