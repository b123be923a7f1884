"""Newer observations give what one long run gives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from running import common
from running.common import assert_same, contents, counted_windows, observations, resume, run

import tfhybrid
from tfhybrid import HybridWarning, InputError
from tfhybrid.backend import tf


def in_parts(method, data, cuts, folder, overlap=0, **settings):
    """`data` is a table, or makes one from a slice of the times."""
    part = data if callable(data) else data.__getitem__
    run(method, part(slice(cuts[0])), folder, **settings)
    for start, stop in zip(cuts, [*cuts[1:], None], strict=True):
        resume(folder, part(slice(max(0, start - overlap), stop)))
    return folder


@pytest.mark.parametrize("method", common.METHODS)
def test_each_method_takes_newer_data(method, copy_of, unbroken, tmp_path):
    folder, expected = copy_of(method, 402), unbroken(method)
    assert common.summary(folder)["last_window"] == {"times": 2, "provisional": True}
    newer = common.write(observations()[390:], tmp_path / "newer.csv")
    with counted_windows() as counts:
        assert common.cli("resume", folder, "--observations", newer).exit_code == 0
    assert "and newer data: 422 times" in common.summary(folder)["data"]
    # The unfinished window and five new ones. A second round depends on all the data.
    assert sum(counts) == 6 + 106 * (method == "offline")
    assert_same(folder, expected)


def test_a_provisional_window_leaves_no_trace(copy_of, unbroken):
    folder = copy_of("adaptive", 402)
    early = tfhybrid.Run(folder).analysis
    late = resume(folder, observations()[402:404])
    assert late.summary["last_window"] == {"times": 4, "provisional": False}
    xr.testing.assert_equal(early.isel(time=slice(100)), late.analysis.isel(time=slice(100)))
    assert (early["analysis"][0, 100] != late.analysis["analysis"][0, 100]).all()
    whole = tfhybrid.Run(unbroken("adaptive")).analysis.isel(time=slice(101))
    xr.testing.assert_equal(late.analysis, whole)


def test_cuts_before_and_after_the_calibration(unbroken, tmp_path):
    folder = in_parts("adaptive", observations(), [42, 383, 384, 400, 401], tmp_path)
    assert_same(folder, unbroken("adaptive"))


def test_sliding_windows_and_a_gap_at_the_cut(tmp_path):
    data = observations().drop(range(400, 408))
    settings = {"shift": 3, "longest_gap": 0.2}
    whole = run("adaptive", data, tmp_path / "whole", **settings)
    assert whole.analysis["observed"].sum() == len(data) * common.SITES
    folder = in_parts("adaptive", data, [390, 400, 401, 405], tmp_path / "parts", 7, **settings)
    assert_same(folder, whole.path)


def test_nothing_new_changes_nothing(copy_of):
    folder = copy_of("4dvar")
    before, old = contents(folder), observations()[300:]
    resume(folder, old.astype(np.float32))
    old.loc[310, "x1"] += 1
    with pytest.warns(HybridWarning, match="changes or adds 1 value"):
        resume(folder, old)
    assert contents(folder) == before


def test_dates(tmp_path):
    data = observations().assign(time=pd.date_range("2020-01-01", periods=common.TIMES, freq="6h"))
    whole = run("4dvar", data, tmp_path / "whole", time_unit="5d")
    folder = in_parts("4dvar", data, [402], tmp_path / "parts", 5, time_unit="5d")
    assert_same(folder, whole.path)
    assert whole.analysis["end_time"][-1] == data["time"].iloc[-1]
    with pytest.raises(InputError, match="has numbers for times, but the run's data have dates"):
        resume(folder, observations())


def test_columns_are_matched_by_name(copy_of, tmp_path):
    folder, data = copy_of("4dvar", 402), observations()
    with pytest.raises(InputError, match="has the site x8"):
        resume(folder, data.assign(x8=1.0))
    resume(folder, data.loc[402:, ["x5", "x0", "time", "x7", "x1", "x2", "x4"]])
    data.loc[402:, ["x3", "x6"]] = np.nan
    assert_same(folder, run("4dvar", data, tmp_path / "whole").path)


def test_a_longer_truth(tmp_path):
    data, truth = observations(), common.truth()
    whole = run("4dvar", data, tmp_path / "whole", truth=truth)
    assert whole.summary["scores"]["srmse"] < 0.5
    for name, first in (("longer", truth[:402]), ("late", None)):
        run("4dvar", data[:402], tmp_path / name, truth=first)
        resume(tmp_path / name, data[402:], truth=truth if first is None else truth[400:])
        assert_same(tmp_path / name, whole.path)


@pytest.mark.parametrize("start", [0, 395, 402])
def test_rows_with_no_times_are_placed_by_their_values(start, tmp_path):
    data = observations().to_numpy()[:, 1:]
    whole = run("4dvar", data, tmp_path / "whole", interval=common.DT)
    folder = run("4dvar", data[:402], tmp_path / "parts", interval=common.DT).path
    for _ in range(2):
        resume(folder, data[start:])
        assert_same(folder, whole.path)
    with pytest.raises(InputError, match="do not show how far it overlaps"):
        resume(folder, data[[400, 420]])


@pytest.mark.slow
@pytest.mark.parametrize("reach", [401, 402])
def test_longer_predictors(reach, tmp_path):
    data = observations()
    forcing = pd.DataFrame({"time": data["time"], "heat": np.sin(data["time"])})
    whole = run("online", data, tmp_path / "whole", predictors=forcing, shift=1)
    folder = run("online", data[:402], tmp_path / "parts", predictors=forcing[:reach], shift=1).path
    before = contents(folder)
    with pytest.raises(InputError, match="does not cover"):
        resume(folder, data[402:])
    assert contents(folder) == before
    resume(folder, data[402:], predictors=forcing[395:])
    assert_same(folder, whole.path)


def ring(x):
    return (tf.roll(x, -1, -1) - tf.roll(x, 2, -1)) * tf.roll(x, 1, -1) - x + 8


def test_a_learner_with_a_python_function(tmp_path):
    settings = common.BASE | common.METHODS["online"] | {"model": ring, "dt": common.DT}
    data, folder = observations(), tmp_path / "parts"
    whole = tfhybrid.learn(data, out=tmp_path / "whole", progress=False, **settings)
    learner = tfhybrid.Learner(folder, **settings)
    learner.update(data[:1])
    learner.update(data[1:402])
    with pytest.raises(InputError, match="Pass it again"):
        resume(folder, data[402:])
    with pytest.raises(InputError, match="--window cannot change"):
        tfhybrid.Learner(folder, **settings | {"window": 5}).update(data[402:])
    model = tfhybrid.Learner(folder, **settings).update(data[400:]).model()
    assert_same(folder, whole.path)
    np.testing.assert_array_equal(model.weight_vector(), whole.analysis["weights"][0, -1])
    # A trained hybrid brings its physics along.
    further = {"model": model, "network": None}
    again = tfhybrid.Learner(folder, overwrite=True, **settings | further)
    again.update(data[:402])
    again.update(data[402:])
    other = tfhybrid.learn(data, out=tmp_path / "further", progress=False, **settings | further)
    assert_same(folder, other.path)
