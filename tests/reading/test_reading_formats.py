"""Every layout and format gives back what was written, and no damage to one gives a traceback."""

import contextlib
import shutil
import struct
import sys
import zipfile
import zlib
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tfhybrid
from tfhybrid.errors import HybridWarning, InputError
from tfhybrid.reading import ReadOptions, read_series
from tfhybrid.reading.common.calendars import on_clock_of
from tfhybrid.storage.series_file import write_dataset

pytestmark = pytest.mark.filterwarnings("ignore::tfhybrid.errors.HybridWarning")

FILES = Path(__file__).parent / "files"


def random_frame(seed, step, sites):
    random = np.random.default_rng(seed)
    start = pd.Timestamp(int(random.integers(1950, 2050)), 1, 1)
    count = 12 * int(random.integers(2, 5))
    values = random.normal(size=(count, sites or random.integers(2, 5))).round(3)
    values[1:][random.random(values[1:].shape) < 0.1] = np.nan
    times = pd.date_range(start, periods=count, freq=step, name="time")
    return pd.DataFrame(values, times, list("abcd")[: values.shape[1]])


def in_parts(header=True, sep=",", above="", below="", **parts):
    def write(frame, path):
        dates = pd.DataFrame({name: frame.index.strftime(form) for name, form in parts.items()})
        table = pd.concat([dates, frame.reset_index(drop=True)], axis=1)
        path.write_text(
            above + table.to_csv(sep=sep, index=False, header=header, na_rep="MM") + below
        )

    return write


def by_month(frame, path, **how):
    table = frame.assign(year=frame.index.year, month=frame.index.strftime("%b"))
    table = table.pivot(index="year", columns="month", values="a")[table.month[:12]]
    table.to_csv(path, na_rep="***", **how)


def datenums(frame):
    return frame.index.to_julian_date().to_numpy() - 1721058.5


def matlab(frame, path, **how):
    scipy.io.savemat(path, {"t": datenums(frame), "u": frame.to_numpy().T}, **how)


def matlab_structure(frame, path):
    names = np.array(frame.columns, dtype=object)
    scipy.io.savemat(path, {"run": {"t": datenums(frame), "u": frame.to_numpy(), "sites": names}})


def matlab_hdf5(frame, path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in {"t": datenums(frame)[None], "u": frame.to_numpy().T}.items():
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def zipped(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/table.csv", frame.to_csv())
        archive.writestr("README.txt", "Made up.")
        archive.writestr("__MACOSX/data/._table.csv", "\0")


def parquet(frame, path):
    pytest.importorskip("pyarrow")
    frame.to_parquet(path)


def zarr_store(frame, path, version=3):
    pytest.importorskip("zarr")
    data = xr.DataArray(frame.to_numpy(), {"time": frame.index}, ("time", "site"), "v")
    data.to_dataset().to_zarr(path, mode="w", zarr_format=version, consolidated=False)


# Each writer, with the step between its times and its number of sites if that is fixed.
WRITERS = {
    "year month day hour": (in_parts(Year="%Y", Mnth="%m", Day="%d", Hr="%H"), "7h", 0),
    "day of the year": (in_parts(year="%Y", doy="%j"), "11D", 0),
    "date and clock": (in_parts(date="%Y-%m-%d", UTC="%H:%M"), "50min", 0),
    "parts with no header": (in_parts(False, " ", y="%Y", m="%m", d="%d"), "D", 0),
    "header in a comment": (in_parts(True, " ", "#", YY="%Y", MM="%m", DD="%d"), "D", 0),
    "notes": (in_parts(True, ";", "Hut\n41.5\n", "\nIn m, since 1950.\n", day="%Y%m%d"), "D", 0),
    "months across": (by_month, "MS", 1),
    "months with no header": (lambda f, path: by_month(f, path, header=False, sep=" "), "MS", 1),
    "dates across": (lambda frame, path: frame.T.to_csv(path), "3D", 0),
    "MATLAB 4": (lambda frame, path: matlab(frame, path, format="4"), "D", 0),
    "MATLAB 5": (matlab, "6h", 0),
    "MATLAB 7": (lambda frame, path: matlab(frame, path, do_compression=True), "D", 0),
    "MATLAB structure": (matlab_structure, "D", 0),
    "MATLAB 7.3": (matlab_hdf5, "D", 0),
    "zip": (zipped, "D", 0),
    "Parquet": (parquet, "h", 0),
    "Zarr 2": (lambda frame, path: zarr_store(frame, path, 2), "h", 0),
    "Zarr 3": (zarr_store, "h", 0),
}


@pytest.mark.parametrize("layout", WRITERS)
def test_a_random_series_comes_back(tmp_path, layout):
    write, step, sites = WRITERS[layout]
    for seed in range(6):
        write(frame := random_frame(seed, step, sites), path := tmp_path / "data.mat")
        data = tfhybrid.read(path, time_unit="day")
        assert_array_equal(data.time, frame.index)
        assert_array_equal(data, frame)


def mutated(data, random):
    at, data = random.integers(len(data)), bytearray(data)
    match random.integers(4):
        case 0:
            del data[at:]
        case 1:
            del data[at : at + random.integers(1, 9)]
        case 2:
            data[at] = random.choice(list(b'0123456789,; \n"#-.e:'))
        case _:
            data[at] = random.integers(256)
    return bytes(data)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("layout", WRITERS)
def test_a_mutated_file_is_read_or_refused(tmp_path, layout):
    write, step, sites = WRITERS[layout]
    write(random_frame(0, step, sites), path := tmp_path / "data.mat")
    files = sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    random = np.random.default_rng(0)
    for _ in range(25):
        whole = (file := files[random.integers(len(files))]).read_bytes()
        file.write_bytes(mutated(whole, random))
        with contextlib.suppress(InputError):
            series = read_series(path, ReadOptions(time_unit="day"))
            assert (np.diff(series.times) > 0).all() and np.isfinite(series.values).any()
        file.write_bytes(whole)


def test_a_matlab_field_may_have_its_times_last():
    stored, data = scipy.io.loadmat(FILES / "field.mat"), tfhybrid.read(FILES / "field.mat")
    assert_array_equal(data, stored["u"].T)
    assert_array_equal(data.time, range(4))


def test_declared_sizes_are_limited(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "data", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", bytes(30_000_000))
    with pytest.raises(InputError, match="limit"):
        read_series(path)
    packed = zlib.compress(bytes(30_000_000))
    header = (FILES / "field.mat").read_bytes()[:128]
    path.write_bytes(header + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(InputError, match="unpacks to over"):
        read_series(path)
    matlab_hdf5(random_frame(0, "D", 0), path)
    with h5py.File(path, "a") as file:
        file.create_dataset("huge", (10**6, 10**6), "f8", chunks=(10, 10))
    with pytest.raises(InputError, match="limit"):
        read_series(path)


def test_optional_formats_are_limited_and_never_unpickled(tmp_path, monkeypatch):
    zarr = pytest.importorskip("zarr")
    zarr.create_array(path := tmp_path / "data", shape=(10**6, 10**6), chunks=(9, 9), dtype="f8")
    with pytest.raises(InputError, match="limit"):
        read_series(path)
    shutil.rmtree(path)
    zarr_store(frame := random_frame(0, "D", 0), path, 2)
    about = path / "v" / ".zarray"
    about.write_text(about.read_text().replace('"filters": null', '"filters": [{"id": "pickle"}]'))
    with pytest.raises(InputError, match="pickle"):  # Some versions of zarr refuse it themselves.
        read_series(path)
    parquet(frame, path := tmp_path / "table")
    monkeypatch.setattr("tfhybrid.reading.formats.parquet.MAX_TEXT_BYTES", 100)
    with pytest.raises(InputError, match="limit"):
        read_series(path)


@pytest.mark.parametrize(
    ("name", "content", "remedy"),
    [
        ("data", b"PAR1", "pip install pyarrow"),
        ("data/zarr.json", b"{}", "pip install zarr"),
        ("data", b"GRIB", "cdo -f nc4 copy"),
    ],
)
def test_a_missing_library_or_converter_is_named(tmp_path, monkeypatch, name, content, remedy):
    for module in ("pyarrow.parquet", "zarr"):
        monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=remedy):
        read_series(tmp_path / "data")


def test_one_of_several_zipped_tables_is_chosen(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "data.zip", "w") as archive:
        for name in "ab":
            archive.writestr(f"tables/{name}.csv", f"time,{name}\n0,1\n")
    with pytest.raises(InputError, match="`sheet="):
        tfhybrid.read(path)
    assert tfhybrid.read(path, sheet="b.csv").site == "b"


@pytest.mark.parametrize(
    ("name", "unit", "step", "shape", "missing"),
    [
        ("absolute-time.nc", "day", 1, (2,), 0),
        ("calendar-360.nc", "day", 30, (2,), 0),
        ("calendar-years.nc", "year", 1, (3,), 0),
        ("expver.nc", "month", 1, (2, 3), 0),
        ("float32-days.nc", "hour", 1, (2,), 0),
        ("missing-value-type.nc", "day", 1, (3,), 1),
        ("valid-range.nc", "day", 1, (3,), 1),
    ],
)
def test_a_path_and_its_xarray_object_agree(name, unit, step, shape, missing):
    sources = [FILES / name, xr.load_dataset(FILES / name, decode_cf=False)]
    if name != "calendar-360.nc":  # xarray does not know that spelling.
        sources.append(xr.load_dataset(FILES / name))
    first, *others = (read_series(source, ReadOptions(time_unit=unit)) for source in sources)
    assert_array_equal(np.diff(first.times), step)
    assert first.shape == shape and np.isnan(first.values).sum() == missing
    for other in others:
        assert_array_equal(other.times, first.times)
        assert_array_equal(other.values, first.values)


@pytest.mark.parametrize("valid", [np.int16([0, 100]), np.float32([250, 300])])
def test_a_packed_variable_has_its_range_in_either_unit(tmp_path, valid):
    about = {"scale_factor": 0.5, "add_offset": 250.0, "valid_range": valid, "_FillValue": 7}
    stored = xr.Dataset({"v": ("time", np.int16([0, 7, 100, 101, 2]), about)}, {"time": range(5)})
    stored.to_netcdf(path := tmp_path / "packed.nc")
    for source in (path, stored, xr.load_dataset(path)):
        assert_array_equal(tfhybrid.read(source)[:, 0], [250, np.nan, 300, np.nan, 251])


DAYS = {"units": "days since 2020-01-30"}
THREE = np.array([1.5, 2.5, 4.0])


@pytest.mark.parametrize(
    "others",
    [
        {"time": ("n", [0, 1, 2], DAYS), "qc_v": ("n", [0, 1, 0])},
        {"time": ("n", [0, 1, 2], DAYS), "f": ("n", [0, 1, 0], {"flag_meanings": "good bad"})},
        {"time": ("n", [0, 1, 2], DAYS), "time_bnds": (("n", "two"), np.ones((3, 2)))},
        {"time": ((), 0, DAYS), "valid_time": ("n", [0, 1, 2], DAYS)},
        {"year": ("n", [2020] * 3), "month": ("n", [1, 1, 2]), "day": ("n", [30, 31, 1])},
        {"Times": ("n", [f"2020-{day}_00:00:00" for day in ("01-30", "01-31", "02-01")])},
    ],
)
def test_only_the_values_are_read_at_their_dates(tmp_path, others):
    xr.Dataset({"v": ("n", THREE), **others}).to_netcdf(path := tmp_path / "data.nc")
    for source in (path, xr.load_dataset(path)):
        data = tfhybrid.read(source)
        assert_array_equal(data.time, pd.date_range("2020-01-30", periods=3))
        assert_array_equal(data, THREE[:, None])


def test_what_xarray_decodes_further_is_read_the_same(tmp_path):
    stored = ("time", np.int16([1, -32767, 4]), {"scale_factor": 0.5})
    times = {"time": ("time", [0, 6, 12], {"units": "hours"})}
    xr.Dataset({"v": stored}, times).to_netcdf(path := tmp_path / "data.nc")
    for source in (path, xr.load_dataset(path, decode_timedelta=True)):
        data = tfhybrid.read(source)
        assert_array_equal(data.time, [0, 6, 12])
        assert_array_equal(data[:, 0], [0.5, np.nan, 2])


def test_files_of_different_fields_are_not_joined(tmp_path):
    for start, name in enumerate("uv"):
        field = xr.Dataset({name: (("time", "x"), np.eye(2))}, {"time": [start, start + 0.5]})
        field.to_netcdf(tmp_path / f"{name}.nc")
    with pytest.raises(InputError, match=r"u\.nc holds variable 'u' and .*'v'"):
        tfhybrid.read(tmp_path / "*.nc")


def test_a_solvers_matlab_file_is_read(tmp_path):
    field = np.arange(6.0).reshape(2, 3) ** 2
    scipy.io.savemat(path := tmp_path / "a.mat", {"tout": THREE, "u": field + 1e-12j, "nu": 0.1})
    assert_array_equal(data := tfhybrid.read(path), field.T)
    assert_array_equal(data.time, THREE)


def test_fields_called_x_and_y_are_not_positions():
    with pytest.raises(InputError, match="`variable="):
        tfhybrid.read(FILES / "state-named-x-y.nc")
    data = tfhybrid.read(FILES / "state-named-x-y.nc", variable="x")
    assert_array_equal(data, xr.load_dataset(FILES / "state-named-x-y.nc").x)


def clocked(times, unit=None, **about):
    data = xr.Dataset({"v": ("time", np.ones(len(times)))}, {"time": ("time", times, about)})
    return read_series(data, ReadOptions(time_unit=unit))


def test_coarse_times_that_are_not_round_are_announced():
    with pytest.warns(HybridWarning, match="single precision"):
        clocked(np.float32(45000 + 0.013 * np.arange(9)), "day", units="days since 1900-01-01")


def test_times_stated_differently_are_aligned():
    dates = clocked([0, 366], "day", units="days since 2000-01-01")
    model = clocked([0, 360], "day", units="days since 2000-01-01", calendar="360_day")
    years, hours = clocked([2000, 2001]), clocked([0, 48], units="hours")
    for series, reference in [(dates, model), (model, dates), (years, dates), (model, years)]:
        assert_allclose(on_clock_of(series, reference).times, reference.times, rtol=1e-15)
    assert_array_equal(on_clock_of(clocked([0, 2], units="days"), hours).times, [0, 48])
    assert_array_equal(clocked([0, 48], "day", units="hours").times, [0, 2])
    with pytest.raises(InputError, match="both dates, or both numbers"):
        on_clock_of(dates, hours)


def test_read_keeps_the_users_calendar():
    dates = tfhybrid.read(FILES / "calendar-years.nc", time_unit="year").time
    assert_array_equal(dates, xr.load_dataset(FILES / "calendar-years.nc").time)


def test_written_files_follow_the_conventions(tmp_path):
    coords = {"time": pd.date_range("2000", periods=2), "lat": [10.0, 20.0]}
    data = xr.Dataset({"v": (("time", "lat"), np.eye(2), {"units": "K"})}, coords)
    write_dataset(data, path := tmp_path / "out.nc")
    with netCDF4.Dataset(path) as file:
        assert file.Conventions.startswith("CF-") and file.history and file["v"].units == "K"
        assert file["time"].standard_name == "time" and file["lat"].units == "degrees_north"
        assert "_FillValue" not in file["lat"].ncattrs()
    xr.testing.assert_equal(xr.load_dataset(path), data)
