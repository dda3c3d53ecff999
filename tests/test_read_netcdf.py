"""netCDF files as the CF conventions lay them out."""

import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayesda as bda
from bayesda.io import results
from bayesda.model.data import model_times
from bayesda.scoring.outside.estimates import as_estimate

nan = np.nan
DAYS = {"units": "days since 2000-01-01"}
DATES = pd.date_range("2000-01-01", periods=4)


def written(
    folder,
    values=(1, 2, 3, 4),
    attrs=(),
    *,
    dtype="f8",
    times=range(4),
    clock=DAYS,
    form="NETCDF4",
    groups=("/", "/"),
):
    """A file with time and v, in those groups. The values are stored as they are, and may stop early."""
    with netCDF4.Dataset(path := folder / "a.nc", "w", format=form) as file:
        outer, inner = (file if name == "/" else file.createGroup(name) for name in groups)
        outer.createDimension("time", len(times))
        outer.createVariable("time", "f8", "time").setncatts(clock)
        outer["time"][:] = times
        inner.createVariable("v", dtype, "time")[: len(values)] = values
        inner["v"].setncatts(dict(attrs))
    return path


PACKED = {"scale_factor": 0.001, "add_offset": 285.0}


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(
    ("values", "attrs", "dtype", "expected"),
    [
        ([1, -50, 3, 60], {"valid_range": [-5.0, 40.0]}, "f8", [1, nan, 3, nan]),
        ([1, -50, 3, 60], {"valid_max": 40.0}, "f4", [1, -50, 3, nan]),
        ([1, -50, 3, 60], {"valid_min": np.int16(0)}, "i2", [1, nan, 3, 60]),
        ([0.1, -50, 40.2, 60], {"valid_range": [0.1, 40.2]}, "f4", [0.1, nan, 40.2, nan]),
        ([1, 2], {}, "f4", [1, 2, nan, nan]),
        ([1000, 2000], PACKED, "i2", [286, 287, nan, nan]),
        ([1000, 9000, 0, 0], PACKED | {"valid_max": np.int16(5000)}, "i2", [286, nan, 285, 285]),
        ([1000, 9000, 0], PACKED | {"valid_range": [200.0, 290.0]}, "i2", [286, nan, 285, nan]),
    ],
)
def test_invalid_and_unwritten_values_are_missing(tmp_path, form, values, attrs, dtype, expected):
    data = bda.read(written(tmp_path, values, attrs, dtype=dtype, form=form))
    assert_allclose(data["y"][:, 0], expected)
    assert_array_equal(data["time"], DATES)
    assert f"{np.isnan(expected).sum()} value(s) of 'v'" in data.attrs["notes"]


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("history", [0, 5000, 50000])
def test_a_file_that_is_cut_short_is_refused(tmp_path, form, history):
    path = written(tmp_path, attrs={"history": "x" * history}, form=form)
    assert_array_equal(bda.read(path)["y"][:, 0], [1, 2, 3, 4])
    content = path.read_bytes()
    path.write_bytes(content[: content.index(np.array(4, ">f8").tobytes()) if "3" in form else -8])
    with pytest.raises(bda.InputError, match="cut short|damaged"):
        bda.read(path)


def test_an_estimate_with_packed_values_that_were_never_written_is_refused(tmp_path):
    with netCDF4.Dataset(path := written(tmp_path, [1000, 2000], PACKED, dtype="i2"), "a") as file:
        file.renameVariable("v", "mean")
        file.createVariable("variance", "f8", "time")[:] = 1
    with pytest.raises(bda.InputError, match="mean is 9.96921e.36 at time 2000-01-03"):
        as_estimate(path, is_dated=True)


@pytest.mark.parametrize(
    ("calendar", "times", "unit", "expected"),
    [
        ("noleap", [57, 58, 59, 60], None, [0, 1, 2, 3]),
        ("360_day", [57, 58, 59, 60], "hour", [0, 24, 48, 72]),
        ("all_leap", [420, 424, 425, 426], None, [0, 4, 5, 6]),
        ("365_day", [0, 365, 730, 1460], "year", [0, 1, 2, 4]),
        ("360_day", [15, 45, 75, 375], "month", [0, 1, 2, 12]),
        ("noleap", [15.5, 45, 74.5, 380.5], "month", [0, 1, 2, 12]),
    ],
)
def test_a_climate_models_calendar_keeps_its_gaps(tmp_path, calendar, times, unit, expected):
    path = written(tmp_path, times=times, clock=DAYS | {"calendar": calendar})
    for source in (path, xr.load_dataset(path), xr.load_dataset(path).to_dataframe()):
        assert_array_equal((data := bda.read(source, time_unit=unit))["time"], expected)
        assert "calendar has no real dates" in data.attrs["notes"]
    assert_array_equal(bda.read_points(path, position="v", value="v", time_unit=unit)["time"], expected)


@pytest.mark.parametrize(
    ("clock", "times", "expected"),
    [
        ({"units": "months since 2000-01-01"}, [0, 1, 2, 14], ["2000-01", "2000-02", "2000-03", "2001-03"]),
        ({"units": "months since 2000-01-31"}, [-1, 1, 2], ["1999-12-31", "2000-02-29", "2000-03-31"]),
        ({"units": "months since 2000-01-01"}, [0.5, 1.5], ["2000-01-16T12", "2000-02-15T12"]),
        ({"units": "years since 1990-01-01"}, [0, 10], ["1990", "2000"]),
        # NCEP's origin is in the Julian calendar, two days before NumPy's year 1.
        ({"units": "hours since 1-1-1 00:00:0.0"}, [17067072, 17067078], ["1948-01-01", "1948-01-01T06"]),
        ({"units": "days since 1659-01-01"}, [0, 31], ["1659-01-01", "1659-02-01"]),
        ({"units": "days since 1900-02-28", "calendar": "julian"}, [0, 2], ["1900-03-12", "1900-03-14"]),
    ],
)
def test_real_calendars_give_dates(tmp_path, clock, times, expected):
    data = bda.read(written(tmp_path, np.ones(len(times)), times=times, clock=clock))
    assert_array_equal(data["time"], np.array(expected, "M8[s]"))


@pytest.mark.parametrize("calendar", ["standard", "360", "noleap"])
def test_months_since_count_as_months(tmp_path, calendar):
    path = written(
        tmp_path, times=[0.5, 1.5, 2.5, 4.5], clock={"units": "months since 1960-01-01", "calendar": calendar}
    )
    assert_array_equal(model_times(bda.read(path, time_unit="month")), [0, 1, 2, 4])


def test_early_dates_come_back_from_stored_results(tmp_path):
    data = bda.observations(np.array(["1659-01-01", "1659-02-01"], "M8[s]"), [3, 4])
    path = results.save(
        results.tree({"scores": data}, results.attributes("early", {})), tmp_path, overwrite=False
    )
    assert_array_equal(
        results.load(path)["scores"]["time"], data["time"].to_numpy().astype("M8[us]"), strict=True
    )


def test_times_beyond_any_calendar_are_refused(tmp_path):
    with pytest.raises(bda.InputError, match="year 9999"):
        bda.read(written(tmp_path, times=1.7e12 + np.arange(4), clock={"units": "seconds since 1970-01-01"}))


@pytest.mark.parametrize("groups", [("obs", "obs"), ("/", "obs"), ("site", "site/obs")])
def test_data_in_a_group(tmp_path, groups):
    path = written(tmp_path, groups=groups)
    assert_array_equal((data := bda.read(path))["time"], DATES)
    assert_array_equal(data["y"][:, 0], [1, 2, 3, 4])
    xr.Dataset({"w": ("step", [7.0])}).to_netcdf(path, mode="a", group="other")
    with pytest.raises(bda.InputError, match="group="):
        bda.read(path)
    assert bda.read(path, group=groups[1]).identical(data)
    with pytest.raises(bda.InputError, match="Unknown group"):
        bda.read(path, group="absent")


def test_groups_that_are_not_read_are_named(tmp_path):
    xr.Dataset({"w": ("step", [7.0])}).to_netcdf(path := written(tmp_path), mode="a", group="other")
    assert_array_equal((data := bda.read(path))["y"][:, 0], [1, 2, 3, 4])
    assert "['/other']" in data.attrs["notes"]


def test_a_longitude_may_be_in_the_other_convention(tmp_path):
    fixes = {"lon": ("time", [200.0, 200.5], {"valid_range": [-180.0, 180.0]}), "lat": ("time", [1.0, 1])}
    xr.Dataset(fixes, {"time": DATES[:2]}).to_netcdf(path := tmp_path / "a.nc")
    assert_array_equal(bda.read_tracks(path)["lon"], [[-160, -159.5]])


@pytest.mark.parametrize("mark", [{"axis": "T"}, {"standard_name": "time"}])
def test_the_time_is_found_by_its_attributes(tmp_path, mark):
    variables = {"v": ("n", [5.0, 6]), "launched": ("n", [0, 0], DAYS), "JULD": ("n", [0, 1], DAYS | mark)}
    xr.Dataset(variables).to_netcdf(path := tmp_path / "a.nc")
    assert_array_equal((data := bda.read(path))["time"], DATES[:2])
    assert_array_equal(data["y"], [[5], [6]])
    assert_array_equal(bda.read_points(path, position="v", value="v")["time"], DATES[:2])


def test_flags_are_left_out(tmp_path):
    variables = {
        "v": ("time", [5.0, 6], {"ancillary_variables": "v_qc v_error"}),
        "v_qc": ("time", [1, 4]),
        "v_error": ("time", [0.1, 0.1]),
        "status": ("time", [0, 1], {"flag_values": [0, 1]}),
    }
    xr.Dataset(variables, {"time": DATES[:2]}).to_netcdf(path := tmp_path / "a.nc")
    assert_array_equal((data := bda.read(path))["y"], [[5], [6]])
    assert "['v_qc', 'v_error', 'status']" in data.attrs["notes"]
    assert_array_equal(bda.read(path, columns=["v", "v_qc"])["y"], [[5, 1], [6, 4]])


def stations(grid, layout):
    """A timeSeries file of the values in grid(time, station) that are not NaN."""
    owner, day = np.nonzero(~np.isnan(grid.T))
    names = ("station", [b"A", b"B"], {"cf_role": "timeseries_id"})
    flat = {
        "time": ("obs", day, DAYS),
        "v": ("obs", grid[day, owner]),
        "name": names,
        "lat": ("station", [1, 2]),
    }
    if layout == "contiguous":
        return xr.Dataset(flat | {"count": ("station", np.bincount(owner), {"sample_dimension": "obs"})})
    if layout == "indexed":
        return xr.Dataset(flat | {"which": ("obs", owner, {"instance_dimension": "station"})}).sortby("time")
    if layout == "flat":
        return xr.Dataset(flat | {"name": ("obs", np.array(["A", "B"])[owner], names[2])})
    padded = np.full((2, 2, len(grid)), nan)
    padded[:, owner, np.concatenate([np.arange(n) for n in np.bincount(owner)])] = day, grid[day, owner]
    return xr.Dataset(
        flat | {"time": (("station", "obs"), padded[0], DAYS), "v": (("station", "obs"), padded[1])}
    )


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "flat", "padded"])
@settings(max_examples=8)
@given(st.lists(st.sampled_from([(1, nan), (nan, 1), (1, 1)]), max_size=3))
def test_each_station_is_a_component(tmp_path_factory, layout, seen):
    grid = np.array([*seen, (1, 1)]) * np.arange(2 * len(seen) + 2).reshape(-1, 2)
    stations(grid, layout).to_netcdf(path := tmp_path_factory.mktemp("stations") / "a.nc")
    data = bda.read(path)
    assert data["obs"].to_numpy().tolist() == ["v A", "v B"]
    assert_array_equal(data["time"], DATES[: len(grid)])
    assert_array_equal(data["y"], grid)
    assert_array_equal(bda.read(path, columns="v B")["y"], grid[:, 1:])


def test_a_station_that_repeats_a_time_needs_a_choice():
    dataset = stations(np.array([[1.0, 2], [3, 4]]), "contiguous").assign(time=("obs", [0, 0, 0, 1], DAYS))
    with pytest.raises(bda.InputError, match="give 'v A' as 1.0 and 3.0"):
        bda.read(dataset)
    assert_array_equal(bda.read(dataset, repeated="mean")["y"], [[2, 2], [nan, 4]])


def test_profiles_point_to_read_points():
    variables = {
        "time": ("cast", [0, 1], DAYS),
        "n": ("cast", [2, 1], {"sample_dimension": "z"}),
        "v": ("z", [1, 2, 3]),
    }
    with pytest.raises(bda.InputError, match="read_points"):
        bda.read(xr.Dataset(variables))


@pytest.mark.parametrize("order", ["h5py, netCDF4", "netCDF4, h5py"])
def test_both_libraries_work_in_one_process(tmp_path, order):
    code = f"import {order}; print(h5py.File('a.nc')['v'][3], netCDF4.Dataset('a.nc')['v'][3])"
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=written(tmp_path).parent, capture_output=True, check=True
    )
    assert run.stdout.split() == [b"4.0", b"4.0"]
