"""The rows of an xlsx sheet, as the text that a CSV file would hold."""

import contextlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ..runtime.errors import InputError, unknown_name
from . import headings, limits, tables, text
from .tables import Layout, Row, Table


def table(content: bytes, layout: Layout) -> Table:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which do not bear on the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _table(content, layout)
    except InputError:
        raise
    except Exception as error:  # The zip and XML layers raise many kinds of error on a damaged file.
        raise InputError(f"this workbook cannot be read ({error}). Save it again, as xlsx or CSV.") from error


def _table(content: bytes, layout: Layout) -> Table:
    # Imported here, as it is slow to load and most files are not workbooks.
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "it is an .ods or .xlsb workbook, or a zip archive. Save it as .xlsx or CSV, or unpack it."
            )
        limits.check_workbook(sum(member.file_size for member in archive.infolist()))
        # Programs that cannot calculate store 0 for each formula, and ask for this.
        is_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
    with contextlib.ExitStack() as stack:
        typed, saved = (
            stack.enter_context(
                contextlib.closing(openpyxl.load_workbook(io.BytesIO(content), True, data_only=data_only))
            )
            for data_only in (False, True)
        )
        name = _sheet_name(typed.worksheets, layout)
        return tables.find(_rows(typed[name], saved[name], is_stale=is_stale), [], layout, "")


def _sheet_name(sheets: list[Any], layout: Layout) -> str:
    names = [sheet.title for sheet in sheets]
    if isinstance(layout.sheet, int):
        if not 0 <= layout.sheet < len(names):
            raise InputError(f"there is no sheet {layout.sheet}. Positions count from 0, over {names}.")
        return names[layout.sheet]
    if layout.sheet is not None:
        for name in (name for name in names if headings.folded(name) == headings.folded(layout.sheet)):
            return name
        raise InputError(unknown_name("sheet", layout.sheet, names))
    filled = [
        sheet.title
        for sheet in sheets
        if sheet.sheet_state == "visible"
        and any(
            sum(map(tables.is_value, row)) > 1
            for _, row in itertools.islice(_rows(sheet), tables.SAMPLED_ROWS)
        )
    ]
    if len(filled) > 1:
        raise InputError(f"the sheets {filled} each hold a table. Choose one, as in sheet={filled[0]!r}.")
    return (filled or names)[0]


def _rows(typed: Any, saved: Any = None, *, is_stale: bool = False) -> Iterator[Row]:
    """`saved` is the same sheet with its formulas' values. It is read only as far as there are formulas."""
    for sheet in filter(None, (typed, saved)):
        # Some programs record a wrong extent.
        sheet.reset_dimensions()
    results, count = enumerate(saved.iter_rows() if saved else (), 1), 0
    for number, row in enumerate(typed.iter_rows(), 1):
        limits.check_cells(count := count + len(row) + 1)
        values = [cell.value for cell in row]
        if formulas := [i for i, cell in enumerate(row) if cell.data_type == "f"]:
            cached = next((cells for line, cells in results if line == number), None)
            for i in formulas:
                is_saved = cached and (cached[i].value is not None or cached[i].data_type == "str")
                if cached and is_saved and not (is_stale and cached[i].value == 0):
                    values[i] = cached[i].value
                else:
                    values[i] = getattr(values[i], "text", values[i])
        while values and (values[-1] is None or not str(values[-1]).strip()):
            values.pop()
        if values:
            yield number, [text.cell(value) for value in values]
