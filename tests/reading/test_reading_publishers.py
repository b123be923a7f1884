"""Tables as agencies and loggers write them. The values are made up."""

import ast
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tfhybrid
from tfhybrid.cli import inspect
from tfhybrid.errors import HybridWarning, InputError
from tfhybrid.keywords import with_flags

pytestmark = pytest.mark.filterwarnings("ignore::tfhybrid.errors.HybridWarning")

FILES = Path(__file__).parent / "files"
NAN = np.nan
MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"
YEAR = " ".join(f"{month + 0.5:5}" for month in range(12))


@pytest.fixture
def file(tmp_path):
    def file(content):
        if "\n" not in content:
            return FILES / content
        (tmp_path / "data").write_text(content)
        return tmp_path / "data"

    return file


def case(content, first, last, times, sites, **flags):
    """The first and last time, their number, and each site's last value."""
    return pytest.param(content, first, last, times, sites, flags, id=content[:24].strip())


# fmt: off
READ = [
    case("gauge.rdb", "2020-05-01", "2020-05-06", 6, {"01_00060_00003": 204}),
    case("logger.dat", "2022-04-01", "2022-04-01T03", 4, {"AirT": 4.9}),
    case("monthly-gas.csv", "2001-01", "2001-05", 5, {"average": 374.1, "sdev": 0.38},
         fill_value=-9.99),
    case("buoy.txt", "2020-03-01", "2020-03-01T00:40", 5, {"WSPD": 3.9, "WVHT": 1.22, "WTMP": 11.4},
         fill_value=99),
    case("buoy-realtime.txt", "2020-03-01", "2020-03-01T02", 3,
         {"WSPD": 4.1, "WVHT": NAN, "WTMP": 11.2}),
    case("year-by-month.csv", "2001-01", "2003-12", 36, {"value": 0.76}),
    case("year-by-month.data", "2001-01", "2003-12", 36, {"value": 0.76}),
    case("year-by-month-stars.csv", "2001-01", "2004-12", 48, {"value": NAN}),
    case("notes-below-table.txt", "2001-01", "2005-03", 15, {"value": 14}),
    case("dates-as-columns.csv", "2020-03-01", "2020-03-04", 4,
         {"Aland": 12, "Bland": 5, "Cland": 28}),
    case("year-doy.csv", "2001-12-30", "2002-01-02", 4, {"vol": 20.4}),
    case("basin-forcing.txt", "2001-01-30T12", "2001-02-02T12", 4,
         {"prcp(mm/day)": 0, "tmax(C)": 2.2}),
    case("basin-forcing-noted.txt", "2001-01-30T12", "2001-02-02T12", 4,
         {"prcp(mm/day)": 0, "tmax(C)": 2.2}),
    case("basin-flow.txt", "2001-01-30", "2001-02-02", 4, {0: 281}),
    case("basin-flow.txt", "2001-01-30", "2001-02-02", 4, {0: 281}, time_column="2,3,4"),
    case("date-and-clock.csv", "2020-10-20", "2020-10-20T00:02", 3, {"Temp": -4.3}),
    case("year-month-noheader.csv", "2001-01", "2002-01", 4, {0: 91}),
    case("flux.csv", "2020-01-01", "2020-01-01T01", 3, {"TA": 2.8, "T_SONIC": 3.5}),
    case("YY MM DD hh WD WSPD\n98 12 31 23 270 4.1\n99 01 01 00 265 4.5\n",
         "1998-12-31T23", "1999-01-01", 2, {"WD": 265, "WSPD": 4.5}),
    case("-BEGIN HEADER-\nDates (month/day/year): 01/01/2020 through 01/02/2020\n"
         "Location: Latitude 10.5, Longitude 20.5\nT2M  Temperature at 2 Meters (C)\n"
         "-END HEADER-\nYEAR,MO,DY,HR,T2M\n2020,1,1,23,4.5\n2020,1,2,0,4.25\n",
         "2020-01-01T23", "2020-01-02", 2, {"T2M": 4.25}),
    case("latitude,longitude,elevation\n52.5,13.4,38.0\n\ntime,temp (°C),rain (mm)\n"
         "2020-01-01T00:00,1.5,0\n2020-01-01T01:00,1.0,0.1\n2020-01-01T02:00,0.5,0.2\n",
         "2020-01-01", "2020-01-01T02", 3, {"temp (°C)": 0.5, "rain (mm)": 0.2}),
    case("# STN  LON  LAT\n# 260: 5.1 52.1\n# STN,YYYYMMDD,   HH,   DD,    T\n#\n"
         "  260,20200101,   23,  180,   41\n  260,20200101,   24,  190,   39\n",
         "2020-01-01T23", "2020-01-02", 2, {"DD": 190, "T": 39}),
    case("STATIONS_ID;MESS_DATUM;QN_3;  TMK;eor\n 44;20200101; 10; 1.5;eor\n"
         " 44;20200102; 10;-999;eor\n", "2020-01-01", "2020-01-02", 2, {"TMK": NAN},
         fill_value=-999),
    case("DATA SET, file created on: 22-05-2020\n01-06 STAID: Station identifier\n"
         "STAID, SOUID,    DATE,   TG, Q_TG\n 1, 35381,18600101,   21,    0\n"
         " 1, 35381,18600102,   46,    1\n", "1860-01-01", "1860-01-02", 2, {"TG": 46}),
    case("Station Name,Climate ID,Date/Time,Year,Month,Day,Temp,Temp Flag\n"
         "HUT,6105976,2020-01-01,2020,01,01,1.5,\nHUT,6105976,2020-01-02,2020,01,02,2.5,E\n",
         "2020-01-01", "2020-01-02", 2, {"T": 2.5}, column={"T": "Temp"}),
    case("STATION,NAME,LATITUDE,LONGITUDE,ELEVATION,DATE,PRCP,PRCP_ATTRIBUTES,TMAX\n"
         'US1,"HUT, NY",40.7,-73.9,42.7,2020-01-01,0.5,",,W",5\n'
         'US1,"HUT, NY",40.7,-73.9,42.7,2020-01-02,0.0,"T,,W",9\n',
         "2020-01-01", "2020-01-02", 2, {"PRCP": 0, "TMAX": 9}),
    case("agency_cd\tsite_no\tdatetime\tflow\tflow_cd\n5s\t15s\t20d\t14n\t10s\n"
         "A\t01\t2020-05-01\t210\tA\nA\t02\t2020-05-01\t7\tA\nA\t01\t2020-05-02\t190\tP\n",
         "2020-05-01", "2020-05-02", 2, {"01": 190, "02": NAN}),
    case("Year,DOY,MST,GHI\n2020,60,2359,1.5\n2020,61,0,2.5\n2020,61,1,3.5\n",
         "2020-02-29T23:59", "2020-03-01T00:01", 3, {"GHI": 3.5}),
    case("Date (MM/DD/YYYY),Time (HH:MM),GHI\n01/02/1988,23:00,1\n01/02/1988,24:00,2\n",
         "1988-01-02T23", "1988-01-03", 2, {"GHI": 2}),
    case("Date;Time;CO;;\n13/03/2004;18.00.00;2,6;;\n13/03/2004;19.00.00;2;;\n;;;;\n",
         "2004-03-13T18", "2004-03-13T19", 2, {"CO": 2}),
    case("No,year,month,day,hour,pm\n1,2010,1,1,0,129\n2,2010,1,1,1,148\n3,2010,1,1,2,NA\n",
         "2010-01-01", "2010-01-01T02", 3, {"pm": NAN}),
    case("day,month,year,mm\n31,Jan,2020,4\n1,Feb,2020,7\n", "2020-01-31", "2020-02-01", 2,
         {"mm": 7}),
    case("TIMESTAMP,TA,TA_QC\n200111,1.5,0\n200112,2.5,1\n200201,3.5,0\n", "2001-11", "2002-01", 3,
         {"TA": 3.5}),
    case("Hut\nLocation: 450900E 207200N, Lat 51.7 Lon -1.2, 63 metres amsl\n"
         "Missing data (more than 2 days missing in month) is marked by  ---.\n"
         "   yyyy  mm   tmax    rain\n              degC      mm\n"
         "   1853   1    8.4    62.8\n   1853   2    3.2     ---\n",
         "1853-01", "1853-02", 2, {"tmax": 3.2, "rain": NAN}),
    case(f"Land: Means\nYear,{MONTHS.replace(' ', ',')},J-D,DJF\n2001,{'1,' * 12}1,***\n"
         f"2002,{'2,' * 12}2,2\n", "2001-01", "2002-12", 24, {"value": 2}),
    case(f"INDEX in 0.01 degrees   base period: 1951-1980\n\nYear {MONTHS} J-D Year\n"
         f"2001 {YEAR} 6 2001\n\nYear {MONTHS} J-D Year\n2002 {YEAR} **** 2002\n"
         f"Year {MONTHS} J-D Year\n\nDivide by 100.\nExample -- Table Value : 40\n",
         "2001-01", "2002-12", 24, {"value": 11.5}),
    case(f"     {MONTHS}\n2001 {YEAR}\n2002 {YEAR}\n2003 1.5 2.5\n", "2001-01", "2003-12", 36,
         {"value": NAN}),
    case("year jan feb mar  ann\n2001 1.5 2.5 3.5 2.50\n2002 1.5 2.5 3.5 2.50\n"
         "2003 1.5 2.5     2.00\n", "2001-01", "2003-03", 9, {"value": NAN}),
    case(f"2001 2002\n2001 {YEAR}\n2002 {YEAR[:-5]} -99.99\n-99.99\nIndex from 1991-2020\n",
         "2001-01", "2002-12", 24, {"value": NAN}),
    case("PARAMETER,YEAR,JAN,FEB,MAR,ANN\nT,2001,1,2,3,2\nT,2002,4,5,6,5\nRH,2001,7,8,9,8\n"
         "RH,2002,1,2,4,2\n", "2001-01", "2002-03", 6, {"RH": 4, "T": 6}),
    case("Date,2020-01-01,2020-01-02,2020-01-05\nhare,1,2,3\nlynx,4,5,6\n", "2020-01-01",
         "2020-01-05", 3, {"hare": 3, "lynx": 6}),
    case('"Data Source","Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
         '"Country Name","Code","1960","1961","1962",\n"Aland","ALA","","2","3.5",\n'
         '"Bland","BLA","4","5","6.5",\n', 1960, 1962, 3, {"Aland": 3.5, "Bland": 6.5}),
    case("time,a\n0,1.5\n1,2.5\nSource: the office\n", 0, 1, 2, {"a": 2.5}),
    case("time,a,b\n0,1.5,2\n1,2.5,3\nSource: the office,,\n", 0, 1, 2, {"a": 2.5, "b": 3}),
    case("Jahr;Jan;Feb;Mär\n2001;1,5;2,5;3,5\n", "2001-01", "2001-03", 3, {"value": 3.5}),
    case(f"YEAR DJ JF FM MA AM MJ JJ JA AS SO ON ND\n2001 {YEAR}\n", "2001-01", "2001-12", 12,
         {"value": 11.5}),
    case(f"2001 {YEAR} 6.0\n2002 {YEAR} 6.0\n", "2001-01", "2002-12", 24, {"value": 11.5}),
    case("Month,2001,2002,2003\nJan,1,2,3\nFeb,4,5,6\nMar,7,8,9\n", "2001-01", "2003-03", 9,
         {"value": 9}),
    case("Year Jan Feb Mar\n2001 1.5 2.5 3.5\n2002 1.5-999.9-0.5\n", "2001-01", "2002-03", 6,
         {"value": -0.5}, fill_value=-999.9),
    case("SEAS YR ANOM\nDJF 1950 -1.5\nJFM 1950 -1.3\n", "1950-01", "1950-02", 2, {"ANOM": -1.3}),
    case("year,week,n\n2020,53,19\n2021,1,25\n", "2020-12-28", "2021-01-04", 2, {"n": 25}),
    case("week,n\n2020-W53,19\n2021-W01,25\n", "2020-12-28", "2021-01-04", 2, {"n": 25}),
    case("year,quarter,a\n2020,4,19\n2021,1,25\n", "2020-10", "2021-01", 2, {"a": 25}),
    case("period,a\n2020Q4,19\n2021Q1,25\n", "2020-10", "2021-01", 2, {"a": 25}),
    case("time,a\n20200101:0010,1\n20200101:0110,2\n", "2020-01-01T00:10", "2020-01-01T01:10", 2,
         {"a": 2}),
    case("1 31 1995 41.8\n2 1 1995 28.1\n2 2 1995 31.1\n", "1995-01-31", "1995-02-02", 3,
         {0: 31.1}),
    case("101,2020,45,2300,5.1\n101,2020,45,2400,4.8\n101,2020,46,100,4.4\n", "2020-02-14T23",
         "2020-02-15T01", 3, {0: 4.4}),
    case("Hut\n40.05 -88.37 213 m\n2020 1 1 1 0 0 2.5\n2020 1 1 1 0 1 3.5\n2020 1 1 1 0 2 4.5\n",
         "2020-01-01", "2020-01-01T00:02", 3, {0: 4.5}),
    case("53131 20200131 15.1\n53131 20200201 14.1\n", "2020-01-31", "2020-02-01", 2, {0: 14.1}),
    case("NUM_POSTE;AAAAMMJJ;RR;QRR\n75114001;20200101;0.2;1\n75114001;20200102;2.2;9\n",
         "2020-01-01", "2020-01-02", 2, {"RR": 2.2}),
    case("DATUM_BEGINN;DATUM_ENDE;TT\n20200101;20200131;4.5\n20200201;20200229;5.5\n", "2020-01",
         "2020-02", 2, {"TT": 5.5}),
    case("datetime,tz_cd,q\n2020-11-01 01:30,EDT,5\n2020-11-01 01:30,EST,6\n", "2020-11-01T00:30",
         "2020-11-01T01:30", 2, {"q": 6}),
    case("yyyy mm tmax sun\n2023 12 10.1* 31.5#\n2024 1 8.0* 75.5# Provisional\n", "2023-12",
         "2024-01", 2, {"tmax": 8, "sun": 75.5}),
    case("A hut\n2001.0 1.0 30.0 7 5.5\n2001.0 1.0 31.0 9 6.5\n", "2001-01-30", "2001-01-31", 2,
         {0: 9, 1: 6.5}),
    case("TIMESTAMP_END,TIMESTAMP_START,a\n202001010030,202001010000,1\n", "2020-01-01",
         "2020-01-01", 1, {"a": 1}),
    case("place,2001,2002,2003\na,1,2,3\nb,4,5,7\nTotal,5,7,10\n", 2001, 2003, 3, {"a": 3, "b": 7}),
    case("YR MO DA T2\n99 12 31 4.1\n0 1 1 4.5\n", "1999-12-31", "2000-01-01", 2, {"T2": 4.5}),
    case("date,time,a\n20200101,233000,1.5\n20200102,3000,1.7\n", "2020-01-01T23:30",
         "2020-01-02T00:30", 2, {"a": 1.7}, time_column="date,time"),
    case("date,year,week,Elapsed (s),a\n2020-01-01,2020,1,0,1\n2020-01-02,2020,1,86400,2\n",
         "2020-01-01", "2020-01-02", 2, {"a": 2}),
    case("place,X2001,X2002,X2003\na,1,..,3\n", 2001, 2003, 3, {"a": 3}),
    case("place,20200131,20200201,20200202\na,1,2,3\n", "2020-01-31", "2020-02-02", 3, {"a": 3}),
    # These only look like the layouts above.
    case("1900,3,4\n1901,5,6\n1902,7,8\n", 1900, 1902, 3, {0: 7, 1: 8}),
    case("year,mm,min\n1900,3,4\n1901,15,6\n", 1900, 1901, 2, {"mm": 15, "min": 6}),
    case("year,mm,min\n1900,3,4\n1901,5,6\n", 1900, 1901, 2, {"mm": 5, "min": 6}),
    case("time,2001,2002,2003\n0,1,2,3\n1,4,5,6\n", 0, 1, 2, {2001: 4, 2002: 5, 2003: 6}),
    case("time,NO,Cd\n0,31,2\n1,18,4\n2,44,3\n", 0, 2, 3, {"NO": 44, "Cd": 3}),
    case("year,m1,m2,m3\n1900,3,4,5\n1901,5,6,8\n", 1900, 1901, 2, {"m1": 5, "m2": 6, "m3": 8}),
    case("time,S,I\n0,99,1\n1,97,3\n2,90,10\n3,70,30\n", 0, 3, 4, {"S": 70, "I": 30}),
    case("year-by-month.csv", 2001, 2003, 3, {"Feb": -0.91}, variable="Feb"),
]
# fmt: on


@pytest.mark.parametrize(("content", "first", "last", "times", "sites", "flags"), READ)
def test_the_times_sites_and_last_values(file, content, first, last, times, sites, flags):
    data = tfhybrid.read(file(content), **flags)
    assert data.dims == ("time", "site") and len(data) == times
    assert_array_equal(data.time[[0, -1]], np.array([first, last], dtype=data.time.dtype))
    assert data.site.values.tolist() == list(sites)
    assert_array_equal(data[-1], list(sites.values()))


def advised(message, keyword):
    """The first value that a message gives for a keyword, and the words of its flags."""
    code = re.search(rf"{keyword}([^`]+)`", message)
    return ast.literal_eval(code[1]), shlex.split(with_flags(code[0]))


@pytest.mark.parametrize(
    ("content", "keyword", "values"),
    [
        ("buoy-99.csv", "`fill_value=", [NAN, 1.31, 1.28, NAN, 1.22, 1.25]),
        (
            "time,a,b\n0,99,90\n1,1.5,99\n2,99,120\n3,1.25,95\n",
            "`fill_value=",
            [NAN, 1.5, NAN, 1.25],
        ),
        ("date,a\n6/13/20 1:00 PM,1\n6/14/20 1:00 AM,2\n", "`date_format=", [1, 2]),
        (
            "t,a,dog\n0,1,Rex\n1,2,Rex\n2,3,Rex\n0.5,4,Spot\n1.5,5,Spot\n2.5,6,Spot\n",
            "`experiment_column=",
            range(1, 7),
        ),
        ("time,a\n0,0.5\n1,9.99\n2,0.75\n3,0.25\n", "`fill_value=", [0.5, NAN, 0.75, 0.25]),
        ("time,a\n0,-99\n1,2\n2,-9999\n3,3\n", "`fill_value=", [NAN, 2, NAN, 3]),
        ("time,a\n0,Ice\n1,2\n", "`fill_value=", [NAN, 2]),
        ("time,a\n0,no data\n1,2\n", "`fill_value=", [NAN, 2]),
        ("time,a,b\n0,-999,1\n1,2,9999\n2,3,2\n", "`fill_value=", [NAN, 2, 3]),
        ("2001 1 5.5\n2001 3 6.5\n2002 7 7.5\n", "`time_column=", [5.5, 6.5, 7.5]),
        ("date,a\n12/31/99,1\n1/1/00,2\n", "`date_format=", [1, 2]),
        ("date,a\n1/2/2020 1:00 PM,1\n1/3/2020 1:00 AM,2\n", "`date_format=", [1, 2]),
        ("place,1/1/20,2/1/20,3/1/20\na,1,2,3\n", "`date_format=", [1, 2, 3]),
    ],
)
def test_following_the_advice_reads_the_file(file, content, keyword, values):
    with pytest.raises(InputError) as fault:
        tfhybrid.read(file(content))
    value, words = advised(str(fault.value), keyword)
    assert_array_equal(tfhybrid.read(file(content), **{keyword[1:-1]: value})[:, 0], values)
    flags = inspect.command.make_context("inspect", ["FILE", *words]).params
    del flags["files"]
    assert_array_equal(tfhybrid.read(file(content), **flags)[:, 0], values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("monthly-gas.csv", r"`fill_value=-9\.99`"),
        ("year,month,day,a\n2001,2,28,1\n2001,2,30,2\n", "line 3: its year, month, day"),
        ("year,Oct,Nov,Dec,Jan\n2001,1,2,3,4\n", "run from October"),
        ("time,a,b\n0,1,2\nnew sensor\n1,3,4\n", "line 3"),
        ("time,a\n0,1\n1,2\nSecond part\n2,3,4\n3,4,5\n4,5,6\n", "line 4"),
        ("1900,1,30.5\n1900,2,4.5\n1901,1,31.5\n1901,2,5.5\n", "`site_column="),
    ],
)
def test_what_is_not_certain_is_not_guessed(file, content, message):
    with pytest.raises(InputError, match=message):
        tfhybrid.read(file(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("gauge.rdb", "left out .*'site_no'"),
        ("logger.dat", "left out column 'RECORD'"),
        ("year-month-noheader.csv", "left out column 3"),
        ("notes-below-table.txt", "lines 12 to 16"),
        ("time,a,k\n" + "".join(f"{t},{t % 3}.5,7\n" for t in range(6)), "'k' is 7 throughout"),
        ("time,a,k\n" + "".join(f"{t},{t % 3}.5,{t + 9}\n" for t in range(6)), "'k' only counts"),
    ],
)
def test_what_is_left_out_or_idle_is_said(file, content, message):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", HybridWarning)
        tfhybrid.read(file(content))
    assert any(re.search(message, str(warning.message)) for warning in said)


def test_a_fill_value_spares_the_sites_where_it_is_fair(file):
    path = file("time,wave,angle\n0,99,90\n1,1.5,99\n2,99,120\n3,1.25,95\n")
    with pytest.raises(InputError, match="give `fill_value='wave=99'`;"):
        tfhybrid.read(path)
    assert_array_equal(tfhybrid.read(path, fill_value="wave=99")[:2], [[NAN, 90], [1.5, 99]])


@pytest.mark.parametrize("order", [[0, 1, 2, 4, 3, 5, 6, 7], [0, 1, 6, 2, 3, 4, 5, 7]])
def test_a_stray_row_is_sorted_into_place(order):
    with pytest.warns(HybridWarning, match="rows were sorted"):
        data = tfhybrid.read(pd.DataFrame({"time": order, "a": np.square(order)}))
    assert_array_equal(data[:, 0], np.arange(8) ** 2)


@pytest.mark.parametrize("name", ["trajectories.csv", "subjects.csv", "dosing.csv"])
def test_labelled_trajectories_are_two_experiments(name):
    data, rows = tfhybrid.read(FILES / name), pd.read_csv(FILES / name, na_values=".")
    assert data.experiment.values.tolist() == list("111222")
    assert_array_equal(data.time, rows.iloc[:, 1])
    assert_array_equal(data[:, -1], rows.iloc[:, -1])
