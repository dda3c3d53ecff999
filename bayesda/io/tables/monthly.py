"""Monthly series that are printed with a row for each year, as climate indices are."""

import calendar
import dataclasses
import itertools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..dates import month_number
from ..options import Column
from .finding import Row
from .table import TEXT, Table

# The row of a year has the year, and then twelve cells or only numbers.
_YEAR_ROW = re.compile(r"\d{4}(( \S*){12}|( [-+.\d]\S*)+)")


def _are_months(names: list[str]) -> bool:
    return len(names) == 12 and [month_number(name) for name in names] == list(range(1, 13))


def completed(rows: Iterator[Row]) -> Iterator[Row]:
    """Rows of text, with such a table made regular: named, with its last year filled, and without notes."""
    head = list(itertools.islice(rows, 50))
    # NOAA PSL puts the first and last years in place of the names, and its missing code under the table.
    is_psl = len(head) > 1 and re.fullmatch(r"\d{4} \d{4}", " ".join(head[0][1])) and len(head[1][1]) == 13
    tops = [0] if is_psl else [n for n, (_, row) in enumerate(head) if _are_months(row[len(row) > 12 :])]
    if not tops:
        return itertools.chain(head, rows)
    (line, names), body = head[tops[0]], [*head[tops[0] + 1 :], *rows]
    years = [n for n, (_, row) in enumerate(body) if _YEAR_ROW.fullmatch(" ".join(row))]
    if years:
        last, code = body[years[-1]][1], "".join(row[0] for _, row in body[years[-1] + 1 :][:1])
        names = ["year", *(calendar.month_abbr[1:] if is_psl else names)][-13:]
        last += [""] * (13 - len(last)) * (not is_psl)
        if re.fullmatch(r"(-\d+|9+)\.?\d*", code):
            for _, row in (body := body[: years[-1] + 1]):
                row[1:] = ["" if pd.to_numeric(cell, "coerce") == float(code) else cell for cell in row[1:]]
    return iter([*head[: tops[0]], (line, names), *body])


def as_series(table: Table, time: list[Column]) -> Table | None:
    """A table of year, month and value, if this one has years and then a column for each month."""
    at = next((i for i in range(len(table.names)) if _are_months(table.names[i + 1 : i + 13])), None)
    if table.names == [""] * 13 and re.fullmatch(r"[12]\d{3}", table.first(0)):
        table.options.note("If the 12 columns are months, add the names Year Jan ... Dec to get one series.")
    if at is None or not re.fullmatch(r"\d{4}(\.0)?", table.first(at)) or {*map(table.position, time)} - {at}:
        return None
    table.options.note("The months are read as one monthly series. List them in columns= to keep them apart.")
    values = np.column_stack([table.cells(i) for i in range(at + 1, at + 13)]).ravel()
    columns = [table.columns[at].repeat(12), (np.arange(len(values)) % 12 + 1).astype(TEXT), values]
    headers, lines = [["year", "month", "y0"]], table.lines.repeat(12)
    return dataclasses.replace(table, headers=headers, columns=columns, lines=lines)
