"""The options that all readers share, and the notes in which a reader reports its guesses."""

import dataclasses
import logging
import numbers
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from ..runtime.errors import InputError

Column = str | int
_MISSING = frozenset({"", "na", "n/a", "nan", "nat", "null", "none", "#n/a", "<na>", "-", "--", "---"})


class Missing(NamedTuple):
    """What means missing in a column. `codes` is None if no number was declared. `words` are lower case."""

    codes: list[float] | None
    words: frozenset[str]


def _missing(given: Any) -> Missing:
    entries = list(given) if pd.api.types.is_list_like(given) else [] if given is None else [given]
    codes, words = [], {entry.strip().lower() for entry in entries if isinstance(entry, str)}
    for entry in entries:
        try:
            codes.append(float(entry.replace(",", ".") if isinstance(entry, str) else entry))
        except (TypeError, ValueError, OverflowError):
            if not isinstance(entry, str):
                raise InputError(f"missing takes numbers and text, like -999; got {entry!r}.") from None
    # Words alone leave the guard against undeclared numbers in place.
    return Missing(codes if codes or (given is not None and not entries) else None, _MISSING | words)


@dataclasses.dataclass
class Options:
    """What the user says of a source, under the names of the arguments of `read`."""

    date_format: str | None = None
    time_zone: str | None = None
    missing: Any = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    group: str | None = None
    marked: str | None = None

    def __post_init__(self) -> None:
        for option in ("date_format", "time_zone", "encoding", "group"):
            if not isinstance(value := getattr(self, option), str | None):
                raise InputError(f"{option} must be text, got {value!r}.")
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | int | None):
            raise InputError(f"sheet is a name or a 0-based position, got {self.sheet!r}.")
        if self.header is not None and (type(self.header) is not int or self.header < 0):
            raise InputError(f"header is the line of the names, from 1, or 0 for none; got {self.header!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', got {self.decimal!r}.")
        if self.marked not in (None, "negative", "flagged"):
            raise InputError(f"marked must be 'negative' or 'flagged', got {self.marked!r}.")
        own, common = (self.missing, None) if isinstance(self.missing, Mapping) else ({}, self.missing)
        self.common, self.by_column = _missing(common), {c: _missing(own[c]) for c in listed([*own] or None)}
        # Until the table is found, nothing tells which column a word is in.
        self.words = self.common.words.union(*(missing.words for missing in self.by_column.values()))
        self.notes: list[str] = []

    def allow(self, source: str, *allowed: str) -> None:
        """Refuse the options that belong to another kind of source."""
        for option in ("sheet", "header", "decimal", "encoding", "group"):
            if option not in allowed and getattr(self, option) is not None:
                raise InputError(f"{option}= does not apply to {source}. Leave it out.")

    def note(self, text: str) -> None:
        """Log a guess that could change the numbers, and keep it to go with the data."""
        if text not in self.notes:
            self.notes.append(text)
            logging.getLogger(__package__).warning("%s", text)

    def noted(self, data: xr.Dataset) -> xr.Dataset:
        """The data, with these notes before any of their own."""
        notes = " ".join([*self.notes, data.attrs.get("notes", "")]).strip()
        return data.assign_attrs(notes=notes) if notes else data


def listed(columns: Any) -> list[Column]:
    """One column or several as a list, which is empty for None."""
    several: Any = [columns] if isinstance(columns, str | numbers.Integral) else columns
    is_list = isinstance(several, Collection) and not isinstance(several, set | frozenset) and len(several)
    if is_list and all(isinstance(c, str | numbers.Integral) and not isinstance(c, bool) for c in several):
        return list(several)
    if columns is not None:
        raise InputError(f"Columns go in a list, by name or by 0-based position; got {columns!r}.")
    return []
