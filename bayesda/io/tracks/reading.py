"""`read_tracks`: drifters' fixes from a file, cleaned, with an account of what was dropped."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ...runtime.errors import InputError
from ..options import Options
from ..sources import opened
from ..tables.table import Table
from . import columns as track_columns
from . import sphere

# Three times the fastest ocean currents, in m/s.
_IMPOSSIBLE_SPEED = 10.0
_NAMED = 10
_UNLABELLED, _NOWHERE, _REPEAT = "with no time or no drifter", "with an impossible position", "repeated"
_RIVAL = "at the time of another fix that lies nearer the track"
_SPIKE = f"off the track and back at over {_IMPOSSIBLE_SPEED:g} m/s"


def read_tracks(
    path: str | Path,
    *,
    time: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    trajectory: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: float | str | Sequence[float | str] | Mapping[Any, Any] | None = None,
    decimal: Literal[".", ","] | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    group: str | None = None,
    marked: Literal["negative", "flagged"] | None = None,
) -> xr.Dataset:
    """Read drifters' fixes from a text table, an xlsx, or a flat, ragged or padded CF trajectory file.

    Args:
        path: The file.
        time, lon, lat, trajectory: The names of those columns, where they are not recognised.
        date_format, time_zone, missing, decimal, header, sheet, encoding, group, marked: As for `read`.

    Returns:
        `lon` in [-180, 180), `lat` and `time` over (trajectory, obs), in order of time and padded with NaN
        and NaT. The attribute `dropped`, which is also logged, says which rows were left out and why.
    """
    given = {"lon": lon, "lat": lat, "time": time, "trajectory": trajectory}
    options = Options(date_format, time_zone, missing, decimal, header, sheet, encoding, group, marked)
    with opened(path, options) as source:
        if isinstance(source, Table):
            rows, unit = track_columns.from_table(source, given), "line"
        elif isinstance(source, xr.Dataset):
            rows, unit = track_columns.from_netcdf(source, given, options), "row"
        else:
            raise InputError(f"Expected the path of a file, got {type(path).__name__}.")
        is_labelled = "trajectory" in rows
        rows = _with_faults(rows if is_labelled else rows.assign(trajectory="0"))
        account, kept = _account(rows, unit), rows[rows["fault"] == ""]
        if kept.empty:
            raise InputError(f"no row is a valid fix. {account} Check lon=, lat= and time=.")
        _require_tracks(rows, kept, is_labelled)
    if not is_labelled:
        options.note("No column looks like the drifters' names, so the fixes are read as one track.")
    if account:
        options.note(account)
    return _padded(kept).assign_attrs(dropped=" ".join(options.notes))


def _require_tracks(rows: pd.DataFrame, kept: pd.DataFrame, is_labelled: bool) -> None:
    rivals = (rows["fault"] == _RIVAL).sum()
    if not is_labelled:
        jumps = (sphere.speeds(*_path(kept)) > _IMPOSSIBLE_SPEED).sum() + (rows["fault"] == _SPIKE).sum()
        if rivals + jumps > max(len(kept) / 10, 2):
            raise InputError(
                "the fixes jump about as if they came from several drifters, and no column looks like "
                "their names. Choose one with trajectory=."
            )
    if rivals > max(len(kept), 2):
        raise InputError(
            "most fixes share their time with another of the same drifter. Choose a column with the whole "
            "time with time=, or the drifters' names with trajectory=."
        )
    if len(kept) > 10 and kept["trajectory"].is_unique:
        raise InputError("each fix has a name of its own. Choose the drifters' names with trajectory=.")


def _path(track: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    seconds = (track["time"] - track["time"].iloc[0]).dt.total_seconds().to_numpy()
    return seconds, sphere.unit_vectors(track["lon"].to_numpy(), track["lat"].to_numpy())


def _with_faults(rows: pd.DataFrame) -> pd.DataFrame:
    """Sorted, and with the reason to drop each row, or empty text."""
    rows = rows.sort_values(["trajectory", "time"], kind="stable", ignore_index=True)
    is_somewhere = rows["lat"].between(-90, 90) & rows["lon"].between(-180, 360)
    rows["lon"] -= 360 * (is_somewhere & (rows["lon"] >= 180))
    # Receivers write (0, 0) when they have no fix.
    offset = (rows["lon"].abs() + rows["lat"].abs()).where(is_somewhere)
    nearest = offset.where(offset > 0).groupby(rows["trajectory"]).transform("min")
    is_somewhere &= ~((offset == 0) & (nearest > 1))
    # The same place in the two conventions of longitude differs by rounding.
    is_repeat = rows.round({"lon": 9, "lat": 9}).duplicated(["trajectory", "time", "lon", "lat"])
    conditions = [rows["time"].isna() | (rows["trajectory"] == ""), ~is_somewhere, is_repeat]
    faults = np.select(conditions, [_UNLABELLED, _NOWHERE, _REPEAT], "").astype(object)
    for _, track in rows[faults == ""].groupby("trajectory"):
        seconds, points = _path(track)
        best = _best_at_each_time(seconds, points)
        faults[track.index[~best]] = _RIVAL
        faults[track.index[best][sphere.spikes(seconds[best], points[best], _IMPOSSIBLE_SPEED) > 0]] = _SPIKE
    return rows.assign(fault=faults)


def _best_at_each_time(seconds: np.ndarray, points: np.ndarray) -> np.ndarray:
    is_alone = ~pd.Index(seconds).duplicated(keep=False)
    guide = is_alone if is_alone.any() else np.arange(len(seconds)) == 0
    guide = np.flatnonzero(guide)[sphere.spikes(seconds[guide], points[guide], _IMPOSSIBLE_SPEED) == 0]
    track = np.column_stack([np.interp(seconds, seconds[guide], part) for part in points[guide].T])
    order = np.lexsort((np.linalg.norm(points - track, axis=1), seconds))
    return np.isin(np.arange(len(seconds)), order[np.unique(seconds, return_index=True)[1]])


def _account(rows: pd.DataFrame, unit: str) -> str:
    sentences = []
    for fault in (_REPEAT, _UNLABELLED, _NOWHERE, _RIVAL, _SPIKE):
        if (count := len(dropped := rows[rows["fault"] == fault])) == 0:
            continue
        named = [
            f"{unit} {fix.row} (drifter {fix.trajectory}, {fix.time}, lon {fix.lon:.7g}, lat {fix.lat:.7g})"
            for fix in dropped.sort_values("row").head(_NAMED).itertuples()
        ]
        detail = "" if fault == _REPEAT else ": " + "; ".join(named + ["..."] * (count > _NAMED))
        sentences.append(f"Dropped {count:,} of {len(rows):,} rows, {fault}{detail}.")
    return " ".join(sentences)


def _padded(rows: pd.DataFrame) -> xr.Dataset:
    names = sorted({*rows["trajectory"]}, key=lambda name: (len(name) if name.isdigit() else np.inf, name))
    rows = rows.assign(obs=rows.groupby("trajectory").cumcount()).set_index(["trajectory", "obs"])
    tracks = rows[["lon", "lat", "time"]].to_xarray().sel(trajectory=names).drop_vars("obs")
    tracks["lon"].attrs["units"], tracks["lat"].attrs["units"] = "degrees_east", "degrees_north"
    return tracks.assign_coords(trajectory=("trajectory", names, {"cf_role": "trajectory_id"}))
