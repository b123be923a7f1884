"""netCDF, NumPy files and xarray objects, and the limits on size."""

import gzip
import io
import subprocess
import sys
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tfhybrid.errors import InputError
from tfhybrid.reading import ReadOptions, read_array, read_series

TIMES = np.array([0, 0.5, 1])
VALUES = np.array([[1.5, 2], [np.nan, -3.25], [4, 6]])
SITES = ["hare", "lynx"]
GRID = ("time", "site")
CLEAN = xr.Dataset({"observations": (GRID, VALUES)}, {"time": TIMES, "site": SITES})
ROW, COLUMN = np.nonzero(~np.isnan(VALUES))
RECORDS = {"time": ("obs", TIMES[ROW]), "count": ("obs", VALUES[ROW, COLUMN])}
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"]

LAYOUTS = {
    "clean": CLEAN,
    "with a truth": CLEAN.assign(truth=CLEAN.observations + 1),
    "transposed": CLEAN.transpose().rename(time="T", site="Station", observations="pelts"),
    "length one": CLEAN.expand_dims(["depth", "member"], axis=[1, 0]),
    "shuffled and repeated": CLEAN.isel(time=[2, 0, 1, 0]),
    "plain time": xr.Dataset(
        {"v": (("n", "k"), VALUES), "Time": ("n", TIMES, {"units": "days"}), "name": ("k", SITES)}
    ),
    "one variable per site": CLEAN.observations.to_dataset("site"),
    "long": xr.Dataset(RECORDS | {"station": ("obs", np.array(SITES)[COLUMN])}),
    "indexed ragged": xr.Dataset(
        RECORDS
        | {"which": ("obs", COLUMN, {"instance_dimension": "k"}), "station_name": ("k", SITES)}
    ),
    "contiguous ragged": xr.Dataset(
        RECORDS | {"size": ("k", [2, 3], {"sample_dimension": "obs"}), "name": ("k", SITES)}
    ).isel(obs=np.argsort(COLUMN, kind="stable")),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.dat"


def save(path, writer, *arrays, **named):
    with path.open("wb") as stream:
        writer(stream, *arrays, **named)
    return path


@pytest.mark.parametrize("file_format", [None, "NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("dataset", LAYOUTS.values(), ids=LAYOUTS)
def test_layouts_read_as_the_clean_file(path, dataset, file_format):
    if file_format:
        dataset.to_netcdf(path, format=file_format, engine="netcdf4")
    series = read_series(path if file_format else dataset)
    assert_array_equal(series.times, TIMES)
    assert_array_equal(series.values, [VALUES])
    assert series.dims == ("site",) and list(series.coords["site"]) == SITES


def test_packed_values_and_float32_times(path):
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 10.0, "_FillValue": -32000}
    data = CLEAN.assign_coords(time=np.float32([0, 0.05, 0.1]))
    data.observations.attrs["units"] = "pelts"
    data.to_netcdf(path, encoding={"observations": packing}, engine="netcdf4")
    for source in (path, xr.load_dataset(path, engine="netcdf4", mask_and_scale=False)):
        series = read_series(source)
        assert_array_equal(series.values, [VALUES])
        assert series.times[1] == float(np.float32(0.05)) and series.units == "pelts"


@pytest.mark.parametrize(
    ("units", "calendar", "days"),
    [
        ("hours since 1970-01-02 00:00:00", "standard", [1, 1 + 0.5 / 24, 1 + 1 / 24]),
        ("days since 1971-01-01", "360_day", [360, 360.5, 361]),
        ("months since 1970-02-01", "gregorian", [31, 45, 59]),
    ],
)
def test_cf_times(units, calendar, days):
    data = CLEAN.assign_coords(time=("time", TIMES, {"units": units, "calendar": calendar}))
    with pytest.raises(InputError, match="`time_unit="):
        read_series(data)
    for source in [data] if "months" in units else [data, xr.decode_cf(data)]:
        assert_allclose(read_series(source, ReadOptions(time_unit="day")).times, days, rtol=1e-14)


def test_choosing_among_variables():
    data = CLEAN.rename(observations="a").assign(b=CLEAN.observations + 1, e=("site", [1, 2]))
    with pytest.raises(InputError, match=r"'a', 'b'.*`variable="):
        read_series(data)
    assert_array_equal(read_series(data, prefer=("c", "b", "a")).values, [VALUES + 1])
    series = read_series(data, ReadOptions(variable="A", std_variable="e"), prefer=("b",))
    assert_array_equal(series.values, [VALUES])
    assert_array_equal(series.std, [[[1, 2], [np.nan, 2], [1, 2]]])
    hinted = LAYOUTS["one variable per site"].assign(snow=("time", TIMES))
    assert_array_equal(read_series(hinted, names=("LYNX", "hare")).values, [VALUES[:, ::-1]])


def test_fields_and_members():
    field = np.arange(2.0 * 4 * 3 * 5).reshape(2, 4, 3, 5)
    u = xr.DataArray(field, {"time": TIMES, "x": np.arange(5) / 2}, ("member", "y", "time", "x"))
    expected = field.transpose(0, 2, 1, 3)
    series = read_series(u)
    assert_array_equal(series.values, expected)
    assert series.dims == ("y", "x") and series.labelled == {"x"}
    stacked = read_series(xr.Dataset({"V": -u.T, "U": u, "w": u}), names=("u", "v"))
    assert_array_equal(stacked.values, np.stack([expected, -expected], axis=2))
    assert stacked.dims == ("variable", "y", "x")
    one = read_series(CLEAN.isel(site=[1]))
    assert one.shape == (1,) and list(one.coords["site"]) == ["lynx"]


def test_station_positions():
    fixed = read_series(CLEAN.assign(x=("site", [3, 4]), variable=("site", ["u", "v"])))
    assert {k: list(v) for k, v in fixed.positions.items()} == {"x": [3, 4], "variable": ["u", "v"]}
    moving = read_series(CLEAN.drop_vars("site").assign(x=(GRID, [[0, 1], [0, 2], [1, 0]])))
    assert list(moving.positions["x"]) == [0, 1, 2]
    assert_array_equal(moving.values, [[[1.5, 2, np.nan], [np.nan, np.nan, -3.25], [6, 4, np.nan]]])


def test_states_with_no_times():
    for state in (np.array([1.5, 2]), [1.5, 2], CLEAN.isel(time=0), xr.DataArray([1.5, 2])):
        assert_array_equal(read_series(state, need_times=False).values, [[[1.5, 2]]])
    rows = read_series(xr.DataArray(VALUES.T, dims=("site", "start")), need_times=False)
    assert_array_equal(rows.values, [VALUES])
    assert_array_equal(rows.times, [0, 1, 2])
    field = xr.DataArray(np.ones((2, 3)), dims=("y", "x"))
    assert read_series(field, need_times=False).values.shape == (1, 1, 2, 3)


@pytest.mark.parametrize(
    ("writer", "arrays", "options"),
    [
        (np.save, {"arr": VALUES}, {"interval": 0.5}),
        (np.save, {"arr": np.c_[TIMES, VALUES]}, {"time_column": "1"}),
        (np.save, {"arr": np.rec.fromarrays([TIMES, *VALUES.T], names="t,a,b")}, {}),
        (np.savez, {"y": VALUES}, {"interval": 0.5}),
        (np.savez, {"t": TIMES, "y": VALUES.T, "sites": SITES, "dt": 0.1}, {}),
        (np.savez, {"time": TIMES, "a": VALUES[:, 0], "b": VALUES[:, 1]}, {}),
        (np.savez_compressed, {"time": TIMES, "truth": -VALUES, "observations": VALUES}, {}),
    ],
)
def test_numpy_files(path, writer, arrays, options):
    series = read_series(save(path, writer, **arrays), ReadOptions(**options))
    assert_array_equal(series.times, TIMES)
    assert_array_equal(series.values, [VALUES])


def test_numpy_objects():
    with pytest.raises(InputError, match="`interval="):
        read_series(VALUES)
    masked = np.ma.masked_equal([[1, 7], [7, 2]], 7)
    series = read_series(masked, ReadOptions(interval=1))
    assert_array_equal(series.values, [[[1, np.nan], [np.nan, 2]]])
    assert read_series(TIMES, ReadOptions(interval=1)).values.shape == (1, 3, 1)


def test_matrices(path):
    matrix = np.array([[1, 0.5], [0.25, 2]])
    labelled = xr.DataArray(matrix, {"i": SITES, "j": SITES}, ("i", "j"), name="b")
    labelled[::-1].to_netcdf(path, engine="netcdf4")
    for source in (path, labelled, labelled.to_pandas()):
        values, labels = read_array(source)
        assert_array_equal(values, matrix)
        assert labels == ("hare", "lynx")
    assert_array_equal(read_array(save(path, np.save, matrix[:1]))[0], matrix[0], strict=True)
    assert read_array(save(path, np.savez, std=[1, 2], site=SITES))[1] == ("hare", "lynx")
    assert read_array(pd.Series([1, 2], SITES))[1] == ("hare", "lynx")
    with pytest.raises(InputError, match="Keep just one"):
        read_array(save(path, np.savez, a=matrix, b=matrix))


@pytest.mark.parametrize("unlimited", [(), ("time",)])
@pytest.mark.parametrize("file_format", FORMATS)
def test_a_truncated_netcdf_file_is_refused(path, file_format, unlimited):
    data = CLEAN.drop_vars("site")
    data.to_netcdf(path, format=file_format, engine="netcdf4", unlimited_dims=unlimited)
    assert_array_equal(read_series(path).values, [VALUES])
    whole = path.read_bytes()
    for length in (10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut short"):
            read_series(path)


@pytest.mark.parametrize("writer", [np.save, np.savez])
def test_truncated_and_pickled_numpy_files_are_refused(path, writer):
    path.write_bytes(save(path, writer, VALUES).read_bytes()[:-9])
    with pytest.raises(InputError, match="cut short"):
        read_series(path, ReadOptions(interval=1))
    with pytest.raises(InputError, match="pickled"):
        read_series(save(path, writer, VALUES.astype(object)), ReadOptions(interval=1))


def test_what_is_not_a_readable_file(tmp_path, monkeypatch):
    for source, message in [
        (tmp_path / "absent.nc", "no such file"),
        (tmp_path, "folder"),
        (tmp_path.as_uri(), "only local files"),
        (None, "give a path"),
        ([[1, 2], [3]], "rectangular"),
    ]:
        with pytest.raises(InputError, match=message):
            read_series(source)

    def deny(*_):  # File modes do not stop an administrator, who may be running the tests.
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="Permission denied"):
        patch.setattr(Path, "open", deny)
        read_series(__file__)


def test_huge_declared_arrays_are_refused_from_their_headers(path):
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.createDimension("time", 10**9)
        dataset.createDimension("site", 10**4)
        dataset.createVariable("time", "f8", ("time",), chunksizes=(10,))
        dataset.createVariable("observations", "f8", GRID, chunksizes=(10, 10))
    with pytest.raises(InputError, match="over the limit"):
        read_series(path)
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**4)}
    np.lib.format.write_array_header_1_0(header, declared)
    path.write_bytes(header.getvalue())
    with pytest.raises(InputError, match="over the limit"):
        read_array(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    with pytest.raises(InputError, match="over the limit"):
        read_series(path, ReadOptions(interval=1))


def test_small_files_that_unpack_to_huge_ones_are_refused(path):
    path.write_bytes(gzip.compress(bytes(30_000_000)))
    with pytest.raises(InputError, match="unpacks to"):
        read_series(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(30_000_000))
    with pytest.raises(InputError, match="unpacks to"):
        read_series(path)
    book = openpyxl.Workbook()
    for row in range(2000):
        book.active.append([row, 1])
    book.active["XFD2001"] = 1
    book.save(path)
    with pytest.raises(InputError, match="stray cells"):
        read_series(path)
    count = np.arange(10_000)
    with pytest.raises(InputError, match="nearly all empty"):
        read_series(pd.DataFrame({"time": count, "site": count, "value": 1.0}))


def test_reading_does_not_import_tensorflow():
    code = "import sys, tfhybrid.reading; print({'tensorflow', 'keras'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_variable_may_name_labels_along_an_axis():
    values = np.arange(12.0).reshape(4, 3)
    arrays = {"observations": (("time", "site"), values), "truth": (("time", "site"), -values)}
    data = xr.Dataset(arrays, {"time": [0.0, 1, 2, 3], "site": ["u", "v", "w"]})
    series = read_series(data, ReadOptions(variable="W, u"))
    assert list(series.coords["site"]) == ["u", "w"]
    np.testing.assert_array_equal(series.values[0], values[:, [0, 2]])
    with pytest.raises(InputError, match="is not there"):
        read_series(data, ReadOptions(variable="u,z"))
