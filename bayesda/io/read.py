"""`read`: observations from a file, or from a pandas or xarray object."""

import collections
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..model.data import SECONDS, mark_missing, observations, stray_codes
from ..runtime.errors import InputError, unknown_name
from . import columns as choose
from . import objects, sources, times
from .columns import Column
from .tables import Layout, Table

type Labelled = pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray
_LABELLED = (pd.DataFrame, pd.Series, xr.Dataset, xr.DataArray)
_REPEATED = ("mean", "first", "last")


def read(
    path: str | Path | Labelled,
    time: Column | Sequence[Column] | None = None,
    columns: Column | Sequence[Column] | None = None,
    *,
    time_unit: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    repeated: Literal["mean", "first", "last"] | None = None,
    decimal: Literal[".", ","] | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> xr.Dataset:
    """Read observations, and put them in order of time. What is ambiguous is an error that names its option.

    Args:
        path: A text table, an xlsx or a netCDF file; or a DataFrame, Series, Dataset or DataArray.
        time: The column of times, by name or 0-based position; or several, as year, month, day and so on,
            or as a date and a clock time. By default those whose names or dates show it, or else the first.
        columns: The observed components, in the model's order. By default all the other columns.
        time_unit: The model's unit of time, for dates and durations; see `observations`.
        date_format: The spelling of the dates in `strptime` codes. For numbers, also units like
            "seconds since 1970-01-01", "excel" for a spreadsheet's serial days, or "number" to keep them.
        time_zone: The zone of times that give no offset, like "Europe/Oslo" or "-08:00". They become UTC.
        missing: Numbers or words that mean missing; see `observations`.
        repeated: What to keep where a component has different values at one time.
        decimal: The decimal mark. The other one then groups thousands.
        header: The line of the columns' names, counted from 1; or 0 if there is none.
        sheet: A workbook's sheet, by name or 0-based position. By default the only one with a table.

    Returns:
        A Dataset with `y(time, obs)`.
    """
    if repeated not in (None, *_REPEATED):
        raise InputError(unknown_name("value of repeated", repeated, _REPEATED))
    codes, words = sources.missing_codes(missing)
    layout = Layout(sheet, header, decimal, words)
    options = (choose.listed(time), choose.listed(columns), times.Spelling(date_format, time_zone))
    if isinstance(path, _LABELLED):
        sources.refuse_options(layout, f"a {type(path).__name__}", "sheet", "header")
        return _data(path, layout, *options, time_unit, codes, repeated)
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"read takes a file's path, or a pandas or xarray object; got {type(path).__name__}. "
            "Make data from arrays with bayesda.observations(times, y)."
        )
    with sources.opened(path, layout) as source:
        return _data(source, layout, *options, time_unit, codes, repeated)


def as_data(data: Any) -> xr.Dataset:
    """`data` itself if it has y(time, obs), and otherwise a pandas or xarray object converted to that."""
    is_dataset = isinstance(data, xr.Dataset)
    if is_dataset and "y" in data.data_vars and set(data["y"].dims) == {"time", "obs"}:
        return data
    if not isinstance(data, _LABELLED):
        raise InputError(
            f"data must be a Dataset with y(time, obs), or another pandas or xarray object; got "
            f"{type(data).__name__}. Read a file with bayesda.read(path), or make data from arrays with "
            "bayesda.observations(times, y)."
        )
    if is_dataset and {"mean", "variance"} <= set(data.data_vars) and "state" in data.dims:
        raise InputError("data must be a Dataset with y(time, obs), and this one is an estimate.")
    try:
        return read(data)
    except InputError as error:
        raise InputError(
            f"data must be a Dataset with y(time, obs), and this {type(data).__name__} does not convert to "
            f"one: {error} Options go to bayesda.read(data, ...)."
        ) from None


def _data(
    source: Table | Labelled,
    layout: Layout,
    time: list[Column] | None,
    columns: list[Column] | None,
    spelling: times.Spelling,
    time_unit: str | None,
    codes: list[float] | None,
    repeated: str | None,
) -> xr.Dataset:
    if isinstance(source, xr.Dataset | xr.DataArray):
        sources.refuse_options(layout, "xarray objects", "decimal")
        table, moments, y, names, stored_unit = objects.from_dataset(source, time, columns, layout, spelling)
        time_unit = time_unit or (stored_unit if moments.dtype.kind == "M" else None)
    else:
        if not isinstance(source, Table):
            source, time, columns = objects.frame_table(source, time, columns, layout, spelling)
        table, (moments, y, names) = source, _from_table(source, time, columns, spelling)
    y = mark_missing(y, names := _distinct(names), codes, strays=True)
    if moments.dtype.kind == "m":
        if time_unit not in list(SECONDS):
            raise InputError(f"the times are durations. Set time_unit to one of {', '.join(SECONDS)}.")
        moments, time_unit = moments / np.timedelta64(SECONDS[str(time_unit)], "s"), None
    rows = _timed_rows(table, moments, y, guard=codes != [] and spelling.date_format != "number")
    moments, y = _merged(table, rows, moments[rows], y[rows], names, repeated)
    return observations(moments, y, names=names, time_unit=time_unit, missing=[])


def _from_table(
    table: Table, time: list[Column] | None, columns: list[Column] | None, spelling: times.Spelling
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    names = choose.names(table, [*(time or []), *(columns or [])])
    clock = choose.time(table, names, time)
    chosen = choose.observed(table, names, columns, clock)
    moments = times.from_columns(table, clock, [names[i] or str(i) for i in clock], spelling)
    y = np.column_stack([table.numbers(i, names[i] or str(i)) for i in chosen])
    return moments, y, [names[i] or f"y{n}" for n, i in enumerate(chosen)]


def _distinct(names: list[str]) -> list[str]:
    """A second "a" becomes "a.1", as in pandas."""
    counts: collections.Counter[str] = collections.Counter()
    taken, distinct = set(names), []
    for name in names:
        while counts[name] and f"{name}.{counts[name]}" in taken:
            counts[name] += 1
        distinct.append(f"{name}.{counts[name]}" if counts[name] else name)
        counts[name] += 1
    return distinct


def _timed_rows(table: Table, moments: np.ndarray, y: np.ndarray, *, guard: bool) -> np.ndarray:
    """The rows in order of time, without those that have neither a time nor an observation."""
    is_timeless = np.isnan(moments)
    if guard and moments.dtype.kind == "f":
        for row in np.flatnonzero(stray_codes(moments[:, None])[:, 0] & ((moments < 0) | (moments > 1e19))):
            raise InputError(
                f"{table.place(row)}: the time {moments[row]:g} looks like a code for missing data. Remove "
                "that row, or set date_format='number' if it is real."
            )
    if (is_lost := is_timeless & (~np.isnan(y).all(axis=1) | is_timeless.all())).any():
        raise InputError(f"{table.place(np.argmax(is_lost))} has no time. Fill it in, or remove the row.")
    rows = np.flatnonzero(~is_timeless)
    return rows[np.argsort(moments[rows], kind="stable")]


def _merged(
    table: Table, rows: np.ndarray, moments: np.ndarray, y: np.ndarray, names: list[str], repeated: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """One row a time. Rows that agree, or that fill different columns, are no conflict."""
    if (is_new := np.append(True, moments[1:] != moments[:-1])).all():
        return moments, y
    group = np.cumsum(is_new) - 1
    groups = pd.DataFrame(y).groupby(group)
    first = groups.first().to_numpy()
    if repeated is None and (differs := ~np.isnan(y) & (y != first[group])).any():
        row, column = np.argwhere(differs)[0]
        earlier = np.argmax((group == group[row]) & ~np.isnan(y[:, column]))
        raise InputError(
            f"{table.place(rows[earlier])} and {table.place(rows[row])} share a time, "
            f"{pd.Index(moments)[row]}, and give {names[column]!r} as {y[earlier, column]} and "
            f"{y[row, column]}. Set repeated='mean', 'first' or 'last'; or, if the time spans several "
            "columns, list them all in time=."
        )
    return moments[is_new], first if repeated is None else groups.agg(repeated).to_numpy()
