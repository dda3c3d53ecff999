"""The times that one or several columns of a table stand for."""

import re

import numpy as np
import pandas as pd

from ...model.data import stray_codes
from ...runtime.errors import InputError
from .. import calendars, dates
from . import headings, numerals
from .headings import PARTS
from .table import Table

_DURATION = re.compile(r"(\d+ days? )?\d+:[0-5]\d(:[0-5]\d(\.\d+)?)?")
_RANGES = {"year": (1000, 9999), "month": (1, 12), "day": (1, 31), "day of year": (1, 367)}
_RANGES |= {"hour": (0, 24), "minute": (0, 60), "second": (0, 61)}
# How a spreadsheet stores the dates from 1990 to 2050.
_SERIAL_DAYS = (32874, 54789)
_REMEDY = "choose other columns with time=, or give a spelling, like date_format='%d/%m/%y' or '%G %V'."
_FOR_NUMBERS = (
    "Set date_format='excel' for a spreadsheet's serial days, a spelling like '%y%m%d', units like "
    "'seconds since 1970-01-01', or 'number' to keep the numbers."
)


def is_clock(cell: str) -> bool:
    return bool(re.match(r"(?i)\d\d?(:\d\d| ?[ap]\.?m\b)", cell))


def from_columns(table: Table, columns: list[int]) -> np.ndarray:
    """Dates, durations or numbers, with NaT or NaN where a cell is missing."""
    date_format, zone, column = table.options.date_format, table.options.time_zone, columns[0]
    name, first, values = table.name(column), table.first(column), table.columns[column]
    if len(columns) == 1 and values.dtype.kind in "mMO":
        if date_format or (zone and values.dtype.kind != "M"):
            raise InputError(f"{name!r} already holds times. Leave out date_format and time_zone.")
        return dates.in_utc(pd.DatetimeIndex(values), zone).to_numpy() if zone else values
    if len(columns) == 1 and "%" not in (date_format or "") and table.is_numeric(column):
        said = [str(getattr(table.arrays.get(column), "units", "")), *(row[column] for row in table.headers)]
        units = re.search(r"\w+ since [^)\]\n]+", "\n".join(said))
        cells = _cells(table, column).tolist() if not units and re.fullmatch(r"\d{6,14}(\.0)?", first) else []
        if date_format or not dates.compact_spelling([cell for cell in cells if cell.isdigit()]):
            return _from_numbers(table, column, date_format or (units[0] if units else None))
    if not date_format and re.search("week|wk", name.lower()) and first.isdigit():
        raise InputError(f"{name!r} holds weeks like {first}. Give their spelling, as in date_format='%G%V'.")
    texts = [_cells(table, column) for column in columns]
    if not len(known := np.flatnonzero(np.all([cells != "" for cells in texts], axis=0))):
        return np.full(len(table.lines), "NaT", "M8[us]")
    texts = [cells[known] for cells in texts]
    if len(columns) == 1 and not (date_format or zone) and all(map(_DURATION.fullmatch, texts[0])):
        found = pd.to_timedelta([cell + ":00" * (cell.count(":") == 1) for cell in texts[0].tolist()])
        if found.max() <= pd.Timedelta(days=1) and not found.is_monotonic_increasing:
            raise InputError("these may be clock times that pass midnight. List their date too in time=.")
    else:
        found = _from_text(texts, [table.name(column) for column in columns], date_format, zone)
        for row in np.flatnonzero(found.isna() | np.strings.startswith(texts[0], "=")):
            text = " ".join(cells[row] for cells in texts)
            problem = f"does not fit date_format={date_format!r}" if date_format else "is not a date"
            problem = "is a formula with no saved value" if text.startswith("=") else problem
            raise InputError(f"{table.place(known[row])}: the time {text!r} {problem}. Correct it, {_REMEDY}")
        if not any(re.search(r"\d{4}", cells[0]) for cells in texts):
            table.options.note(f"The short years are read as {min(found.year)} to {max(found.year)}.")
    return pd.Series(found, known).reindex(range(len(table.lines))).to_numpy(f"{found.dtype.kind}8[us]")


def serial_doubt(table: Table, moments: np.ndarray) -> str | None:
    """What to tell the user if times that were left as numbers may be a spreadsheet's dates."""
    if table.options.date_format or table.arrays or moments.dtype.kind != "f":
        return None
    if (known := pd.Series(moments).dropna()).empty or not known.between(*_SERIAL_DAYS).all():
        return None
    remedy = "Set date_format='excel' if so, or date_format='number' to keep them."
    return f"times like {known.iloc[0]:g} may be a spreadsheet's serial days. {remedy}"


def timed_rows(table: Table, moments: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The rows in order of time, without those that have neither a time nor an observation."""
    is_guarded = table.options.common.codes != [] and table.options.date_format != "number"
    if moments.dtype.kind == "f" and is_guarded:
        for row in np.flatnonzero(stray_codes(moments[:, None])[:, 0] & ((moments < 0) | (moments > 1e19))):
            problem = f"{table.place(row)}: the time {moments[row]:g} looks like a code for missing data."
            raise InputError(f"{problem} Remove that row, or set date_format='number' if it is real.")
    is_timeless = np.isnan(moments)
    for row in np.flatnonzero(is_timeless & (~np.isnan(y).all(axis=1) | is_timeless.all())):
        raise InputError(f"{table.place(row)} has no time. Fill it in, or remove the row.")
    return np.argsort(moments, kind="stable")[: np.sum(~is_timeless)]


def _cells(table: Table, column: int) -> np.ndarray:
    cells, values = table.cells(column), table.columns[column]
    if values.dtype.kind == "M" and not (values > values.astype("M8[D]")).any():
        return np.where(cells == "", cells, values.astype("M8[D]").astype(cells.dtype))
    if table.is_numeric(column):
        return np.array([cell.removesuffix(".0") for cell in cells.tolist()], cells.dtype)
    return cells


def _from_numbers(table: Table, column: int, units: str | None) -> np.ndarray:
    name, first, cells = table.name(column), table.first(column), table.columns[column]
    numbers, is_whole = numerals.numbers(table, column), cells.dtype.kind in "iu"
    if units not in (None, "number"):
        since = f"days since {table.epoch}" if units == "excel" else str(units)
        if " since " not in since:
            raise InputError(f"date_format={units!r} is not usable. {_FOR_NUMBERS}")
        calendar = table.arrays[column].attrs.get("calendar") if table.arrays else None
        numbers = calendars.decoded(cells if is_whole else numbers, since, calendar, table.options)
    if numbers.dtype.kind == "M":
        # A fraction of a day is not exact in binary.
        moments = pd.DatetimeIndex(numbers).round("ns" if is_whole else "ms" if units == "excel" else "us")
        return dates.in_utc(moments, table.options.time_zone).to_numpy()
    if table.options.time_zone:
        raise InputError(f"time_zone applies to real dates, and {name!r} holds none. Leave it out.")
    if units is None and "dat" in name.lower() and headings.meaning(name) and (numbers >= 10000).any():
        raise InputError(f"the dates in {name!r} are numbers like {first}. {_FOR_NUMBERS}")
    year, month = r"(18|19|20)\d\d", "(0[1-9]|1[0-2]?)"
    for pattern, codes in ((rf"{year}\.{month}", "%Y.%m"), (rf"{month}\.{year}", "%m.%Y")):
        if units is None and len(cells) > 1 and all(re.fullmatch(pattern, str(cell)) for cell in cells):
            raise InputError(f"times like {first} may be months. Set date_format={codes!r} or 'number'.")
    return numbers


def _from_text(columns: list, names: list[str], spelling: str | None, zone: str | None) -> pd.DatetimeIndex:
    """The date comes first, whole or in parts, and then a clock time or the hour and its parts."""
    if len(columns) == 1 or re.search("%[HI]", spelling or ""):
        return dates.from_text(_joined(columns), spelling, zone)
    if clocks := [i for i, column in enumerate(columns) if is_clock(column[0])]:
        # The clock, with any AM or zone that follows it, is read as part of the date's text.
        clock, day = (slice(clocks[0], None), slice(clocks[0])) if clocks[0] else (slice(1), slice(1, None))
        days = _whole_days(_from_text(columns[day], names[day], spelling, None), names)
        return dates.from_text(_joined([days.to_numpy("M8[D]").astype(str), *columns[clock]]), None, zone)
    meanings, is_day = headings.meanings(names), len(columns[0][0]) > 5 and not columns[0][0].isalpha()
    if spelling and not (is_day and meanings[1] == "hour"):
        return dates.from_text(_joined(columns), spelling, zone)
    if is_day:
        days = _whole_days(dates.from_text(columns[0].tolist(), spelling), names)
        parts = _parts(columns[1:], names[1:], PARTS[3:])
    else:
        if sorted(found := headings.date_parts(names)) == list(range(len(names))):
            columns, names = [columns[i] for i in found], [names[i] for i in found]
        is_ordinal = headings.meaning(names[1]) in ("day of year", "day") and "month" not in meanings
        parts = _parts(columns, names, ("year", "day of year", *PARTS[3:]) if is_ordinal else PARTS)
        firsts = (12 * (parts["year"] - 1970) + parts.get("month", 1) - 1).astype("M8[M]")
        ordinal = parts.get("day of year" if is_ordinal else "day", 1)
        days = dates.later(pd.DatetimeIndex(firsts), 86400 * (np.asarray(ordinal) - 1))
        # February has no day 30, and a common year no day 366.
        period = "M8[Y]" if is_ordinal else "M8[M]"
        days = days.where(days.to_numpy().astype(period) == firsts.astype(period))
    seconds = 3600 * parts.get("hour", 0) + 60 * parts.get("minute", 0) + parts.get("second", 0)
    return dates.in_utc(dates.later(days, np.asarray(seconds)), zone)


def _joined(columns: list[np.ndarray]) -> list[str]:
    return [" ".join(cells) for cells in zip(*(column.tolist() for column in columns), strict=True)]


def _whole_days(days: pd.DatetimeIndex, names: list[str]) -> pd.DatetimeIndex:
    if (days > days.normalize()).any():
        raise InputError(f"{names} hold two clock times. Choose one column with time=.")
    return days


def _parts(columns: list[np.ndarray], names: list[str], roles: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The numbers in each role, with NaN for those that it cannot have."""
    remedy, parts = f"List them as {', '.join(PARTS)}; or {_REMEDY}", {}
    if len(columns) > len(roles):
        raise InputError(f"time lists too many columns. {remedy}")
    for role, name, meaning, cells in zip(roles, names, headings.meanings(names), columns, strict=False):
        if meaning not in (None, role) and (role, meaning) not in (("day of year", "day"), ("hour", "time")):
            raise InputError(f"the column {name!r} stands where the {role} belongs. {remedy}")
        codes, texts = pd.factorize(cells.astype(object))
        values = pd.to_numeric([text.replace(",", ".") for text in texts], errors="coerce").astype(float)
        if role == "month":
            values = np.where(np.isnan(values), [dates.month_number(text) for text in texts], values)
        # Two digits could as well be a day or a month, unless the column's name says otherwise.
        values = dates.full_years(values) if meaning == "year" and (abs(values - 50) <= 50).all() else values
        is_valid = (_RANGES[role][0] <= values) & (values <= _RANGES[role][1])
        is_valid &= (role not in PARTS[:2]) | (values % 1 == 0)
        # An hour of 0010 is ten past midnight.
        is_valid &= [role != "hour" or not re.match(r"\d{3}", text) for text in texts]
        parts[role] = np.where(is_valid, values, np.nan)[codes]
    return parts
