"""Finding the drifter, time and position of each row in a table or a CF trajectory file."""

import dataclasses
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...model.data import looks_like_fill
from ...runtime.errors import InputError
from .. import dates, headings, times
from ..columns import position
from ..tables import Table
from ..times import Spelling

# Best first.
_WORDS = {
    "lon": ("longitude", "lon", "long", "lng", "lon360"),
    "lat": ("latitude", "lat"),
    "time": ("time", "datetime", "timestamp", "date"),
    "trajectory": (
        *("trajectory", "traj", "drifter", "buoy", "platform", "float", "imei", "id", "ids"),
        *("wmo", "serial", "device", "name", "track", "number"),
    ),
}
_QUALIFIERS = {"utc", "gmt", "iso", "gps", "position", "deg", "degree", "degrees", "dd", "decimal"}
_QUALIFIERS |= {"n", "north", "e", "east"}
_LABELS = {"code", "no", "nr", "num", *_WORDS["trajectory"]}
_STANDARD_NAMES = {"lon": "longitude", "lat": "latitude", "time": "time", "trajectory": "trajectory_id"}


def _merit(role: str, name: str) -> int | None:
    """Lower is better. Names like deploy_lat or drogue_lost_date have none."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-zA-Z])", " ", name).casefold()
    words = [word for word in re.findall(r"[a-z0-9]+", spaced) if word not in _QUALIFIERS]
    words = ["".join(words)] if "".join(words) in _WORDS[role] else words
    if role == "trajectory":
        fits = words and words[-1] in _LABELS and all(word in _LABELS or len(word) == 1 for word in words)
        fits = fits or (len(words) == 2 and words[1] == "id")
    else:
        fits = len(words) == 1
    ranks = [_WORDS[role].index(word) for word in words if word in _WORDS[role]]
    is_loose = role == "trajectory" and not all(word in _LABELS or len(word) == 1 for word in words)
    return min(ranks) + 100 * is_loose if fits and ranks else None


def _choose(names: list[str], given: Mapping[str, str | None], marked: Mapping[str, list[str]]) -> dict:
    """The name in each role. `marked` has those that a netCDF file's attributes put forward."""
    chosen = {}
    for role, name in given.items():
        if name is not None and name not in names:
            name = names[position(str(name), names)]
        merits = {other: merit for other in names if (merit := _merit(role, other)) is not None}
        best = [other for other in names if merits.get(other, -1) == min(merits.values(), default=0)]
        own = marked.get(role, [])
        best = [name] * names.count(name) if name else own if len(own) == 1 or not best else best
        if len(best) > 1:
            raise InputError(f"the columns {best} could each be the {role}. Choose one with {role}=.")
        chosen[role] = best[0] if best else None
    if absent := [role for role in ("lon", "lat", "time") if chosen[role] is None]:
        raise InputError(
            f"no column looks like the {' or '.join(absent)}. It has {', '.join(map(repr, names))}. "
            f"Choose with {', '.join(f'{role}=' for role in absent)}."
        )
    return chosen


def from_table(table: Table, given: Mapping[str, str | None], spelling: Spelling) -> pd.DataFrame:
    """The columns trajectory (if the file has one), time, lon, lat and row."""
    if not table.headers:
        raise InputError(
            f"there is no header above the first row, {table.place(0)}. Add a line that names the time, "
            "longitude and latitude, or give its number with header=."
        )
    names = max(
        table.headers[: 1 if table.layout.header else None],
        key=lambda row: sum(
            any(_merit(role, cell) is not None or cell == given[role] for cell in row) for role in _WORDS
        ),
    )
    parts = [] if given["time"] else headings.date_parts(names)
    clocks = [i for i, name in enumerate(names) if _merit("time", name) is not None]
    if len(clocks) == 1 and times.is_clock(table.first(clocks[0])) and 1 < len(parts) < 4:
        parts += clocks
    in_parts = len(parts) > 3 or (len(parts) > 1 and not clocks)
    chosen = _choose(names, {**given, "time": names[parts[0]]} if in_parts else given, {})
    at = {role: names.index(name) for role, name in chosen.items() if name is not None}
    rows = pd.DataFrame({role: table.numbers(at[role], chosen[role]) for role in ("lon", "lat")})
    for role in ("lon", "lat"):
        rows[role] *= _sign(" ".join(row[at[role]] for row in table.headers))
    clock = parts if in_parts else _time_columns(table, names, at["time"])
    rows["time"] = _table_times(table, names, clock, spelling)
    if "trajectory" in at:
        labels = table.cells(at["trajectory"])
        rows["trajectory"] = [re.sub(r"^(\d+)\.0$", r"\1", cell) for cell in labels.tolist()]
    return rows.assign(row=table.lines)


def _sign(units: str) -> int:
    return -1 if re.search(r"deg(rees?)?[_ ]?(west|south|w|s)\b", units, re.IGNORECASE) else 1


def _time_columns(table: Table, names: list[str], column: int) -> list[int]:
    """With the date that a clock time needs, or the hours that a bare date does."""
    if not (first := table.first(column)):
        raise InputError(f"the column {names[column]!r} is empty. Choose another with time=.")
    if times.is_clock(first):
        date = _WORDS["time"].index("date")
        days = [i for i, name in enumerate(names) if _merit("time", name) == date and i != column]
        return [*days, column] if len(days) == 1 else [column]
    if column + 1 < len(names) and not names[column + 1] and times.is_clock(table.first(column + 1)):
        return [column, column + 1]
    meanings = headings.meanings(names)
    is_day = not table.is_numeric(column) or len(first) == 8
    if (
        "hour" in meanings
        and is_day
        and not any(re.search(r"[ T]0?[1-9]\d?:|:0?[1-9]", c) for c in table.columns[column])
    ):
        return [column, *(meanings.index(part) for part in headings.PARTS[3:] if part in meanings)]
    return [column]


def _table_times(table: Table, names: list[str], clock: list[int], spelling: Spelling) -> np.ndarray:
    for zone in (row[i] for row in table.headers if row is not names for i in clock):
        is_local = re.fullmatch(r"[A-Z]{1,3}[SDE]T|(UTC|GMT) ?[+-]0?[1-9].*|local( time)?", zone)
        if is_local and not spelling.time_zone:
            raise InputError(f"the times are in {zone}. Name the zone, as in time_zone='-08:00'.")
    # Loggers write these where they have no time.
    blanks = {
        c for i in clock for c in table.columns[i].tolist() if re.fullmatch(r"-9{2,}(\.0*)?|0000-00-00.*", c)
    }
    layout = dataclasses.replace(table.layout, missing=table.layout.missing | set(map(str.lower, blanks)))
    labels = [names[i] for i in clock]
    found = times.from_columns(dataclasses.replace(table, layout=layout), clock, labels, spelling)
    read = pd.DatetimeIndex(found if found.dtype.kind == "M" else times.decoded(found, {}, labels[0]))
    return read.where((read.year > 1678) & (read.year < 2262)).as_unit("ns").to_numpy()


def from_netcdf(dataset: xr.Dataset, given: Mapping[str, str | None], spelling: Spelling) -> pd.DataFrame:
    """As `from_table`, for the flat, ragged and padded layouts of CF."""
    marked = {
        role: [
            str(name)
            for name, variable in dataset.variables.items()
            if word in (variable.attrs.get("standard_name"), variable.attrs.get("cf_role"))
            and (role == "trajectory" or variable.size == max(v.size for v in dataset.variables.values()))
        ]
        for role, word in _STANDARD_NAMES.items()
    }
    chosen = _choose([str(name) for name in dataset.variables], given, marked)
    lon, lat, time = (dataset[chosen[role]].variable for role in ("lon", "lat", "time"))
    is_numeric = lon.dtype.kind in "fiu" and lat.dtype.kind in "fiu"
    if (
        not is_numeric
        or set(lon.dims) != set(lat.dims)
        or not set(time.dims) <= set(lon.dims)
        or not time.ndim
        or lon.ndim > 2
    ):
        raise InputError(
            f"{chosen['lon']}{lon.dims}, {chosen['lat']}{lat.dims} and {chosen['time']}{time.dims} are not "
            "numbers over the same fixes. Choose others with lon=, lat= and time=."
        )
    if time.dtype.kind in "SUO":
        moments = dates.from_text(_text(time.to_numpy()).ravel().tolist(), *spelling).to_numpy()
    elif any(spelling):
        raise InputError("date_format and time_zone are for dates in text, and this file's are numbers.")
    else:
        moments = times.decoded(time.to_numpy(), time.attrs, chosen["time"])
    time = xr.Variable(time.dims, moments.reshape(time.shape))
    lon, lat = (_sign(str(part.attrs.get("units"))) * part.astype(float) for part in (lon, lat))
    columns = {"lon": lon, "lat": lat, "time": time}
    if (labels := _labels(dataset, chosen["trajectory"], lon, time)) is not None:
        columns["trajectory"] = labels
    rows = pd.DataFrame({role: part.set_dims(lon.sizes).to_numpy().ravel() for role, part in columns.items()})
    rows = rows.astype({"lon": float, "lat": float}).assign(row=np.arange(len(rows)))
    if lon.ndim == 1:
        return rows
    has_position = rows[["lon", "lat"]].notna() & ~looks_like_fill(rows[["lon", "lat"]].to_numpy())
    return rows[has_position.any(axis=1) | (rows["time"].notna() & (time.ndim == 2))]


def _labels(dataset: xr.Dataset, name: str | None, lon: xr.Variable, time: xr.Variable) -> xr.Variable | None:
    """Each fix's drifter, over some of the dimensions of `lon`."""
    own = None if name is None else xr.Variable(dataset[name].dims, _text(dataset[name].to_numpy()))
    if own is not None and set(own.dims) <= set(lon.dims) and (own.ndim or lon.ndim == 1):
        return own
    if lon.ndim == 2:
        # Time advances along a track.
        values = time.set_dims(lon.sizes).to_numpy()
        advances = [(np.diff(values, axis=axis) > np.timedelta64(0, "s")).sum() for axis in (0, 1)]
        across = lon.dims[int(advances[0] > advances[1])]
        across = next((dim for dim in lon.dims if _merit("trajectory", str(dim)) is not None), across)
        return xr.Variable([across], np.arange(lon.sizes[across]).astype(str))
    for label in dataset.variables:
        if not (found := owners(dataset, label, lon.dims[0])):
            continue
        index, count = found
        names = own.to_numpy() if own is not None and own.shape == (count,) else np.arange(count).astype(str)
        return xr.Variable(lon.dims, np.append(names, "")[index])
    if own is not None and own.size > 1:
        raise InputError(
            f"{name} lists {own.size} drifters, but nothing says which fixes are whose. Add a variable "
            "rowsize, with each one's number of fixes."
        )
    return None if own is None else own.squeeze()


def owners(dataset: xr.Dataset, label: Hashable, along: Hashable) -> tuple[np.ndarray, int] | None:
    """If that variable describes a CF ragged array: the track of each fix, and the number of tracks.

    A fix that belongs to no track gets their number.
    """
    variable, size = dataset.variables[label], dataset.sizes[along]
    values = variable.to_numpy()
    if "sample_dimension" in variable.attrs or str(label).casefold() in ("rowsize", "row_size"):
        if variable.ndim != 1 or not (values >= 0).all() or values.sum() != size:
            raise InputError(f"the counts in {label} do not add up to its {size} fixes. Mend the file.")
        return np.repeat(np.arange(len(values)), values.astype(int)), len(values)
    if "instance_dimension" in variable.attrs and variable.dims == (along,):
        count = dataset.sizes.get(variable.attrs["instance_dimension"], size)
        return np.where((values >= 0) & (values < count), values, count).astype(int), count
    return None


def _text(values: np.ndarray) -> np.ndarray:
    def one(value: Any) -> str:
        if isinstance(value, bytes):
            return value.decode("utf-8", "replace").strip()
        return (
            ("" if np.isnan(value) else f"{value:.17g}") if isinstance(value, float) else str(value).strip()
        )

    codes, unique = pd.factorize(values.ravel().astype(object), use_na_sentinel=False)
    return np.array([one(value) for value in unique], object)[codes].reshape(values.shape)
