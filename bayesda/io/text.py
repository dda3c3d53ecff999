"""The rows of a text file: its encoding, its separator and its comments."""

import csv
import datetime
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

from ..runtime.errors import InputError
from . import numerals, tables
from .tables import Layout, Row, Table

_SEPARATORS = ("\t", ";", "|", ",", " ")
# Spreadsheet errors such as #N/A and #REF! are cells, not comments.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_TYPOGRAPHY = {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": "", "\r\n": "\n", "\r": "\n"}


def table(content: bytes, layout: Layout) -> Table:
    lines = _plain(_decoded(content)).split("\n")
    sample = [line for line in lines[(layout.header or 0) :][: tables.SAMPLED_ROWS * 5] if _is_row(line)]
    if not sample:
        raise InputError("it holds no table. It needs a column of times and a column of observations.")
    separator = _separator(sample[:50] + sample[50 : tables.SAMPLED_ROWS][-150:], layout)
    comments = []
    for number, line in enumerate(lines[: tables.SAMPLED_ROWS], 1):
        if _COMMENT.match(line):
            comments.append((number, _split(line.lstrip("# "), separator)))
        elif _is_row(line) and tables.is_record(_split(line, separator), layout):
            break
    return tables.find(_rows(lines, separator), comments, layout, separator)


def cell(value: object) -> str:
    """A spreadsheet's or a DataFrame's cell, as a text file would spell it."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float):
        # With a fourth decimal, 1.234 cannot be taken for thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", str(value))
    return "" if value is None else _plain(str(value)).strip()


def _plain(text: str) -> str:
    for typeset, typed in _TYPOGRAPHY.items():
        text = text.replace(typeset, typed)
    return text


def _decoded(content: bytes) -> str:
    encodings = ["utf-16"] if content[:2] in (b"\xff\xfe", b"\xfe\xff") else ["utf-8", "cp1252"]
    for encoding in encodings:
        try:
            if "\0" not in (text := content.decode(encoding)):
                return text
        except UnicodeDecodeError:
            continue
    raise InputError("it is neither a text table, an xlsx nor netCDF. Unpack it, or save it as CSV in UTF-8.")


def _is_row(line: str) -> bool:
    return bool(line.strip(' \t,;|"\x1a')) and not ("#" in line and _COMMENT.match(line))


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_reader([line], separator))]
    except csv.Error:
        # Under the wrong separator, a long line is one oversized cell.
        return [line]


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    reader, last = _reader((line + "\n" if _is_row(line) else "" for line in lines), separator), 0
    try:
        for row in reader:
            first, last = last + 1, reader.line_num
            # A quoted cell may hold a line break, but not the rows that follow a stray quote.
            spans = last > first and any("\n" in cell and separator in cell for cell in row)
            if spans and any(
                sum(map(tables.is_value, _split(line.replace('"', ""), separator)[:-1])) > 1
                or line.count(separator) >= len(row) - 1 > 0
                and tables.is_value(line.split(separator)[0])
                for line in itertools.islice(lines[first:last], 20)
            ):
                raise InputError(f"line {first} opens a quote that runs over the next rows. Close it.")
            if row:
                yield first, row
    except csv.Error:
        raise InputError(f"line {last + 1} opens a quote that is never closed, or is too long.") from None


def _separator(lines: list[str], layout: Layout) -> str:
    """The first that makes records of most of the lines that any does."""
    lines = [line[:2000] for line in lines]
    rows = {separator: [_split(line, separator) for line in lines] for separator in _SEPARATORS}
    # In "0,5 1,5" the commas are decimal, unless the names above are apart by commas alone.
    is_named = {
        mark: any(
            len(row) == len(rows[mark][-1]) and not any(map(tables.is_value, row)) for row in rows[mark]
        )
        for mark in ", "
    }
    rows[","] = [
        by_comma
        for by_comma, by_space in zip(rows[","], rows[" "], strict=True)
        if (is_named[","] and not is_named[" "])
        or len(by_space) < 2
        or not all(tables.is_value(cell) or cell.lower() in layout.missing for cell in by_space)
        or not any(numerals.is_number(cell) for cell in by_space if "," in cell)
    ]
    records = {mark: sum(tables.is_record(row, layout) for row in split) for mark, split in rows.items()}
    if not any(records.values()):
        records = {
            mark: sum(len(row) > 1 and any(map(tables.is_value, row)) for row in split)
            for mark, split in rows.items()
        }
    if not any(records.values()):
        raise InputError(
            "there are no rows of two or more columns with numbers. A table needs times and observations, "
            "apart by commas, semicolons, tabs or spaces."
        )
    return next(mark for mark in _SEPARATORS if 2 * records[mark] >= max(records.values()))
