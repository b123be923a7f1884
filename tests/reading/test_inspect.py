"""`inspect` and `read`, the sites that a long table observes, and the setup around TensorFlow."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import tfhybrid
from tfhybrid import backend
from tfhybrid.cli import main
from tfhybrid.errors import HybridWarning, InputError
from tfhybrid.problem.layout import match_sites
from tfhybrid.reading import read_series

FILES = Path(__file__).parent / "files"


def test_inspect_gives_each_column_a_role_even_if_reading_fails():
    command = ["inspect", str(FILES / "monthly-gas.csv")]
    refused = CliRunner().invoke(main, command)
    assert refused.exit_code == 2 and "--fill-value=-9.99" in refused.stderr
    assert re.search(r"'month' +part of a date +read", refused.stdout)
    assert re.search(r"'decimal date' +time +left out +it gives the times again", refused.stdout)
    done = CliRunner().invoke(main, [*command, "--fill-value=-9.99"])
    assert done.exit_code == 0 and re.search(r"sdev +3 +2 +0.38", done.stdout)


def test_neither_loads_tensorflow():
    code = (
        "import sys, tfhybrid; from tfhybrid.cli import main; tfhybrid.read(sys.argv[1]);"
        "main(['inspect', sys.argv[1]], standalone_mode=False);"
        "assert not {'tensorflow', 'keras'} & set(sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", code, FILES / "flux.csv"], check=True, capture_output=True
    )


def test_read_gives_doses_and_errors_as_coordinates():
    data = tfhybrid.read(FILES / "dosing.csv", dose={"gut": "AMT"})
    assert_array_equal(data.dose_gut, [100, 0, 0, 100, 0, 0])
    data = tfhybrid.read(pd.DataFrame({"time": [0, 1], "a": [1, 2], "a_std": [0.1, 0.2]}))
    assert_array_equal(data.coords["std"], [[0.1], [0.2]])
    with pytest.raises(InputError, match="--obs-std says nothing"):
        tfhybrid.read(FILES / "dosing.csv", obs_std=1)


def test_a_long_table_may_observe_only_the_first_sites():
    physics = tfhybrid.build_physics("lorenz96", sites=8)
    series = read_series(FILES / "first-four-of-eight.csv")
    assert_array_equal(match_sites(series, physics).sites, range(4))


def test_a_forecast_keeps_the_users_calendar_and_is_read_back(tmp_path):
    given, path = xr.load_dataset(FILES / "calendar-years.nc"), tmp_path / "forecast.nc"
    tfhybrid.forecast(given, model=lambda x: -x, dt=0.5, steps=1, time_unit="year", out=path)
    assert_array_equal(xr.load_dataset(path).time, given.time)
    assert_array_equal(tfhybrid.read(path).time, given.time)


@pytest.fixture
def setup(monkeypatch):
    """The check before the first import of TensorFlow, in a process that has no Keras yet."""
    monkeypatch.delitem(sys.modules, "keras.src.backend.config", raising=False)
    monkeypatch.setattr(os, "environ", {"KERAS_BACKEND": ""})
    monkeypatch.setattr(backend, "_slow_because", [])
    return backend._check_setup.__wrapped__


def test_python_names_another_backend_and_commands_replace_it(setup, tmp_path):
    (tmp_path / "keras.json").write_text('{"backend": "torch"}')
    for name, value, found in [("KERAS_HOME", tmp_path, "torch"), ("KERAS_BACKEND", "jax", "jax")]:
        os.environ[name] = str(value)
        with pytest.raises(InputError, match=f"set to use {found}"):
            setup()
    CliRunner().invoke(main, ["inspect", str(FILES / "flux.csv")])
    with warnings.catch_warnings(action="error"):
        setup()


def test_an_untried_tensorflow_is_announced_and_never_installed(setup, monkeypatch):
    monkeypatch.setattr(backend, "tensorflow_version", lambda: "2.99.0")
    backend.configure()
    with pytest.warns(HybridWarning, match=r"fast path is off.*2\.99"):
        setup()
    major, minor = map(int, backend.KNOWN_VERSIONS[-1].split("."))
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text()
    assert f'"tensorflow>={backend.KNOWN_VERSIONS[0]},<{major}.{minor + 1}"' in project


def test_a_warning_points_at_the_users_own_call():
    with pytest.warns(tfhybrid.HybridWarning, match="only counts") as caught:
        tfhybrid.read({"time": np.arange(6.0), "a": np.arange(6.0) + 3})
    assert caught[0].filename == __file__
