"""What a column's name says about time."""

import itertools
import re
import unicodedata

PARTS = ("year", "month", "day", "hour", "minute", "second")
_SPELLINGS = {
    "time": "time times date dates datetime timestamp datum",
    "year": "year years yr yy yyyy",
    "month": "month months mo mon mm",
    "day": "day days dd dy da",
    "hour": "hour hours hr hh",
    "minute": "minute minutes min mn",
    "second": "second seconds sec ss",
    "day of year": "doy yday dayofyear jday julianday",
    "count": "t step week weeks wk epiweek quarter",
}
_MEANINGS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()}


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def meaning(name: str) -> str | None:
    """A key of `_SPELLINGS`. Units are passed over, as in "Time (s)" and "date_utc"."""
    bare = re.sub(r"[(\[].*|[ _/](utc|gmt|local|s|ms|h|d|days)$", "", folded(name))
    return _MEANINGS.get(re.sub(r"[\W_]", "", bare))


def has_time(names: list[str]) -> bool:
    """Units such as mm and min do not count."""
    return any(meaning(name) in ("time", "count") or folded(name) in PARTS[:4] for name in names)


def meanings(names: list[str]) -> list[str | None]:
    found = [meaning(name) for name in names]
    # In "YY MM DD hh mm", the second mm is the minute.
    return [
        "minute" if folded(name) == "mm" and found[i - 1 : i] == ["hour"] else found[i]
        for i, name in enumerate(names)
    ]


def date_parts(names: list[str]) -> list[int]:
    """The positions of a date that is split over columns, the year first; or none."""
    found = meanings(names)
    monthly, ordinal = (
        [found.index(part) for part in itertools.takewhile(lambda part: found.count(part) == 1, parts)]
        for parts in (PARTS, ("year", "day of year", *PARTS[3:]))
    )
    return ordinal if len(monthly) < 3 and len(ordinal) > 1 else monthly if len(monthly) > 1 else []
