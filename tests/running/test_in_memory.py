"""A run without `out` gives what one with a folder does, and writes nothing until it is saved."""

import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from running.common import (
    METHODS,
    SITES,
    WINDOWS,
    assert_same,
    cli,
    counted_windows,
    observations,
    resume,
    run,
    summary,
)

import tfhybrid

_written = []


def _note_writing(event, arguments):
    opens = event == "open" and isinstance(arguments[0], str) and arguments[2] & 3
    if _written and (opens or event == "os.mkdir") and "__pycache__" not in str(arguments[0]):
        _written.append(arguments[0])


sys.addaudithook(_note_writing)


@pytest.mark.parametrize("method", METHODS)
def test_results_are_those_of_a_folder(method, unbroken, data_file, tmp_path, monkeypatch):
    stored = tfhybrid.Run(unbroken(method))
    monkeypatch.chdir(tmp_path)
    _written[:] = ["watching"]
    try:
        kept = run(method, data_file, None)
        analysis = kept.analysis
    finally:
        written, _written[:] = _written[1:], []
    assert not written and not list(tmp_path.iterdir())
    xr.testing.assert_equal(analysis, stored.analysis)
    assert analysis["analysis"].attrs == stored.analysis["analysis"].attrs
    assert kept.summary.keys() == stored.summary.keys()
    for key in kept.summary.keys() - {"timings", "members"}:
        assert kept.summary[key] == stored.summary[key], key
    if method != "4dvar":
        np.testing.assert_array_equal(kept.model().weight_vector(), stored.model().weight_vector())
        kept.model().set_weight_vector(0 * stored.model().weight_vector())  # Only a copy.
    assert_same(kept.save("saved").path, stored.path)


def test_a_saved_run_takes_newer_data(unbroken, tmp_path):
    folder = run("adaptive", observations()[:400], None).save(tmp_path / "saved").path
    with counted_windows() as counts:
        resume(folder, observations()[400:])
    assert sum(counts) == WINDOWS - 99
    assert_same(folder, unbroken("adaptive"))


def test_save_replaces_a_run_only_when_told_to(unbroken, copy_of):
    folder, other = copy_of("4dvar"), tfhybrid.Run(unbroken("online"))
    with pytest.raises(tfhybrid.InputError, match="already holds a run"):
        other.save(folder)
    assert summary(folder)["method"] == "4dvar"
    assert_same(other.save(folder, overwrite=True).path, other.path)


def test_on_window_sees_each_window_once_and_in_order():
    seen = []
    analysis = run("4dvar", observations()[:40], None, on_window=seen.append).analysis
    assert [window["window"] for window in seen] == list(range(10))
    np.testing.assert_array_equal([window["time"] for window in seen], analysis["time"])
    np.testing.assert_array_equal([window["analysis"] for window in seen], analysis["analysis"][0])


def test_a_run_shows_itself_and_users_names_stay_text():
    table = observations()[:40].rename(columns={f"x{i}": f"<b>{i}" for i in range(SITES)})
    kept = run("online", table, None)
    page, figures = kept._repr_html_(), kept.figures()
    assert "data:image/png" in page and "Innovation RMS" in page and "<b>" not in page
    assert {"overview", "learning-curve", "analysis-0"} <= set(figures)
    assert all(isinstance(figure, Figure) for figure in figures.values())
    with pytest.raises(tfhybrid.InputError, match="save"):
        _ = kept.path


def test_a_divergence_is_an_error_that_holds_the_run():
    with pytest.raises(tfhybrid.ComputationError, match="Diverged") as caught:
        run("4dvar", observations()[:40], None, background=np.arange(SITES) * 1e100)
    assert caught.value.run.summary["status"] == "diverged"


def test_the_command_line_still_needs_a_folder(data_file):
    result = cli("learn", data_file, "--model", "lorenz96", "--obs-std", 1)
    assert result.exit_code == 2 and "--out" in result.output


def test_a_run_is_a_model_with_its_posterior(tmp_path):
    kept, states = run("adaptive", observations()[:40], None), observations()[:2]
    ensembles = [
        tfhybrid.forecast(states, model=model, steps=1, members=3, progress=False)["ensemble"]
        for model in (kept, kept.save(tmp_path / "saved").path)
    ]
    xr.testing.assert_equal(*ensembles)
    assert ensembles[0].isel(lead=1).std("member").min() > 0
