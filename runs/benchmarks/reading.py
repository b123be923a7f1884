"""The CPU time of reading clean files of 36 sites: the least of five readings.

Run it with another version of the package first on PYTHONPATH to compare the two.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from tfhybrid.storage.reading import ReadOptions, read_series


def write_files(folder):
    values = np.random.default_rng(0).normal(size=(60_000, 36)).round(6)
    times = pd.Index((0.05 * np.arange(len(values))).round(2), name="time")
    long = pd.DataFrame(values, times, [f"x{i}" for i in range(36)])
    short = long.iloc[:6_000]
    short.to_csv(folder / "wide CSV, 6,000 times")
    long.to_csv(folder / "wide CSV, 60,000 times")
    short.set_axis(pd.date_range("2000", periods=len(short), freq="h", name="date")).to_csv(
        folder / "wide CSV with dates, 6,000 times"
    )
    short.melt(var_name="site", ignore_index=False).to_csv(folder / "long CSV, 6,000 times")
    xr.DataArray(long, dims=("time", "site"), name="v").to_netcdf(
        folder / "netCDF-4, 60,000 times", engine="netcdf4"
    )


def seconds(path):
    start = time.process_time()
    read_series(path, ReadOptions(time_unit="day"))
    return time.process_time() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder))
        for path in sorted(Path(folder).iterdir()):
            print(f"| {path.name} | {min(seconds(path) for _ in range(5)):.3f} s |")
