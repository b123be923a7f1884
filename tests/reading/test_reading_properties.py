"""Whatever is written comes back exactly, and whatever is damaged never gives a traceback."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from tfhybrid.errors import InputError
from tfhybrid.reading import ReadOptions, read_array, read_series

pytestmark = pytest.mark.filterwarnings("ignore::tfhybrid.errors.HybridWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
NO_FILLS = (np.nan,)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("reading") / "data"


@st.composite
def frames(draw):
    times = draw(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=6, unique=True))
    sites = draw(st.integers(1, 12))
    cell = st.floats(allow_infinity=False) | st.just(np.nan)
    values = draw(arrays(float, (len(times), sites), elements=cell))
    values[0, 0] = 0.5  # There is a value, and it shows the decimal mark.
    return pd.DataFrame(values, pd.Index(times, name="time"), [f"x{i}" for i in range(sites)])


dialects = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", "|."]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
        "lineterminator": st.sampled_from(["\n", "\r\n"]),
        "na_rep": st.sampled_from(["NaN", "NA", "#N/A"]),
    }
)


def write(frame, path, dialect):
    rest = {name: value for name, value in dialect.items() if name != "marks"}
    frame.to_csv(path, sep=dialect["marks"][0], decimal=dialect["marks"][1], **rest)


def assert_holds(series, frame):
    assert_array_equal(series.times, frame.sort_index().index)
    assert_array_equal(series.values, [frame.sort_index()])
    assert list(series.coords["site"]) == list(frame.columns)


@seeded
@given(frames(), dialects)
def test_wide_tables_round_trip(path, frame, dialect):
    # Six rows in two rising runs look like two experiments, and are questioned.
    rows = frame.sort_index(ascending=False) if len(frame) == 6 else frame
    write(rows[sorted(frame.columns)], path, dialect)
    assert_holds(read_series(path, ReadOptions(fill_value=NO_FILLS)), frame)


@seeded
@given(frames(), dialects)
def test_long_tables_round_trip(path, frame, dialect):
    long = frame.melt(var_name="site", ignore_index=False)
    write(long.sample(frac=1, random_state=0), path, dialect)
    assert_holds(read_series(path, ReadOptions(fill_value=NO_FILLS)), frame)


@settings(seeded, max_examples=40)
@given(
    frames(), st.permutations(["time", "site", "z"]), st.sampled_from(["NETCDF4", "NETCDF3_64BIT"])
)
def test_netcdf_round_trips(path, frame, order, file_format):
    data = xr.DataArray(frame, dims=("time", "site"), name="v").expand_dims("z").transpose(*order)
    data.to_netcdf(path, format=file_format, engine="netcdf4")
    assert_holds(read_series(path, ReadOptions(fill_value=NO_FILLS)), frame)


@seeded
@given(
    arrays(float, st.tuples(st.integers(1, 5), st.integers(1, 5)), elements=st.floats(-1e9, 1e9)),
    st.sampled_from(",; \t"),
)
def test_matrices_round_trip(path, matrix, separator):
    np.savetxt(path, matrix, delimiter=separator)
    values, labels = read_array(path)
    assert_array_equal(values, np.atleast_1d(matrix.squeeze()), strict=True)
    assert labels is None


PIECES = ["time", "site", "value", "x", "std", "date", "member", "year", "month", "a", "0", "1"]
PIECES += ["2.5", "1,5", "", "NA", "inf", "2020-01-02", "3/4/2020", "12:30", '"', "#", " ", "é"]


@settings(seeded, max_examples=600)
@given(
    st.integers(1, 4).flatmap(
        lambda n: st.lists(st.lists(st.sampled_from(PIECES), min_size=n, max_size=n), max_size=4)
    ),
    st.sampled_from(",; \t"),
    st.booleans(),
)
def test_any_text_is_read_or_refused(path, rows, separator, need_times):
    path.write_text("\n".join(separator.join(row) for row in rows), encoding="utf-8")
    with contextlib.suppress(InputError):
        series = read_series(path, ReadOptions(time_unit="day"), need_times=need_times)
        assert (np.diff(series.times) > 0).all() and np.isfinite(series.values).any()
        assert series.values.shape[1:] == (len(series.times), len(series.coords["site"]))
    with contextlib.suppress(InputError):
        assert np.isfinite(read_array(path)[0]).all()
