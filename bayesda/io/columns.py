"""Choosing a table's names, its time, its observed columns and its inputs."""

import json
import logging
import numbers
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..model.data import mark_missing
from ..runtime.errors import InputError, unknown_name
from . import headings, numerals, tables, times
from .tables import TEXT, Table

Column = str | int
# A column, and the name of the input that it becomes; with None it keeps the file's name.
type Asked = list[tuple[str | None, Column]]
_log = logging.getLogger(__name__)
_LIKE_NUMBER = re.compile(r"\W*\d|[+-]?inf(inity)?$", re.IGNORECASE)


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


def observed(table: Table, names: list[str], asked: list[Column] | None, taken: list[int]) -> list[int]:
    if asked:
        return [position(column, names) for column in asked]
    # Under a header, a column with no name is a gap if it is empty, and row numbers if it comes first.
    chosen = [
        i
        for i, name in enumerate(names)
        if i not in taken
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
        raise InputError("no column of numbers is left for the observations. Check time= and inputs=.")
    if remarks:
        _log.warning("Left out the columns of text %s.", [names[i] or i for i in sorted(remarks)])
    return [i for i in chosen if i not in remarks]


def _are_whole(table: Table, column: int) -> bool:
    return bool(np.strings.isdigit(table.cells(column)).all())


def listed_inputs(inputs: Any) -> Asked:
    if isinstance(inputs, list | tuple | Mapping) and not inputs:
        return []
    if isinstance(inputs, Mapping):
        return list(zip(inputs, listed(list(inputs.values())) or [], strict=True))
    return [(column if isinstance(column, str) else None, column) for column in listed(inputs) or []]


def input_positions(asked: Asked, names: list[str]) -> dict[str, int]:
    """Each input's column, by the name that the model will read it with."""
    found: dict[str, int] = {}
    for own, column in asked:
        at = position(column, names)
        if not (name := names[at] if own is None else own):
            raise InputError(f"column {at} has no name. Give it one, as in inputs={{'rain': {at}}}.")
        if found.setdefault(name, at) != at:
            raise InputError(f"two inputs are named {name!r}. Rename one, as in inputs={{'other': {at}}}.")
    return found


def require_own_time(clock: list[int], others: Collection[int], names: list[str]) -> None:
    """A time that was chosen by default must not be a column that the user gave another use."""
    if len(clock) == 1 and clock[0] in others:
        raise InputError(
            f"the time seems to be {names[clock[0]] or clock[0]!r}, which has another use. Choose with time=."
        )


def input_series(table: Table, column: int, name: str, codes: list[float] | None) -> xr.DataArray:
    """A column's numbers, or the codes of its labels, with NaN where they are missing."""
    if table.columns[column].dtype == TEXT:
        # Text such as "3 mm", or a word among numbers, is a fault to report and no label.
        texts = set(table.cells(column).tolist()) - {"", *(f"{code:g}" for code in codes or ())}
        is_text = not any(numerals.is_number(text) or text.startswith("=") for text in texts)
        if is_text and 2 * sum(bool(_LIKE_NUMBER.match(text)) for text in texts) < len(texts):
            values, labels = labelled(table, column, name, codes)
            require_unlike(table, values, labels, name, "give labels that differ more")
            return xr.DataArray(whole(values), dims="time", attrs={"labels": json.dumps(labels)})
    values = marked(table, table.numbers(column, name), name, codes)
    return xr.DataArray(whole(values, table.columns[column].dtype), dims="time")


def whole(values: np.ndarray, dtype: Any = int) -> np.ndarray:
    """As integers or truth values if `dtype` is such a kind, unless some are missing or averaged."""
    is_whole = np.dtype(dtype).kind in "biu" and (values == np.floor(values)).all()
    return values.astype(dtype) if is_whole else values


def marked(table: Table, values: np.ndarray, name: str, codes: list[float] | None) -> np.ndarray:
    """One number a row, with NaN for the declared codes. Undeclared codes are refused."""
    for row in np.flatnonzero(np.isinf(values)):
        raise InputError(f"{table.place(row)}: {name!r} is infinite. Correct it, or leave it empty.")
    return mark_missing(values[:, None], [name], codes, strays=True)[:, 0]


def labelled(table: Table, column: int, name: str, codes: list[float] | None) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the column's sorted labels, or NaN; and those labels."""
    places, texts = pd.factorize(table.cells(column).astype(object))
    # An accent may be stored with its letter or after it.
    texts = np.array([unicodedata.normalize("NFC", text) for text in texts], object)
    order, texts = pd.factorize(texts, sort=True)
    values, is_label = pd.to_numeric(texts, errors="coerce").astype(float), texts != ""
    is_number = np.isfinite(values)
    is_label[is_number] = ~np.isnan(mark_missing(values[is_number, None], [name], codes)[:, 0])
    return np.where(is_label, np.cumsum(is_label) - 1, np.nan)[order[places]], texts[is_label].tolist()


def require_unlike(table: Table, places: np.ndarray, labels: list[str], name: str, remedy: str) -> None:
    """Labels such as "wet", "Wet" and "wet." may be one label or several."""
    seen: dict[str, int] = {}
    for code, label in enumerate(labels):
        if (other := seen.setdefault(headings.folded(label).rstrip("."), code)) != code:
            first, second = (table.place(np.argmax(places == own)) for own in (other, code))
            raise InputError(
                f"{name!r} holds {labels[other]!r} ({first}) and {label!r} ({second}), which may be one "
                f"label. Spell them alike if so, and otherwise {remedy}."
            )
