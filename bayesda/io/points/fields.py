"""The field that each point observes, as a whole number."""

import numbers
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ...runtime.errors import InputError, unknown_name
from ..tables import inputs, numerals
from ..tables.table import TEXT, Table, marks

# A float holds every whole number of this many digits.
_DIGITS = 15


def listed(fields: Any) -> list[str] | None:
    if fields is None:
        return None
    is_list = isinstance(fields, Collection) and not isinstance(fields, str | set | frozenset | dict)
    is_plain = is_list and all(isinstance(label, str | numbers.Real) and label != "" for label in fields)
    if not is_plain or not 0 < len(fields) == len(set(map(str, fields))):
        raise InputError(f"fields is a list of different labels, like ['T', 'S']; got {fields!r}.")
    return [unicodedata.normalize("NFC", str(label)) for label in fields]


def of_values(names: list[str], fields: list[str] | None) -> tuple[np.ndarray, list[str]]:
    """The code of each column of values, and the labels."""
    labels = fields or sorted(names)
    for name in (name for name in names if name not in labels):
        raise InputError(f"{unknown_name('field', name, labels)} List every column of values in fields=.")
    return np.array([labels.index(name) for name in names], float), labels


def of_column(
    table: Table, column: int, fields: list[str] | None, used: np.ndarray
) -> tuple[np.ndarray, list[str] | None]:
    """Each row's code, or NaN; and the labels, unless the codes are the file's own numbers.

    Only the rows that are `used` must have a valid field.
    """
    # A label that is listed, such as NA for an ocean, does not mean missing.
    missing, name = table.missing(column), table.name(column)
    table.declared[column] = missing._replace(words=missing.words - {label.lower() for label in fields or ()})
    places, labels = inputs.labelled(table, column)
    used = used & ~np.isnan(places)
    is_numeric = all(marks(text) and len(text.removesuffix(".0")) <= _DIGITS for text in labels)
    if fields is None and not is_numeric:
        inputs.require_unlike(table, column, places, labels, "list all the labels with fields=")
        return places, labels
    places = np.where(used, places, -1).astype(int)
    if not is_numeric:
        values = np.array([*labels, ""], object)[places]
    elif table.columns[column].dtype == TEXT:
        values = numerals.numbers(table, column)
    else:
        # By way of text, 0.1 in single precision equals the 0.1 of `fields`.
        values = np.array([*labels, "nan"], float)[places]
    if fields is None:
        for row in np.flatnonzero(used & ((values < 0) | (values != np.floor(values)) | (values > 2**53))):
            raise InputError(
                f"{table.place(row)}: the field {name!r} is {values[row]:g}, which is not a whole number "
                "from 0 up. List the column's values with fields=[...], or declare a code with missing=."
            )
        return np.where(used, values, np.nan), None
    keys = pd.to_numeric(np.array(fields, object), errors="coerce") if is_numeric else fields
    found = pd.Series(values).map({key: code for code, key in enumerate(keys)}).to_numpy(float)
    for row in np.flatnonzero(used & np.isnan(found)):
        problem = unknown_name("field", labels[places[row]], fields)
        raise InputError(f"{table.place(row)}: {problem} Correct it, or add it to fields=.")
    return np.where(used, found, np.nan), fields
