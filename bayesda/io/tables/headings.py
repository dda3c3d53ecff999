"""Columns by their names, and what a name says about time."""

import collections
import itertools
import re
import unicodedata

from ...runtime.errors import InputError, unknown_name
from ..options import Column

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


def distinct(names: list[str]) -> list[str]:
    """A second "a" becomes "a.1", as in pandas."""
    counts: collections.Counter[str] = collections.Counter()
    taken, found = set(names), []
    for name in names:
        while counts[name] and f"{name}.{counts[name]}" in taken:
            counts[name] += 1
        found.append(f"{name}.{counts[name]}" if counts[name] and name else name)
        counts[name] += 1
    return found


def matches(column: str, names: list[str]) -> list[int]:
    """Where a name is: as spelt, in any letter case, as `distinct` makes it, or before a unit or a remark."""
    if column in names:
        return [i for i, name in enumerate(names) if name == column]
    bare = (re.split(r"\. | #| ?[(\[]", name)[0] for name in names)
    for spellings in (names, distinct(names), bare):
        if found := [i for i, name in enumerate(spellings) if folded(name) == folded(column)]:
            break
    return found


def position(column: Column, names: list[str]) -> int:
    """The position of the one column that a user's name or position stands for."""
    if not isinstance(column, str):
        if not 0 <= column < len(names):
            raise InputError(f"there is no column {column}. Positions run from 0 to {len(names) - 1}.")
        return int(column)
    if not any(names):
        raise InputError(
            f"there is no header, so no column is named {column!r}. Use positions, from 0 to "
            f"{len(names) - 1}, or give the line of the names with header=."
        )
    if len(found := matches(column, names)) > 1:
        raise InputError(f"columns {found} are all named {column!r}. Choose one by its position.")
    if not found:
        hint = " If those look garbled, set encoding=, as in encoding='cp1251'." * (not column.isascii())
        raise InputError(unknown_name("column", column, distinct(names)) + hint)
    return found[0]


def meaning(name: str) -> str | None:
    """A key of `_SPELLINGS`. Units are passed over, as in "Time (s)" and "date_utc"."""
    bare = re.sub(r"[(\[].*|[ _/](utc|gmt|local|s|ms|h|d|days)$", "", folded(name))
    return _MEANINGS.get(re.sub(r"[\W_]", "", bare))


def has_time(names: list[str]) -> bool:
    """Whether any name is clearly a time's. Units such as mm and min do not count."""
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
