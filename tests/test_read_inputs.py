"""Inputs on their way from a file to the data, also through an experiment."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bayesda as bda

nan = np.nan
TABLE = "time,Rain,flow,season\n2,0.5,30,wet\n0,,10,dry\n1,-999,20,wet\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "table.csv").write_text(text)
        return bda.read(path, **options)

    return read


def test_inputs_follow_their_rows_from_every_source(read, tmp_path):
    options = {"inputs": ["rain", "season"], "missing": -999}
    first, frame = read(TABLE, **options), pd.read_csv(tmp_path / "table.csv")
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    xr.Dataset({name: ("obs", frame[name].to_numpy()) for name in frame}).to_netcdf(tmp_path / "a.nc")
    sources = (frame, frame.set_index("time").to_xarray(), tmp_path / "a.xlsx", tmp_path / "a.nc")
    for data in (first, *(bda.read(source, **options) for source in sources)):
        assert data["obs"].to_numpy().tolist() == ["flow"]
        assert_array_equal(data["y"], [[10], [20], [30]])
        assert_array_equal(data["rain"], [nan, nan, 0.5])
        assert_array_equal(data["season"], np.array([0, 1, 1]), strict=True)
        assert data["season"].attrs == {"labels": '["dry", "wet"]', "role": "input"}


def test_inputs_are_named_as_asked(read):
    assert set(read(TABLE, inputs={"p": "Rain", "s": 3}, missing=[])) == {"y", "p", "s"}
    assert set(read(TABLE, inputs=1, missing=[])) == {"y", "Rain"}
    assert set(read(TABLE, inputs=[], missing=[])) == {"y"}


def test_a_missing_label_is_nan(read):
    data = read("t,v,s\n0,1,b\n1,1,\n2,1,-999\n3,1,M\n4,1,a\n", inputs="s", missing=[-999, "M"])
    assert_array_equal(data["s"], [1, nan, nan, nan, 0])
    assert json.loads(data["s"].attrs["labels"]) == ["a", "b"]


@pytest.mark.parametrize(("repeated", "expected"), [("mean", 3), ("first", 2), ("last", 4)])
def test_repeated_times_merge_the_inputs_too(read, repeated, expected):
    data = read("t,v,u,s\n1,20,2,a\n0,5,7,b\n1,40,4,a\n", inputs=["u", "s"], repeated=repeated)
    assert_array_equal(data["y"], [[5], [10 * expected]])
    assert_array_equal(data["u"], [7, expected])
    assert_array_equal(data["s"], [1, 0])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE, {"inputs": ["Rian"]}, "Did you mean 'Rain'"),
        (TABLE, {"inputs": ["rain"]}, r"'Rain' holds -999.*missing=\[-999\]"),
        (TABLE, {"inputs": {"y": "season"}, "missing": []}, "cannot be called 'y'"),
        (TABLE, {"inputs": {"rain": [1, 2, 3]}}, "by name or by 0-based position"),
        (TABLE, {"inputs": ["rain", "flow"]}, "no column of numbers is left"),
        ("u,v\n1,2\n3,4\n", {"inputs": "u"}, "Choose with time="),
        ("0,5,2\n1,4,5\n", {"inputs": 2}, "column 2 has no name"),
        ("t,v,u\n0,1,2\n0,1,3\n", {"inputs": "u"}, "give 'u' as 2.0 and 3.0"),
        ("t,v,s\n0,1,a\n0,1,b\n", {"inputs": "s", "repeated": "mean"}, "'a' and 'b'. Set repeated='first'"),
        ("t,v,s\n0,1,wet\n1,1,Wet.\n", {"inputs": "s"}, "may be one label"),
        ("t,v,u\n0,1,T\n1,1,T\n2,1,0.3\n", {"inputs": "u"}, "line 2: column 'u' holds 'T'"),
        ("t,v,u\n0,1,3 mm\n1,1,4 mm\n", {"inputs": "u"}, "line 2: column 'u' holds '3 mm'"),
    ],
)
def test_bad_inputs_name_their_cause(read, text, options, message):
    with pytest.raises(bda.InputError, match=message):
        read(text, **options)


def test_saved_data_keep_their_inputs(tmp_path):
    inputs = {
        "wind": np.arange(18.0).reshape(3, 2, 3),
        "error": [[1, 2], [3, nan], [5, 6]],
        "day": [99, 1, 2],
        "is_open": [True, False, True],
    }
    times = pd.date_range("2024-01-01", periods=3)
    data = bda.observations(times, np.ones((3, 2)), inputs=inputs, time_unit="hour")
    data.to_netcdf(tmp_path / "data.nc")
    for back in (bda.read(data), bda.read(tmp_path / "data.nc"), bda.read(data.isel(time=[2, 0, 1, 0]))):
        xr.testing.assert_identical(back, data)
        assert [back[name].dtype for name in inputs] == [data[name].dtype for name in inputs]
    assert set(bda.read(data, inputs={"gust": "wind"})) == {"y", "gust", "error", "day", "is_open"}
    with pytest.raises(bda.InputError, match="'depth' is not a series over 'time'"):
        bda.read(data.assign(depth=3.0), inputs="depth")


@given(st.permutations(range(8)))
def test_any_order_of_rows_keeps_each_input_with_its_time(order):
    t = np.array(order)
    data = bda.read(pd.DataFrame({"t": t, "u": 2 * t, "v": 3 * t}), inputs="u")
    assert_array_equal(data["u"], 2 * np.arange(8), strict=True)
    assert_array_equal(data["y"][:, 0], 3 * np.arange(8))
