"""Renamed columns, experiments, doses, and several files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tfhybrid.errors import HybridWarning, InputError
from tfhybrid.reading import ReadOptions, read_series
from tfhybrid.storage.series_file import restore_series, store_series

pytestmark = pytest.mark.filterwarnings("error::tfhybrid.errors.HybridWarning")

NAN = np.nan
LABELS = ["007", "007", "007", "=A1", "=A1"]
FRAME = pd.DataFrame(
    {"subject": LABELS, "time": [0, 1, 2.5, 0, 1], "x": [1, 2, 4, 3, 5.5], "w": [7, 7, 7, 9, 9]}
)
PARTS = {label: part.drop(columns="subject") for label, part in FRAME.groupby("subject")}
EVENTS = "ID,TIME,AMT,DV,EVID,MDV\n1,0,100,0,1,1\n1,1,.,4.2,0,0\n1,1,50,0,1,1\n2,0,80,.,1,1\n"


@pytest.fixture
def read(tmp_path):
    def read(source, names=("x", "w"), experiments=True, **options):
        if isinstance(source, str) and "\n" in source:
            (tmp_path / "data.csv").write_text(source)
            source = tmp_path / "data.csv"
        return read_series(source, ReadOptions(**options), names=names, experiments=experiments)

    return read


def assert_frame(series):
    assert series.experiments.tolist() == LABELS
    assert_array_equal(series.times, FRAME.time)
    assert_array_equal(series.values[0], FRAME[["x", "w"]])


@pytest.mark.parametrize("name", ["subject", "ID", "Trajectory", "experiment"])
def test_a_usual_column_labels_experiments_in_any_order_of_rows(read, name):
    shuffled = FRAME.rename(columns={"subject": name}).iloc[[4, 1, 3, 0, 2]]
    assert_frame(read(shuffled.to_csv(index=False)))


def test_a_restart_with_no_label_names_the_flag_that_reads_it(read):
    text = "run,time,x\n" + "".join(f"{r},{t + r / 10},{t}.5\n" for r in (1, 2) for t in range(4))
    with pytest.raises(InputError, match="`experiment_column="):
        read(text)
    assert read(text, experiment_column="run").experiment_labels == ["1", "2"]


def test_dictionaries_lists_and_files_that_overlap_are_experiments(read, tmp_path):
    assert_frame(read(dict(reversed(PARTS.items()))))
    assert read(list(PARTS.values())).experiment_labels == ["0", "1"]
    for label, part in PARTS.items():
        part.to_csv(tmp_path / f"{label}.csv", index=False)
    assert_frame(read(tmp_path / "*.csv"))


def test_files_that_follow_on_are_one_series(read, tmp_path):
    PARTS["007"][1:].to_csv(tmp_path / "a.csv", index=False)
    PARTS["007"][:1][["w", "x", "time"]].to_csv(tmp_path / "b.csv", index=False)
    series = read(tmp_path / "*.csv", experiments=False)
    assert_array_equal(series.times, [0, 1, 2.5])
    assert_array_equal(series.values[0][:, list(series.coords["site"]).index("x")], [1, 2, 4])


def test_a_dimension_of_experiments_repeats_covariates_along_time(read):
    data = xr.Dataset(
        {"x": (("subject", "time"), [[3, 5.5], [1, 2]]), "w": ("subject", [9, 7])},
        {"subject": ["b", "a"], "time": [0, 1]},
    )
    series = read(data)
    assert series.experiments.tolist() == ["a", "a", "b", "b"]
    assert_array_equal(series.values[0], [[1, 7], [2, 7], [3, 9], [5.5, 9]])


def test_experiments_are_refused_where_one_series_is_needed(read):
    with pytest.raises(InputError, match=r"2 experiments.*method='joint'"):
        read(FRAME, experiments=False)


def test_a_repeated_time_names_its_experiment(read):
    with pytest.raises(InputError, match="same time in experiment '=A1'"):
        read(FRAME.assign(time=[0, 1, 2, 0, 0]))


def test_a_renamed_column_is_a_value_whatever_it_was_called(read):
    series = read("day,RECORD,x\n0,1,5\n1,2,6\n2,3,7\n", ("T",), column={"T": "RECORD"})
    assert series.coords["site"].tolist() == ["T", "x"]
    with pytest.raises(InputError, match="`column=` 'flow' is not there"):
        read(FRAME, column={"x": "flow"})


def test_events_give_doses_and_no_false_observations(read, tmp_path):
    with pytest.raises(InputError, match=r"`dose={'NAME': 'AMT'}`"):
        read(EVENTS)
    series = read(EVENTS, ("gut", "c"), column={"c": "DV"}, dose={"gut": "AMT"})
    store_series(series, tmp_path / "stored.nc")
    for found in (series, restore_series(tmp_path / "stored.nc")):
        assert found.experiments.tolist() == ["1", "1", "2"]
        assert_array_equal(found.doses["gut"], [100, 50, 80])
        assert_array_equal(found.values[0], [[NAN], [4.2], [NAN]])


def test_a_column_may_be_a_dose_and_an_input(read):
    series = read(EVENTS, ("gut", "DV", "u"), column={"u": "AMT"}, dose={"gut": "AMT"})
    assert series.coords["site"].tolist() == ["u", "DV"]
    assert_array_equal(series.values[0, :, 0], series.doses["gut"])


@pytest.mark.parametrize("name", ["RATE", "SS", "ADDL", "II"])
def test_unsupported_events_are_refused_by_name(read, name):
    with pytest.raises(InputError, match=f"line 2 has {name}"):
        read(f"ID,TIME,AMT,DV,{name}\n1,0,9,.,1\n1,1,.,4,0\n", dose={"x": "AMT"})


@pytest.mark.parametrize("name", ["DVID", "CMT", "BLQ", "CENS"])
def test_a_value_of_another_kind_is_refused_by_name(read, name):
    with pytest.raises(InputError, match=f"line 4 has (another )?{name}"):
        read(f"ID,TIME,AMT,DV,{name}\n1,0,9,.,0\n1,1,.,4,0\n1,2,.,3,1\n", dose={"x": "AMT"})


def test_rows_marked_with_c_are_skipped_and_ids_are_plain(read):
    text = "C,ID,TIME,AMT,DV\n.,1.0E+00,0,9,.\nC,1.0E+00,1,.,77\n.,1.0E+00,2,.,3\n"
    with pytest.warns(HybridWarning, match="marks 1 row"):
        series = read(text, dose={"x": "AMT"})
    assert series.experiment_labels == ["1"]
    assert_array_equal(series.values[0], [[NAN], [3]])


def test_a_dose_on_every_row_is_questioned(read):
    with pytest.warns(HybridWarning, match="repeats its amount"):
        read(FRAME, ("x",), dose={"x": "w"})
