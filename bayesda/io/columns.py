"""Choosing a table's names, its time and its observed columns."""

import logging
import numbers
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from ..runtime.errors import InputError, unknown_name
from . import headings, tables, times
from .tables import Table

Column = str | int
_log = logging.getLogger(__name__)


def listed(columns: Any) -> list[Column] | None:
    several: Any = [columns] if isinstance(columns, str | numbers.Integral) else columns
    if several is None:
        return None
    if (
        not isinstance(several, Collection)
        or isinstance(several, set | frozenset)
        or not len(several)
        or any(isinstance(c, bool) or not isinstance(c, str | numbers.Integral) for c in several)
    ):
        raise InputError(f"Columns go in a list, by name or by 0-based position; got {columns!r}.")
    return list(several)


def position(column: Column, names: list[str]) -> int:
    if not isinstance(column, str):
        if not 0 <= column < len(names):
            raise InputError(f"there is no column {column}. Positions run from 0 to {len(names) - 1}.")
        return int(column)
    if not any(names):
        raise InputError(
            f"there is no header, so no column is named {column!r}. Use positions, from 0 to "
            f"{len(names) - 1}, or give the line of the names with header=."
        )
    found = [i for i, name in enumerate(names) if name == column]
    found = found or [i for i, name in enumerate(names) if headings.folded(name) == headings.folded(column)]
    if len(found) > 1:
        raise InputError(f"columns {found} are all named {column!r}. Choose one by its position.")
    if not found:
        raise InputError(unknown_name("column", column, names))
    return found[0]


def names(table: Table, asked: list[Column]) -> list[str]:
    """Among title, name and unit lines, those with the names asked for, or else those that name a time."""
    if table.layout.header or len(table.headers) < 2:
        return table.headers[0] if table.headers else [""] * len(table.columns)
    wanted = {headings.folded(column) for column in asked if isinstance(column, str)}
    # A cell that is merged over two lines leaves the lower one empty.
    merged = [
        [low or high for high, low in zip(upper, lower, strict=True)]
        for upper, lower in zip(table.headers, table.headers[1:], strict=False)
        if upper.count("") >= lower.count("")
        and any(headings.has_time([high]) and not low for high, low in zip(upper, lower, strict=True))
    ]
    return max(
        [*table.headers, *merged],
        key=lambda row: (
            len(wanted & set(map(headings.folded, row))),
            headings.has_time(row),
            len(set(row)) > 1,
            sum(map(bool, row)),
            headings.has_time(row[:1]),
        ),
    )


def _holds_dates(table: Table, column: int) -> bool:
    cell = table.first(column)
    is_dated = table.columns[column].dtype.kind in "mM" or tables.is_value(cell)
    return is_dated and not table.is_numeric(column) and not times.is_clock(cell) and cell[:1] != "="


def named_time(table: Table, names: list[str]) -> list[int]:
    """The time's columns, where their names or their dates show them; otherwise none."""
    meanings = headings.meanings(names)
    named = [i for i, meaning in enumerate(meanings) if meaning == "time"]
    clocks = [i for i in named if times.is_clock(table.first(i))]
    days = [i for i in named if i not in clocks]
    if not days and (parts := headings.date_parts(names)):
        return parts + clocks[: len(parts) < 4]
    days = days or [i for i in range(len(names)) if _holds_dates(table, i)]
    if len(days) > 1 or len(clocks) > 1:
        raise InputError(
            f"the columns {[names[i] or i for i in days + clocks]} could each be the time. Choose with "
            "time=, or list a date and its clock time."
        )
    if not days:
        return clocks
    if not clocks and meanings.count("hour") == 1 and _holds_dates(table, days[0]):
        clocks = [meanings.index(part) for part in headings.PARTS[3:] if part in meanings]
    values = table.columns[days[0]]
    has_clock = (
        (values > values.astype("M8[D]")).any() if values.dtype.kind == "M" else ":" in table.first(days[0])
    )
    return days if has_clock and not set(clocks) & set(named) else days + clocks


def time(table: Table, names: list[str], asked: list[Column] | None) -> list[int]:
    chosen = [position(column, names) for column in asked] if asked else _default_time(table, names)
    # Whitespace parts a date from its clock time.
    after = chosen[-1] + 1
    if after < len(names) and not names[after] and times.is_clock(table.first(after)):
        is_halved = after + 1 < len(names) and table.first(after + 1).lower() in ("am", "pm")
        chosen += [after, after + 1][: 1 + is_halved]
    return chosen


def _default_time(table: Table, names: list[str]) -> list[int]:
    if found := named_time(table, names):
        if (
            table.separator == " "
            and found[0]
            and _rises(table, 0)
            and not _rises(table, found[0])
            and names[0]
        ):
            # Any line of words may look like the names of a whitespace table.
            raise InputError(f"{names} may be a title, not names. Choose the time with time=.")
        return found
    first = next(i for i, name in enumerate(names) if name or table.first(i) or i == len(names) - 1)
    if headings.meaning(names[first]):
        return [first]
    if names.count("t") == 1:
        return [names.index("t")]
    if any(names) and not names[first]:
        raise InputError(
            f"the first of {names} has no name, and may be a row number. Choose the time with time=."
        )
    if others := [name for name in names if headings.has_time([name])]:
        raise InputError(f"the time may be {names[first]!r} or {others[0]!r}. Choose with time=.")
    return [first]


def _rises(table: Table, column: int) -> bool:
    return not table.is_numeric(column) or bool((np.diff(table.numbers(column, str(column))) > 0).all())


def observed(table: Table, names: list[str], asked: list[Column] | None, time: list[int]) -> list[int]:
    if asked:
        return [position(column, names) for column in asked]
    # Under a header, a column with no name is a gap if it is empty, and row numbers if it comes first.
    chosen = [
        i
        for i, name in enumerate(names)
        if i not in time
        and (name or not any(names) or not (table.first(i) == "" or (i == 0 and _are_whole(table, i))))
    ]
    return without_remarks(table, names, chosen)


def without_remarks(table: Table, names: list[str], chosen: list[int]) -> list[int]:
    """Leaves out, and logs, the columns that hold words and not one digit."""
    remarks = {
        i
        for i in chosen
        if not table.is_numeric(i) and not any(re.search(r"\d|^=", str(cell)) for cell in table.columns[i])
    }
    if len(remarks) == len(chosen):
        raise InputError("no column of numbers is left for the observations. Check time=.")
    if remarks:
        _log.warning("Left out the columns of text %s.", [names[i] or i for i in sorted(remarks)])
    return [i for i in chosen if i not in remarks]


def _are_whole(table: Table, column: int) -> bool:
    return bool(np.strings.isdigit(table.cells(column)).all())
