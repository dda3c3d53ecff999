"""The times that one or several columns of a table stand for."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..model.data import SECONDS, looks_like_fill, stray_codes
from ..runtime.errors import InputError
from . import dates, headings
from .headings import PARTS
from .tables import Table

_EXCEL = "days since 1899-12-30"
_RANGES = {"year": 9999, "month": 12, "day": 31, "day of year": 367, "hour": 24, "minute": 60, "second": 61}
_SECONDS = {"day": 86400, "day of year": 86400, "hour": 3600, "minute": 60, "second": 1}


class Spelling(NamedTuple):
    """What the user says of the times."""

    date_format: str | None = None
    time_zone: str | None = None


def is_clock(cell: str) -> bool:
    return bool(re.match(r"\d\d?(:\d\d| ?[ap]\.?m\b)", cell, re.IGNORECASE))


def from_columns(table: Table, columns: list[int], names: list[str], spelling: Spelling) -> np.ndarray:
    """Dates, durations or numbers, with NaT or NaN where a cell is missing. `names` are those columns'."""
    for option, value in spelling._asdict().items():
        if not isinstance(value, str | None):
            raise InputError(f"{option} must be text, got {value!r}.")
    date_format, time_zone = spelling
    if len(columns) == 1 and (values := table.columns[columns[0]]).dtype.kind in "mM":
        if date_format or (time_zone and values.dtype.kind == "m"):
            raise InputError(f"{names[0]!r} already holds times. Leave out date_format and time_zone.")
        return dates.in_utc(pd.DatetimeIndex(values), time_zone).to_numpy() if time_zone else values
    if len(columns) == 1 and "%" not in (date_format or "") and table.is_numeric(columns[0]):
        found = (re.search(r"\w+ since [^)\]]+", row[columns[0]]) for row in table.headers)
        date_format = date_format or next((match[0] for match in found if match), None)
        if date_format or not _is_compact(table, columns[0]):
            return _from_numbers(table, columns[0], names[0], date_format, time_zone)
    if not date_format and re.search("week|wk", names[0].lower()) and table.first(columns[0]).isdigit():
        raise InputError(
            f"{names[0]!r} holds weeks like {table.first(columns[0])}. Give their spelling, as in "
            "date_format='%G%V' for ISO weeks."
        )
    cells = [_cells(table, column) for column in columns]
    known = np.flatnonzero(np.all([column != "" for column in cells], axis=0))
    times = np.full(len(table.lines), "NaT", "M8[us]")
    try:
        if len(known):
            times[known] = _from_text([column[known] for column in cells], names, spelling)
    except dates.BadDate as bad:
        raise InputError(f"{table.place(known[bad.row])}: {bad}") from None
    return times


def without_durations(moments: np.ndarray, time_unit: str | None) -> tuple[np.ndarray, str | None]:
    """Durations become numbers in `time_unit`, which then has no further use."""
    if moments.dtype.kind != "m":
        return moments, time_unit
    if time_unit not in list(SECONDS):
        raise InputError(f"the times are durations. Set time_unit to one of {', '.join(SECONDS)}.")
    return moments / np.timedelta64(SECONDS[str(time_unit)], "s"), None


def timed_rows(table: Table, moments: np.ndarray, y: np.ndarray, *, guard: bool) -> np.ndarray:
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


def _cells(table: Table, column: int) -> np.ndarray:
    cells = table.cells(column)
    if (values := table.columns[column]).dtype.kind == "M" and not (values > values.astype("M8[D]")).any():
        return np.where(cells == "", cells, values.astype("M8[D]").astype(cells.dtype))
    for row in (row for row in np.flatnonzero(np.strings.startswith(cells, "="))):
        raise InputError(
            f"{table.place(row)}: the time {cells[row]!r} is a formula with no saved value. Open the file in "
            "a spreadsheet program and save it again."
        )
    if table.is_numeric(column):
        return np.array([cell.removesuffix(".0") for cell in cells.tolist()], cells.dtype)
    return cells


def _is_compact(table: Table, column: int) -> bool:
    if not re.fullmatch(r"\d{6,14}(\.0)?", table.first(column)):
        return False
    cells = _cells(table, column)
    return dates.compact_spelling(cells[np.strings.isdigit(cells)].tolist()) is not None


def _from_numbers(
    table: Table, column: int, name: str, date_format: str | None, time_zone: str | None
) -> np.ndarray:
    numbers = table.numbers(column, name)
    if date_format not in (None, "number"):
        units = _EXCEL if date_format == "excel" else date_format or ""
        if " since " not in units:
            raise InputError(
                f"date_format={date_format!r} is not usable. Give strptime codes like '%Y%m%d', units like "
                "'seconds since 1970-01-01', 'excel' or 'number'."
            )
        moments = pd.DatetimeIndex(decoded(numbers, {"units": units}, name))
        # A fraction of a day is not exact in binary.
        return dates.in_utc(moments.round("ms" if units == _EXCEL else "us"), time_zone).to_numpy()
    if time_zone:
        raise InputError(f"time_zone applies to dates, and {name!r} holds numbers. Leave it out.")
    if date_format is None:
        if "dat" in name.lower() and headings.meaning(name) and (numbers >= 10000).any():
            raise InputError(
                f"the dates in {name!r} are numbers like {table.first(column)}. Set date_format='excel' for "
                "a spreadsheet's serial days, or give a spelling like '%y%m%d' or 'seconds since "
                "1970-01-01', or 'number' to keep them."
            )
        year, month = r"(18|19|20)\d\d", "(0[1-9]|1[0-2]?)"
        for pattern, codes in ((rf"{year}\.{month}", "%Y.%m"), (rf"{month}\.{year}", "%m.%Y")):
            if len(numbers) > 1 and all(re.fullmatch(pattern, str(cell)) for cell in table.columns[column]):
                raise InputError(
                    f"times like {table.first(column)} may be months or decimal numbers. Set "
                    f"date_format={codes!r} or date_format='number'."
                )
    return numbers


def decoded(numbers: np.ndarray, attrs: Mapping[str, Any], name: str) -> np.ndarray:
    """Dates from counts in CF's `units`, such as "hours since 2024-03-01"."""
    if " since " not in str(attrs.get("units", "")):
        raise InputError(
            f"the time {name!r} holds numbers with no origin. Give it units like 'seconds since 1970-01-01', "
            "in a units row, an attribute or date_format=; or set date_format='excel'."
        )
    with np.errstate(invalid="ignore"):
        known = np.isfinite(numbers) & ~looks_like_fill(numbers) & (abs(numbers * 1.0) < 9e18)
    times = np.full(numbers.shape, "NaT", "M8[ns]")
    clock = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
    try:
        coder = xr.coders.CFDatetimeCoder(use_cftime=False)
        times[known] = (
            coder.decode(xr.Variable("row", numbers[known], clock)).to_numpy() if known.any() else []
        )
    except (ValueError, OverflowError, TypeError):
        raise InputError(
            f"the time {name!r}, with {clock}, does not give dates from 1678 to 2261 in the standard "
            "calendar. Check its units and its fill value."
        ) from None
    return times


def _from_text(columns: list[np.ndarray], names: list[str], spelling: Spelling) -> pd.DatetimeIndex:
    if spelling.date_format and (len(columns) == 1 or re.search("%[HI]", spelling.date_format)):
        return dates.from_text(_joined(columns), *spelling)
    if clocks := [i for i, column in enumerate(columns) if is_clock(column[0]) and len(columns) > 1]:
        # The clock, with any AM or zone that follows it, is read as part of the date's text.
        clock = slice(clocks[0], None if clocks[0] else 1)
        rest = [i for i in range(len(columns)) if i not in range(len(columns))[clock]]
        days = _from_text(
            [columns[i] for i in rest], [names[i] for i in rest], Spelling(spelling.date_format)
        )
        if (days != days.normalize()).any():
            raise InputError(f"{names} hold two clock times. Choose one column with time=.")
        text = days.to_numpy().astype("M8[D]").astype(columns[0].dtype)
        return dates.from_text(_joined([text, *columns[clock]]), None, spelling.time_zone)
    roles = headings.meanings(names)
    is_day = len(columns[0][0]) > 5 and not columns[0][0].isalpha()
    if len(columns) == 1 or (spelling.date_format and not (is_day and roles[1] == "hour")):
        return dates.from_text(_joined(columns), *spelling)
    if is_day:
        days = dates.from_text(columns[0].tolist(), spelling.date_format)
        if (days != days.normalize()).any():
            raise InputError(f"{names[0]!r} has clock times of its own. Choose it alone with time=.")
        parts = _parts(columns[1:], names[1:], PARTS[3:])
    else:
        if sorted(found := headings.date_parts(names)) == list(range(len(names))):
            columns, names = [columns[i] for i in found], [names[i] for i in found]
        is_ordinal = headings.meaning(names[1]) == "day of year" or (
            headings.meaning(names[1]) == "day" and "month" not in roles
        )
        parts = _parts(columns, names, ("year", "day of year", *PARTS[3:]) if is_ordinal else PARTS)
        days = _calendar_days(parts)
    seconds = sum(_SECONDS[role] * values for role, values in parts.items() if role in PARTS[3:])
    return dates.in_utc(dates.later(days, np.asarray(seconds)), spelling.time_zone)


def _joined(columns: list[np.ndarray]) -> list[str]:
    return [" ".join(cells) for cells in zip(*(column.tolist() for column in columns), strict=True)]


def _parts(columns: list[np.ndarray], names: list[str], roles: tuple[str, ...]) -> dict[str, np.ndarray]:
    remedy = (
        f"List the time columns as {', '.join(PARTS)}, or give their spelling, as in date_format='%Y %j' "
        "for a day of the year or '%G %V' for a week."
    )
    if len(columns) > len(roles):
        raise InputError(f"time lists too many columns. {remedy}")
    parts = {}
    for role, name, meaning, cells in zip(roles, names, headings.meanings(names), columns, strict=False):
        if meaning not in (None, role) and (role, meaning) not in (("day of year", "day"), ("hour", "time")):
            raise InputError(f"the column {name!r} stands where the {role} belongs. {remedy}")
        codes, texts = pd.factorize(cells.astype(object))
        values = pd.to_numeric([text.replace(",", ".") for text in texts], errors="coerce").astype(float)
        if role == "month":
            values = np.where(np.isnan(values), [dates.month_number(text) for text in texts], values)
        is_valid = (values >= (role in ("month", "day", "day of year"))) & (values <= _RANGES[role])
        if role == "year":
            # Two digits could as well be a day or a month, unless the column's name says otherwise.
            is_short = meaning == "year" and (values < 100).all()
            values = dates.full_years(values) if is_short else values
            is_valid &= values >= 1000
        if role == "hour":
            # 0010 is ten past midnight.
            is_valid &= [not re.match(r"\d{3}", text) for text in texts]
        if role in PARTS[:2]:
            is_valid &= values == np.floor(values)
        if not is_valid.all():
            row = np.argmin(is_valid[codes])
            raise dates.BadDate(f"{role} {cells[row]} is not a date. {remedy}", row)
        parts[role] = values[codes]
    return parts


def _calendar_days(parts: dict[str, np.ndarray]) -> pd.DatetimeIndex:
    role = "day of year" if "day of year" in parts else "day"
    starts = (parts["year"] - 1970).astype(int).astype("M8[Y]")
    if "month" in parts:
        starts = starts + (parts["month"] - 1).astype(int).astype("m8[M]")
    days = dates.later(pd.DatetimeIndex(starts.astype("M8[us]")), 86400 * np.asarray(parts.get(role, 1) - 1))
    if (is_past := days.to_numpy().astype(starts.dtype) != starts).any():
        row = np.argmax(is_past)
        raise dates.BadDate(f"in {starts[row]}, {role} {parts[role][row]:g} is not a date. Correct it.", row)
    return days
