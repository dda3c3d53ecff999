"""A table of cells, which every source becomes."""

import dataclasses
import functools
import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from ..options import Column, Missing, Options
from . import headings

TEXT = np.dtypes.StringDType()
# A number by its decimal mark. The other mark groups thousands, and Fortran writes the exponent with a D.
_NUMBER = r"(?i)[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:[%s ']\d{3})+)(?:[%s]\d*)?|[%s]\d+)(?:[ed][+-]?\d+)?"
NUMBERS = {mark: re.compile(_NUMBER % (other, mark, mark)) for mark, other in (".,", ",.")}


def marks(cell: str) -> set[str]:
    """The decimal marks with which a cell reads as a number. There are none if it is no number."""
    return {mark for mark, pattern in NUMBERS.items() if pattern.fullmatch(cell)}


@dataclasses.dataclass
class Table:
    """Columns of text, or of numbers or dates from an object, under the lines that may name them."""

    headers: list[list[str]]  # The likeliest names come first.
    columns: list[np.ndarray]
    lines: np.ndarray  # The number by which a message calls each row.
    options: Options
    separator: str = ""  # A space stands for any whitespace, and nothing for cells that came apart.
    prose: Sequence[list[str]] = ()  # Comments that have a word for each column, but may be sentences.
    stated: Sequence[float] = ()  # The codes for missing data that the file itself states.
    epoch: str = "1899-12-30"  # The date from which a spreadsheet's serial days count.
    arrays: dict[int, xr.DataArray] = dataclasses.field(default_factory=dict)  # A Dataset's, by position.
    sizes: Mapping[Hashable, int] | None = None  # The dimensions that a Dataset's rows run over.

    def __post_init__(self) -> None:
        self.names = self.headers[0] if self.headers else [""] * len(self.columns)

    def name(self, column: int) -> str:
        return self.names[column] or str(column)

    def position(self, column: Column) -> int:
        return headings.position(column, self.names)

    def place(self, row: int | np.integer) -> str:
        """Where the user can find a row."""
        if self.sizes:
            indices = np.unravel_index(row, [*self.sizes.values()])
            return ", ".join(f"{dim} {index}" for dim, index in zip(self.sizes, indices, strict=True))
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"

    @functools.cached_property
    def declared(self) -> dict[int, Missing]:
        """By position, for the columns that have codes of their own. The names must be settled first."""
        # The keys of a TOML table are text, even those that stand for positions.
        keys = {
            c: int(c) if str(c).isdecimal() and c not in self.names else c for c in self.options.by_column
        }
        return {self.position(keys[column]): missing for column, missing in self.options.by_column.items()}

    def missing(self, column: int) -> Missing:
        return self.declared.get(column, self.options.common)

    def cells(self, column: int) -> np.ndarray:
        """The column as text, which is empty where a word means missing."""
        cells, words = self.columns[column].astype(TEXT), self.missing(column).words
        short = np.flatnonzero(np.strings.str_len(cells) <= max(map(len, words)))
        cells[short[np.array([cell.lower() in words for cell in cells[short].tolist()], bool)]] = ""
        return cells

    def first(self, column: int) -> str:
        """The first cell that is not missing."""
        return next((c for c in map(str, self.columns[column]) if c.lower() not in self.options.words), "")

    def is_numeric(self, column: int) -> bool:
        """Judged by most of the first cells, so that a damaged one is reported as a bad number."""
        cells = [c for c in map(str, self.columns[column][:99]) if c.lower() not in self.options.words]
        found = [bool(marks(cell)) for cell in cells or [self.first(column) or "0"]]
        return self.columns[column].dtype.kind in "fiub" or 2 * sum(found) >= len(found)

    def is_text(self, column: int) -> bool:
        """Whether it holds labels or remarks. Text such as "3 mm", or a word among numbers, is a fault."""
        texts = set(self.cells(column).tolist() if self.columns[column].dtype == TEXT else ())
        texts -= {"", *(f"{code:g}" for code in self.missing(column).codes or ())}
        like_numbers = sum(bool(re.match(r"(?i)\W*\d|[+-]?inf(inity)?$", text)) for text in texts)
        return 2 * like_numbers < len(texts) and not any(marks(text) or text[0] == "=" for text in texts)
