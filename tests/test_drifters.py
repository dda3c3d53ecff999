import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import PIL.Image
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from test_cli import bayesda

import bayesda as bda
from bayesda.model.data import Record
from bayesda.model.inputs import history
from bayesda.models import OceanFlow

START, KM_PER_DEGREE = np.datetime64("2024-03-01T00:00", "ns"), 6371 * np.pi / 180
NAMES, COUNTS = ["07", "=b"], [4, 3]
HOURS = np.array([0, 1, 2, 3, 1, 2, 3])
LON, LAT = np.array([179.98, 179.99, 180.0, 180.01, 200.5, 200.51, 200.52]), -10 + 0.01 * np.arange(7)
CLOCK = {"units": "hours since 2024-03-01"}


def padded(values, blank):
    return np.array([values[:4], [*values[4:], blank]])


def assert_is_the_sample(tracks):
    assert tracks["trajectory"].to_numpy().tolist() in (NAMES, ["0", "1"])
    assert_allclose(tracks["lon"], padded((LON + 180) % 360 - 180, np.nan), atol=1e-10)
    assert_allclose(tracks["lat"], padded(LAT, np.nan))
    assert_array_equal(
        tracks["time"], padded(START + HOURS * np.timedelta64(1, "h"), np.datetime64("NaT", "ns"))
    )


def table(folder, rows, header="id,time,lon,lat"):
    (path := Path(folder) / "fixes.csv").write_text("\n".join([header, *rows]) + "\n")
    return path


ROWS = [
    f"{name},2024-03-01T0{hour}:00:00Z,{lon},{lat}"
    for name, hour, lon, lat in zip(np.repeat(NAMES, COUNTS), HOURS, LON, LAT, strict=True)
]


@given(st.lists(st.sampled_from(ROWS)).flatmap(lambda repeats: st.permutations(ROWS + repeats)))
def test_order_and_repeats_change_nothing(rows):
    with tempfile.TemporaryDirectory() as folder:
        tracks = bda.read_tracks(table(folder, rows))
    assert_is_the_sample(tracks)
    assert (f"Dropped {len(rows) - 7} of" in tracks.attrs["dropped"]) == (len(rows) > 7)


@pytest.mark.parametrize(
    "header",
    [
        "ID,time,longitude,latitude\n,UTC,degrees_east,degrees_north",
        "platform_code,time (UTC),longitude (degrees_east),latitude (degrees_north)",
        "DrifterID,DateTime,Long,Lat",
    ],
)
def test_usual_headers(tmp_path, header):
    assert_is_the_sample(bda.read_tracks(table(tmp_path, ROWS, header)))


def test_times_in_two_columns_or_as_numbers(tmp_path):
    split = [row.replace("T", ",").replace("Z", "") for row in ROWS]
    assert_is_the_sample(bda.read_tracks(table(tmp_path, split, "id,date,time,lon,lat")))
    numbered = [row.replace("2024-03-01T0", "").replace(":00:00Z", "") for row in ROWS]
    assert_is_the_sample(bda.read_tracks(table(tmp_path, numbered, f"id,time,lon,lat\n,{CLOCK['units']},,")))
    with pytest.raises(ValueError, match="no origin"):
        bda.read_tracks(table(tmp_path, numbered))


def layouts():
    flat = {"lon": ("obs", LON), "lat": ("obs", LAT), "time": ("obs", HOURS, CLOCK)}
    ids, both = {"code": ("traj", NAMES, {"cf_role": "trajectory_id"})}, ("traj", "obs")
    square = {
        "lon": (both, padded(LON, -999)),
        "lat": (both, padded(LAT, -999)),
        "time": (both, padded(HOURS, -1e34), CLOCK),
    }
    shared = {
        name: (both, [values[:4], [np.nan, *values[4:]]]) for name, values in (("lon", LON), ("lat", LAT))
    }
    return {
        "flat": xr.Dataset(flat | {"ID": ("obs", np.repeat(NAMES, COUNTS))}),
        "contiguous": xr.Dataset(flat | ids | {"n": ("traj", COUNTS, {"sample_dimension": "obs"})}),
        "indexed": xr.Dataset(
            flat | ids | {"i": ("obs", np.repeat([0, 1], COUNTS), {"instance_dimension": "traj"})}
        ).isel(obs=[4, 0, 6, 1, 2, 5, 3]),
        "padded": xr.Dataset(square | ids),
        "transposed": xr.Dataset(square).transpose(),
        "shared times": xr.Dataset(shared | ids | {"time": ("obs", np.arange(4), CLOCK)}),
    }


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize("layout", layouts())
def test_cf_layouts(tmp_path, layout, engine):
    layouts()[layout].to_netcdf(tmp_path / "fixes.nc", engine=engine)
    tracks = bda.read_tracks(tmp_path / "fixes.nc")
    assert_is_the_sample(tracks)
    assert tracks.attrs["dropped"] == ""


def test_bad_fixes_are_named_and_left_out(tmp_path):
    bad = [
        "07,2024-03-01T00:30Z,179.9,95",
        "07,2024-03-01T01:30Z,0,0",
        "07,2024-03-01T02:00Z,179.5,-10",
        "07,,1,1",
    ]
    tracks = bda.read_tracks(table(tmp_path, [*bad, "=b,2024-03-01T04:00Z,-999999,-10", *ROWS]))
    assert_is_the_sample(tracks)
    assert all(f"line {line} " in tracks.attrs["dropped"] for line in range(2, 7))


def test_unusable_files_say_what_they_hold(tmp_path):
    with pytest.raises(ValueError, match="lon or lat. It has 'id', 'time', 'east', 'north'"):
        bda.read_tracks(path := table(tmp_path, ROWS, "id,time,east,north"))
    assert_is_the_sample(bda.read_tracks(path, lon="east", lat="north"))
    with pytest.raises(ValueError, match="several drifters"):
        bda.read_tracks(table(tmp_path, ROWS, "colour,time,lon,lat"))
    layouts()["contiguous"].drop_vars("n").to_netcdf(tmp_path / "fixes.nc")
    with pytest.raises(ValueError, match="which fixes are whose"):
        bda.read_tracks(tmp_path / "fixes.nc")


def test_published_files_read_as_they_are(shared_file):
    hourly = bda.read_tracks(shared_file("gdp_hourly_erddap_116362.csv"))
    assert hourly["lon"].shape == (1, 73) and (hourly["lon"][0, 0], hourly["lat"][0, 0]) == (
        -58.15198,
        29.3411,
    )
    tasman = bda.read_tracks(shared_file("gdp_6hour_erddap_tasman.nc"))
    assert tasman["lon"].count("obs").to_numpy().tolist() == [1208, 1195]
    assert tasman["time"][0, 0] == np.datetime64("2023-10-19T06:00")
    baltic = bda.read_tracks(shared_file("baltic_drifters_raw.csv"))
    assert baltic["lon"].count() == 13730 - 5756 and "5,756" in baltic.attrs["dropped"]
    assert bda.project_tracks(baltic, "2023-04-25", "2023-04-30")["y"].shape == (144, 12)
    with pytest.raises(ValueError, match=r"span \d+ km by 1,\d+ km.*297"):
        bda.project_tracks(baltic)


def track(minutes, lon, lat):
    lon, lat, minutes = np.broadcast_arrays(*map(np.atleast_2d, (lon, lat, minutes)))
    parts = {"lon": lon, "lat": lat, "time": START + np.round(60 * minutes).astype("m8[s]")}
    return xr.Dataset({name: (("trajectory", "obs"), values) for name, values in parts.items()})


def test_the_plane_is_true_across_the_date_line():
    data = bda.project_tracks(track([0, 360], [179.9, -179.9], 0.0))
    assert_allclose(data["y"].diff("time")[0], [200 * KM_PER_DEGREE, 0], atol=1e-3)


@given(st.floats(-180, 180), st.floats(-85, 85))
def test_east_and_north_have_their_lengths(lon, lat):
    data = bda.project_tracks(
        track([0, 60], lon + np.array([[0, 0.01], [0, 0]]), lat + np.array([[0, 0], [0, 0.01]]))
    )
    expected = 10 * KM_PER_DEGREE * np.array([np.cos(np.radians(lat)), 0, 0, 1])
    assert_allclose(data["y"].diff("time")[0], expected, atol=0.2)


def test_unsynchronised_fixes_gaps_and_fast_moves():
    minutes = np.delete(np.arange(-7, 800, 10), slice(20, 35)) + np.array([[0], [3]])
    lat = 1e-4 * minutes + [[0], [0.1]] * (minutes > 550)
    lat[0, 50] += 0.04
    data = bda.project_tracks(track(minutes, 0.0, lat), end="2024-03-01T13:00")
    north = data["y"].to_numpy()[:, 1::2].T
    # The jump is from 09:06 to 09:16. Either end may be wrong, and 09:00 rests on the first.
    assert [np.flatnonzero(np.isnan(own)).tolist() for own in north] == [[4, 5], [4, 5, 9, 10]]
    steps = np.diff(north)
    assert_allclose(steps[~np.isnan(steps)], 6 * KM_PER_DEGREE, rtol=1e-6)
    assert "2 move(s) faster than 3 m/s: drifter 0 at 2024-03-01 10:43" in data.attrs["notes"]
    with pytest.raises(ValueError, match="fixes run from 2024-02-29"):
        bda.project_tracks(track(minutes, 0.0, lat), "2025")


def test_a_drifter_that_stops_is_named():
    minutes = 60 * np.arange(20)
    notes = bda.project_tracks(track(minutes, 0.0, 1e-4 * minutes.clip(0, 600))).attrs["notes"]
    assert "within 50 m for 6 hours from 2024-03-01 10:00" in notes


OCEAN = OceanFlow(modes=3, box_km=(60, 40), latitude=50.0, tracers=4, tracer_noise=2.0)


def test_the_ocean_has_its_speeds_and_turns_clockwise_in_the_north():
    data = bda.observations([0.0, 3600.0], np.full((2, 8), np.nan))
    variance = bda.assimilate(OCEAN, data, bda.filters.ConditionalGaussian())["variance"][-1].to_numpy()
    slope = np.array([OCEAN.velocity(x, np.array([[3e3, -8e3]]), 0.0)[0] for x in np.eye(10)])
    assert_allclose((variance @ slope**2).sum(), 0.15**2 + 0.05**2 + 0.1**2)
    quarter = 86164 / 8 / np.sin(np.radians(50))
    end = bda.simulate(OCEAN, [0, quarter], initial=1e4 * np.eye(10)[2])["truth"][-1, 2:4]
    assert_allclose(end / 1e4, [0, -np.exp(-quarter / 86400)], atol=1e-4)


def test_hold_out_is_calibrated_and_blind_to_the_tracer():
    data = bda.simulate(OCEAN, 3600.0 * np.arange(600))
    result = bda.metrics.hold_out(OCEAN, data)
    moves = np.diff(data["y"], axis=0).reshape(-1, 4, 2) / 3600
    others = (moves.sum(axis=1, keepdims=True) - moves) / 3
    assert_allclose(result["rmse"][1:], [np.sqrt(2 * np.mean((moves - guess) ** 2)) for guess in (0, others)])
    z = ((result["observed"] - result["predicted"][0]) / np.sqrt(result["variance"][0]))[:-1].to_numpy()
    blocks = np.array([np.mean(block**2) for block in np.array_split(z, 10)])
    assert abs(blocks.mean() - 1) < 4 * blocks.std(ddof=1) / np.sqrt(10) < 0.6
    # The last fix changes a measured velocity, and must not change its prediction.
    data["y"][-1, 0] += 500
    assert_array_equal(bda.metrics.hold_out(OCEAN, data)["predicted"][0, :, 0], result["predicted"][0, :, 0])


@pytest.mark.slow
def test_the_drifter_experiment_from_a_file(tmp_path):
    y = bda.simulate(OCEAN, 3600.0 * np.arange(24))["y"].to_numpy().reshape(24, 4, 2) / (1e3 * KM_PER_DEGREE)
    lon, lat = 5 + y[..., 0] / np.cos(np.radians(50)), 50 + y[..., 1]
    rows = [
        f"{name},{START + np.timedelta64(hour, 'h')},{lon[hour, n]},{lat[hour, n]}"
        for hour in range(24)
        for n, name in enumerate(["<b>", "$x^$", "c", "d"])
    ]
    model = '{ class = "ocean-flow", modes = 1, tracer_noise = { prior = "LogNormal", loc = 0, scale = 2 } }'
    changes = [f"model={model}", "data.start=", "data.end=", 'gold_standard={ reference = "none" }']
    options = [part for change in changes for part in ("--set", change)]
    result = bayesda("run", "drifters", "--data", table(tmp_path, rows), *options, "--out", tmp_path / "out")
    assert result.exit_code == 0, result.output
    assert "Fitted through the likelihood of full: tracer_noise" in result.output
    scores = pd.read_csv(tmp_path / "out" / "hold_out.csv", index_col="predictor")
    assert (
        sorted(scores.index) == ["flow", "mean of the others", "zero"]
        and scores["rmse"].is_monotonic_increasing
    )
    assert "rmse_&lt;b&gt;" in (tmp_path / "out" / "report.html").read_text()
    with PIL.Image.open(bda.load(tmp_path / "out").animate(tmp_path / "flow.gif", frames=3)) as animation:
        assert animation.n_frames == 3


def hourly(folder, change):
    times = pd.date_range("2023-04-25", periods=24, freq="h")
    fixes = pd.DataFrame({"spotter_id": "a", "time": times, "lon": 10 + 0.003 * np.arange(24), "lat": 54.0})
    change(fixes).to_csv(path := folder / "fixes.csv", index=False)
    return bda.read_tracks(path)


@pytest.mark.parametrize("rows", [[5, 7], [5, 6, 7, 8, 9], [20, 21]])
@pytest.mark.parametrize("place", [(0, 0), (10, 55)])
def test_runs_of_false_fixes_go_and_the_rest_stay(tmp_path, rows, place):
    def spoilt(fixes):
        fixes.loc[rows, ["lon", "lat"]] = place
        return fixes

    assert_allclose(hourly(tmp_path, spoilt)["lon"][0], np.delete(10 + 0.003 * np.arange(24), rows))


def test_hours_in_their_own_column_and_times_that_are_none(tmp_path):
    split = hourly(tmp_path, lambda fixes: fixes.assign(time="2023-04-25", hour=np.arange(24)))
    xr.testing.assert_identical(split, hourly(tmp_path, lambda fixes: fixes))
    for code in ("-999", "9999-12-31 00:00:00"):
        coded = hourly(
            tmp_path, lambda f, code=code: f.assign(time=f["time"].astype(str).mask(f.index == 3, code))
        )
        assert coded.sizes["obs"] == 23 and "line 5" in coded.attrs["dropped"]


def test_declared_units_count(tmp_path):
    west = bda.read_tracks(table(tmp_path, ROWS[:2], "id,time,lon,lat\n,UTC,degrees_west,degrees_north"))
    assert_allclose(west["lon"][0], -LON[:2])
    with pytest.raises(ValueError, match="in PST"):
        bda.read_tracks(table(tmp_path, ROWS, "id,time,lon,lat\n,PST,degrees_east,degrees_north"))


def test_a_drifter_may_cross_half_the_box_in_a_step():
    y = np.tile([[-29e3, 0], [29e3, 0]], 4)
    assert_allclose(history.aligned(OCEAN, Record(np.array([0.0, 2e4]), y))[1].y[0], y[1])
