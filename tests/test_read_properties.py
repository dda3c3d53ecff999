"""A random table, saved in a random mix of forms, reads as the clean one."""

import contextlib
import csv
import datetime
import io
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bayesda as bda

one_of = st.sampled_from
# Each gives the names and the formats of the time's columns.
TIMES = [
    {"time": "%Y-%m-%dT%H:%M:%SZ"},
    {"Date": "%d.%m.%Y %H:%M"},
    {"date": "%m/%d/%Y %I:%M %p"},
    {"date": "%d/%m/%Y", "time": "%H:%M:%S"},
    {"timestamp": "%a, %d %b %Y %H:%M:%S +0000"},
    {"time": "%B %d, %Y %I:%M:%S %p"},
    {"time": "%d-%b-%y %H:%M"},
    {"datetime": "%Y%m%d%H%M"},
    {"time": "%Y-%j %H:%M"},
    {"day": "%d", "month": "%b", "year": "%Y", "hour": "%H", "minute": "%M"},
    {"year": "%Y", "doy": "%j", "hh": "%H", "mm": "%M"},
]
moments = st.datetimes(datetime.datetime(1985, 1, 1), datetime.datetime(2030, 1, 1)).map(
    lambda moment: moment.replace(second=0, microsecond=0)
)
values = st.none() | st.integers(-(10**5), 10**5).map(lambda n: n / 1000).filter(lambda x: abs(x) < 98)
# The last row settles day against month, and the decimal mark.
ANCHOR = {datetime.datetime(2001, 1, 31): (0.5, -0.25)}
clean_tables = st.dictionaries(moments, st.tuples(values, values), max_size=6).map(lambda rows: rows | ANCHOR)


@st.composite
def saved(draw, clean, *, is_sheet=False):
    """The file's bytes, and the code for missing that it needs declared."""
    separator = draw(one_of(",;\t| "))
    mark = "." if is_sheet or separator == "," else draw(one_of(".,"))
    code, time = draw(one_of(["NA", "nan", "-999", "gap"] + [""] * (separator != " "))), draw(one_of(TIMES))
    is_native = is_sheet and draw(st.booleans())
    time = {"date": ""} if is_native else time
    rows = [
        [moment if is_native else moment.strftime(spelling) for spelling in time.values()]
        + [code if x is None else x if is_sheet else str(x).replace(".", mark) for x in row]
        for moment, row in clean.items()
    ]
    rows = draw(st.permutations(rows + draw(st.lists(one_of(rows), max_size=2))))
    names = list(map(draw(one_of([str, str.upper, str.title])), [*time, "a", draw(one_of("ab"))]))
    rows = [names, *[["UTC"] * len(time) + ["m", "m/s"]] * draw(st.booleans()), *rows]
    if draw(st.booleans()):
        rows = [row[-2:] + row[:-2] for row in rows]
    if (is_sheet or separator != " ") and draw(st.booleans()):
        rows = [["", *row, ""] for row in rows]
    rows.insert(draw(st.integers(0, len(rows))), [])
    rows = draw(one_of([[], [["Buoy 4, été"]], [["Export"], ["Depth", "5"], []]])) + rows
    if is_sheet:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(content := io.BytesIO())
        return content.getvalue(), code
    quoting, ending = draw(one_of([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])), draw(one_of(["\n", "\r\n", "\r"]))
    csv.writer(text := io.StringIO(), delimiter=separator, quoting=quoting, lineterminator=ending).writerows(
        rows
    )
    return text.getvalue().encode(draw(one_of(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))), code


def read(content, reader=bda.read, **options):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "table").write_bytes(content)
        return reader(path, **options)


def assert_reads_as(clean, content, code):
    data = read(content, missing=[code])
    assert_array_equal(data["time"], np.array(sorted(clean), "M8[s]"))
    assert_array_equal(data["y"], np.array([clean[moment] for moment in sorted(clean)], float))


@settings(max_examples=150)
@given(clean_tables, st.data())
def test_text_in_any_form(clean, data):
    assert_reads_as(clean, *data.draw(saved(clean)))


@given(clean_tables, st.data())
def test_sheets_in_any_form(clean, data):
    assert_reads_as(clean, *data.draw(saved(clean, is_sheet=True)))


@settings(max_examples=150)
@given(clean_tables, st.data())
def test_damaged_text_raises_only_input_errors(clean, data):
    content, _ = data.draw(saved(clean))
    start, length = data.draw(st.integers(0, len(content))), data.draw(st.integers(0, 30))
    insert = data.draw(st.text('019,;.:-/ \n"#=eTé', max_size=5)).encode()
    with contextlib.suppress(bda.InputError):
        read(content[:start] + insert + content[start + length :])
