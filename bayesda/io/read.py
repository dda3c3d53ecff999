"""`read`: observations from a file, or from a pandas or xarray object."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..model.data import observations
from ..runtime.errors import InputError, unknown_name
from . import calendars, objects, sources
from .objects import Roles
from .options import Column, Options, listed
from .sources import LABELLED, Labelled
from .tables import columns as choose
from .tables import headings, monthly, numerals, times
from .tables import inputs as known
from .tables.table import Table

_REPEATED = ("mean", "first", "last")
_STATIONS = "A long table, with rows for several stations or places, is read by bayesda.read_points."


def read(
    path: str | Path | Labelled,
    time: Column | Sequence[Column] | None = None,
    columns: Column | Sequence[Column] | None = None,
    *,
    time_unit: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: float | str | Sequence[float | str] | Mapping[Any, Any] | None = None,
    repeated: Literal["mean", "first", "last"] | None = None,
    decimal: Literal[".", ","] | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    inputs: Column | Sequence[Column] | Mapping[str, Column] | None = None,
    encoding: str | None = None,
    group: str | None = None,
    marked: Literal["negative", "flagged"] | None = None,
) -> xr.Dataset:
    """Read observations from a file or from a pandas or xarray object, and put them in order of time.

    The layout and the spelling are recognised. What is ambiguous is an error that names the option to set.

    Args:
        path: A text table, an xlsx or a netCDF file; or a DataFrame, Series, Dataset or DataArray.
        time: The column of times, by name or 0-based position; or several, as year, month, day and so on,
            or as a date and a clock time. By default those whose names or dates show it, or else the first.
        columns: The observed components, in the model's order. By default all the other columns of numbers.
        time_unit: The model's unit of time, for dates and durations; see `observations`.
        date_format: The spelling of the dates in `strptime` codes. For numbers, also units like
            "seconds since 1970-01-01", "excel" for a spreadsheet's serial days, or "number" to keep them.
        time_zone: The zone of times that give no offset, like "Europe/Oslo" or "-08:00". They become UTC.
        missing: The numbers or words that mean missing, or a mapping from columns to their own. An empty
            list declares that every value is real.
        repeated: What to keep where a component has different values at one time.
        decimal: The decimal mark. The other one then groups thousands.
        header: The line of the columns' names, counted from 1; or 0 if there is none.
        sheet: A workbook's sheet, by name or 0-based position. By default the only one with a table.
        inputs: Columns of known values, which the model reads with `self.input`; or a mapping from new names
            to such columns. Text becomes the codes 0, 1, ... of its sorted labels. Variables with the
            attribute role="input", as saved data have them, are inputs in any case.
        encoding: A text file's encoding, like "cp1251", if it is not UTF-8, UTF-16 or Windows-1252.
        group: A netCDF file's group. By default the root, or else the only group that holds data.
        marked: What numbers like (2.5) and 2.5- are: "negative", as in accounts, or "flagged", to read 2.5.

    Returns:
        A Dataset with `y(time, obs)`, and a variable for each input. If a guess could have changed the
        numbers, the attribute `notes` says so, and so does the log.
    """
    if repeated not in (None, *_REPEATED):
        raise InputError(unknown_name("value of repeated", repeated, _REPEATED))
    options = Options(date_format, time_zone, missing, decimal, header, sheet, encoding, group, marked)
    with sources.opened(path, options) as source:
        choice: Any = objects.from_series if isinstance(source, xr.Dataset) else _from_rows
        roles = choice(source, listed(time), listed(columns), known.asked(inputs), options)
        data = _data(roles, time_unit, repeated)
    return options.noted(data)


def as_data(data: Any) -> xr.Dataset:
    """`data` itself if it has y(time, obs), and otherwise a pandas or xarray object converted to that."""
    needed, kind = "data must be a Dataset with y(time, obs)", type(data).__name__
    if isinstance(data, xr.Dataset) and "y" in data.data_vars and set(data["y"].dims) == {"time", "obs"}:
        return data
    if not isinstance(data, LABELLED):
        raise InputError(
            f"{needed}, or another pandas or xarray object; got {kind}. Read a file with bayesda.read(path), "
            "or make data from arrays with bayesda.observations(times, y)."
        )
    if isinstance(data, xr.Dataset) and {"mean", "variance"} <= set(data.data_vars) and "state" in data.dims:
        raise InputError(f"{needed}, and this one is an estimate.")
    try:
        return read(data)
    except InputError as error:
        problem = f"{needed}, and this {kind} does not convert to one: {error}"
        raise InputError(f"{problem} Options go to bayesda.read(data, ...).") from None


def _from_rows(source: Any, time: list, columns: list, inputs: known.Asked, options: Options) -> Roles:
    """The roles of the columns of a file's table, or of a DataFrame."""
    others = [column for _, column in inputs]
    if isinstance(source, Table):
        choose.choose_names(table := source, [*time, *columns, *others])
        if not (columns or inputs or options.date_format) and (series := monthly.as_series(table, time)):
            return Roles(series, [0, 1], [2], {})
        taken = clock = choose.time(table, time)
    else:
        table, clock = objects.from_frame(source, time, options)
        # Neither the index nor a copy of it, as set_index(drop=False) leaves, is an observation.
        names = [table.names[i] for i in clock]
        taken = [i for i, name in enumerate(table.names) if i >= source.shape[1] or name in names]
    if not time:
        choose.require_own_time(table, clock, others)
    positions = known.positions(table, inputs)
    return Roles(table, clock, choose.observed(table, columns, [*taken, *positions.values()]), positions)


def _data(roles: Roles, unit: str | None, repeated: str | None) -> xr.Dataset:
    table, clock, observed, inputs = roles
    moments = times.from_columns(table, clock)
    if doubt := times.serial_doubt(table, moments):
        table.options.note(f"Numeric {doubt}")
    names = [table.names[i] or f"y{n}" for n, i in enumerate(observed)]
    if table.arrays:
        unit = unit or (table.arrays[clock[0]].attrs.get("time_unit") if moments.dtype.kind == "M" else None)
        names = [name for i in observed for name in objects.components(table.arrays[i])]
    blocks = {i: numerals.numbers(table, i).reshape(len(moments), -1) for i in observed}
    names, blocks = headings.distinct(names), numerals.without_codes(table, blocks, observed=True)
    y = xr.DataArray(np.hstack([blocks[i] for i in observed]), {"obs": names}, ("time", "obs"))
    moments, unit = calendars.counted(moments, unit, table.options)
    rows = times.timed_rows(table, moments, y.to_numpy())
    series = {name: known.series(table, column).rename(name) for name, column in inputs.items()}
    series = {name: _merged(table, rows, moments[rows], part, repeated) for name, part in series.items()}
    y, moments = _merged(table, rows, moments[rows], y, repeated), pd.Index(moments[rows]).unique()
    return observations(moments, y.to_numpy(), names=names, time_unit=unit, missing=[], inputs=series)


def _merged(table: Table, rows: np.ndarray, moments: np.ndarray, series: xr.DataArray, rule: Any) -> Any:
    """These rows of a series, one a time. Rows that agree, or that fill other columns, are no conflict."""
    if (is_new := np.append(True, moments[1:] != moments[:-1])).all():
        return series[rows]
    labels = dict(enumerate(json.loads(series.attrs.get("labels", "[]"))))
    rule = None if labels and rule == "mean" else rule  # Labels have no mean.
    y, group = series.to_numpy()[rows].reshape(len(rows), -1).astype(float), np.cumsum(is_new) - 1
    merged = pd.DataFrame(y).groupby(group).agg(rule or "first").to_numpy()
    for row, column in np.argwhere(~np.isnan(y) & (y != merged[group]))[: rule is None]:
        earlier = np.argmax((group == group[row]) & ~np.isnan(y[:, column]))
        one, other = (labels.get(value, value) for value in y[[earlier, row], column].tolist())
        places, name = map(table.place, rows[[earlier, row]]), series.name or series["obs"].item(column)
        advice = f"Set repeated={"'mean', " * (not labels)}'first' or 'last' to keep one value. {_STATIONS}"
        if series.name is None and 2 * np.sum(np.bincount(group) > 1) > len(merged):
            advice = f"Most times have several rows. {_STATIONS} Only true repeats are for repeated=."
        raise InputError(
            f"{' and '.join(places)} share a time, {pd.Index(moments)[row]}, and give {name!r} as {one!r} "
            f"and {other!r}. {advice} If the time spans several columns, list them all in time=."
        )
    merged = merged if rule == "mean" else known.whole(merged, series.dtype)
    return series[rows[is_new]].copy(data=merged.reshape(-1, *series.shape[1:]))
