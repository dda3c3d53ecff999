"""`read`: observations from a file, or from a pandas or xarray object."""

import collections
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..model.data import mark_missing, observations
from ..runtime.errors import InputError, unknown_name
from . import columns as choose
from . import objects, sources, times
from .columns import Asked, Column
from .objects import LABELLED, Content, Labelled
from .tables import Layout, Table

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
    inputs: Column | Sequence[Column] | Mapping[str, Column] | None = None,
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
        inputs: Columns of known values, which the model reads with `self.input`; or a mapping from new names
            to such columns. Text becomes the codes 0, 1, ... of its sorted labels. Variables with the
            attribute role="input", as saved data have them, are inputs in any case.

    Returns:
        A Dataset with `y(time, obs)`, and a variable for each input.
    """
    if repeated not in (None, *_REPEATED):
        raise InputError(unknown_name("value of repeated", repeated, _REPEATED))
    codes, words = sources.missing_codes(missing)
    layout = Layout(sheet, header, decimal, words)
    spelling = times.Spelling(date_format, time_zone)
    options = (choose.listed(time), choose.listed(columns), spelling, choose.listed_inputs(inputs), codes)
    if not isinstance(path, (str, os.PathLike, *LABELLED)):
        raise InputError(
            f"read takes a file's path, or a pandas or xarray object; got {type(path).__name__}. "
            "Make data from arrays with bayesda.observations(times, y)."
        )
    with sources.file_or_object(path, layout) as source:
        guard = codes != [] and date_format != "number"
        return _data(_content(source, layout, *options), time_unit, codes, repeated, guard=guard)


def as_data(data: Any) -> xr.Dataset:
    """`data` itself if it has y(time, obs), and otherwise a pandas or xarray object converted to that."""
    is_dataset = isinstance(data, xr.Dataset)
    if is_dataset and "y" in data.data_vars and set(data["y"].dims) == {"time", "obs"}:
        return data
    if not isinstance(data, LABELLED):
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


def _content(
    source: Table | Labelled,
    layout: Layout,
    time: list[Column] | None,
    columns: list[Column] | None,
    spelling: times.Spelling,
    inputs: Asked,
    codes: list[float] | None,
) -> Content:
    if isinstance(source, xr.Dataset | xr.DataArray):
        return objects.from_dataset(source, time, columns, layout, spelling, inputs, codes)
    if not isinstance(source, Table):
        source, time, columns = objects.frame_table(source, time, columns, layout, spelling, inputs)
    names = choose.names(source, [*(time or []), *(columns or []), *(column for _, column in inputs)])
    clock, known = choose.time(source, names, time), choose.input_positions(inputs, names)
    if not time:
        choose.require_own_time(clock, known.values(), names)
    chosen = choose.observed(source, names, columns, [*clock, *known.values()])
    moments = times.from_columns(source, clock, [names[i] or str(i) for i in clock], spelling)
    y = np.column_stack([source.numbers(i, names[i] or str(i)) for i in chosen])
    series = {name: choose.input_series(source, i, names[i] or str(i), codes) for name, i in known.items()}
    return Content(source, moments, y, [names[i] or f"y{n}" for n, i in enumerate(chosen)], series)


def _data(
    content: Content, time_unit: str | None, codes: list[float] | None, repeated: str | None, *, guard: bool
) -> xr.Dataset:
    table, inputs, names = content.table, content.inputs, _distinct(content.names)
    y = mark_missing(content.y, names, codes, strays=True)
    moments, time_unit = times.without_durations(content.moments, time_unit or content.time_unit)
    rows = times.timed_rows(table, moments, y, guard=guard)
    moments, merged = moments[rows], {}
    for name, series in inputs.items():
        values = series.to_numpy().reshape(len(y), -1)[rows].astype(float)
        # Labels have no mean.
        rule = None if repeated == "mean" and "labels" in series.attrs else repeated
        _, values = _merged(table, rows, moments, values, [name] * values.shape[1], rule, series.attrs)
        values = values.reshape(-1, *series.shape[1:])
        is_averaged = rule == "mean" and len(values) < len(rows)
        values = values if is_averaged else choose.whole(values, series.dtype)
        merged[name] = xr.DataArray(values, dims=series.dims, attrs=series.attrs)
    moments, y = _merged(table, rows, moments, y[rows], names, repeated, {})
    return observations(moments, y, names=names, time_unit=time_unit, missing=[], inputs=merged)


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


def _merged(
    table: Table,
    rows: np.ndarray,
    moments: np.ndarray,
    y: np.ndarray,
    names: list[str],
    repeated: str | None,
    attrs: Mapping[str, Any],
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
        values, remedies = y[[earlier, row], column].tolist(), "'mean', 'first' or 'last'"
        if "labels" in attrs:
            labels = dict(enumerate(json.loads(attrs["labels"])))
            values, remedies = [labels.get(code, code) for code in values], "'first' or 'last'"
        raise InputError(
            f"{table.place(rows[earlier])} and {table.place(rows[row])} share a time, "
            f"{pd.Index(moments)[row]}, and give {names[column]!r} as {values[0]!r} and "
            f"{values[1]!r}. Set repeated={remedies}; or, if the time spans several columns, list them all "
            "in time=. A table with one observation a row is read by bayesda.read_points."
        )
    return moments[is_new], first if repeated is None else groups.agg(repeated).to_numpy()
