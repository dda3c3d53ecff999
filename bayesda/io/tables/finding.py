"""Finding the table among rows of cells: where its data start and end, and which lines may name them."""

import itertools
import re
import statistics
from collections.abc import Iterator

import numpy as np

from ...runtime.errors import InputError
from ..options import Options
from .headings import has_time, meaning
from .numerals import CODE
from .table import TEXT, Table

Cells = list[str]
Row = tuple[int, Cells]  # With the number of its line.
SAMPLED_ROWS, _SAMPLED_COLUMNS = 1000, 40
_NO_ROWS = "it holds no table. Its rows need a time and numbers, separated by commas, tabs or the like."
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_VALUE = re.compile(
    r"(?i)[+-]?([\d.,' ]*\d\.?([ed][+-]?\d+)?|inf(inity)?)$|=.|(\d+ days? )?\d+:\d\d"
    r"|\d+[-/.]\d+[-/.]\d|\d+([-/]|-?[wq])\d+$|\d{8}T\d"
    rf"|([a-z]{{3,9}},? )?(\d+(st|nd|rd|th)?[-/. ]*{_MONTH}[-/., ]*\d|{_MONTH}[-/., ]+\d)"
)
_CODES = rf"(?<![\w.-])({CODE})\.?0*(?![\w%]|\.\d)"
_ABOUT_CODES = re.compile(rf"(?i)[.,;\s(#]{{0,9}}(\bmissing(?![a-z])|_?fill_?value).{{0,40}}{_CODES}.*")


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date."""
    return bool(_VALUE.match(cell))


def _kinds(row: list[str], options: Options) -> str:
    """A letter for each cell: v for a value, w for a word, and a dash if it is missing."""
    cells = (cell.strip() for cell in row[:_SAMPLED_COLUMNS])
    return "".join("-" if cell.lower() in options.words else "v" if is_value(cell) else "w" for cell in cells)


def is_record(row: list[str], options: Options, *, loosely: bool = False) -> bool:
    """Whether a row has enough for a time and an observation. Loosely, one of them may be damaged."""
    values = sum(map(is_value, row[:_SAMPLED_COLUMNS]))
    return values > 1 or (values == 1 and len(row) > 1 and (loosely or "-" in _kinds(row, options)))


def find(rows: Iterator[Row], options: Options, separator: str, comments: list[Row], quoted: set) -> Table:
    """The table in a file's non-empty rows. `quoted` has the numbers of the lines that start with a quote."""
    sample = [(line, [cell.strip() for cell in row]) for line, row in itertools.islice(rows, SAMPLED_ROWS)]
    named = [row for row in (*sample, *comments) if row[0] == options.header]
    sample = [row for row in sample if row[0] > (options.header or 0)]
    if options.header and not named:
        raise InputError(f"header={options.header}, but that line holds no names. Lines count from 1.")
    records = [row for _, row in sample if is_record(row, options)]
    if not (records := records or [row for _, row in sample if is_record(row, options, loosely=True)]):
        raise InputError(_NO_ROWS)
    # A sentence with two numbers in it counts for less than a row that starts with one.
    width = statistics.mode(len(row) for row in records for _ in range(1 + is_value(row[0])))
    if not separator:
        # A sheet leaves out the empty cells that end a row.
        width = max(len(row) for _, row in (*named, *sample))
        named, sample = ([(line, _padded(row, width)) for line, row in part] for part in (named, sample))
        rows = ((line, _padded(row, width)) for line, row in rows)
    start, valued = _start([_fitted(row, width) for _, row in sample], width, options, is_named=bool(named))
    above, blocks, lines = [*named, *sample[:start]], [], []
    body = _body(itertools.chain(sample[start:], rows), [row for _, row in above], width, valued, options)
    # In batches, as a Python string takes four times the memory of a NumPy one.
    for batch in itertools.batched(body, max(2000 // width, 1)):
        blocks.append(np.strings.strip(np.array([row for _, row in batch], TEXT)))
        lines.append(np.array([line for line, _ in batch]))
    if not blocks:
        raise InputError(_NO_ROWS)
    grid = np.concatenate(blocks)
    is_quoted = {line: {line, lines[0][0]} <= quoted for line, _ in (*above, *comments)}
    names = {line: _lined_up(row, grid, separator, is_quoted[line]) for line, row in (*above, *comments)}
    headers, prose = _headers(above, names, grid, options.header, separator)
    # Empty columns beside the table do not count among its positions.
    most = max((sum(map(bool, row)) for row in headers), default=0)
    full = [row for row in headers if sum(map(bool, row)) == most or has_time(row)]
    used = np.flatnonzero([any(row[i] for row in full) or (grid[:, i] != "").any() for i in range(width)])
    kept = slice(used[0], used[-1] + 1)
    headers, prose = ([row[kept] for row in part if any(row[kept][1:])] for part in (headers, prose))
    remarks = filter(None, (_ABOUT_CODES.search(" ".join(row)) for _, row in (*above, *comments)))
    stated = [float(code) for remark in remarks for code in re.findall(_CODES, remark[0])]
    return Table(headers, list(grid.T[kept]), np.concatenate(lines), options, separator, prose, stated)


def _padded(row: list[str], width: int) -> list[str]:
    return row + [""] * (width - len(row))


def _fitted(row: list[str], width: int) -> list[str]:
    return row if "".join(row[width:]).strip() else row[:width]


def _start(rows: list[list[str]], width: int, options: Options, *, is_named: bool) -> tuple[int, list[int]]:
    """The first row of data, and the columns of values. A damaged row counts, so that it is reported."""
    kinds = [_kinds(row, options) for row in rows]
    whole = [n for n, row in enumerate(rows) if len(row) == width]
    valued = [kinds[n] for n in whole if "v" in kinds[n]]
    by_column = zip(*([kind for kind in valued if kind.count("v") > 1] or valued), strict=True)
    columns = [i for i, own in enumerate(by_column) if own.count("v") >= max(own.count("w"), 1)]
    seen = ["".join(kind[i] for i in columns if i < len(kind)) for kind in kinds]
    for n in (n for n in whole if "w" in seen[n]):
        # Among units, that of a pure number is a power of ten. Beside a unit of time, it may be any number.
        cells = [rows[n][i] for i in columns]
        has_units = re.match("[-w].*w", seen[n]) or meaning(cells[0]) or cells[0] in ("s", "d", "h")
        has_units = has_units or any(re.match(r"[(\[]\D", cell) for cell in cells)
        is_units = has_units and all(re.fullmatch(r"1([eE].*)?|0\.0+1", c) for c in rows[n] if is_value(c))
        if is_units or any(re.match(r"UTC$|\w+ since ", cell) for cell in cells):
            seen[n] = "w" * len(cells)
    # Notes above the names may hold a number or a date, but not a complete row of them.
    complete = next((n for n in whole if set(seen[n]) == {"v"}), 0)
    names = next((n for n in whole if n < complete and set(seen[n]) == {"w"} and has_time(rows[n])), -1)
    if not (later := [n for n in whole if n > names and "v" in seen[n]]):
        raise InputError(_NO_ROWS)
    for n in reversed(range(start := next((n for n in later if seen[n][0] == "v"), later[0]))):
        row, kind, lead = rows[n], seen[n], "".join(rows[n][columns[0] :][:1])
        is_under = is_named or any(len(rows[m]) >= width - 1 and set(seen[m]) == {"w"} for m in range(n))
        if "v" not in kind:
            is_data = "w" not in kind and "w" in kinds[n] and len(row) == width and is_under
        elif kind[0] == "v" or re.match(r"[+-]?\d", lead):
            is_data = is_under or len(row) > 1
        else:
            is_data = (is_under and not has_time(row)) or (bool(lead) and kind[0] == "-")
        if not is_data:
            break
        start = n
    return start, columns


def _body(rows: Iterator[Row], above: list[Cells], width: int, valued: list, options: Options) -> Iterator:
    """The rows of data, without a repeated header or footnotes. Prose with data after it is reported."""
    notes: list[Row] = []
    for line, row in rows:
        if not notes and len(row) == width and row[valued[0]][:1].isdigit() and row not in above:
            yield line, row
        elif len(row) == width and [cell.strip() for cell in row] in above:
            continue
        elif _is_footnote(_fitted(row, width), width, valued, options, is_first=not notes):
            notes.append((line, row))
        else:
            for number, cells in (*notes, (line, row)):
                if len(cells := _fitted(cells, width)) != width:
                    problem = f"line {number}: {len(cells)} field(s) where the other rows have {width}."
                    raise InputError(f"{problem} Complete or remove that line, or start it with #.")
                yield number, cells
            notes = []
    for line, row in [note for note in notes if any(re.match(r"\W*\d", cell) for cell in note[1])][:1]:
        options.note(f"Line {line} is passed over as a footnote: {' '.join(row).strip()[:60]!r}.")


def _is_footnote(row: list[str], width: int, valued: list[int], options: Options, *, is_first: bool) -> bool:
    kinds = _kinds(row, options)
    seen = [kinds[i] for i in valued if i < len(kinds)]
    if "w" in seen and re.search(r"(?i)copyright|©", "".join(row)):
        return True
    if kinds[0] == "v" or re.match(r"\s*[-+.]?\d", row[0]):
        return not is_first and "w" in seen and kinds.count("w") > kinds.count("v")
    is_total = re.fullmatch(r"(?i)(grand )?totals?:?|sum|mean|average", "".join(row[: valued[0] + 1]))
    is_prose = "w" in seen and (len(row) != width or "v" not in seen or seen.count("w") > 1)
    return bool(is_total or is_prose or (row[0].strip() and not any(row[1:])))


def _headers(above: list[Row], names: dict, grid: np.ndarray, header: int | None, separator: str) -> tuple:
    """Of the `names` by line, those that fit the columns, the likeliest first; and such comments in prose."""
    if header == 0:
        return [], []
    width, prose, comments = grid.shape[1], [], sorted(names.keys() - dict(above))
    if header in (found := [line for line, _ in above if len(names[line]) == width]):
        return [names[line] for line in found], []
    is_named = any(sum(map(bool, names[line])) > 1 for line in found)
    for line in (line for line in comments if len(names[line]) == width and not is_named):
        # By chance, some line among many comments has as many words as there are columns.
        if separator != " " or len(comments) == 1 or (meaning(names[line][0]) and ":" not in names[line][0]):
            found.append(line)
        else:
            prose.append(names[line])
    if above and (header or not (found or prose)):
        line, row = above[0 if header else -1]
        if header or (has_time(row[1:]) if separator == " " else any(row[1:])):
            raise InputError(
                f"line {line} has {len(row)} name(s), and the rows have {width} fields. Correct it (or quote "
                "numbers that hold commas), or set header=0 and choose the columns by position."
            )
    if not (found or prose) and width > 2 and grid[0].tolist() == list(map(str, range(width))):
        raise InputError(
            "the first row counts 0, 1, 2. Set header=1 if those are pandas' names, or else header=0."
        )
    # A title is more often set apart from the data than the names are.
    block = {line for n, line in enumerate(reversed(found)) if line == found[-1] - n}
    return [names[line] for line in sorted(found, key=lambda line: line not in block)], prose


def _lined_up(names: list[str], grid: np.ndarray, separator: str, is_quoted: bool) -> list[str]:
    """A line's cells as names, one for each column if they can be made so."""
    names = _fitted([" ".join(name.split()) for name in names], width := grid.shape[1])
    if is_timed := has_time(re.split("[ ,]", names[0])[:1]) and not is_quoted:
        # Such a line names the columns even if it ends in a remark, or has another separator than the data.
        line = _ABOUT_CODES.sub("", "\t".join(names))
        if (separator == " " and (len(names) != width or "," in names[0])) or (separator and len(names) == 1):
            names = re.split(r"\.(?:\s|$)|\s[#*-]\s", line)[0].replace(",", " ").split()
        else:
            names = line.split("\t")[: width if "".join(names[width:]).count(" ") > 1 else None]
    if separator == " " and len(names) != width and not is_quoted and not all(n[:1] in "([" for n in names):
        names = re.findall(r"\S+(?: \(.*?\)| \[.*?\])?", " ".join(names))
    if not 1 - is_quoted < len(names) < width:
        return names
    if len(names) > 1 and not (grid[:, len(names) :] != "").any():
        return _padded(names, width)
    # Whitespace parts a date from its clock time, and R gives no name to its rows' names.
    first = grid[0].tolist() if separator in (" ", "\t") else []
    clocks = [i for i, cell in enumerate(first) if i and re.match(r"\d\d?:\d\d", cell)][:1]
    is_numbered = first and all(cell == str(n) for n, cell in enumerate(grid[:9, 0], 1)) and has_time(names)
    names = ["", *names] if len(names) + len(clocks) == width - 1 and (is_quoted or is_numbered) else names
    if clocks and len(names) == width - 1:
        return [*names[: clocks[0]], "", *names[clocks[0] :]]
    # Columns of remarks at the end need no names.
    has_remarks = is_timed and not any(map(is_value, grid[:9, len(names) :].flat))
    return _padded(names, width) if has_remarks else names
