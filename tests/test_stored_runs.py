"""Runs that each format version wrote must still open whole. stored_runs/make.py made them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from running.common import counted_windows

import tfhybrid
from tfhybrid.running import completion
from tfhybrid.storage.formats import FORMAT_VERSION
from tfhybrid.storage.posterior_file import read_posterior

STORE = Path(__file__).with_name("stored_runs")
METHODS = ("4dvar", "online", "adaptive", "offline")
pytestmark = [
    pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1)),
    pytest.mark.parametrize("method", METHODS),
]


@pytest.fixture
def home(version):
    return STORE / f"format-{version}"


@pytest.fixture
def run(home, method, tmp_path):
    return tfhybrid.Run(shutil.copytree(home / method, tmp_path / method))


@pytest.fixture
def expected(home, method):
    with np.load(home / f"{method}-expected.npz") as arrays:
        return dict(arrays)


def test_its_results_open(run, method, expected):
    assert (run.summary["status"], run.summary["method"]) == ("ok", method)
    analysis = run.analysis["analysis"]
    assert analysis.shape == (1, 101, 8) and analysis["site"][-1] == "x7"
    np.testing.assert_array_equal(analysis[0, 96:100], expected["last_analyses"][:4])
    if method != "4dvar":
        forecast = run.model().forecast(expected["last_analyses"], 8)
        np.testing.assert_allclose(forecast, expected["forecast"], rtol=0, atol=1e-9)
    if method == "adaptive":
        posterior = read_posterior(run.path / "posterior.nc")
        np.testing.assert_array_equal(posterior.mean, run.model().weight_vector())
    page = tfhybrid.report(run.path).read_text(encoding="utf-8")
    assert page.count("data:image/png") >= 5 and "damaged" not in page


@pytest.mark.filterwarnings("error:.*is damaged")
def test_it_goes_on_from_its_checkpoint(run, home, method, expected, monkeypatch):
    monkeypatch.setattr(completion, "write_figures_and_report", lambda *_: None)
    before = run.analysis["analysis"].values
    with counted_windows() as counts:
        after = tfhybrid.resume(run.path, home / "newer.csv", progress=False).analysis["analysis"]
    assert sum(counts) == 6  # The unfinished window and five new ones.
    np.testing.assert_array_equal(after[0, :100], before[0, :100])
    # A later minimiser may stop elsewhere within its tolerance. The analyses' errors are over 0.1.
    np.testing.assert_allclose(after[0, -10:], expected["last_analyses"], rtol=0, atol=0.01)
    if method != "4dvar":
        np.testing.assert_allclose(run.model().weight_vector(), expected["weights"], atol=0.01)
