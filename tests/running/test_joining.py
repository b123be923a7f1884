"""Joining series of the kinds that the runs in these tests do not have."""

import numpy as np
import pytest

from tfhybrid import InputError
from tfhybrid.running.newer_data import append_newer
from tfhybrid.series import Series
from tfhybrid.storage import series_file
from tfhybrid.storage.series_file import restore_series, store_series


def series(first, values, coords, **more):
    times = first + np.arange(float(values.shape[1]))
    coords = {dim: np.array(labels) for dim, labels in coords.items()}
    return Series(times, times, values, tuple(coords), coords, **{"labelled": set(coords)} | more)


@pytest.fixture
def joined(tmp_path, monkeypatch):
    """Through the run's copy, in blocks that straddle the seam."""
    monkeypatch.setattr(series_file, "VALUES_PER_BLOCK", 12)

    def join(old, new, interval=None):
        store_series(old, path := tmp_path / "copy.nc")
        store_series(append_newer(restore_series(path, lazy=True), new, 1.0, interval), path)
        return restore_series(path)

    return join


def test_fields_are_matched_by_their_axes_and_labels(joined):
    values = np.random.default_rng(0).normal(size=(2, 6, 2, 3))
    old = series(0, values[:, :3], {"variable": ["u", "v"], "y": [0.1, 0.2, 0.3]})
    turned = values[:, 2:, ::-1, ::-1].transpose(0, 1, 3, 2)
    new = series(2, turned, {"y": np.float32([0.3, 0.2, 0.1]), "variable": ["V", "U"]})
    np.testing.assert_array_equal(joined(old, new).values, values)


def test_scattered_points_may_be_added(joined):
    def points(first, values, places):
        values, where = np.array([values], float), {"x": np.array(places)}
        return series(first, values, {"site": [0, 1]}, labelled=(), positions=where, std=values / 8)

    result = joined(points(0, [[1, 2]], [0.5, 3.5]), points(1, [[3, 4]], [7.25, 0.5]))
    np.testing.assert_array_equal(result.positions["x"], [0.5, 3.5, 7.25])
    np.testing.assert_array_equal(result.values[0], [[1, 2, np.nan], [4, np.nan, 3]])
    np.testing.assert_array_equal(result.std, result.values / 8)


def test_counts_with_no_times_need_the_whole_record(joined):
    def counts(*values):
        return series(0, np.array(values, float).reshape(1, -1, 1), {"site": ["hare"]})

    with pytest.raises(InputError, match="Give it a time column"):
        joined(counts(1, 2, 1), counts(1, 5), 1.0)
    assert joined(counts(1, 2, 1), counts(1, 2, 1, 1), 1.0).times.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("members", "more", "message"),
    [
        (2, {}, "2 member"),
        (1, {"units": "degC"}, "degC"),
        (1, {"std": np.ones((1, 1, 1))}, "error"),
    ],
)
def test_data_of_another_kind_are_refused(members, more, message, joined):
    old = series(0, np.ones((1, 1, 1)), {"site": ["a"]}, units="K")
    with pytest.raises(InputError, match=message):
        joined(old, series(1, np.ones((members, 1, 1)), {"site": ["a"]}, **more))
