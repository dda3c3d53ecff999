"""Finding the drifter, time and position of each row in a table or a CF trajectory file."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ...model.data import looks_like_fill
from ...runtime.errors import InputError
from .. import objects, ragged
from ..options import Options
from ..tables import columns, headings, numerals, times
from ..tables.table import TEXT, Table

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
    rank = min((_WORDS[role].index(word) for word in words if word in _WORDS[role]), default=None)
    if rank is None or len(words) == 1:
        return rank
    if role == "trajectory" and all(word in _LABELS or len(word) == 1 for word in words):
        return rank if words[-1] in _LABELS else None
    # A name like sensor_id serves only if there is no better one.
    return rank + 100 if role == "trajectory" and words[1:] == ["id"] else None


def _choose(names: list[str], given: Mapping[str, str | None], marked: Mapping[str, list[str]]) -> dict:
    """The name in each role. `marked` has those that a netCDF file's attributes put forward."""
    chosen = {}
    for role, name in given.items():
        if name is not None and name not in names:
            name = names[headings.position(str(name), names)]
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


def from_table(table: Table, given: Mapping[str, str | None]) -> pd.DataFrame:
    """The fixes, with the columns trajectory (if the file has one), time, lon, lat and row."""
    words = {cell for row in (*table.headers, *table.prose) for cell in row}
    known = [cell for cell in words if any(_merit(role, cell) is not None for role in _WORDS)]
    columns.choose_names(table, [*known, *filter(None, given.values())])
    if not any(names := table.names):
        raise InputError("no line names the time, longitude and latitude. Add one, or give it with header=.")
    parts = [] if given["time"] else headings.date_parts(names)
    named = [i for i, name in enumerate(names) if _merit("time", name) is not None]
    parts += named if len(named) == 1 and times.is_clock(table.first(named[0])) and 1 < len(parts) < 4 else []
    in_parts = len(parts) > 3 or (len(parts) > 1 and not named)
    chosen = _choose(names, {**given, "time": names[parts[0]]} if in_parts else given, {})
    clock = parts if in_parts else _time_columns(table, names.index(chosen["time"]), named)
    for zone in (row[i] for row in table.headers if row is not names for i in clock):
        is_local = re.fullmatch(r"[A-Z]{1,3}[SDE]T|(UTC|GMT) ?[+-]0?[1-9].*|local( time)?", zone)
        if is_local and not table.options.time_zone:
            raise InputError(f"the times are in {zone}. Name the zone, as in time_zone='-08:00'.")
    for cells in (table.columns[i] for i in clock):
        # Loggers write these where they have no time.
        cells[[bool(re.fullmatch(r"-9{2,}(\.0*)?|0000-00-00.*", cell)) for cell in cells.tolist()]] = ""
    return _fixes(table, chosen, clock)


def _time_columns(table: Table, column: int, named: list[int]) -> list[int]:
    """The time's column, with the date that a clock time needs, or the hours that a bare date does."""
    if times.is_clock(first := table.first(column)):
        days = [i for i in named if i != column and _merit("time", table.names[i]) == _merit("time", "date")]
        return [*days, column] if len(days) == 1 else [column]
    meanings, cells = headings.meanings(table.names), table.columns[column]
    is_day = "hour" in meanings and (not table.is_numeric(column) or len(first) == 8)
    if is_day and not any(re.search(r"[ T]0?[1-9]\d?:|:0?[1-9]", cell) for cell in cells):
        return [column, *(meanings.index(part) for part in headings.PARTS[3:] if part in meanings)]
    return columns.time(table, [column])


def _fixes(table: Table, chosen: Mapping[str, str | None], clock: list[int]) -> pd.DataFrame:
    at = {role: table.names.index(name) for role, name in chosen.items() if name is not None}
    if (moments := times.from_columns(table, clock)).dtype.kind != "M":
        raise InputError(
            f"the time {table.name(clock[0])!r} has no origin in the real calendar. Give it units like 'days "
            "since 1970-01-01', in a units row, an attribute or date_format=; or set date_format='excel'."
        )
    rows = pd.DataFrame({"time": moments, "row": table.lines})
    rows["time"] = rows["time"].where(rows["time"].dt.year.between(1679, 2261)).dt.as_unit("ns")
    for role in ("lon", "lat"):
        said = [str(getattr(table.arrays.get(at[role]), "units", "")), *(h[at[role]] for h in table.headers)]
        sign = -1 if re.search(r"(?i)deg(rees?)?[_ ]?(west|south|w|s)\b", " ".join(said)) else 1
        values = numerals.numbers(table, at[role])
        rows[role] = sign * np.where(np.isin(values, table.missing(at[role]).codes or []), np.nan, values)
    if (column := at.get("trajectory")) is not None:
        if (own := table.columns[column]).dtype.kind == "f":
            table.columns[column] = np.strings.mod("%.17g", own).astype(TEXT)
        rows["trajectory"] = [re.sub(r"^(\d+)\.0$", r"\1", cell) for cell in table.cells(column).tolist()]
    return rows


def from_netcdf(dataset: xr.Dataset, given: Mapping[str, str | None], options: Options) -> pd.DataFrame:
    """As `from_table`, for the flat, ragged and padded layouts of CF."""
    # A position or a time with fewer entries than the fixes is that of a launch, or the like.
    most, marked = max((variable.size for variable in dataset.variables.values()), default=0), {}
    for role, word in _STANDARD_NAMES.items():
        own = {k: v.attrs for k, v in dataset.variables.items() if role == "trajectory" or v.size == most}
        marked[role] = [str(k) for k in own if word in (own[k].get("standard_name"), own[k].get("cf_role"))]
    chosen = _choose([str(name) for name in dataset.variables], given, marked)
    lon, lat, time = (dataset[chosen[role]] for role in ("lon", "lat", "time"))
    if {*lon.dims} != {*lat.dims} or not {*time.dims} <= {*lon.dims} or not time.ndim or lon.ndim > 2:
        shapes = ", ".join(f"{part.name}{part.dims}" for part in (lon, lat, time))
        raise InputError(f"{shapes} do not run over the same fixes. Choose others with lon=, lat= and time=.")
    dims = {*dataset[chosen["trajectory"]].dims} if chosen["trajectory"] else set()
    if lon.ndim == 2 and not (dims and dims <= {*lon.dims}):
        # The drifters lie along the dimension that is named so, or else across that of advancing time.
        values = time.variable.set_dims(lon.sizes).to_numpy()
        across = lon.dims[int((values[1:] > values[:-1]).sum() > (values[:, 1:] > values[:, :-1]).sum())]
        chosen["trajectory"] = next((d for d in lon.dims if _merit("trajectory", str(d)) is not None), across)
    chosen["trajectory"] = chosen["trajectory"] or next(iter(ragged.links(dataset, lon.dims[0])), None)
    table = objects.from_variables(dataset, [*filter(None, chosen.values())], lon.sizes, options, whole=False)
    rows = _fixes(table, chosen, [table.position(chosen["time"])])
    has_position = rows[["lon", "lat"]].notna() & ~looks_like_fill(rows[["lon", "lat"]].to_numpy())
    # Shorter tracks are padded.
    return rows[(lon.ndim == 1) | has_position.any(axis=1) | (rows["time"].notna() & (time.ndim == 2))]
