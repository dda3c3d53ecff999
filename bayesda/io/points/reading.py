"""`read_points`: data from a long table, whose observations may move and change in number."""

import numbers
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ...model.data import looks_like_fill
from ...runtime.errors import InputError, unknown_name
from .. import calendars, sources
from ..options import Column, Options, listed
from ..sources import Labelled
from ..tables import numerals, times
from ..tables.table import Table
from . import fields as field_codes
from . import layouts, slots
from .slots import Points

_DUPLICATES = ("drop", "keep")


def read_points(
    path: str | Path | Labelled,
    *,
    time: Column | Sequence[Column] | None = None,
    position: Column | Sequence[Column],
    value: Column | Sequence[Column],
    error: Column | float | Sequence[Column | float] | None = None,
    field: Column | None = None,
    fields: Sequence[str | float] | None = None,
    interval: float | None = None,
    duplicates: Literal["drop", "keep"] = "drop",
    time_unit: str | None = None,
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
    """Read a long table, with one observation a row. A row with no value is dropped, but its time is kept.

    Args:
        path: A text table, an xlsx, or a flat, ragged or multidimensional netCDF file; or a pandas or
            xarray object.
        time: The column or columns of times, as for `read`.
        position: The column of positions, or a list with a column for each coordinate.
        value: The column of observed values. With a list, each cell that is not missing is an observation,
            whose field is its column's name.
        error: The column of the errors' standard deviations, or one number for all; or a list with either
            for each column of values. An integer is a column only where `value` goes by position too.
        field: The column that says what each row observes. Whole numbers stay as they are, and labels
            become the codes 0, 1, ... in sorted order.
        fields: All the labels, in the order of their codes.
        interval: Gather the rows on the nearest of regular times this far apart, in the model's unit of time.
        duplicates: Whether to "drop" or "keep" an observation that equals an earlier one in all that is read.
        time_unit, date_format, time_zone, missing, decimal, header, sheet, encoding, group, marked: As for
            `read`.

    Returns:
        Data with `y(time, obs)`, with as many slots as the busiest time needs. The inputs are
        `position(time, obs)`, with a last axis for a list of columns, and `error` and `field` if they are
        given. An empty slot holds NaN, and its field is -1. The attribute `labels` of `field` is a JSON list.
    """
    if duplicates not in _DUPLICATES:
        raise InputError(unknown_name("value of duplicates", duplicates, _DUPLICATES))
    if interval is not None and not _is_positive(interval):
        raise InputError(
            f"interval must be a positive number, in the model's unit of time; got {interval!r}."
        )
    roles, labels = _roles(position, value, error, field), field_codes.listed(fields)
    if labels and field is None and not np.ndim(value):
        raise InputError("fields= orders the labels of a column. Name that with field=, or leave it out.")
    options = Options(date_format, time_zone, missing, decimal, header, sheet, encoding, group, marked)
    others = [c for role in roles if role != "value" for c in roles[role] if not isinstance(c, float)]
    with sources.opened(path, options) as source:
        table, clock = layouts.flattened(source, listed(time), roles["value"], others, options)
        moments = times.from_columns(table, clock)
        if isinstance(source, Table) and (doubt := times.serial_doubt(table, moments)):
            raise InputError(doubt)
        moments, time_unit = calendars.counted(moments, time_unit, options)
        points, labels = _points(table, roles, labels, is_wide=np.ndim(value) > 0)
        if not np.ndim(position):
            points.inputs["position"] = points.inputs["position"][:, 0]
        moments = _checked_times(table, moments, points)
        if duplicates == "drop" and (is_copy := slots.duplicated(points, moments)).any():
            options.note(
                f"Dropped {is_copy.sum():,} of {len(is_copy):,} observations that repeat an earlier one, the "
                f"first at {table.place(points.row[is_copy][0])}. If they are separate measurements, set "
                "duplicates='keep'."
            )
            points = points.chosen(~is_copy)
        data = slots.as_data(points, moments, interval and float(interval), time_unit, labels)
    return options.noted(data)


def _is_positive(number: Any) -> bool:
    return isinstance(number, numbers.Real) and not isinstance(number, bool) and 0 < float(number) < np.inf


def _roles(position: Any, value: Any, error: Any, field: Any) -> dict[str, list[Any]]:
    """The columns in each role. The errors have an entry for each column of values; a float is a size."""
    if position is None or value is None:
        raise InputError("read_points needs position= and value=, like position=['lon', 'lat'], value='sst'.")
    roles: dict[str, Any] = {"position": listed(position), "value": listed(value)}
    count = len(roles["value"])
    if field is not None:
        if not isinstance(field, str | numbers.Integral):
            raise InputError(f"field is one column; got {field!r}. List its labels with fields=.")
        if count > 1:
            raise InputError("Several columns of values are the fields themselves. Leave out field=.")
        roles["field"] = listed(field)
    if error is not None:
        errors = list(error) if isinstance(error, list | tuple | np.ndarray) else [error] * count
        if len(errors) != count:
            raise InputError(f"error lists {len(errors)} entries, and value {count}. Give one for each.")
        is_named = all(isinstance(column, str) for column in roles["value"])
        roles["error"] = []
        for entry in errors:
            is_column = isinstance(entry, str) or (isinstance(entry, numbers.Integral) and not is_named)
            if not is_column and not _is_positive(entry):
                raise InputError(f"error is a column, or a positive standard deviation; got {entry!r}.")
            roles["error"] += listed(entry) if is_column else [float(entry)]
    return roles


def _points(
    table: Table, roles: dict[str, list[Any]], labels: list[str] | None, *, is_wide: bool
) -> tuple[Points, list[str] | None]:
    """A point for each value, in the order of the rows; and the labels of their fields, if they have any."""
    at = {c: table.position(c) for role in roles.values() for c in role if not isinstance(c, float)}
    name = {column: column if isinstance(column, str) else table.name(i) for column, i in at.items()}
    # A drifter's position is also what it observes, but no other column can serve twice.
    taken = [at[column] for column in roles["value"]]
    placed = [at[column] for column in roles["position"]]
    sizes = list({at[column] for column in roles.get("error", ()) if not isinstance(column, float)})
    for group in (taken + sizes, placed + sizes, taken + [at[column] for column in roles.get("field", ())]):
        for i in (i for i in group if group.count(i) > 1):
            raise InputError(
                f"column {table.names[i] or i!r} is given twice. Check position=, value=, error= and "
                "field=; an error that is one number for all is written like 1.0."
            )

    def column_of(column: Column | float, used: np.ndarray | bool = True) -> np.ndarray:
        if isinstance(column, float):
            return np.full(len(table.lines), column)
        values = np.where(used, numerals.numbers(table, at[column]), np.nan)
        return numerals.without_codes(table, {at[column]: values})[at[column]]

    blocks = numerals.without_codes(table, {i: numerals.numbers(table, i) for i in taken}, observed=True)
    y = np.column_stack([*blocks.values()])
    row, kind = np.nonzero(is_seen := ~np.isnan(y))
    if not len(row):
        raise InputError("no row has a value. Check value= and missing=.")
    used = is_seen.any(axis=1)
    inputs = {"position": np.column_stack([column_of(column, used)[row] for column in roles["position"]])}
    if "error" in roles:
        errors = [column_of(column, seen) for column, seen in zip(roles["error"], is_seen.T, strict=True)]
        inputs["error"] = np.column_stack(errors)[row, kind]
    if "field" in roles:
        (column,) = roles["field"]
        found, labels = field_codes.of_column(table, at[column], labels, used)
        inputs["field"] = found[row]
    elif is_wide:
        found, labels = field_codes.of_values([name[column] for column in roles["value"]], labels)
        inputs["field"] = found[kind]
    for role, values in inputs.items():
        for point, *axis in np.argwhere(np.isnan(values) | ((values <= 0) & (role == "error")))[:1]:
            column = roles[role][axis[0] if axis else kind[point]]
            fault = f"no {role}" if np.isnan(values[point]).any() else f"the error {values[point]:g}"
            remedy = "Give a positive standard deviation" if role == "error" else "Fill it in"
            raise InputError(
                f"{table.place(row[point])} has a value, but {fault} in {name[column]!r}. {remedy}, or "
                "remove the row."
            )
    return Points(row, y[row, kind], inputs), labels


def _checked_times(table: Table, moments: np.ndarray, points: Points) -> np.ndarray:
    """The time of each row, which only a row with no value may lack."""
    seen = np.full((len(moments), 1), np.nan)
    seen[points.row] = 0
    if moments.dtype.kind == "f":
        for row in np.flatnonzero(np.isinf(moments)):
            raise InputError(f"{table.place(row)}: the time is infinite. Correct it, or remove the row.")
        # The padding of an array has a code for its time too.
        moments = np.where(np.isnan(seen[:, 0]) & looks_like_fill(moments), np.nan, moments)
    times.timed_rows(table, moments, seen)
    if time_zone := table.options.time_zone:
        # With several platforms, the rows' order does not settle the hour that a change of clocks repeats.
        local = pd.DatetimeIndex(moments, tz="UTC").tz_convert(time_zone).tz_localize(None)
        for row in np.flatnonzero(local.tz_localize(time_zone, ambiguous="NaT").isna() & local.notna()):
            raise InputError(
                f"{table.place(row)}: the clocks in {time_zone} repeated {local[row]}. Give each time its "
                "offset and leave out time_zone, or set a fixed one, as in time_zone='-08:00'."
            )
    return moments
