"""pandas and xarray objects as tables. A netCDF file is read as an xarray object."""

import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..runtime.errors import InputError
from . import calendars, ragged
from .options import Column, Options
from .tables import columns, headings, inputs, text
from .tables.table import TEXT, Table

# CF's attributes for flags, and for the names and indices of stations.
_NO_MEASURE = {"flag_values", "flag_masks", "flag_meanings", "instance_dimension", "cf_role"}
# Its attributes that name the variables which describe another.
_LINKS = ("bounds", "climatology", "ancillary_variables")


class Roles(NamedTuple):
    """A table, and the positions of the columns in each role. Inputs go by the names that they will have."""

    table: Table
    clock: list[int]
    observed: list[int]
    inputs: dict[str, int]


def _column(values: pd.Series | pd.Index | np.ndarray, options: Options) -> np.ndarray:
    """Numbers, dates or durations if the values are such, and otherwise text."""
    if not len(values):
        raise InputError("there are no rows. Data need at least one time.")
    index = pd.Index(values.astype(float) if values.dtype == "float16" else values)
    if hasattr(index[0], "calendar"):
        return calendars.as_dates(index.to_numpy())
    if isinstance(index, pd.CategoricalIndex) or index.dtype == object:
        index = pd.Index(index.astype(object).tolist(), tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp().to_numpy()
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        if options.time_zone:
            raise InputError("these times have a zone of their own. Leave out time_zone.")
        return index.tz_convert(None).to_numpy()
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return index.to_numpy()
    if index.dtype.kind in "fiub":
        return index.to_numpy(float, na_value=np.nan)
    # A long table repeats a few labels.
    is_plain = index.inferred_type in ("string", "bytes")
    codes, labels = pd.factorize(index if is_plain else index.map(text.cell, na_action="ignore"))
    return np.array([*map(text.cell, labels), ""], TEXT)[codes]


def from_frame(frame: pd.DataFrame, time: list[Column], options: Options) -> tuple[Table, list[int]]:
    """A table whose last columns are the frame's index, and the positions of its time."""
    width, levels = frame.shape[1], [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    names = [" ".join(map(str, own)).strip() if isinstance(own, tuple) else str(own) for own in frame.columns]
    names += ["index" if level.name is None else str(level.name) for level in levels]
    cells = [_column(part, options) for part in (*(frame.iloc[:, i] for i in range(width)), *levels)]
    table = Table([names], cells, np.arange(len(frame)), options)
    is_dated = len(levels) == 1 and cells[width].dtype.kind in "mMO"
    if clock := [*map(table.position, time)] or ([width] if is_dated else columns.named_time(table)):
        return table, clock
    # An unnamed index of whole numbers is most often what is left of the row numbers.
    is_meant = levels[0].name is not None or levels[0].dtype.kind not in "iu" or width == 1
    is_named = len(levels) == 1 and headings.meaning(names[width])
    if not is_named and (headings.has_time(names[:1]) and not is_meant or "t" in names[:width]):
        return table, [names.index("t") if "t" in names else 0]
    if len(levels) > 1 or not is_meant:
        raise InputError(f"nothing shows which of {names} is the time. Choose with bayesda.read(..., time=).")
    return table, [width]


def keys(dataset: xr.Dataset) -> list[Hashable]:
    """The variables and the dimensions, in the order by which positions count them."""
    return [*dataset.coords, *dataset.data_vars, *(dim for dim in dataset.dims if dim not in dataset.coords)]


def key_of(dataset: xr.Dataset, column: Column) -> Hashable:
    return keys(dataset)[headings.position(column, [str(key) for key in keys(dataset)])]


def time_keys(dataset: xr.Dataset, time: list[Column]) -> list[Hashable]:
    """The variables of the time: those asked for, or those that their names or CF's attributes show."""
    if time:
        return [key_of(dataset, column) for column in time]
    own = {key: v for key, v in dataset.variables.items() if v.ndim and not re.search("bo?u?nds", str(key))}
    named = [key for key in own if headings.meaning(str(key)) == "time"]
    marked = [k for k, v in own.items() if {"T", "time"} & {*map(v.attrs.get, ("axis", "standard_name"))}]
    if not named and (parts := headings.date_parts([str(key) for key in own])):
        return [[*own][i] for i in parts]
    found = [key for key in named if key in dataset.dims] or marked * (len(marked) == 1) or named
    found = found or [key for key in own if own[key].ndim == 1 and _holds_dates(own[key])]
    found = found or [k for k in own if k == "t" or (k in dataset.dims and headings.has_time([str(k)]))]
    # A dimension with no coordinate counts 0, 1, 2.
    if len(found := found or [key for key in keys(dataset) if key in ("time", "t")]) != 1:
        raise InputError(f"no one variable is clearly the time. Choose with time=, from {keys(dataset)}.")
    return found


def _holds_dates(variable: xr.Variable | xr.DataArray) -> bool:
    return variable.dtype.kind == "M" or " since " in str((variable.encoding | variable.attrs).get("units"))


def from_variables(dataset: xr.Dataset, used: list, sizes: Mapping, options: Options, whole: bool) -> Table:
    """A table with a row for each point of an array of these sizes. Only the columns `used` are filled.

    With `whole`, a variable over further dimensions has all their entries in each row.
    """
    names, rows = keys(dataset), np.arange(np.prod([*sizes.values()], dtype=int))
    table = Table([[str(key) for key in names]], [np.empty(0)] * len(names), rows, options, sizes=sizes)
    for key in used:
        array = dataset[key].transpose(*sizes, ...) if whole else dataset[key]
        entries = pd.Series(array.to_numpy().ravel(), dtype=object if array.dtype.kind == "S" else None)
        entries = entries if whole else entries.reindex(ragged.spread(dataset, key, sizes))
        table.arrays[names.index(key)], table.columns[names.index(key)] = array, _column(entries, options)
    return table


def from_series(dataset: xr.Dataset, time: list, asked: list, known: inputs.Asked, options: Options) -> Roles:
    """The roles of a Dataset's variables, as a table of its series."""
    clock, given = time_keys(dataset, time), [(name, str(key_of(dataset, column))) for name, column in known]
    if not dataset[clock[0]].ndim or len({dataset[key].dims for key in clock}) > 1:
        raise InputError(f"the time {clock[0]!r} must run along one dimension. Choose another with time=.")
    names = [column if isinstance(column, str) else str(key_of(dataset, column)) for column in asked]
    dataset = ragged.by_station(dataset, clock)
    (along,) = dataset[clock[0]].dims
    series = {k: dataset[k].transpose(along, ...) for k, v in dataset.variables.items() if along in v.dims}
    # One component of an array may be asked for by the name that it comes out with.
    made = {*names} - {*dataset.variables}
    for array in (array for array in series.values() if made and array.size):
        parts = zip(components(array), array.to_numpy().reshape(len(array), -1).T, strict=True)
        dataset = dataset.assign({name: (along, values) for name, values in parts if name in made})
    taken = [key_of(dataset, column) for _, column in given]
    stored = [key for key, own in series.items() if own.attrs.get("role") == "input" and key not in taken]
    free = [key for key in dataset.data_vars if key in series and key not in (*clock, *taken, *stored)]
    chosen = [key_of(dataset, name) for name in names] or _observed(dataset, free, options)
    for key in (key for key in (*chosen, *taken) if along not in dataset[key].dims or not dataset[key].size):
        raise InputError(f"{key!r} is not a series over {along!r}. Choose others with columns= or inputs=.")
    sizes, at = {along: dataset.sizes[along]}, keys(dataset).index
    table = from_variables(dataset, [*clock, *chosen, *taken, *stored], sizes, options, whole=True)
    positions = inputs.positions(table, [*((None, str(key)) for key in stored), *given])
    return Roles(table, [*map(at, clock)], [*map(at, chosen)], positions)


def _observed(dataset: xr.Dataset, series: list[Hashable], options: Options) -> list[Hashable]:
    """The series of measurements, without the variables that only describe them."""
    if "y" in series and (dataset["y"].ndim == 2 and "obs" in dataset["y"].dims or "truth" in dataset):
        return ["y"]
    linked = " ".join(str(v.attrs.get(a)) for v in dataset.variables.values() for a in _LINKS).split()
    found = [key for key in series if key not in linked and not _NO_MEASURE & {*dataset[key].attrs}]
    found = [key for key in found if dataset[key].dtype.kind in "fiubc" and not _holds_dates(dataset[key])]
    if not (found := [key for key in found if not str(key).endswith("_bnds")]):
        raise InputError("no variable of measurements runs over the time. Choose with time= or columns=.")
    if left := [key for key in series if key not in found and not re.search("bo?u?nds", str(key))]:
        options.note(f"Left out {left}, which are no measurements. No flag is applied to the observations.")
    return found


def components(array: xr.DataArray) -> list[str]:
    """A name for each series in an array that has the time first."""
    name, width = str(array.name), int(np.prod(array.shape[1:]))
    if array.ndim == 2 and array[array.dims[1]].dtype.kind in "OUT":
        prefix = "" if name == "y" else f"{name} "
        return [f"{prefix}{label}" for label in array[array.dims[1]].to_numpy()]
    return [name] if width == 1 else [f"{name}{i}" for i in range(width)]
