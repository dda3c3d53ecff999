"""Numbers from text. A mark that could stand for decimals or for thousands is never guessed."""

import contextlib
import re
from collections.abc import Callable

import numpy as np

_OTHER = {".": ",", ",": "."}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Fortran writes the exponent with a D.
_WITH_MARK = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[ed][+-]?\d+)?",
        re.IGNORECASE,
    )
    for mark, other in _OTHER.items()
}


class BadCell(Exception):
    """Its arguments are the row, and the end of a sentence about it."""


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def _marks(cell: str) -> set[str]:
    return {mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(cell)}


def certain_marks(columns: list[np.ndarray]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    return {
        mark
        for mark in _OTHER
        if any(_marks(cell) == {mark} for cells in columns for cell in cells[_has(cells, mark)])
    }


def _has(cells: np.ndarray, mark: str) -> np.ndarray:
    return np.strings.find(cells, mark) >= 0


def parse(
    cells: np.ndarray, decimal: str | None, separator: str, table_marks: Callable[[], set[str]]
) -> np.ndarray:
    """NaN for empty cells. `table_marks` gives the whole table's `certain_marks`, if they are needed."""
    mark = decimal or _decimal_mark(cells, separator, table_marks)
    # Python's float takes 1_000.
    if not (_has(cells, _OTHER[mark]) | _has(cells, "_")).any():
        with contextlib.suppress(ValueError):
            plain = np.strings.replace(cells, ",", ".") if mark == "," else cells.copy()
            plain[cells == ""] = "nan"
            if not np.isinf(values := plain.astype(float)).any():
                return values
    table = str.maketrans({mark: ".", "d": "e", "D": "e"} | dict.fromkeys(_OTHER[mark] + " '"))
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells.tolist()):
        if _WITH_MARK[mark].fullmatch(cell):
            values[row] = float(cell.translate(table))
        elif not separator and mark == "," and _WITH_MARK["."].fullmatch(cell) and "," not in cell:
            # A sheet's true numbers, among those typed as text.
            values[row] = float(cell.replace(" ", "").replace("'", "").lower().replace("d", "e"))
        elif cell:
            raise BadCell(row, _problem(cell, mark))
    if np.isinf(values).any():
        raise BadCell(np.argmax(np.isinf(values)), "which is too large a number. Correct it.")
    return values


def _decimal_mark(cells: np.ndarray, separator: str, table_marks: Callable[[], set[str]]) -> str:
    if own := certain_marks([cells]):
        mark = "," if own == {","} or (not separator and "," in own) else "."
        # Beside 1.5, a lone 1,250 may be a slip of the hand; beside 1,234.5 it is not.
        grouped = cells[_has(cells, _OTHER[mark])].tolist()
        if len(own) == 1 and grouped and all(map(_EITHER_WAY.fullmatch, grouped)):
            raise _ambiguous(np.argmax(_has(cells, _OTHER[mark])), _OTHER[mark])
        return mark
    is_marked = _has(cells, ".") | _has(cells, ",")
    row = next((row for row in np.flatnonzero(is_marked) if _EITHER_WAY.fullmatch(cells[row])), None)
    if row is None:
        return "."
    mark = "," if "," in cells[row] else "."
    if marks := table_marks():
        is_decimal = marks == {mark}
    elif separator == ";":
        # 1.500 among bare numbers like 12 is how a spreadsheet groups thousands.
        is_decimal = (is_marked | (cells == "")).all()
    else:
        is_decimal = mark == "."
    if not is_decimal or _has(cells, _OTHER[mark]).any():
        raise _ambiguous(row, mark)
    return mark


def _ambiguous(row: np.integer, mark: str) -> BadCell:
    return BadCell(
        row,
        f"where the {mark!r} may mark decimals or thousands. Set decimal={mark!r} for decimals, or "
        f"decimal={_OTHER[mark]!r} for thousands.",
    )


def _problem(cell: str, mark: str) -> str:
    if cell.startswith("="):
        return "a formula with no saved value. Open the file in a spreadsheet program and save it again."
    if is_number(cell):
        return f"but the decimal mark is {mark!r}. Write every number one way, and name it with decimal=."
    return (
        f"which is not a finite number. Correct it, declare it with missing=[{cell!r}], or choose "
        "another column, as with columns= or value=."
    )
