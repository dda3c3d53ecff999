import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bayesda as bda

CLEAN = "date,a,b\n2024-01-30,1.5,-2\n2024-01-31,,0.25\n2024-02-13,3,4\n"
DAYS, VALUES = pd.to_datetime(["2024-01-30", "2024-01-31", "2024-02-13"]), [[1.5, -2], [np.nan, 0.25], [3, 4]]
VARIANTS = {
    "clean": CLEAN,
    "tabs and CRLF": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "byte-order mark": "\ufeff" + CLEAN,
    "UTF-16": CLEAN.encode("utf-16"),
    "title, units and blanks": "Station 4\n\n" + CLEAN.replace("b\n", "b\nUTC,m,m/s\n,,\n"),
    "capitals and quotes": CLEAN.replace("date,a,b", '"Date", "A", "B"'),
    "names in a comment": "# " + CLEAN.replace(",,", ",nan,").replace(",", " "),
    "out of order": "date,a,b\n2024-02-13,3,4\n2024-01-30,1.5,-2\n2024-01-31,NA,0.25",
    "day first": "date,a,b\n30/01/2024,1.5,-2\n31/01/2024,,0.25\n13/02/2024,3,4\n",
    "compact dates": CLEAN.replace("2024-01-", "202401").replace("2024-02-", "202402"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "a title as wide as the table": "Station A, buoy 4, deep\n" + CLEAN,
    "a time zone": CLEAN.replace("-30,", "-30T01:00+01:00,"),
}


def read(folder, content, **options):
    path = Path(folder) / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bda.read(path, **options)


def assert_clean(data):
    assert_array_equal(data["time"], DAYS)
    assert_array_equal(data["y"], VALUES)


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_result(name, tmp_path):
    assert_clean(read(tmp_path, VARIANTS[name], time="date", columns=["a", "b"]))
    assert_clean(read(tmp_path, VARIANTS[name]))


def test_split_dates_by_position_with_a_declared_code(tmp_path):
    text = " 2024  1 30  0  1.5 -2\r\n 2024  1 31  0 -999 0.25\r\n 2024  2 13  0  3  4\r\n"
    assert_clean(read(tmp_path, text, time=[0, 1, 2], columns=[4, 5], missing=-999))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf(engine, tmp_path):
    xr.Dataset({"u": (("part", "time"), np.transpose(VALUES))}, {"time": DAYS}).to_netcdf(
        tmp_path / "a.nc", engine=engine
    )
    assert_clean(bda.read(tmp_path / "a.nc", time="time", columns=["u"]))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no table"),
        (b"\x89HDF broken", {}, "cannot be read"),
        (b"PK\x03\x04\x00\x00", {}, "neither a text table"),
        (CLEAN, {"columns": ["c"]}, "Unknown column 'c'.*date, a, b"),
        (CLEAN, {"columns": [3]}, "no column 3"),
        (CLEAN.replace("a,b", "a,a"), {"columns": "a"}, "by its position"),
        (CLEAN.replace("1.5", "1.5x"), {}, "line 2.*'1.5x'"),
        ("0,1x\n1,2\n2,3\n", {}, "line 1.*'1x'"),
        (CLEAN + "2024-03-01,1\n", {}, "line 5: 2 field"),
        (CLEAN.replace("01-31", "01-30"), {}, "share a time"),
        (CLEAN.replace("1.5", "-999999"), {}, r"missing=\[-999999\]"),
        ("t,y\n01/02/2024,1\n02/02/2024,2\n", {}, "day-first or month-first"),
        ('t,y\n0,"1,250"\n1,"2,500"\n', {}, "decimals or thousands"),
        (",t,y\n0,5,1\n1,7,2\n", {"columns": "y"}, "may be a row number"),
        ("t,y\n20240130,1\n20240231,2\n20240301,3\n", {}, "'20240231'"),
        ("year,doy,y\n2024,1,1\n2024,2,2\n", {"time": [0, 1]}, "'doy' stands where the month"),
        ("t;a;b\n0;1,5;1.234\n1;2,5;2.500\n", {"columns": "b"}, "may mark thousands"),
        ("2024 2 30 1\n2024 3 1 2\n", {"time": [0, 1, 2]}, "day 30 is not a date"),
    ],
)
def test_unreadable_files_name_the_cause(content, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


def test_the_time_unit_survives_netcdf(tmp_path):
    bda.observations(DAYS, VALUES, time_unit="hour")["y"].to_dataset().to_netcdf(tmp_path / "a.nc")
    assert bda.read(tmp_path / "a.nc")["time"].attrs["time_unit"] == "hour"


def test_months_with_missing_first_rows_are_kept(tmp_path):
    data = read(tmp_path, "month,y\nJan 2020,\nFeb 2020,\nMar 2020,3\n", date_format="%b %Y")
    assert_array_equal(data["y"][:, 0], [np.nan, np.nan, 3])


numbers = st.floats(-1e300, 1e300)


@given(
    st.dictionaries(st.integers(-(10**6), 10**6), st.tuples(numbers, numbers | st.just(np.nan)), min_size=1),
    st.sampled_from([",", ";", "\t", " "]),
    st.booleans(),
)
def test_any_table_comes_back_exactly(rows, separator, header):
    lines = [["t", "a", "b"]] * header + [[time, *values] for time, values in rows.items()]
    with tempfile.TemporaryDirectory() as folder:
        data = read(folder, "\n".join(separator.join(map(str, line)) for line in lines), missing=[])
    assert_array_equal(data["y"], [rows[time] for time in sorted(rows)])
