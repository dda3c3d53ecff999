"""Dates from text. Nothing is guessed: an ambiguous spelling is an error."""

import calendar
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..runtime.errors import InputError

_COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_CLOCK = re.compile(
    r"(?:^|[ T_,]+(?:at )?)(?P<hour>\d\d?)(?=:\d\d| ?[ap]\.?m\b)"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\b\.?)?"
    r" ?(?P<zone>[a-z]{1,5})? ?(?:(?P<sign>[+-])(?P<east>\d\d?):?(?P<rest>\d\d)?)?",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d(-\d\d|$)|\d{8}T\d{4}")
_NEEDLESS = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +|(?<=\d)(st|nd|rd|th)\b", re.IGNORECASE)
_FIELD = re.compile(r"\d+|[^\W\d_]+")
# By the fields' shapes: Y has four digits, j three, n one or two, and b is a month's name.
_ORDERS = {
    "Ynn": ["Ymd"],
    "nnY": ["dmY", "mdY"],
    "nnn": ["dmy", "mdy", "ymd"],
    "nbY": ["dbY"],
    "bnY": ["bdY"],
    "Ybn": ["Ybd"],
    "nbn": ["dby"],
    "bnn": ["bdy"],
    "Yn": ["Ym"],
    "nY": ["mY"],
    "bY": ["bY"],
    "Yb": ["Yb"],
    "bn": ["by"],
    "Yj": ["Yj"],
    "Y": ["Y"],
}
_MONTHS = [name.lower() for name in calendar.month_name]


class BadDate(InputError):
    """A fault in one cell, whose position is `row`."""

    def __init__(self, message: str, row: int | np.integer = 0) -> None:
        super().__init__(message)
        self.row = int(row)


def from_text(
    cells: Sequence[str], date_format: str | None, time_zone: str | None = None
) -> pd.DatetimeIndex:
    """In UTC where a cell or `time_zone` gives a zone, and otherwise as written."""
    if date_format and "%" not in date_format:
        raise InputError(f"date_format={date_format!r} has no strptime codes, like '%d/%m/%Y'.")
    if date_format and (dates := _parse(cells, date_format)).notna().all():
        return dates if "%z" in date_format.lower() else in_utc(dates, time_zone)
    if not date_format and not time_zone and _ISO.match(cells[0]):
        # pandas also takes "now", and a bare year.
        dates = _parse(cells, "ISO8601")
        if dates.notna().all() and all(map(_ISO.match, cells)):
            return dates
    if date_format and re.search("%[HI]", date_format):
        raise _unreadable(cells, np.argmax(dates.isna()), date_format)
    days, clocks = zip(*map(_split, cells), strict=True)
    day_codes, day_texts = pd.factorize(np.array(days, object))
    clock_codes, clock_texts = pd.factorize(np.array(clocks, object))
    try:
        dates = (_parse(day_texts, date_format) if date_format else _days(day_texts.tolist()))[day_codes]
    except BadDate as bad:
        raise BadDate(str(bad), np.argmax(day_codes == bad.row)) from None
    seconds, offsets = np.array([_clock(text, time_zone) for text in clock_texts])[clock_codes].T
    if (is_bad := dates.isna() | np.isnan(seconds)).any():
        raise _unreadable(cells, np.argmax(is_bad), date_format)
    dates = later(dates, seconds - np.nan_to_num(offsets))
    values, is_local = dates.to_numpy(copy=True), np.isnan(offsets)
    values[is_local] = in_utc(dates[is_local], time_zone)
    return pd.DatetimeIndex(values)


def later(dates: pd.DatetimeIndex, seconds: np.ndarray) -> pd.DatetimeIndex:
    return dates.as_unit("us") + np.round(1e6 * seconds).astype("m8[us]")


def in_utc(dates: pd.DatetimeIndex, time_zone: str | None) -> pd.DatetimeIndex:
    if not time_zone:
        return dates
    try:
        local = dates.tz_localize(time_zone, ambiguous="NaT", nonexistent="NaT")
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            f"Unknown time_zone {time_zone!r}. Write it like 'Europe/Oslo' or '-08:00'."
        ) from None
    try:
        # The hour that a change of clocks repeats can be told by the order of the rows.
        local = dates.tz_localize(time_zone, ambiguous="infer") if local.hasnans else local
    except Exception as error:  # Its class depends on pandas' version.
        raise InputError(
            f"the clocks in {time_zone} skipped or repeated {dates[local.isna() & dates.notna()][0]}. Give "
            "each time its offset, or set a fixed one, as in time_zone='-08:00'."
        ) from error
    return local.tz_convert(None)


def _unreadable(cells: Sequence[str], row: int | np.integer, date_format: str | None) -> BadDate:
    problem = (
        f"does not fit date_format={date_format!r}" if date_format else "is not a date spelt like the others"
    )
    return BadDate(
        f"the time {cells[int(row)]!r} {problem}. Correct or remove it, choose another column with "
        "time=, or give the spelling, as in date_format='%d/%m/%y'.",
        row,
    )


def _parse(cells: Sequence[str] | np.ndarray, spelling: str) -> pd.DatetimeIndex:
    if re.search("%[VUW]", spelling) and not re.search("%[uwaA]", spelling):
        # Without a weekday, strptime ignores the week.
        cells, spelling = [f"{cell} 1" for cell in cells], f"{spelling} %u"
    try:
        dates = pd.to_datetime(cells, format=spelling, utc=True, errors="coerce").tz_localize(None)
    except (ValueError, re.error) as error:
        raise InputError(f"date_format={spelling!r} is not usable: {error}") from None
    if "%y" in spelling and dates.notna().all():
        shifts = full_years(dates.year.to_numpy() % 100) - dates.year.to_numpy()
        for shift in set(shifts) - {0}:
            dates = dates.where(shifts != shift, dates + pd.DateOffset(years=int(shift)))
    return dates


def full_years(years: np.ndarray) -> np.ndarray:
    """From two digits: the shortest run of years that holds them all, ending from 1950 to 2049."""
    seen = np.unique(years)
    gaps = np.diff(seen, append=seen[0] + 100)
    if gaps.max() < min(50, 2 * np.sort(gaps)[-2:][0]):
        raise InputError("the two-digit years leave their century open. Write them with four digits.")
    last = seen[np.argmax(gaps)]
    return (last + (1900 if last >= 50 else 2000)) - (last - years) % 100


def _split(cell: str) -> tuple[str, str]:
    match = _CLOCK.search(cell)
    return (cell[: match.start()] + " " + cell[match.end() :]).strip() if match else cell, match[
        0
    ] if match else ""


def _clock(text: str, time_zone: str | None) -> tuple[float, float]:
    """The seconds since midnight, and those by which its zone is ahead of UTC. Either may be NaN."""
    if not (match := _CLOCK.fullmatch(text)):
        return (np.nan if text else 0.0), np.nan
    hour, minute, second, east, rest = (
        float((match[part] or "0").replace(",", ".")) for part in ("hour", "minute", "second", "east", "rest")
    )
    if minute >= 60 or second >= 61 or hour + (minute + second > 0) > 24 or (match["half"] and hour > 12):
        return np.nan, np.nan
    if east > 14 or rest >= 60:
        return np.nan, np.nan
    hour = hour % 12 + 12 * (match["half"] in "pP") if match["half"] else hour
    is_fixed = match["sign"] or (match["zone"] or "").upper() in ("Z", "UT", "UTC", "GMT")
    if match["zone"] and not is_fixed and not time_zone:
        raise InputError(
            f"the times are in {match['zone']}, and such abbreviations are not unique. Name the zone, as in "
            "time_zone='America/Chicago' or time_zone='-06:00'."
        )
    offset = (3600 * east + 60 * rest) * (-1 if match["sign"] == "-" else 1)
    return 3600 * hour + 60 * minute + second, offset if is_fixed else np.nan


def month_number(word: str) -> float:
    """Of an English name or its abbreviation; otherwise NaN."""
    word = word.lower().rstrip(".")
    return next((n for n, name in enumerate(_MONTHS) if len(word) > 2 and name.startswith(word)), np.nan)


def _days(cells: list[str]) -> pd.DatetimeIndex:
    """NaT from the first cell that no spelling of the first one fits."""
    if re.fullmatch(r"\d{4}[- ]?W\d\d?", cells[0], re.IGNORECASE):
        return _parse([re.sub("[- ]?[wW]", " ", cell) for cell in cells], "%G %V")
    if re.fullmatch(quarter := r"(\d{4})[- ]?[qQ]([1-4])", cells[0]):
        return _parse(
            [re.sub(quarter, lambda q: f"{q[1]} {3 * int(q[2]) - 2}", cell) for cell in cells], "%Y %m"
        )
    if spelling := compact_spelling(cells):
        return _parse(cells, spelling)
    fields = [_FIELD.findall(_NEEDLESS.sub("", cell)) for cell in cells]
    shape = "".join({3: "j", 4: "Y"}.get(len(field), "n") if field.isdigit() else "b" for field in fields[0])
    orders = _ORDERS.get(shape, [])
    if re.fullmatch(r"\d+\.\d+\.\d+", cells[0]) and shape != "Ynn":
        # Nobody who writes points puts the month first.
        orders = [order for order in orders if order[0] != "m"]
    if shape == "bn" and len({tuple(parts[:1]) for parts in fields}) < min(len(cells), 12):
        raise BadDate(f"{cells[0]!r} may end in a day or a year. Set date_format, as in '%b-%y' or '%b %d'.")
    texts = [" ".join(f if f.isdigit() else str(month_number(f)) for f in parts) for parts in fields]
    readings = {
        order: _parse(texts, " ".join(f"%{code}" for code in order.replace("b", "m"))) for order in orders
    }
    whole = {order: dates for order, dates in readings.items() if dates.notna().all()}
    if not whole:
        nothing = pd.DatetimeIndex([pd.NaT] * len(cells))
        return max(readings.values(), key=lambda dates: np.argmax(dates.isna()), default=nothing)
    # Year-first is rare with two digits, so it yields if it alone would leave the rows out of order.
    if "ymd" in whole and not _is_sorted(whole["ymd"]) and any(map(_is_sorted, whole.values())):
        del whole["ymd"]
    first, *others = whole.values()
    if any(not other.equals(first) for other in others):
        marks = _FIELD.split(cells[0])[1:3]
        spellings = [f"date_format='%{a}{marks[0]}%{b}{marks[1]}%{c}'" for a, b, c in map(list, whole)]
        ways = [{"d": "day-first", "m": "month-first", "y": "year-first"}[order[0]] for order in whole]
        raise BadDate(f"dates like {cells[0]!r} may be {' or '.join(ways)}. Set {' or '.join(spellings)}.")
    return first


def _is_sorted(dates: pd.DatetimeIndex) -> bool:
    return dates.is_monotonic_increasing or dates.is_monotonic_decreasing


def compact_spelling(cells: Sequence[str]) -> str | None:
    """For dates like 20240131, which as numbers would jump at each month's end."""
    spelling = _COMPACT.get(len(cells[0]))
    if not spelling or not all(cell.isdigit() for cell in cells):
        return None
    # Most of them is enough: the rest are then reported as faults.
    fitting = [cell for cell in cells if len(cell) == len(cells[0]) and "18" <= cell[:2] <= "21"]
    return spelling if 2 * _parse(fitting, spelling).notna().sum() > len(cells) else None


def span(
    moment: object, date_format: str | None = None, time_zone: str | None = None
) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Its first and last instants. A year, a month or a day with no clock time stands for the whole of it."""
    text = str(moment).strip().removesuffix(".0")
    if re.match(r"\d{4}(-\d\d|$)", text) or "%" not in (date_format or ""):
        date_format = None
    spelling = date_format or compact_spelling([text])
    if _CLOCK.search(text) or re.search("%[HI]", spelling or "") or re.search(r"\dT\d", text):
        (instant,) = from_text([text], date_format, time_zone)
        return instant, instant
    (first,) = from_text([text], date_format)
    if re.search(r"%[VUW]|\d[- ]?W\d", spelling or text):
        period = "W"
    elif re.search(r"\d[- ]?Q\d", text):
        period = "Q"
    elif spelling:
        period = "D" if re.search("%[dj]", spelling) else "M" if re.search("%[mbB]", spelling) else "Y"
    else:
        period = (
            "D"
            if re.fullmatch(r"\d{4}-\d{3}", text)
            else {1: "Y", 2: "M"}.get(len(_FIELD.findall(text)), "D")
        )
    start, end = in_utc(pd.DatetimeIndex([first, first.to_period(period).end_time]), time_zone)
    return start, end
