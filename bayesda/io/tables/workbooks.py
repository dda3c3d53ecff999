"""The rows of an xlsx sheet, as the text that a CSV file would hold."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ...runtime.errors import InputError, unknown_name
from .. import limits
from ..options import Options
from . import finding, headings, text
from .table import Table


def table(content: bytes, options: Options) -> Table:
    """The table in a workbook's bytes."""
    import openpyxl  # It is slow to load, and most files are not workbooks.

    file = io.BytesIO(content)
    try:
        # openpyxl warns of styles and extensions, which do not bear on the values.
        with warnings.catch_warnings(action="ignore"), zipfile.ZipFile(file) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError("it is an .ods, .xlsb or .zip file. Save it as .xlsx or CSV, or unpack it.")
            size = sum(member.file_size for member in archive.infolist())
            limits.check(size, limits.WORKBOOK_BYTES, "MB when unpacked", "pandas.read_excel")
            # Programs that cannot calculate store 0 for each formula, and ask for this.
            is_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
            typed, saved = (openpyxl.load_workbook(file, True, data_only=only) for only in (False, True))
            name = _sheet_name(typed.worksheets, options.sheet)
            found = finding.find(_rows(typed[name], saved[name], is_stale=is_stale), options, "", [], set())
    except InputError:
        raise
    except Exception as error:  # The zip and XML layers raise many kinds of error on a damaged file.
        raise InputError(f"this workbook cannot be read ({error}). Save it again, as xlsx or CSV.") from error
    found.epoch = str(typed.epoch)
    return found


def _sheet_name(sheets: list[Any], asked: str | int | None) -> str:
    names = [sheet.title for sheet in sheets]
    if asked is not None:
        for n, name in enumerate(names):
            if asked == n or (isinstance(asked, str) and headings.folded(name) == headings.folded(asked)):
                return name
        raise InputError(f"{unknown_name('sheet', asked, names)} Positions count from 0.")
    heads = {s.title: itertools.islice(_rows(s, s), 1000) for s in sheets if s.sheet_state == "visible"}
    filled = [name for name in heads if any(sum(map(finding.is_value, row)) > 1 for _, row in heads[name])]
    if len(filled) > 1:
        raise InputError(f"the sheets {filled} each hold a table. Choose one, as in sheet={filled[0]!r}.")
    return (filled or names)[0]


def _rows(typed: Any, saved: Any, *, is_stale: bool = False) -> Iterator[finding.Row]:
    """A sheet's non-empty rows. `saved` is the same sheet with its formulas' values, read only if needed."""
    for sheet in (typed, saved):
        sheet.reset_dimensions()  # Some programs record a wrong extent.
    results, count = enumerate(saved.iter_rows(), 1), 0
    for number, row in enumerate(typed.iter_rows(), 1):
        limits.check(count := count + len(row) + 1, limits.WORKBOOK_CELLS, "million cells or more", "pandas")
        values = [getattr(cell.value, "text", cell.value) for cell in row]
        if formulas := [i for i, cell in enumerate(row) if cell.data_type == "f"]:
            cached = next(cells for line, cells in results if line == number)
            for i in formulas:
                is_saved = cached[i].value is not None or cached[i].data_type == "str"
                if is_saved and not (is_stale and cached[i].value == 0):
                    values[i] = cached[i].value
        if cells := [*itertools.dropwhile(lambda cell: not cell, map(text.cell, values[::-1]))]:
            yield number, cells[::-1]
