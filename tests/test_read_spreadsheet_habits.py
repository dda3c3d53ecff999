"""What spreadsheets and word processors leave in files: errors, marked numbers, serial days and quotes."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bayesda as bda
from bayesda.experiments import settings

TABLE = "time,lon,lat,v\n2024-01-13,-10.25,54,{}\n2024-01-14,-10.5,54,1.5\n2024-01-15,-10.75,54,{}\n"
POINTS = {"position": ["lon", "lat"], "value": "v"}


@pytest.fixture(params=["csv", "xlsx"])
def saved(request, tmp_path):
    def save(text):
        if (path := tmp_path / f"table.{request.param}").suffix == ".csv":
            path.write_text(text)
        else:
            pd.read_csv(io.StringIO(text), dtype=str).to_excel(path, index=False)
        return path

    return save


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"])
def test_errors_are_missing_and_noted(saved, error):
    path = saved(TABLE.format(error, error))
    for data in (bda.read(path, columns="v"), bda.read_points(path, **POINTS)):
        assert_array_equal(data["y"][:, 0], [np.nan, 1.5, np.nan])
        assert data.attrs["notes"].startswith("2 error(s) of a spreadsheet in 'v' are read as missing")
        assert f"The first is {error}" in data.attrs["notes"]


def test_an_error_is_no_time_and_no_position(saved):
    with pytest.raises(bda.InputError, match="3 has no time"):
        bda.read(saved("t,v\n0,1\n#REF!,2\n2,3\n"))
    path = saved(TABLE.format(1, 2).replace("-10.5", "#REF!"))
    with pytest.raises(bda.InputError, match="3 has a value, but no position"):
        bda.read_points(path, **POINTS)
    tracks = bda.read_tracks(path)
    assert_array_equal(tracks["lon"], [[-10.25, -10.75]])
    assert "#REF!" in tracks.attrs["dropped"]


def test_a_column_of_errors_alone_is_left_out(saved):
    data = bda.read(saved("t,a,b\n0,1,#REF!\n1,2,#REF!\n"))
    assert data["obs"].to_numpy().tolist() == ["a"] and "['b']" in data.attrs["notes"]


@pytest.mark.parametrize("form", ["({})", "{}-"])
def test_marked_numbers_need_their_meaning(saved, form):
    path = saved(TABLE.format(form.format(2.25), f'"{form.format("1,234.5")}"'))
    with pytest.raises(bda.InputError, match="2: column 'v'.*marked='negative' or marked='flagged'"):
        bda.read(path)
    for marked, sign in (("negative", -1), ("flagged", 1)):
        expected = [sign * 2.25, 1.5, sign * 1234.5]
        assert_array_equal(bda.read(path, marked=marked)["y"].sel(obs="v"), expected)
        assert_array_equal(bda.read_points(path, **POINTS, marked=marked)["y"][:, 0], expected)


def test_a_track_may_be_marked_throughout(saved):
    path = saved("time,lon,lat\n2024-01-13,(10.25),54.5-\n2024-01-14,(10.5),54.75-\n")
    tracks = bda.read_tracks(path, marked="negative")
    assert_array_equal([tracks["lon"][0], tracks["lat"][0]], [[-10.25, -10.5], [-54.5, -54.75]])


def test_marks_hide_no_other_fault(saved):
    with pytest.raises(bda.InputError, match="decimals or thousands"):
        bda.read(saved(TABLE.format('"(1,250)"', 2)), marked="negative")
    with pytest.raises(bda.InputError, match=r"'\(-2\)', which is not a finite number"):
        bda.read(saved(TABLE.format("(-2)", 2)), marked="negative")
    with pytest.raises(bda.InputError, match="marked must be"):
        bda.read(saved(TABLE.format(1, 2)), marked=True)


def test_infinity_may_be_declared_missing(saved):
    path = saved(TABLE.format("inf", 2))
    with pytest.raises(bda.InputError, match=r"missing=\['inf'\]"):
        bda.read(path)
    assert_array_equal(bda.read(path, columns="v", missing=["inf"])["y"][:, 0], [np.nan, 1.5, 2])


def test_serial_days_are_never_passed_in_silence(saved):
    path, days = saved("time,lon,lat,v\n45304,10,54,1\n45305,10.1,54,2\n"), ["2024-01-13", "2024-01-14"]
    data = bda.read(path)
    assert_array_equal(data["time"], [45304, 45305])
    assert "date_format='excel'" in data.attrs["notes"]
    assert "notes" not in bda.read(path, date_format="number").attrs
    for reader, options in ((bda.read, {}), (bda.read_points, POINTS), (bda.read_tracks, {})):
        times = reader(path, **options, date_format="excel")["time"]
        assert_array_equal(times.to_numpy().ravel(), pd.to_datetime(days))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("```toml\nseed = 1\n```\n", "line 1.*Markdown fence"),
        ("seed = 1\n```", "line 2.*Markdown fence"),
        ("seed = 1\ntitle =\xa0'a'\n", "line 2.*no-break"),
        ("title = “a”\n", "line 1.*curly quotes"),
        ('seed = 1\ntitle = "a”', "curly quotes"),
        ("title = 'Ann’s'\nseed = one # “1”\n", "line 2.*bayesda show"),
    ],
)
def test_pasted_experiments_name_what_toml_forbids(tmp_path, text, cause):
    (path := tmp_path / "a.toml").write_text(text, encoding="utf-8")
    with pytest.raises(bda.InputError, match=cause):
        settings.load(path)
