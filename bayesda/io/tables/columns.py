"""Choosing a table's line of names, its time and its observed columns."""

import itertools
from collections.abc import Collection

import numpy as np

from ...runtime.errors import InputError
from ..options import Column
from . import headings, numerals, times
from .finding import is_value
from .headings import has_time
from .table import Table


def choose_names(table: Table, asked: list[Column]) -> None:
    """Among title, name and unit lines, take the one with the names asked for, or else one with a time."""
    wanted = {column for column in (*asked, *table.options.by_column) if isinstance(column, str)}

    def merit(row: list[str]) -> tuple:
        found = sum(bool(headings.matches(column, row)) for column in wanted)
        return found, has_time(row), len(set(row)) > 1, sum(map(bool, row)), has_time(row[:1])

    merged = []
    for upper, lower in itertools.pairwise(table.headers):
        # A cell that is merged over two lines leaves the lower one empty.
        if upper.count("") >= lower.count("") and has_time([upper[i] for i, c in enumerate(lower) if not c]):
            merged.append([low or high for high, low in zip(upper, lower, strict=True)])
    rows = [*table.headers, *merged, *(row for row in table.prose if merit(row)[0])]
    table.names = max(rows, key=merit) if rows and not table.options.header else table.names
    if table.names in table.prose:
        table.options.note(f"The names come from the comment {' '.join(table.names)!r}, which may be prose.")
    for row in [row for row in table.prose if has_time(row[1:]) and not rows][-1:]:
        table.options.note(f"The comment {' '.join(row)!r} is passed over. If it has the names, set header=.")


def _holds_dates(table: Table, column: int) -> bool:
    cell = table.first(column)
    is_dated = table.columns[column].dtype.kind in "mMO" or is_value(cell)
    return is_dated and not table.is_numeric(column) and not times.is_clock(cell) and cell[:1] != "="


def named_time(table: Table) -> list[int]:
    """The time's columns, where their names or their dates show them; otherwise none."""
    meanings = headings.meanings(names := table.names)
    named = [i for i, meaning in enumerate(meanings) if meaning == "time"]
    clocks = [i for i in named if times.is_clock(table.first(i))]
    days = [i for i in named if i not in clocks]
    if not days and (parts := headings.date_parts(names)):
        return parts + clocks[: len(parts) < 4]
    days = days or [i for i in range(len(names)) if _holds_dates(table, i)]
    if len(days) > 1 or len(clocks) > 1:
        rivals = [names[i] or i for i in days + clocks]
        raise InputError(f"the columns {rivals} could each be the time. Choose one, or two, with time=.")
    if not days:
        return clocks
    values, first = table.columns[days[0]], table.first(days[0])
    if not clocks and meanings.count("hour") == 1 and _holds_dates(table, days[0]):
        clocks = [meanings.index(part) for part in headings.PARTS[3:] if part in meanings]
    has_clock = (values > values.astype("M8[D]")).any() if values.dtype.kind == "M" else ":" in first
    return days if has_clock and not set(clocks) & set(named) else days + clocks


def time(table: Table, asked: list[Column]) -> list[int]:
    """The time's columns in a file's table: those asked for, or the default."""
    chosen = [table.position(column) for column in asked] or _default_time(table)
    # Whitespace parts a date from its clock time.
    after, width = chosen[-1] + 1, len(table.names)
    if after < width and not table.names[after] and times.is_clock(table.first(after)):
        is_halved = after + 1 < width and table.first(after + 1).lower() in ("am", "pm")
        chosen += [after, after + 1][: 1 + is_halved]
    return chosen


def _default_time(table: Table) -> list[int]:
    names, is_spaced = table.names, table.separator == " "
    if found := named_time(table):
        if is_spaced and found[0] and names[0] and _rises(table, 0) and not _rises(table, found[0]):
            # Any line of words may look like the names of a whitespace table.
            raise InputError(f"{names} may be a title, not names. Choose the time with time=.")
        return found
    first = next(i for i, name in enumerate(names) if name or table.first(i) or i == len(names) - 1)
    if headings.meaning(names[first]):
        return [first]
    if names.count("t") == 1:
        return [names.index("t")]
    if any(names) and not names[first]:
        if has_time(names[first + 1 : first + 2]):
            return [first + 1]
        doubt = f"first of {names} has no name, and may be a row number. Choose the time with time=."
        if not is_spaced:
            raise InputError(f"the {doubt}")
        table.options.note(f"The first column is taken for the time, but the {doubt}")
    if others := [name for name in names if has_time([name])]:
        raise InputError(f"the time may be {names[first]!r} or {others[0]!r}. Choose with time=.")
    return [first]


def _rises(table: Table, column: int) -> bool:
    return not table.is_numeric(column) or bool((np.diff(numerals.numbers(table, column)) > 0).all())


def require_own_time(table: Table, clock: list[int], others: Collection[Column]) -> None:
    """A time that was chosen by default must not be a column that the user gave another use."""
    if len(clock) == 1 and clock[0] in map(table.position, others):
        raise InputError(
            f"the time seems to be {table.name(clock[0])!r}, which has another use. Choose with time=."
        )


def observed(table: Table, asked: list[Column], taken: Collection[int]) -> list[int]:
    """The columns asked for, or else those of numbers that are not `taken` for another use."""
    rest = [i for i in range(len(table.names)) if i not in taken]
    if asked:
        # A column may be asked for by the name that it comes out with: a.1, or y0 where there is no header.
        made = {i: f"y{n}" for n, i in enumerate(filter(table.is_numeric, [] if any(table.names) else rest))}
        made_names = [made.get(i, name) for i, name in enumerate(headings.distinct(table.names))]
        chosen = [headings.position(c, made_names if c in made.values() else table.names) for c in asked]
        renamed = [i for i, column in zip(chosen, asked, strict=True) if column == made_names[i]]
        table.names = [made_names[i] if i in renamed else name for i, name in enumerate(table.names)]
        return chosen
    if any(table.names):
        # Under a header, a column with no name is a gap if it is empty, and row numbers if it comes first.
        is_counted = 0 in rest and not table.names[0] and np.strings.isdigit(table.cells(0)).all()
        rest = [i for i in rest[bool(is_counted) :] if table.names[i] or table.first(i)]
    words = [i for i in rest if not table.is_numeric(i) and table.is_text(i)]
    if len(words) == len(rest):
        raise InputError("no column of numbers is left for the observations. Check time= and inputs=.")
    if words:
        table.options.note(f"Left out the columns of text {[table.names[i] or i for i in words]}.")
    return [i for i in rest if i not in words]
