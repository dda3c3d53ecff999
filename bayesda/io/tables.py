"""Finding the table in a text file: its encoding, separator, header and rows."""

import collections
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError

MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "#n/a", "-", "--"})
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_DATE = re.compile(
    r"\d+[-/.: ]\w+[-/.: ,]|\d+[-:]\d+$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[- ]\d",
    re.IGNORECASE,
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_SAMPLED_LINES = 200


class Table(NamedTuple):
    """The rows as text, with each one's line number, and the lines above them that may name the columns."""

    path: Path
    headers: list[list[str]]
    rows: list[list[str]]
    lines: list[int]
    separator: str | None

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def is_numeric(self, column: int) -> bool:
        return all(_NUMBER.fullmatch(cell) or cell.lower() in MISSING for cell in self.cells(column))

    def _has_mark(self, mark: str) -> bool:
        return any(mark in cell and _NUMBER.fullmatch(cell) for row in self.rows for cell in row)

    def numbers(self, column: int, label: str) -> np.ndarray:
        cells = self.cells(column)
        for line, cell in zip(self.lines, cells, strict=True):
            if not (_NUMBER.fullmatch(cell) or cell.lower() in MISSING):
                raise InputError(
                    f"{self.path}, line {line}: column {label} holds {cell!r}, which is not a number. "
                    "Correct it, or leave it empty if it is missing."
                )
        if commas := [cell for cell in cells if "," in cell]:
            may_be_thousands = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
            if self._has_mark(".") or (may_be_thousands and self.separator != ";"):
                raise InputError(
                    f"{self.path}: the comma in {commas[0]!r}, column {label}, may mark decimals or "
                    "thousands. Save the numbers with decimal points and no thousands separators."
                )
        elif self.separator == ";" and any(map(_THOUSANDS.fullmatch, cells)) and self._has_mark(","):
            raise InputError(
                f"{self.path}: the points in column {label} may mark thousands, as other columns have "
                "decimal commas. Remove them."
            )
        return np.array(
            [np.nan if cell.lower() in MISSING else float(cell.replace(",", ".")) for cell in cells]
        )


def parse(path: Path, content: bytes) -> Table:
    numbered = [
        (number, line)
        for number, line in enumerate(re.split(r"\r\n|\r|\n", _decode(path, content).replace("−", "-")), 1)
        if line.strip(' \t,;"\x1a')
    ]
    body = [
        (number, line)
        for number, line in numbered
        if not line.lstrip().startswith("#") or line.startswith("#N/A")
    ]
    if not body:
        raise InputError(f"{path} holds no table. It needs a column of times and a column of observations.")
    separator, width = _layout(path, [line for _, line in body[-_SAMPLED_LINES:]])
    rows = [_split(line, separator) for _, line in body]
    tail = [row for row in rows[-_SAMPLED_LINES:] if len(row) == width]
    numeric = [i for i in range(width) if 2 * sum(_is_value(row[i]) for row in tail) >= len(tail)]
    if (
        separator
        and width > 2
        and not any(row[-1] for row in rows if len(row) == width)
        and all(len(row) == width for row in rows)
    ):
        # Every line, the header too, ends with a separator.
        rows, width = ([row[:-1] for row in rows], width - 1) if not _is_value(rows[0][0]) else (rows, width)
        numeric = [i for i in numeric if i < width]
    first = next((n for n, row in enumerate(rows) if _is_data(row, numeric, width, n)), None)
    if first is None:
        raise InputError(
            f"{path} has no rows of numbers. It needs a column of times and one of observations."
        )
    for (number, _), row in zip(body[first:], rows[first:], strict=True):
        if len(row) != width:
            raise InputError(
                f"{path}, line {number}: {len(row)} field(s) where the other rows have {width}. "
                "Complete or remove that line, or start it with # to make it a comment."
            )
    # NumPy writes the names as a comment.
    comments = [
        _split(line.lstrip("# "), separator)
        for number, line in numbered[:_SAMPLED_LINES]
        if number < body[0][0]
    ]
    headers = [row for row in [*rows[:first], *comments] if len(row) == width and any(row[1:])]
    return Table(path, headers, rows[first:], [number for number, _ in body[first:]], separator)


def _decode(path: Path, content: bytes) -> str:
    encodings = ["utf-16"] if content[:2] in (b"\xff\xfe", b"\xfe\xff") else ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            if "\0" not in (text := content.decode(encoding)):
                return text
        except UnicodeDecodeError:
            continue
    raise InputError(f"{path} is neither a text table nor netCDF. Unpack it, or save it as CSV.")


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    cells = (
        line.split(separator)
        if '"' not in line
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    )
    return [cell.strip() for cell in cells]


def _layout(path: Path, lines: list[str]) -> tuple[str | None, int]:
    for separator in ("\t", ";", "|", ",", None):
        widths = collections.Counter(len(_split(line, separator)) for line in reversed(lines))
        width = widths.most_common(1)[0][0]
        rows = [row for line in lines if len(row := _split(line, separator)) == width]
        # Splitting at decimal commas leaves cells like "5 2".
        is_cut = separator == "," and any(re.fullmatch(r"-?[\d.]+\s+-?\d+", cell) for cell in rows[-1])
        if width > 1 and not is_cut:
            return separator, width
    raise InputError(
        f"{path} has one column. It needs times and observations, apart by commas, tabs or spaces."
    )


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _DATE.match(cell))


def _is_data(row: list[str], numeric: list[int], width: int, position: int) -> bool:
    """A damaged first row must count as data, so that it is reported and not skipped as a header."""
    if len(row) != width:
        return all(map(_is_value, row))
    if not numeric or (position == 0 and row[0] == ""):
        return False
    return _is_value(row[numeric[0]]) or (
        position > 0 and all(_is_value(row[i]) for i in numeric[1:] or numeric)
    )
