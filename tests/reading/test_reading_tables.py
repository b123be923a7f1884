"""Text tables and workbooks, as people save them."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tfhybrid.errors import HybridWarning, InputError
from tfhybrid.reading import ReadOptions, read_array, read_series

pytestmark = pytest.mark.filterwarnings("error::tfhybrid.errors.HybridWarning")

NAN = np.nan
CLEAN = "time,hare,lynx\n0,1.5,2\n0.5,,-3.25\n1,1234.5,6\n"
VALUES = [[1.5, 2], [NAN, -3.25], [1234.5, 6]]
LONG = "time,site,value\n0,hare,1.5\n0,lynx,2\n0.5,lynx,-3.25\n1,lynx,6\n1,hare,1234.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, names=(), need_times=True, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(path, ReadOptions(**options), names=names, need_times=need_times)

    return read


def assert_clean(series):
    assert_array_equal(series.times, [0, 0.5, 1])
    assert_array_equal(series.values, [VALUES])
    assert [name.lower() for name in series.coords["site"]] == ["hare", "lynx"]
    assert series.dims == ("site",) and series.labelled == {"site"}


SAME = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": "time;hare;lynx\n0;1,5;2\n0,5;;-3,25\n1;1.234,5;6\n",
    "quoted commas": 'time,hare,lynx\n0,"1,5",2\n"0,5",,"-3,25"\n1,"1234,5",6\n',
    "spaces": "  time  hare lynx\n  0  1.5 2\n  0.5  NaN -3.25\n  1 1234.5\t6\n",
    "spaces and decimal commas": "time hare lynx\n0 1,5 2\n0,5 NA -3,25\n1 1234,5 6\n",
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Pelts, in thousands\nYear made,2020,\n\n" + CLEAN,
    "comments": "# one\n" + CLEAN.replace("2\n", "2  # checked\n% two\n,,\n\n"),
    "savetxt": "# time hare lynx\n0 1.5 2\n0.5 nan -3.25\n1 1234.5 6\n",
    "padded": CLEAN.replace("time,hare,lynx", " Time (yr) , HARE ,Lynx "),
    "units": CLEAN.replace("lynx\n", "lynx\nyear,pelts,pelts\n"),
    "spellings": "time,hare,lynx\n0,+1.5,2D0\n0.5,n/A,−3.25\n1,1 234.5,６\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "pandas index": ",time,hare,lynx\n0,0,1.5,2\n1,0.5,,-3.25\n2,1,1234.5,6\n",
    "times as index": CLEAN.replace("time", ""),
    "R": '"time" "hare" "lynx"\n"1" 0 1.5 2\n"2" 0.5 NA -3.25\n"3" 1 1234.5 6\n',
    "shuffled and repeated": "hare,lynx,t\n1234.5,,1\n1.5,2,0\n,-3.25,0.5\n,6,1\n1.5,2,0\n",
    "joined twice": CLEAN + CLEAN,
    "long": LONG,
    "long, any names": LONG.replace("time,site,value", "year,animal,pelts"),
    "long, no header": LONG.split("\n", 1)[1],
    "long, mixed case": LONG.replace("1,lynx", "1, LYNX"),
    "long, melted": LONG.replace("site", "variable"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_variants_read_as_the_clean_file(read, content):
    assert_clean(read(content))


REFUSED = [
    ("", "empty"),
    ("# nothing\n", "no values"),
    ("time,a\n", "no row holds a number"),
    ("time,a\n0,\n1,NA\n", "no values"),
    (bytes(range(256)), "not a text table"),
    ('{"time": [0, 1]}', "JSON"),
    (CLEAN + "2,1\n", "line 5 has 2 cells"),
    (CLEAN + "2,1,2,3\n", "line 5 has 4 cells"),
    (CLEAN + '2,"1,2\n', "line 5 opens"),
    (CLEAN.replace("1.5", "about 1.5"), "line 2, column 'hare'"),
    (CLEAN.replace("\n0,", "\n#REF!,"), "line 2, column 'time'"),
    ("~0.0,1.5\n1,2.5\n2,3.5\n", "line 1"),
    ("time,a,b\n0,1 kg,2\n1,2 kg,3\n", "line 2, column 'a'"),
    ("time,a\n0,True\n1,False\n", "line 2"),
    (CLEAN.replace("1.5", "inf"), "infinite"),
    (CLEAN + "1,7,6\n", "line 4 and line 5"),
    (LONG + "0,hare,9\n", "line 2 and line 7"),
    (LONG + "2,,9\n", "line 7"),
    (CLEAN + ",7,6\n", "line 5 has values but no time"),
    (CLEAN.replace("lynx", "hare"), "several sites are called 'hare'"),
    (CLEAN.replace("hare", ""), "no name"),
    ("time,site,value,std\n0,a,1,0\n", "deviation"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED)
def test_faulty_tables_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}"):
        read(content)


SETTLED = [
    ("time;a\n0;1,234\n1;5\n", {"decimal": ","}, [0, 1], [1.234, 5]),
    ("time;a\n0;1.234\n1;5\n", {"decimal": ","}, [0, 1], [1234, 5]),
    ("time,a\n0,-999\n1,5\n", {"fill_value": (-999,)}, [0, 1], [NAN, 5]),
    ("time,a\n0,-999\n1,5\n", {"fill_value": (NAN,)}, [0, 1], [-999, 5]),
    ("time,a\n0,9.96921e36\n1,5\n", {"fill_value": (9.97e36,)}, [0, 1], [NAN, 5]),
    ("a\n3\n1\n", {"interval": 0.5}, [0, 0.5], [3, 1]),
    ("tau,a\n0,3\n7,1\n", {"time_column": "TAU"}, [0, 7], [3, 1]),
    ("3,0\n1,7\n", {"time_column": "2"}, [0, 7], [3, 1]),
    ("t,site,a,b\n0,p,1,2\n0,q,3,4\n", {"variable": "b"}, [0], [2, 4]),
    ("t,box,a\n0,2,1\n0,1,3\n", {"site_column": "box"}, [0], [3, 1]),
    ("date,a\n1970-01-02,3\n1970-01-03T06:00,1\n", {"time_unit": "6h"}, [4, 9], [3, 1]),
]


@pytest.mark.parametrize(("content", "options", "times", "values"), SETTLED)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, options, times, values):
    with pytest.raises(InputError, match=f"`{next(iter(options))}="):
        read(content)
    series = read(content, **options)
    assert_array_equal(series.times, times)
    assert_array_equal(series.values.ravel(), values)


def test_a_fill_value_is_judged_against_its_own_site(read):
    assert read("time,pressure\n0,999\n1,1013\n2,1002\n").values[0, 0, 0] == 999
    with pytest.raises(InputError, match="site b"):
        read("time,a,b\n0,-5000,-999\n1,5000,-3\n2,0,4\n")


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-01-02", "2020-01-13"),
        ("2020/1/2", "2020/1/13"),
        ("02/01/2020", "13/01/2020"),
        ("1/2/2020 12:00 AM", "1/13/2020 12:00 AM"),
        ("2.1.2020", "13.1.2020"),
        ("2 Jan 2020", "13 Jan 2020"),
        ("20200102", "20200113"),
        ("2020-01-02T01:00+01:00", "2020-01-13T00:00Z"),
    ],
)
def test_dates_count_from_1970(read, dates):
    series = read("time,a\n{},1\n{},2\n".format(*dates), time_unit="day")
    assert_array_equal(series.times, [18263, 18274])
    assert_array_equal(series.labels, np.array(["2020-01-02", "2020-01-13"], "datetime64[D]"))


@pytest.mark.parametrize(
    "content",
    [
        "year,month,day,hour,a\n1970,1,2,6,1\n1970,1,2,12,2\n",
        "date,time,a\n1970-01-02,06:00,1\n1970-01-02,12:00,2\n",
        "time a\n1970-01-02 06:00 1\n1970-01-02 12:00 2\n",
        "time,a\n30:00:00,1\n36:00:00,2\n",
    ],
)
def test_times_in_several_parts(read, content):
    series = read(content, time_unit="hours")
    assert_array_equal(series.times, [30, 36])
    assert_array_equal(series.values, [[[1], [2]]])


def test_day_or_month_first_is_asked(read):
    content = "date,a\n01/02/1970,1\n01/03/1970,2\n"
    with pytest.raises(InputError, match=r"line 2.*`date_format="):
        read(content, time_unit="day")
    assert_array_equal(read(content, time_unit="day", date_format="%d/%m/%Y").times, [31, 59])
    with pytest.raises(InputError, match="line 3"):
        read("date,a\n2020-01-02,1\n2020-13-01,2\n", time_unit="day")


def test_years_and_months_follow_the_calendar(read):
    content = "date,a\n1900-01-01,1\n1972-01-01,2\n1973-01-01,2\n"
    assert_array_equal(read(content, time_unit="year").times, [-70, 2, 3])
    assert_array_equal(read(content, time_unit="3 months").times, [-280, 8, 12])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,a,remark\n0,1,fine\n1,2,\n", "Left out as text"),
        ("step,time,a\n5,0,1\n6,1,2\n", "'step' was left out"),
        ("date,a\n25569,1\n25570,2\n", "spreadsheet's dates"),
        ("time,Zürich\n0,1\n1,2\n".encode("cp1252"), "`encoding="),
    ],
)
def test_a_guess_is_announced(read, content, message):
    with pytest.warns(HybridWarning, match=message):
        series = read(content, time_unit="day")
    assert_array_equal(series.times, [0, 1])
    assert_array_equal(series.values, [[[1], [2]]])


def test_a_stated_encoding(read):
    series = read("time,Омск\n0,1\n".encode("cp1251"), encoding="cp1251")
    assert list(series.coords["site"]) == ["Омск"]


def test_the_order_of_sites(read):
    assert_array_equal(read("time,x0,x1,x10,x2\n0,0,1,10,2\n").values, [[[0, 1, 2, 10]]])
    assert_array_equal(read("time,0,1,10,2\n0,0,1,10,2\n").values, [[[0, 1, 2, 10]]])
    assert list(read("time,z,T,var\n0,1,2,3.5\n").coords["site"]) == ["z", "T", "var"]
    long = read("t,site,value\n0,b10,1\n0,b2,2\n0,NA,3\n0,007,4\n0,X,5\n0,x,6\n")
    assert list(long.coords["site"]) == ["007", "b2", "b10", "NA", "X", "x"]


def test_error_deviations(read):
    expected = [[[0.1, NAN], [0.3, 0.2]]]
    long = "time,site,value,{}\n0,a,1,0.1\n1,b,2,0.2\n1,a,3,0.3\n"
    assert_array_equal(read(long.format("sigma")).std, expected)
    assert_array_equal(read(long.format("noise"), std_variable="noise").std, expected)
    assert_array_equal(read("time,a,a_std,b,b_std\n0,1,0.1,,\n1,3,0.3,2,0.2\n").std, expected)


def test_scattered_points(read):
    series = read("time,variable,x,y,value\n0,v,1,2,10\n0,u,1,2,20\n1,u,0.5,3,30\n1,u,1,2,40\n")
    assert_array_equal(series.values, [[[NAN, 20, 10], [30, 40, NAN]]])
    positions = {name: list(values) for name, values in series.positions.items()}
    assert positions == {"x": [0.5, 1, 1], "y": [3, 2, 2], "variable": ["u", "u", "v"]}
    assert not series.labelled
    named = read("time,station,lon,lat,ozone\n0,b,1,2,10\n0,a,3,4,20\n")
    assert list(named.coords["site"]) == ["a", "b"] and list(named.positions["lon"]) == [3, 1]
    assert list(read("time,x,psi\n0,1,5\n0,2,6\n1,2,7\n1,1,8\n").positions["x"]) == [1, 2]
    assert read("time,x,y,z\n0,1,2,3\n0,1,2,3\n1,4,5,6\n").shape == (3,)


def test_several_variables_at_each_point(read):
    content = "time,x,u,v\n0,5,1,2\n0,6,3,4\n"
    for series in (read(content, names=("u", "v")), read(content, variable="u,v")):
        assert_array_equal(series.values, [[[1, 3, 2, 4]]])
        assert list(series.positions["variable"]) == ["u", "u", "v", "v"]
        assert list(series.positions["x"]) == [5, 6, 5, 6]


def test_an_empty_row_takes_up_a_time_when_rows_are_counted(read, tmp_path):
    frame = pd.DataFrame({"a": [1, NAN, 3], "b": [2, NAN, 4]})
    for part in (frame, frame[["a"]]):
        assert_array_equal(read(part.to_csv(index=False), interval=1).values, [part])
    frame.to_excel(path := tmp_path / "gap.xlsx", index=False)
    assert_array_equal(read_series(path, ReadOptions(interval=1)).values, [frame])
    with pytest.raises(InputError, match="line 3 is blank"):
        read("a\n1\n\n3\n", interval=1)


def test_a_table_with_no_header(read):
    rows = CLEAN.split("\n", 1)[1]
    for content in (rows, "My pelts\n" + rows, "# counted by hand\n" + rows):
        series = read(content)
        assert_array_equal(series.values, [VALUES])
        assert not series.labelled
    state = read("# lynx hare\n4 30\n", names=("hare", "lynx"), need_times=False)
    assert list(state.coords["site"]) == ["lynx", "hare"]
    assert list(read("time,k,value\n0,7,1\n0,3,2\n").coords["site"]) == [3, 7]


def test_members(read):
    series = read("member,time,a\n1,0,3\n0,0,1\n0,1,2\n1,1,4\n")
    assert_array_equal(series.values, [[[1], [2]], [[3], [4]]])


@pytest.mark.parametrize(
    ("content", "names", "values"),
    [
        ("a,b\n3,4\n1,2\n", (), [[3, 4], [1, 2]]),
        (",a,b\n0,3,4\n1,1,2\n", (), [[3, 4], [1, 2]]),
        (",0,1\n0,3,4\n1,1,2\n", (), [[3, 4], [1, 2]]),
        ("3,4\n1,2\n", (), [[3, 4], [1, 2]]),
        ("1,2\n3,4\n", ("a", "b"), [[1, 2], [3, 4]]),
        ("0,3,4\n1,1,2\n", ("a", "b"), [[3, 4], [1, 2]]),
        ("3\n4\n5\n", (), [[3, 4, 5]]),
        ("3 4 5\n", (), [[3, 4, 5]]),
        ("site,value\nb,4\na,3\n", (), [[3, 4]]),
    ],
)
def test_states_need_no_times(read, content, names, values):
    series = read(content, names=names, need_times=False)
    assert_array_equal(series.values, [values])
    assert_array_equal(series.times, range(len(values)))


def test_a_first_column_that_may_be_a_site_is_not_taken_for_times(read):
    with pytest.raises(InputError, match="`interval="):
        read("3.1,1\n-2.7,2\n5.9,3\n")
    with pytest.raises(InputError, match="Drop `interval="):
        read(CLEAN, interval=2)


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Pelts")
    rows = [["Title"], [], ["time", "hare", "lynx"], [0, "1,5", 2], [0.5, "n/a", -3.25]]
    for row in [*rows, [1, 1234.5, 6]]:
        sheet.append([None, *row])
    path = tmp_path / "misnamed.csv"
    book.save(path)
    assert_clean(read_series(path))
    other = book.create_sheet("Other")
    for row in (["time", "a"], [0, 1], [1, "=B2*2"]):
        other.append(row)
    book.save(path)
    with pytest.raises(InputError, match="`sheet="):
        read_series(path)
    assert_clean(read_series(path, ReadOptions(sheet="pelts")))
    with pytest.raises(InputError, match="row 3 holds the formula"):
        read_series(path, ReadOptions(sheet="3"))


def test_pandas_objects():
    frame = pd.DataFrame(VALUES, columns=["hare", "lynx"], index=[0, 0.5, 1])
    long = frame.rename_axis(index="time", columns="site").stack()
    for source in (frame, frame.rename_axis("time").reset_index().convert_dtypes(), long):
        assert_clean(read_series(source))
    dated = pd.Series([1, 2], pd.date_range("1970-01-02", periods=2, tz="UTC"), name="a")
    assert_array_equal(read_series(dated, ReadOptions(time_unit="day")).times, [1, 2])
    bare = read_series(pd.DataFrame(VALUES), ReadOptions(interval=2))
    assert_array_equal(bare.values, [VALUES])
    assert read_series(bare) is bare


@pytest.mark.parametrize(
    ("content", "values", "labels"),
    [
        ("1 0.5\n0.25 2\n", [[1, 0.5], [0.25, 2]], None),
        (",0,1\n0,1,0.5\n1,0.25,2\n", [[1, 0.5], [0.25, 2]], None),
        ("b;a\n1;0,5\n0,25;2\n", [[1, 0.5], [0.25, 2]], ("b", "a")),
        (",b,a\nA,0.25,2\nB,1,0.5\n", [[1, 0.5], [0.25, 2]], ("b", "a")),
        ("site,std\nb,1\na,2\n", [1, 2], ("b", "a")),
        ("b,1\na,2\n", [1, 2], ("b", "a")),
        ("b,a\n1,2\n", [1, 2], ("b", "a")),
        ("std\n1\n2\n", [1, 2], None),
        ("0.5", [0.5], None),
    ],
)
def test_vectors_and_matrices(tmp_path, content, values, labels):
    (path := tmp_path / "matrix.txt").write_text(content)
    found, found_labels = read_array(path)
    assert_allclose(found, np.array(values, float), rtol=0, strict=True)
    assert found_labels == labels


@pytest.mark.parametrize(
    ("content", "message"),
    [("1,2\n,4\n", r"\(2, 1\)"), ("#REF!,2\n3,4\n", "line 1"), ("std\n0,5\n1,5\n", "`decimal=")],
)
def test_faulty_matrices(tmp_path, content, message):
    (path := tmp_path / "matrix.txt").write_text(content)
    with pytest.raises(InputError, match=message):
        read_array(path)


@pytest.mark.parametrize(
    "option", [{"interval": 0}, {"decimal": ";"}, {"time_unit": "ages"}, {"encoding": "runes"}]
)
def test_bad_options_name_their_keyword(option):
    with pytest.raises(InputError, match=f"`{next(iter(option))}="):
        ReadOptions(**option)
