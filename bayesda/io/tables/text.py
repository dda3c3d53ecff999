"""The rows of a text file: its separator and its comments."""

import csv
import datetime
import re
from collections.abc import Iterable, Iterator
from typing import Any

from ...runtime.errors import InputError
from ..options import Options
from . import finding, monthly
from .finding import SAMPLED_ROWS, Row, is_record, is_value
from .table import Table, marks

_USUAL, _SEPARATORS = ["utf-8", "windows-1252"], "\t;|, "
# Spreadsheet errors such as #N/A and #REF! are cells, not comments.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_TYPOGRAPHY = {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": "", "\r\n": "\n", "\r": "\n"}
_TYPOGRAPHY |= {"－": "-", "．": ".", "\0": " "}


def table(content: bytes, options: Options) -> Table:
    """The table in a text file's bytes."""
    from bs4 import UnicodeDammit  # It is slow to load.

    own = options.encoding
    try:
        # UnicodeDammit follows a byte-order mark, or else the list. Statistics would misread short files.
        text = content.decode(own) if own else UnicodeDammit(content, user_encodings=_USUAL).unicode_markup
    except (LookupError, UnicodeError) as error:
        raise InputError(f"encoding={own!r} does not fit: {error}. Name another, like 'cp1251'.") from None
    if "\0" in (text := text or "")[:8]:
        raise InputError("it is neither a text table, an xlsx nor netCDF. Unpack it, or set encoding=.")
    lines, text = _plain(text).split("\n"), None
    sample = [line for line in lines[(options.header or 0) :][: SAMPLED_ROWS * 5] if _is_row(line)]
    separator, comments = _separator(sample[:50] + sample[50:SAMPLED_ROWS][-150:], options), []
    for number, line in enumerate(lines[:SAMPLED_ROWS], 1):
        if _COMMENT.match(line) and re.search(r"\w", line):
            comments.append((number, _split(line.lstrip("# "), separator)))
        elif _is_row(line) and is_record(_split(line, separator), options):
            break
    quoted = {number for number, line in enumerate(lines[:SAMPLED_ROWS], 1) if line.startswith('"')}
    return finding.find(monthly.completed(_rows(lines, separator)), options, separator, comments, quoted)


def cell(value: object) -> str:
    """A spreadsheet's or a DataFrame's cell, as a text file would spell it."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float):
        # With a fourth decimal, 1.234 cannot be taken for thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", str(value))
    value = str(value).replace(",", "") if isinstance(value, datetime.timedelta) else value
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return "" if value is None else _plain(str(value)).strip()


def _plain(text: str) -> str:
    for typeset, typed in _TYPOGRAPHY.items():
        text = text.replace(typeset, typed)
    return text


def _is_row(line: str) -> bool:
    return bool(line.strip(' \t,;|"\x1a')) and not ("#" in line and _COMMENT.match(line))


def _reader(lines: Iterable[str], separator: str) -> Any:
    lines = (line.replace("\t", " ").strip() + "\n" for line in lines) if separator == " " else lines
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(line: str, separator: str) -> list[str]:
    # The reader refuses a longer cell, which a long line is under the wrong separator.
    return [cell.strip() for cell in next(_reader([line[: csv.field_size_limit() - 1]], separator))]


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    reader, last = _reader((line + "\n" if _is_row(line) else "" for line in lines), separator), 0
    try:
        for row in reader:
            first, last = last + 1, reader.line_num
            # A quoted cell may hold a line break, but not the rows that follow a stray quote.
            spans = last > first and any("\n" in cell and separator in cell for cell in row)
            for line in lines[first:last][:20] if spans else ():
                values = [is_value(cell) for cell in _split(line.replace('"', "") + " ", separator)]
                if sum(values[:-1]) > 1 or (len(values) >= len(row) > 1 and values[0]):
                    raise InputError(f"line {first} opens a quote that runs over the next rows. Close it.")
            if row:
                yield first, row
    except csv.Error:
        raise InputError(f"line {last + 1} opens a quote that is never closed, or is too long.") from None


def _separator(lines: list[str], options: Options) -> str:
    """The first separator that makes records of at least half as many lines as the best one does."""
    rows = {mark: [_split(line[:2000], mark) for line in lines] for mark in _SEPARATORS}
    # In "0,5 1,5" the commas are decimal, unless the names above are apart by commas alone.
    named = [m for m in ", " for r in rows[m] if len(r) == len(rows[m][-1]) and not any(map(is_value, r))]
    for n, row in enumerate(rows[" "] if {*named} != {","} else ()):
        is_whole = len(row) > 1 and all(is_value(cell) or cell.lower() in options.words for cell in row)
        rows[","][n] = [] if is_whole and any(marks(cell) for cell in row if "," in cell) else rows[","][n]
    for loosely in (False, True):
        counts = [sum(is_record(row, options, loosely=loosely) for row in rows[mark]) for mark in _SEPARATORS]
        if any(counts):
            break
    return next(mark for mark, count in zip(_SEPARATORS, counts, strict=True) if 2 * count >= max(counts))
