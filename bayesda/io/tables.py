"""Finding the table among rows of cells: where its data start, and which lines may name its columns."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator

import numpy as np

from ..runtime.errors import InputError
from . import headings, numerals

Row = tuple[int, list[str]]
TEXT = np.dtypes.StringDType()
MISSING = frozenset({"", "na", "n/a", "nan", "nat", "null", "none", "#n/a", "<na>", "-", "--", "---"})
SAMPLED_ROWS, _SAMPLED_COLUMNS = 1000, 40
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_VALUE = re.compile(
    r"[+-]?([\d.,' ]*\d\.?([ed][+-]?\d+)?|inf(inity)?)$|=.|\d+[-/.]\d+[-/.]\d|\d+([-/]|-?[wq])\d+$|\d\d?:\d\d"
    rf"|([a-z]{{3,9}},? )?(\d+(st|nd|rd|th)?[-/. ]*{_MONTH}[-/., ]*\d|{_MONTH}[-/., ]+\d)|\d{{8}}T\d",
    re.IGNORECASE,
)


@dataclasses.dataclass(frozen=True)
class Layout:
    """What the user says of a table. `missing` holds the words that mean so, in lower case."""

    sheet: str | int | None = None
    header: int | None = None
    decimal: str | None = None
    missing: frozenset[str] = MISSING

    def __post_init__(self) -> None:
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | int | None):
            raise InputError(f"sheet is a name or a 0-based position, got {self.sheet!r}.")
        if self.header is not None and (type(self.header) is not int or self.header < 0):
            raise InputError(
                f"header is the number of the line of names, or 0 for none; got {self.header!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', got {self.decimal!r}.")


@dataclasses.dataclass
class Table:
    """Columns of text (or of numbers or dates, from an object), under the lines that may name them.

    `separator` is " " for any whitespace and "" where the cells came apart; `lines` number the rows.
    """

    headers: list[list[str]]
    columns: list[np.ndarray]
    lines: np.ndarray
    layout: Layout
    separator: str = ""
    row_word: str = "line"

    def place(self, row: int | np.integer) -> str:
        return f"{self.row_word} {self.lines[row]}"

    def cells(self, column: int) -> np.ndarray:
        """As text, empty where missing."""
        cells = self.columns[column].astype(TEXT)
        is_short = np.strings.str_len(cells) <= max(map(len, self.layout.missing))
        short = cells[is_short].tolist()
        if words := {cell for cell in set(short) if cell and cell.lower() in self.layout.missing}:
            cells[np.flatnonzero(is_short)[[cell in words for cell in short]]] = ""
        return cells

    def first(self, column: int) -> str:
        """The first cell that is not missing."""
        return next((c for c in map(str, self.columns[column]) if c.lower() not in self.layout.missing), "")

    def is_numeric(self, column: int) -> bool:
        """Judged by most of the first cells, so that a damaged one is reported as a bad number."""
        if self.columns[column].dtype.kind in "fiub":
            return True
        cells = [c for c in map(str, self.columns[column][:99]) if c.lower() not in self.layout.missing]
        cells = cells or [self.first(column) or "0"]
        return 2 * sum(map(numerals.is_number, cells)) >= len(cells)

    @functools.cached_property
    def _marks(self) -> set[str]:
        return numerals.certain_marks([column for column in self.columns if column.dtype == TEXT])

    def numbers(self, column: int, name: str) -> np.ndarray:
        if (values := self.columns[column]).dtype.kind in "fiub":
            return values.astype(float)
        if values.dtype != TEXT:
            raise InputError(f"column {name!r} holds {values.dtype}, not real numbers. Choose another.")
        try:
            cells = self.cells(column)
            return numerals.parse(cells, self.layout.decimal, self.separator, lambda: self._marks)
        except numerals.BadCell as bad:
            row, problem = bad.args
            raise InputError(f"{self.place(row)}: column {name!r} holds {cells[row]!r}, {problem}") from None


def is_value(cell: str) -> bool:
    """Whether it looks like a number or a date."""
    return bool(_VALUE.match(cell))


def is_record(cells: list[str], layout: Layout) -> bool:
    """Whether it has enough for a time and an observation."""
    values = sum(map(is_value, cells := cells[:_SAMPLED_COLUMNS]))
    return values > 1 or (values == 1 and any(cell.lower() in layout.missing for cell in cells))


def find(rows: Iterator[Row], comments: list[Row], layout: Layout, separator: str) -> Table:
    """The table in a file's non-empty rows. `comments` may name the columns, as NumPy's files do."""
    sample = [(line, [cell.strip() for cell in row]) for line, row in itertools.islice(rows, SAMPLED_ROWS)]
    named = [row for row in (*sample, *comments) if row[0] == layout.header]
    sample = [row for row in sample if row[0] > (layout.header or 0)]
    if layout.header and not named:
        raise InputError(f"header={layout.header}, but that line holds no names. Lines count from 1.")
    records = [row for _, row in sample if is_record(row, layout)]
    records = records or [row for _, row in sample if len(row) > 1 and any(map(is_value, row))]
    if not records:
        raise InputError("there are no rows of numbers. A table needs times and observations.")
    width = collections.Counter(map(len, records)).most_common(1)[0][0]
    if not separator:
        # A sheet leaves out the empty cells that end a row.
        width = max(len(row) for _, row in (*named, *sample))
        named, sample = (list(_padded(iter(part), width)) for part in (named, sample))
        rows = _padded(rows, width)
    start = _start([_fitted(row, width) for _, row in sample], width, layout, is_named=bool(named))
    above = [*named, *sample[:start]]
    grid, lines = _gathered(itertools.chain(sample[start:], rows), width)
    # Files that were joined end to end repeat their header.
    for _, row in (row for row in above if len(row[1]) == width and any(row[1])):
        same = np.flatnonzero(grid[:, 0] == row[0])
        if len(same := same[(grid[same] == np.array(row, TEXT)).all(axis=1)]):
            grid, lines = np.delete(grid, same, axis=0), np.delete(lines, same)
    if not len(grid):
        raise InputError("there are no rows of numbers. A table needs times and observations.")
    headers = (
        [] if layout.header == 0 else _headers(above, [] if named else comments, grid, layout, separator)
    )
    # Empty columns beside the table do not count among its positions.
    most = max((sum(map(bool, row)) for row in headers), default=0)
    full = [row for row in headers if sum(map(bool, row)) == most or headings.has_time(row)]
    used = np.flatnonzero([any(row[i] for row in full) or (grid[:, i] != "").any() for i in range(width)])
    kept = slice(used[0], used[-1] + 1)
    headers = [row[kept] for row in headers if any(row[kept][1:])]
    return Table(headers, list(grid.T[kept]), lines, layout, separator, "line" if separator else "row")


def _padded(rows: Iterator[Row], width: int) -> Iterator[Row]:
    return ((line, row + [""] * (width - len(row))) for line, row in rows)


def _fitted(row: list[str], width: int) -> list[str]:
    return row if "".join(row[width:]).strip() else row[:width]


def _start(rows: list[list[str]], width: int, layout: Layout, *, is_named: bool) -> int:
    """The first row of data. A damaged one counts, so that it is reported and not skipped as a header."""
    # Each cell is a value, missing or a word.
    kinds = [
        "".join(
            "-" if c.lower() in layout.missing else "v" if is_value(c) else "w"
            for c in row[:_SAMPLED_COLUMNS]
        )
        for row in rows
    ]
    valued = [kind for kind, row in zip(kinds, rows, strict=True) if len(row) == width and "v" in kind]
    valued = [kind for kind in valued if kind.count("v") > 1] or valued
    tallies = [collections.Counter(column) for column in zip(*valued, strict=True)]
    columns = [i for i, tally in enumerate(tallies) if tally["v"] >= max(tally["w"], 1)]
    if not columns:
        return len(rows)
    seen = ["".join(kind[i] for i in columns if i < len(kind)) for kind in kinds]
    whole = [n for n, row in enumerate(rows) if len(row) == width]
    # Notes above the names may hold a number or a date, but not a complete row of them.
    complete = next((n for n in whole if set(seen[n]) == {"v"}), 0)
    names = next(
        (n for n in whole if n < complete and set(seen[n]) == {"w"} and headings.has_time(rows[n])), -1
    )
    later = [n for n in whole if n > names and "v" in seen[n]]
    start = next((n for n in later if seen[n][0] == "v"), later[0])
    while start > 0:
        row, kind = rows[n := start - 1], seen[start - 1]
        is_under_names = is_named or any(
            len(rows[m]) >= width - 1 and set(seen[m]) == {"w"} for m in range(n)
        )
        lead = row[columns[0]] if columns[0] < len(row) else ""
        if "v" not in kind:
            is_data = "w" not in kind and "w" in kinds[n] and len(row) == width and is_under_names
        elif kind[0] == "v" or re.match(r"[+-]?\d", lead):
            is_data = is_under_names or len(row) > 1
        elif is_under_names and not headings.has_time(row):
            # The unit of a pure number is 1.
            is_unit = "w" in kind[1:] or re.search(r"^(UTC|[sdh]|[(\[].*)$| since ", lead)
            is_data = not is_unit or any(is_value(cell) and cell != "1" for cell in row)
        else:
            is_data = bool(lead) and kind[0] == "-"
        if not is_data:
            break
        start = n
    return start


def _gathered(rows: Iterator[Row], width: int) -> tuple[np.ndarray, np.ndarray]:
    """In batches, as a Python string takes four times the memory of a NumPy one."""
    blocks, lines = [np.empty((0, width), TEXT)], [np.empty(0, int)]
    for batch in itertools.batched(_before_footnotes(rows, width), max(2000 // width, 1)):
        blocks.append(np.strings.strip(np.array([row for _, row in batch], TEXT)))
        lines.append(np.array([line for line, _ in batch]))
    return np.concatenate(blocks), np.concatenate(lines)


def _before_footnotes(rows: Iterator[Row], width: int) -> Iterator[Row]:
    notes: list[Row] = []
    for line, row in rows:
        if not any(row[1:]) and re.match(r"\s*([^\W\d]|[*`(])", row[0]) and not is_value(row[0].strip()):
            notes.append((line, row))
        elif len(row) == width and not notes:
            yield line, row
        else:
            for number, cells in (*notes, (line, row)):
                if len(cells := _fitted(cells, width)) != width:
                    raise InputError(
                        f"line {number}: {len(cells)} field(s) where the other rows have {width}. Complete "
                        "or remove that line, or start it with # to make it a comment."
                    )
                yield number, cells
            notes = []


def _headers(
    above: list[Row], comments: list[Row], grid: np.ndarray, layout: Layout, separator: str
) -> list[list[str]]:
    """The lines that have a cell for each column, the likeliest names first."""
    lined_up = [(line, _lined_up(row, grid, separator)) for line, row in above]
    fitting = [(line, row) for line, row in lined_up if len(row) == grid.shape[1]]
    if layout.header and fitting[:1] == lined_up[:1]:
        return [row for _, row in fitting]
    if not any(sum(map(bool, row)) > 1 for _, row in fitting):
        remarks = [(line, _lined_up(row, grid, separator)) for line, row in comments]
        fitting += [(line, row) for line, row in remarks if len(row) == grid.shape[1]]
    if above and (layout.header or not fitting):
        line, row = above[0 if layout.header else -1]
        if layout.header or (headings.has_time(row[1:]) if separator == " " else any(row[1:])):
            raise InputError(
                f"line {line} has {len(row)} name(s), and the rows have {grid.shape[1]} fields. Correct it "
                "(or quote numbers that hold commas), or set header=0 and choose the columns by position."
            )
    if not fitting and grid.shape[1] > 2 and grid[0].tolist() == list(map(str, range(grid.shape[1]))):
        raise InputError(
            "the first row counts 0, 1, 2, as pandas names columns. If those are names, give their line, "
            "as in header=1; if they are data, set header=0."
        )
    # A title is more often set apart from the data than the names are.
    block = {line for n, (line, _) in enumerate(reversed(fitting)) if line == fitting[-1][0] - n}
    return [row for line, row in sorted(fitting, key=lambda row: row[0] not in block)]


def _lined_up(names: list[str], grid: np.ndarray, separator: str) -> list[str]:
    names = _fitted([" ".join(name.split()) for name in names], width := grid.shape[1])
    if separator == " " and len(names) != width and not all(name[:1] in "([" for name in names):
        names = re.findall(r"\S+(?: \(.*?\)| \[.*?\])?", " ".join(names))
    if not 1 < len(names) < width:
        return names
    if not (grid[:, len(names) :] != "").any():
        return names + [""] * (width - len(names))
    if separator in (" ", "\t") and len(names) == width - 1:
        # One name over a date and its clock time; or none over R's row numbers.
        for i in (i for i in range(1, width) if re.match(r"\d\d?:\d\d", grid[0, i])):
            return [*names[:i], "", *names[i:]]
        if grid[:9, 0].tolist() == [str(n + 1) for n in range(len(grid[:9]))] and headings.has_time(names):
            return ["", *names]
    return names
