"""Times as the CF conventions store them: counts of a unit since an origin, in some calendar."""

import datetime
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..model.data import SECONDS, looks_like_fill
from ..runtime.errors import InputError
from .options import Options

_MONTHS = {"month": 1, "year": 12}


def decoded(numbers: np.ndarray, units: str, calendar: Any, options: Options) -> np.ndarray:
    """Dates from counts in `units`, such as "hours since 2024-03-01", in the form that `as_dates` gives."""
    unit, _, origin = units.partition(" since ")
    calendar = {"360": "360_day", "365": "365_day"}.get(str(calendar), str(calendar or "standard").lower())
    known = ~looks_like_fill(numbers) & (abs(numbers * 1.0) < 9e18)
    counts, clock = numbers[known] if known.any() else np.zeros(1), {"units": units, "calendar": calendar}
    try:
        # xarray warns when it hands early dates over to cftime.
        with warnings.catch_warnings(action="ignore"):
            if months := _MONTHS.get(unit.strip().lower().removesuffix("s")):
                dates = as_dates(np.array([_later(origin, calendar, months * n) for n in counts.tolist()]))
                options.note(f"The {units} are counted in whole calendar months, which differ in length.")
            else:
                dates = as_dates(xr.coders.CFDatetimeCoder().decode(xr.Variable("row", counts, clock)).data)
    except (ValueError, OverflowError, TypeError):
        problem = f"times in {units!r} do not give dates up to the year 9999 in the {calendar} calendar."
        raise InputError(f"{problem} Check those units, and the time's fill value.") from None
    return pd.api.extensions.take(dates, np.where(known, np.cumsum(known) - 1, -1), allow_fill=True)


def _later(origin: str, calendar: str, months: float) -> Any:
    """The date so many months after the origin. cftime counts months only in the calendar of 360 days."""
    import cftime  # It is slow to load, and few files need it.

    start, (whole, part) = cftime.num2date(0, f"days since {origin}", calendar), divmod(months, 1)
    years, month = divmod(start.month - 1 + int(whole), 12)
    first = start.replace(year=start.year + years, month=month + 1, day=1)
    return first + datetime.timedelta(min(start.day, first.daysinmonth) - 1 + part * first.daysinmonth)


def as_dates(dates: np.ndarray) -> np.ndarray:
    """cftime's dates become NumPy's, unless their calendar is a climate model's, such as noleap."""
    if dates.dtype != object or dates[0].calendar not in ("standard", "proleptic_gregorian", "julian"):
        return dates
    if dates.max().year > 9999 or dates.min().year < 0:
        raise InputError(f"the dates run from {dates.min()} to {dates.max()}. Check their units.")
    start = np.datetime64(dates[0].change_calendar("proleptic_gregorian").isoformat(), "us")
    return start + (dates - dates[0]).astype("m8[us]")


def counted(moments: np.ndarray, unit: str | None, options: Options) -> tuple[np.ndarray, str | None]:
    """Durations, and a climate model's dates, become numbers in `unit`. Returns the unit still to use."""
    if moments.dtype.kind not in "mO":
        return moments, unit
    if (unit := unit or "day" * (moments.dtype == object)) not in list(SECONDS):
        raise InputError(
            f"the times are counted as durations. Set time_unit to one of {', '.join(SECONDS)}. If they are "
            "clock times, list their date too in time=, or set date_format='%H:%M'."
        )
    if moments.dtype.kind == "m":
        return moments / np.timedelta64(SECONDS[unit], "s"), None
    numbers, dates = np.full(len(moments), np.nan), moments[known := pd.notna(moments)]
    first, step = dates.min(), datetime.timedelta(seconds=SECONDS[unit])
    step = (first.replace(year=first.year + 1) - first) * _MONTHS[unit] / 12 if unit in _MONTHS else step
    counts = ((dates - first) / step).astype(float)
    # Monthly data are whole months apart, though their months differ in length by a few days.
    whole = counts.round()
    is_monthly = unit == "month" and len(set(whole)) == len(set(counts)) and max(abs(counts - whole)) < 0.1
    numbers[known] = whole if is_monthly else counts
    options.note(f"The {first.calendar} calendar has no real dates, so the times are {unit}s since {first}.")
    return numbers, None
