"""Dates from a table's cells. Nothing is guessed: an ambiguous spelling is an error."""

import re

import numpy as np
import pandas as pd

from ..core.errors import InputError

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_OTHER_NAMES = dict.fromkeys(("doy", "yday", "dayofyear", "day_of_year", "jday"), "day of year")
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DAYS = ("%Y/%m/%d", "%d.%m.%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y")
_EITHER_WAY = ("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


def from_text(cells: list[str], date_format: str | None) -> pd.DatetimeIndex:
    spellings = ["ISO8601", *(day + clock for day in (*_DAYS, *_EITHER_WAY) for clock in _CLOCKS)]
    readings = {
        spelling: _parse(cells, spelling)
        for spelling in ([date_format] if date_format else spellings)
        if _parse(cells[:1], spelling).notna().all()
    }
    whole = {spelling: dates for spelling, dates in readings.items() if dates.notna().all()}
    if not whole:
        furthest = max((int(np.argmax(dates.isna())) for dates in readings.values()), default=0)
        raise InputError(
            f"the time {cells[furthest]!r} is not a number, or a date spelt like the others. "
            "Correct it, or give the spelling, as in date_format='%d/%m/%y'."
        )
    (first, dates), *others = whole.items()
    for other in (spelling for spelling, reading in others if not reading.equals(dates)):
        raise InputError(
            f"dates like {cells[-1]!r} may be day-first or month-first. "
            f"Set date_format={first!r} or {other!r}."
        )
    return dates


def _parse(cells: list[str], spelling: str) -> pd.DatetimeIndex:
    try:
        return pd.to_datetime(cells, format=spelling, utc=True, errors="coerce").tz_localize(None)
    except (ValueError, re.error) as error:
        raise InputError(f"date_format={spelling!r} is not usable: {error}") from None


def from_parts(columns: list[np.ndarray]) -> pd.DatetimeIndex:
    if len(columns) > len(_PARTS):
        raise InputError(
            f"time lists {len(columns)} columns, and a date has at most these: {', '.join(_PARTS)}."
        )
    parts = pd.DataFrame({"day": 1} | dict(zip(_PARTS, columns, strict=False)))
    calendar = parts[list(_PARTS[:3])]
    valid = (calendar % 1 == 0).all(axis=1) & parts["year"].between(1000, 9999)
    valid &= parts["month"].between(1, 12) & parts["day"].between(1, 31)
    for name, limit in (("hour", 24), ("minute", 60), ("second", 61)):
        valid &= parts[name].between(0, limit) if name in parts else True
    dates = pd.DatetimeIndex(pd.to_datetime(parts.where(valid, 1), errors="coerce")).where(valid)
    if dates.hasnans:
        values = ", ".join(
            f"{name} {column[np.argmax(dates.isna())]:g}"
            for name, column in zip(_PARTS, columns, strict=False)
        )
        raise InputError(
            f"{values} is not a date. List the time columns in that order, with four-digit years."
        )
    return dates


def compact_spelling(cells: list[str]) -> str | None:
    """For dates like 20240131, which as numbers would jump at each month's end."""
    spelling = _COMPACT.get(len(cells[0]))
    if not spelling or not all(
        len(cell) == len(cells[0]) and cell.isdigit() and "18" <= cell[:2] <= "21" for cell in cells
    ):
        return None
    # Most of them is enough: the rest are then reported as faults.
    return spelling if _parse(cells, spelling).notna().mean() > 0.5 else None


def check_part_names(names: list[str]) -> None:
    for part, name in zip(_PARTS, names, strict=False):
        if _OTHER_NAMES.get(name.casefold(), name.casefold()) in {*_PARTS, "day of year"} - {part}:
            raise InputError(
                f"the column {name!r} stands where the {part} belongs. List the time "
                f"columns as {', '.join(_PARTS)}, "
                "or give their spelling, as in date_format='%Y %j'."
            )


def span(moment: object, date_format: str | None = None) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Its first and last instants. A year, a month or a day with no clock time stands for the whole of it."""
    text = str(moment).removesuffix(".0")
    is_iso = re.match(r"\d{4}(-\d\d|$)", text)
    (first,) = from_text([text], None if is_iso else date_format)
    if is_iso and len(text) <= 10:
        return first, pd.Period(text).end_time
    is_day = first == first.normalize() and ":" not in text and not is_iso and "%H" not in (date_format or "")
    return first, first.to_period("D").end_time if is_day else first
