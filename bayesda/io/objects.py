"""Times, observed values and inputs from pandas and xarray objects, a netCDF file's among them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..model.data import mark_missing
from ..runtime.errors import InputError
from . import columns, headings, text, times
from .columns import Asked, Column
from .tables import TEXT, Layout, Table

type Labelled = pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray
LABELLED = (pd.DataFrame, pd.Series, xr.Dataset, xr.DataArray)


class Content(NamedTuple):
    """What a source holds, in the order of its rows. Each input has the rows on its first axis."""

    table: Table
    moments: np.ndarray
    y: np.ndarray
    names: list[str]
    inputs: dict[str, xr.DataArray]
    time_unit: str | None = None


def _column(values: pd.Series | pd.Index, spelling: times.Spelling) -> np.ndarray:
    index = pd.Index(values)
    if isinstance(index, pd.CategoricalIndex) or index.dtype == object:
        index = pd.Index(index.astype(object).tolist(), tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp().to_numpy()
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        if spelling.time_zone:
            raise InputError("these times have a zone of their own. Leave out time_zone.")
        return index.tz_convert(None).to_numpy()
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return index.to_numpy()
    if index.dtype.kind in "fiub":
        return index.to_numpy(float, na_value=np.nan)
    if index.inferred_type in ("string", "bytes"):
        # A long table repeats a few labels.
        codes, labels = pd.factorize(index)
        return np.array([*map(_text, labels), ""], TEXT)[codes]
    cells = ["" if absent else _text(value) for value, absent in zip(index, index.isna(), strict=True)]
    return np.array(cells, TEXT)


def _text(value: object) -> str:
    return text.cell(value.decode(errors="replace") if isinstance(value, bytes) else value)


def as_table(
    parts: list[pd.Series | pd.Index], names: list[str], layout: Layout, spelling: times.Spelling
) -> Table:
    if not len(parts[0]):
        raise InputError("there are no rows. Data need at least one time.")
    cells = [_column(part.astype(float) if part.dtype == "float16" else part, spelling) for part in parts]
    return Table([names], cells, np.arange(len(parts[0])), layout, row_word="row")


def frame_table(
    frame: pd.DataFrame | pd.Series,
    time: list[Column] | None,
    observed: list[Column] | None,
    layout: Layout,
    spelling: times.Spelling,
    inputs: Asked,
) -> tuple[Table, list[Column], list[Column]]:
    """As a table whose last columns are the index, with its time and observed columns."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("y0" if frame.name is None else frame.name)
    width, levels = frame.shape[1], [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    names = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns
    ]
    names += ["index" if level.name is None else str(level.name) for level in levels]
    table = as_table([*(frame.iloc[:, i] for i in range(width)), *levels], names, layout, spelling)
    if time:
        chosen = [columns.position(column, names) for column in time]
    elif len(levels) == 1 and table.columns[width].dtype.kind in "mM":
        chosen = [width]
    elif not (chosen := columns.named_time(table, names)):
        # An unnamed index of whole numbers is most often what is left of the row numbers.
        is_meant = levels[0].name is not None or levels[0].dtype.kind not in "iu" or width == 1
        if len(levels) == 1 and headings.meaning(names[width]):
            chosen = [width]
        elif headings.has_time(names[:1]) and width > 1 and not is_meant or "t" in names[:width]:
            chosen = [names.index("t") if "t" in names else 0]
        elif len(levels) == 1 and is_meant:
            chosen = [width]
        else:
            raise InputError(
                f"nothing shows which of {names} is the time. Choose with bayesda.read(frame, time=...), "
                f"where {names[width]!r} is the index."
            )
    taken = columns.input_positions(inputs, names).values()
    if not time:
        columns.require_own_time(chosen, taken, names)
    # A copy of the index, as set_index(drop=False) leaves, is no observation.
    rest = [i for i in range(width) if names[i] not in {names[j] for j in chosen} and i not in taken]
    return table, list(chosen), observed or [*columns.without_remarks(table, names, rest)]


def as_dataset(source: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(source, xr.Dataset):
        return source
    return source.to_dataset(name="y" if source.name in (None, *source.coords) else source.name)


def from_dataset(
    dataset: xr.Dataset | xr.DataArray,
    time: list[Column] | None,
    observed: list[Column] | None,
    layout: Layout,
    spelling: times.Spelling,
    inputs: Asked,
    codes: list[float] | None,
) -> Content:
    """Its table has the time's variables alone."""
    dataset = as_dataset(dataset)
    keys = [*dataset.coords, *dataset.data_vars, *(dim for dim in dataset.dims if dim not in dataset.coords)]
    names = [str(key) for key in keys]
    clock = [columns.position(column, names) for column in time] if time else _time(dataset, keys)
    parts = [dataset[keys[i]] for i in clock]
    if any(part.ndim != 1 or part.dims != parts[0].dims for part in parts):
        raise InputError(f"the time {names[clock[0]]!r} must have one dimension. Choose another with time=.")
    (along,) = parts[0].dims
    asked = {name: keys[i] for name, i in columns.input_positions(inputs, names).items()}
    known = {
        str(key): key
        for key, variable in dataset.variables.items()
        if variable.attrs.get("role") == "input" and along in variable.dims and key not in asked.values()
    } | asked
    if observed:
        variables = [dataset[keys[columns.position(column, names)]] for column in observed]
    elif "y" in dataset.data_vars and (set(dataset["y"].dims) == {along, "obs"} or "truth" in dataset):
        variables = [dataset["y"]]
    else:
        skipped = {parts[0].attrs.get("bounds"), *(keys[i] for i in clock), *known.values()}
        variables = [
            variable
            for key, variable in dataset.data_vars.items()
            if along in variable.dims and key not in skipped and not str(key).endswith("_bnds")
        ]
    if not variables:
        raise InputError(f"no variable to observe runs over {along!r}. Choose the time with time=.")
    labels = [names[i] for i in clock]
    table = as_table([pd.Series(part.to_numpy()) for part in parts], labels, layout, spelling)
    table.headers.append([str(part.attrs.get("units", "")) for part in parts])
    moments = times.from_columns(table, list(range(len(parts))), labels, spelling)
    blocks, labels = [], []
    for variable in variables:
        if along not in variable.dims or variable.dtype.kind not in "fiubc":
            raise InputError(
                f"{variable.name!r} is not a series of numbers over {along!r}. Choose others with columns=."
            )
        blocks.append(variable.transpose(along, ...).to_numpy().reshape(len(moments), -1))
        labels += _component_names(variable, along, blocks[-1].shape[1])
    series = {name: _input(dataset[key], along, layout, codes) for name, key in known.items()}
    unit = parts[0].attrs.get("time_unit") if moments.dtype.kind == "M" else None
    return Content(table, moments, np.concatenate(blocks, axis=1), labels, series, unit)


def flat(variable: xr.DataArray | xr.Variable) -> pd.Series:
    values = variable.to_numpy().ravel()
    return pd.Series(values.astype(object) if values.dtype.kind == "S" else values)


def _input(variable: xr.DataArray, along: object, layout: Layout, codes: list[float] | None) -> xr.DataArray:
    name = str(variable.name)
    if along not in variable.dims or not variable.size:
        raise InputError(f"the input {name!r} is not a series over {along!r}. Choose others with inputs=.")
    variable = variable.transpose(along, ...)
    dims = ["time", *(dim if dim == "obs" else f"axis{n}" for n, dim in enumerate(variable.dims[1:]))]
    if variable.attrs.get("role") == "input" and variable.dtype.kind in "biuf":
        # It was checked when the data were made, so only the codes declared now apply.
        declared = [] if "labels" in variable.attrs else codes or []
        values = mark_missing(variable.to_numpy().reshape(-1, 1), [name], declared)
        series = xr.DataArray(columns.whole(values, variable.dtype))
    else:
        table = as_table([flat(variable)], [name], layout, times.Spelling())
        table.lines //= variable.size // len(variable)
        series = columns.input_series(table, 0, name, codes)
    attrs = variable.attrs | series.attrs
    return xr.DataArray(series.to_numpy().reshape(variable.shape), dims=dims, attrs=attrs)


def _time(dataset: xr.Dataset, keys: list) -> list[int]:
    series = {
        i: dataset[key] for i, key in enumerate(keys) if key in dataset.variables and dataset[key].ndim == 1
    }
    named = [i for i in series if headings.meaning(str(keys[i])) == "time"]
    if not named and (parts := headings.date_parts([str(key) * (i in series) for i, key in enumerate(keys)])):
        return parts
    found = (
        [i for i in named if keys[i] in dataset.dims]
        or named
        or [i for i, v in series.items() if v.dtype.kind == "M" or v.attrs.get("axis") == "T"]
        or [i for i in series if keys[i] in dataset.dims and headings.has_time([str(keys[i])])]
        # A dimension with no coordinate counts 0, 1, 2.
        or [i for i, key in enumerate(keys) if key in dataset.dims and key in ("time", "t")]
    )
    if len(found) != 1:
        raise InputError(f"nothing shows which one variable is the time. Choose with time=, from {keys}.")
    return found


def _component_names(variable: xr.DataArray, along: object, width: int) -> list[str]:
    across = [dim for dim in variable.dims if dim != along]
    if len(across) == 1 and variable[across[0]].dtype.kind in "OUT":
        prefix = "" if variable.name == "y" else f"{variable.name} "
        return [f"{prefix}{label}" for label in variable[across[0]].to_numpy()]
    return [str(variable.name)] if width == 1 else [f"{variable.name}{i}" for i in range(width)]
