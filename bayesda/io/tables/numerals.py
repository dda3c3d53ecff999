"""A column's numbers. A mark that could stand for decimals or for thousands is never guessed."""

import contextlib
import re

import numpy as np

from ...model.data import are_codes, looks_like_fill, stray_codes
from ...runtime.errors import InputError
from .table import NUMBERS, TEXT, Table, marks

# By column, its numbers shaped (row, ...).
Blocks = dict[int, np.ndarray]
# How archives spell their codes for missing data.
CODE = r"-?9{2,}(?:\.9+)?|-9\.9+|-0\.99+|-?1\.?0*[eE]\+?[23]\d"
_OTHER = {".": ",", ",": "."}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MARKED = re.compile(r"\((.*\d)\)|(.*\d)-")
# What a spreadsheet writes where a formula has no result.
_ERRORS = ["#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "#SPILL!", "#CALC!"]


def numbers(table: Table, column: int) -> np.ndarray:
    """The column as floats, with NaN for empty cells. Codes such as -999 are left for `without_codes`."""
    if (dtype := table.columns[column].dtype).kind in "fiub":
        return table.columns[column].astype(float)
    if dtype != TEXT:
        raise InputError(f"column {table.name(column)!r} holds {dtype}, not real numbers. Choose another.")
    cells = _plain_cells(table, column)
    mark = table.options.decimal or _decimal_mark(table, column, cells)
    # Python's float takes 1_000.
    if not (_has(cells, _OTHER[mark]) | _has(cells, "_")).any():
        with contextlib.suppress(ValueError):
            plain = np.strings.replace(cells, ",", ".") if mark == "," else cells
            if not np.isinf(values := np.where(cells == "", "nan", plain).astype(float)).any():
                return values
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells.tolist()):
        # A sheet may have true numbers among those typed as text.
        own = "." if not table.separator and marks(cell) == {"."} and "," not in cell else mark
        if NUMBERS[own].fullmatch(cell):
            values[row] = float(cell.translate(str.maketrans(own + "dD", ".ee", _OTHER[own] + " '")))
        if cell and not np.isfinite(values[row]):
            raise _fault(table, column, row, _problem(cell, mark))
    return values


def _plain_cells(table: Table, column: int) -> np.ndarray:
    """The column's text without a spreadsheet's errors, and with (2.5) and 2.5- as `marked` reads them."""
    cells = table.cells(column)
    if rows := [row for row in np.flatnonzero(_has(cells, "#")) if cells[row] in _ERRORS]:
        errors = f"{len(rows):,} error(s) of a spreadsheet in {table.name(column)!r} are read as missing"
        table.options.note(f"{errors}. The first is {cells[rows[0]]}, at {table.place(rows[0])}.")
        cells[rows] = ""
    if table.options.marked:
        number = r"-\1\2" if table.options.marked == "negative" else r"\1\2"
        cells[:] = [match.expand(number) if (match := _MARKED.fullmatch(c)) else c for c in cells.tolist()]
    return cells


def _has(cells: np.ndarray, mark: str) -> np.ndarray:
    return np.strings.find(cells, mark) >= 0


def _certain(columns: list[np.ndarray]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    texts = [cells for cells in columns if cells.dtype == TEXT]
    return {m for m in _OTHER if any(marks(cell) == {m} for cells in texts for cell in cells[_has(cells, m)])}


def _decimal_mark(table: Table, column: int, cells: np.ndarray) -> str:
    if own := _certain([cells]):
        mark = "," if own == {","} or (not table.separator and "," in own) else "."
        # Beside 1.5, a lone 1,250 may be a slip of the hand; beside 1,234.5 it is not.
        rows = np.flatnonzero(_has(cells, doubted := _OTHER[mark])).tolist()
        is_sure = len(own) > 1 or not rows or not all(map(_EITHER_WAY.fullmatch, cells[rows]))
    else:
        is_marked = _has(cells, ".") | _has(cells, ",")
        if not (rows := [int(n) for n in np.flatnonzero(is_marked) if _EITHER_WAY.fullmatch(cells[n])]):
            return "."
        mark = doubted = "," if "," in cells[rows[0]] else "."
        # Between semicolons, 1.500 among bare numbers like 12 is how a spreadsheet groups thousands.
        is_usual = (is_marked | (cells == "")).all() if table.separator == ";" else mark == "."
        others = _certain(table.columns)
        is_sure = (others == {mark} if others else bool(is_usual)) and not _has(cells, _OTHER[mark]).any()
    if not is_sure:
        doubt = f"where the {doubted!r} may mark decimals or thousands."
        remedy = f"Set decimal={doubted!r} for decimals, or decimal={_OTHER[doubted]!r} for thousands."
        raise _fault(table, column, rows[0], f"{doubt} {remedy}")
    return mark


def _fault(table: Table, column: int, row: int, problem: str) -> InputError:
    cell = table.columns[column][row]
    return InputError(f"{table.place(row)}: column {table.name(column)!r} holds {cell!r}, {problem}")


def _problem(cell: str, mark: str) -> str:
    if cell.startswith("="):
        return "a formula with no saved value. Open the file in a spreadsheet program and save it again."
    if marks(cell) and mark not in marks(cell):
        return f"but the decimal mark is {mark!r}. Write every number one way, and name it with decimal=."
    if _MARKED.fullmatch(cell) and marks(cell.strip("()-")):
        return "which may be a negative number or a flagged one. Set marked='negative' or marked='flagged'."
    remedy = f"Correct it, declare it with missing=[{cell!r}], or choose another, as with columns= or value=."
    return f"which is not a finite number. {remedy}"


def without_codes(table: Table, blocks: Blocks, *, observed: bool = False) -> Blocks:
    """Each column's numbers with NaN for its declared codes. Others that look like codes are refused."""
    found, suspects = {}, {}
    for column, block in blocks.items():
        name, codes, values = table.name(column), table.missing(column).codes, block.reshape(len(block), -1)
        for row, _ in np.argwhere(np.isinf(values))[:1]:
            raise InputError(f"{table.place(row)}: {name!r} is infinite. Correct it, or leave it empty.")
        rest = values[~np.isnan(values) & ~are_codes(values, table.stated if codes is None else codes)]
        low, high = rest.min(initial=np.inf), rest.max(initial=-np.inf)
        # A code that the file states for all its columns may be a real value in some.
        stated = [code for code in table.stated if not low < code < high]
        erased = np.unique(values[is_code := are_codes(values, stated if codes is None else codes)])
        values = np.where(is_code, np.nan, values)
        is_suspect, found[column] = looks_like_fill(values) & (codes != []), values.reshape(block.shape)
        if codes is None or (codes and column not in table.declared):
            why = "but may be real there. If so, give missing= by column" if codes else "as the file says"
            for code in (code for code in erased if codes is None or low < code < high):
                table.options.note(f"{code:g} in {name!r} is read as missing, {why}.")
            is_suspect |= stray_codes(values)
            for code in (code for code in {low, high} if re.fullmatch(CODE, f"{code:.7g}")):
                others = np.append(rest[rest != code], 0)
                is_suspect |= (values == code) & (observed and low == high and len(rest) > 1)
                if (abs(code) > 1.5 * abs(others).max() or code < 0 == others.min()) and not is_suspect.any():
                    table.options.note(f"{code:g} in {name!r} is kept. If it is a code, list it in missing=.")
        if is_suspect.any():
            listed = [*(codes or erased), *np.unique(values[is_suspect])[:3]]
            suspects[table.names[column] or column] = [float(f"{code:.10g}") for code in listed]
    for key, own in suspects.items():
        ways = re.sub(r"\.0(?=[],])", "", f"missing={own} for all columns, or by column missing={suspects}")
        problem = f"column {key!r} holds {own[-1]:g}, which looks like a code for missing data."
        raise InputError(f"{problem} List it, as in {ways}; or set missing=[] if every value is real.")
    return found
