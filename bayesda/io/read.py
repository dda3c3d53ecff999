"""`read`: observations from a text table or a netCDF file."""

import numbers
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.data import observations
from ..core.errors import InputError, unknown_name
from . import dates, tables
from .sources import opened

Column = str | int
_TIME_NAMES = ("time", "date")


def read(
    path: str | Path,
    time: Column | Sequence[Column] | None = None,
    columns: Column | Sequence[Column] | None = None,
    *,
    time_unit: str | None = None,
    date_format: str | None = None,
    missing: float | Sequence[float] | None = None,
) -> xr.Dataset:
    """Read observations from a text table or a netCDF file. Rows are put in order of time.

    Args:
        path: The file.
        time: The column of times, by name or 0-based position; or several, as year, month, day and so on,
            or as a date and a clock time. By default the column named "time" or "date", or else the first.
        columns: The observed components, in the model's order. By default all the other columns.
        time_unit: The model's unit of time, for dates; see `observations`.
        date_format: The spelling of the dates in `strptime` codes, where it is unusual or ambiguous.
        missing: Codes that mean missing; see `observations`.
    """
    with opened(path) as source:
        chosen = (_listed(time), _listed(columns), date_format)
        if isinstance(source, tables.Table):
            times, y, names = _from_table(source, *chosen)
        else:
            times, y, names, stored_unit = _from_netcdf(source, *chosen)
            time_unit = time_unit or stored_unit
        order = np.argsort(times, kind="stable")
        return observations(times[order], y[order], names=names, time_unit=time_unit, missing=missing)


def as_data(data: Any) -> xr.Dataset:
    """`data` itself if it has y(time, obs), and otherwise a pandas or xarray object converted to that."""
    if isinstance(data, xr.Dataset) and "y" in data.data_vars and set(data["y"].dims) == {"time", "obs"}:
        return data
    if isinstance(data, pd.Series | pd.DataFrame):
        data = pd.DataFrame(data).rename(columns=str)
        data = (data.set_index("time") if "time" in data else data.rename_axis("time")).to_xarray()
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "y")
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"data must be a pandas or xarray object, got {type(data).__name__}. Read a file with "
            "bayesda.read(path), or make data from arrays with bayesda.observations(times, y)."
        )
    times, y, names, time_unit = _from_netcdf(data, None, None, None)
    return observations(times, y, names=names, time_unit=time_unit)


def _listed(columns: Any) -> list[Column] | None:
    listed: Any = [columns] if isinstance(columns, str | numbers.Integral) else columns
    if listed is None:
        return None
    if (
        not isinstance(listed, Collection)
        or not len(listed)
        or any(isinstance(c, bool) or not isinstance(c, str | numbers.Integral) for c in listed)
    ):
        raise InputError(f"Columns go by name or by 0-based position, got {columns!r}.")
    return list(listed)


def _position(column: Column, names: list[str] | None, width: int) -> int:
    if not isinstance(column, str):
        if not 0 <= column < width:
            raise InputError(f"there is no column {column}. Positions run from 0 to {width - 1}.")
        return int(column)
    if names is None:
        raise InputError(
            f"there is no header, so no column is named {column!r}. Use positions, from 0 to {width - 1}."
        )
    found = [i for i, name in enumerate(names) if name == column]
    found = found or [i for i, name in enumerate(names) if name.casefold() == column.strip().casefold()]
    if len(found) > 1:
        raise InputError(f"columns {found} are all named {column!r}. Choose one by its position.")
    if not found:
        raise InputError(unknown_name("column", column, names))
    return found[0]


def _select(
    time: list | None, columns: list | None, names: list[str] | None, width: int
) -> tuple[list[int], list[int]]:
    if time is None:
        named = [i for i, name in enumerate(names or ()) if name.casefold() in _TIME_NAMES]
        if len(named) > 1:
            raise InputError(
                f"columns {named} could each be the time. Choose with time=, or list both, date first."
            )
        if not named and names and not names[0]:
            raise InputError(
                "the first column has no name, and may be a row number. Choose the "
                f"time with time=, from {names}."
            )
        time = named or [0]
    clock = [_position(column, names, width) for column in time]
    chosen = (
        [i for i in range(width) if i not in clock]
        if columns is None
        else [_position(c, names, width) for c in columns]
    )
    return clock, chosen


def _from_table(
    table: tables.Table, time: list | None, columns: list | None, date_format: str | None
) -> tuple:
    wanted = {
        column.strip().casefold() for column in [*(time or []), *(columns or [])] if isinstance(column, str)
    }
    # Among title, name and unit lines, the names are those asked for, or else those that name a time.
    folded = [{cell.casefold() for cell in row} for row in table.headers]
    merits = [(len(wanted & cells), bool(cells & {*_TIME_NAMES, "t", "year"})) for cells in folded]
    names = table.headers[merits.index(max(merits))] if merits else None
    clock, chosen = _select(time, columns, names, len(table.rows[0]))
    labels = {i: names[i] if names and names[i] else str(i) for i in (*clock, *chosen)}
    text = [" ".join(cells) for cells in zip(*map(table.cells, clock), strict=True)]
    date_format = date_format or dates.compact_spelling(text)
    if date_format or not all(map(table.is_numeric, clock)):
        times = dates.from_text(text, date_format).to_numpy()
    else:
        dates.check_part_names([labels[i] for i in clock] * (len(clock) > 1))
        parts = [table.numbers(i, repr(labels[i])) for i in clock]
        times = parts[0] if len(parts) == 1 else dates.from_parts(parts).to_numpy()
        if np.isnan(times).any():
            raise InputError(
                f"line {table.lines[np.argmax(np.isnan(times))]} has no time. Fill it in, or remove the line."
            )
    if not chosen:
        raise InputError("no column is left for the observations.")
    y = np.column_stack([table.numbers(i, repr(labels[i])) for i in chosen])
    return times, y, [labels[i] if names else f"y{n}" for n, i in enumerate(chosen)]


def _from_netcdf(
    dataset: xr.Dataset, time: list | None, columns: list | None, date_format: str | None
) -> tuple:
    if date_format:
        raise InputError("date_format is for text tables, and netCDF carries its own calendar. Leave it out.")
    names = [str(name) for name in (*dataset.coords, *dataset.data_vars)]
    if time is None and not any(name.casefold() in _TIME_NAMES for name in names):
        raise InputError(f"no variable is named time or date. Choose one with time=, from {names}.")
    clock, chosen = _select(time, columns, names, len(names))
    parts = [dataset[names[i]] for i in clock]
    if any(part.ndim != 1 or part.dims != parts[0].dims for part in parts):
        raise InputError(f"the time {names[clock[0]]!r} must have one dimension. Choose another with time=.")
    (along,) = parts[0].dims
    if columns is None:
        chosen = [i for i in chosen if names[i] in dataset.data_vars and along in dataset[names[i]].dims]
        chosen = [
            i for i in chosen if names[i] != parts[0].attrs.get("bounds") and not names[i].endswith("_bnds")
        ]
    blocks, labels = [], []
    for variable in (dataset[names[i]] for i in chosen):
        if along not in variable.dims or variable.dtype.kind not in "fiubc":
            raise InputError(
                f"{variable.name!r} is not a series of numbers over {along!r}. Choose others with columns=."
            )
        blocks.append(variable.transpose(along, ...).to_numpy().reshape(variable.sizes[along], -1))
        width = blocks[-1].shape[1]
        labels += [str(variable.name)] if width == 1 else [f"{variable.name}{i}" for i in range(width)]
    if not blocks:
        raise InputError(f"no variable runs over {along!r}. Choose the time with time=.")
    times = (
        parts[0].to_numpy()
        if len(parts) == 1
        else dates.from_parts([part.to_numpy() for part in parts]).to_numpy()
    )
    if len(parts) > 1:
        dates.check_part_names([names[i] for i in clock])
    elif times.dtype.kind in "iu" and (spelling := dates.compact_spelling(text := list(map(str, times)))):
        times = dates.from_text(text, spelling).to_numpy()
    return times, np.concatenate(blocks, axis=1), labels, parts[0].attrs.get("time_unit")
