import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from tfhybrid import InputError
from tfhybrid.assimilation.algebra import cholesky_and_inverse
from tfhybrid.assimilation.timetable import check_span, plan_windows, snap_times
from tfhybrid.compiling.compilation import Compiled
from tfhybrid.dynamics.trajectory import split_intervals
from tfhybrid.learning.schedules import PRESETS, Schedule

STORAGE = {
    "exact": lambda t: t,
    "summed": lambda t: np.cumsum(np.diff(t, prepend=0)),
    "float32": lambda t: t.astype(np.float32).astype(float),
    "printed float32": lambda t: t.astype(np.float32).astype(str).astype(float),
    "three decimals": lambda t: t.round(3),
    "five decimals": lambda t: t.round(5),
}


@pytest.mark.parametrize("stored", STORAGE.values(), ids=STORAGE)
@pytest.mark.parametrize(
    ("start", "dt"), [(0, 0.05), (0, 1 / 60), (1900, 1 / 12), (0.0123, 0.0625)]
)
def test_rounded_times_are_recognised_as_on_the_step(stored, start, dt):
    times = snap_times(stored(start + 3 * dt * np.arange(5000)), dt)
    counts, sizes = split_intervals(times[:-1], times[1:], dt)
    assert set(counts) == {3}
    assert set(sizes) == {dt}


def test_times_between_steps_stay_where_they_are():
    times = np.array([0, 0.051, 0.1004, 0.17, 0.3])
    np.testing.assert_allclose(snap_times(times, 0.05), times, rtol=0, atol=1e-15)
    counts, sizes = split_intervals(times[:-1], times[1:], 0.05)
    assert counts.tolist() == [2, 1, 2, 3]
    np.testing.assert_allclose(counts * sizes, np.diff(times))


def test_a_stray_time_is_refused():
    with pytest.raises(InputError, match="stray"):
        check_span(np.array([0, 0.05, 1e9]), 0.05, "obs.csv")


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from([1, 1, 1, 2, 50]), max_size=40), st.integers(1, 7), st.integers(1, 7)
)
def test_each_time_is_assimilated_once_and_no_window_crosses_a_gap(gaps, length, shift):
    times = np.cumsum([0.0, *gaps])
    table = plan_windows(times, length, min(shift, length), 10)
    fresh = np.concatenate(
        [np.arange(a, b + 1) for a, b in zip(table.fresh, table.last, strict=True)]
    )
    assert fresh.tolist() == list(range(len(times)))
    assert ((table.first <= table.fresh) & (table.last - table.first < length)).all()
    assert (times[table.last] - times[table.first] < 50).all()


def test_the_presets_are_the_papers_formulas():
    t = np.arange(0, 9000, 7)
    formulas = {
        "cnn-b": (
            0.28 + 0.15 * np.exp(-t / 256),
            np.minimum(0.05, 0.001 + 0.1 * np.exp(-t / 1024)),
        ),
        "cnn-c": (
            0.26 + 0.20 * np.exp(-t / 256),
            np.minimum(0.05, 0.01 + 0.05 * np.exp(-t / 3072)),
        ),
    }
    for name, expected in formulas.items():
        np.testing.assert_allclose(
            [Schedule.parse(text, "").at(t) for text in PRESETS[name]], expected
        )


@pytest.mark.parametrize(
    "text", ["", "-1", "nan", "linear:1,2", "cubic:1,2,3", "exponential:1,2,0"]
)
def test_a_faulty_schedule_is_refused(text):
    with pytest.raises(InputError, match="weight_schedule"):
        Schedule.parse(text, "weight_schedule")


def test_cholesky_against_numpy():
    rows = np.random.default_rng(0).normal(size=(101, 200))
    factor, inverse = Compiled(cholesky_and_inverse)(rows @ rows.T)
    np.testing.assert_allclose(factor, np.linalg.cholesky(rows @ rows.T), atol=1e-11)
    np.testing.assert_allclose(inverse @ factor, np.eye(101), atol=1e-12)
