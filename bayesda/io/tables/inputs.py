"""Known inputs from a table's columns, as numbers or as the codes of labels."""

import dataclasses
import json
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...model.data import are_codes, mark_missing
from ...runtime.errors import InputError
from ..options import Column, listed
from . import headings, numerals
from .table import Table

# Each is the name that an input will have, or None for the file's own, and its column.
type Asked = list[tuple[str | None, Column]]


def asked(inputs: Any) -> Asked:
    if isinstance(inputs, list | tuple | Mapping) and not inputs:
        return []
    if isinstance(inputs, Mapping):
        return list(zip(inputs, listed(list(inputs.values())), strict=True))
    return [(column if isinstance(column, str) else None, column) for column in listed(inputs)]


def positions(table: Table, inputs: Asked) -> dict[str, int]:
    """Each input's column, by the name that the model will read it with."""
    found: dict[str, int] = {}
    for own, column in inputs:
        at = table.position(column)
        if not (name := table.names[at] if own is None else own):
            raise InputError(f"column {at} has no name. Give it one, as in inputs={{'rain': {at}}}.")
        if found.setdefault(name, at) != at:
            raise InputError(f"two inputs are named {name!r}. Rename one, as in inputs={{'other': {at}}}.")
    return found


def series(table: Table, column: int) -> xr.DataArray:
    """A column's numbers, or the codes of its labels, with NaN where they are missing. Time comes first."""
    array = table.arrays.get(column, xr.DataArray(table.columns[column]))
    attrs, dtype, codes = dict(array.attrs), table.columns[column].dtype, table.missing(column).codes
    table = dataclasses.replace(table, sizes=array.sizes) if table.sizes else table
    if attrs.get("role") == "input" and dtype.kind in "biuf":
        # It was checked when the data were made, so only the codes declared now apply.
        values = numerals.numbers(table, column)
        values[are_codes(values, [] if "labels" in attrs else codes or [])] = np.nan
    elif table.is_text(column):
        values, labels = labelled(table, column)
        require_unlike(table, column, values, labels, "give labels that differ more")
        attrs["labels"], dtype = json.dumps(labels), np.dtype(int)
    else:
        values = numerals.without_codes(table, {column: numerals.numbers(table, column)})[column]
    dims = ["time", *(dim if dim == "obs" else f"axis{n}" for n, dim in enumerate(array.dims[1:]))]
    return xr.DataArray(whole(values, dtype).reshape(array.shape), dims=dims, attrs=attrs)


def whole(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """As integers or truth values if `dtype` is such a kind, unless some are missing or averaged."""
    return values.astype(dtype) if dtype.kind in "biu" and (values == np.floor(values)).all() else values


def labelled(table: Table, column: int) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the column's sorted labels, or NaN; and those labels."""
    places, texts = pd.factorize(table.cells(column).astype(object))
    # An accent may be stored with its letter or after it.
    texts = np.array([unicodedata.normalize("NFC", text) for text in texts], object)
    order, texts = pd.factorize(texts, sort=True)
    values, is_label = pd.to_numeric(texts, errors="coerce").astype(float), texts != ""
    is_number, codes = np.isfinite(values), table.missing(column).codes
    is_label[is_number] = ~np.isnan(mark_missing(values[is_number, None], [table.name(column)], codes)[:, 0])
    return np.where(is_label, np.cumsum(is_label) - 1, np.nan)[order[places]], texts[is_label].tolist()


def require_unlike(table: Table, column: int, places: np.ndarray, labels: list[str], remedy: str) -> None:
    """Refuse labels such as "wet", "Wet" and "wet.", which may be one label or several."""
    seen: dict[str, int] = {}
    for code, label in enumerate(labels):
        if (other := seen.setdefault(headings.folded(label).rstrip("."), code)) != code:
            first, second = (table.place(np.argmax(places == own)) for own in (other, code))
            both = f"{table.name(column)!r} holds {labels[other]!r} ({first}) and {label!r} ({second})"
            raise InputError(f"{both}, which may be one label. Spell them alike if so, and else {remedy}.")
