"""Any source of points as one flat table: a file's rows, a DataFrame, or the layouts of CF's netCDF."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from ...runtime.errors import InputError
from .. import columns as choose
from .. import headings, objects, times
from ..columns import Column
from ..objects import Labelled
from ..tables import Layout, Table
from ..tracks.columns import owners


@dataclasses.dataclass
class _Entries(Table):
    """The entries of arrays, flattened. A message names one by its index along each dimension."""

    sizes: dict[Hashable, int] = dataclasses.field(default_factory=dict)

    def place(self, row: int | np.integer) -> str:
        indices = np.unravel_index(self.lines[row], tuple(self.sizes.values()))
        return ", ".join(f"{dim} {index}" for dim, index in zip(self.sizes, indices, strict=True))


def flattened(
    source: Table | Labelled,
    time: list[Column] | None,
    values: list[Column],
    others: list[Column],
    layout: Layout,
    spelling: times.Spelling,
) -> tuple[Table, list[str], list[int]]:
    """The table, the names of its columns, and the positions of those that hold the time."""
    is_default, asked = not time, [*values, *others]
    if isinstance(source, xr.Dataset | xr.DataArray):
        table, clock = _from_dataset(objects.as_dataset(source), time, values, others, layout, spelling)
        names = table.headers[0]
    else:
        if not isinstance(source, Table):
            source, time, _ = objects.frame_table(source, time, values, layout, spelling, [])
        table, names = source, choose.names(source, [*(time or []), *asked])
        clock = choose.time(table, names, time)
        # Such tables also hold other dates, like that of a platform's launch.
        if not time and (name := names[clock[0]]) and not headings.meaning(name):
            raise InputError(f"no column is named as a time. Choose one with time=, such as time={name!r}.")
    if is_default:
        choose.require_own_time(clock, [choose.position(column, names) for column in asked], names)
    return table, names, clock


def _from_dataset(
    dataset: xr.Dataset,
    time: list[Column] | None,
    values: list[Column],
    others: list[Column],
    layout: Layout,
    spelling: times.Spelling,
) -> tuple[Table, list[int]]:
    """A row for each entry of the values. The columns of variables that were not asked for are empty."""
    keys = [*dataset.coords, *dataset.data_vars, *(dim for dim in dataset.dims if dim not in dataset.coords)]
    names = [str(key) for key in keys]
    clock = [choose.position(column, names) for column in time] if time else _time(dataset, keys)
    first, *rest = (dataset[keys[choose.position(column, names)]] for column in values)
    if not first.ndim or any(set(variable.dims) != set(first.dims) for variable in rest):
        shapes = ", ".join(f"{variable.name}{variable.dims}" for variable in (first, *rest))
        raise InputError(
            f"the values {shapes} are not arrays over the same points. Choose others with value=."
        )
    sizes, cells = dict(first.sizes), [np.empty(0)] * len(keys)
    for i in {*clock, *(choose.position(column, names) for column in (*values, *others))}:
        variable = dataset[keys[i]].variable
        entries = objects.flat(variable)
        if i in clock and variable.dtype.kind in "fiu" and " since " in str(variable.attrs.get("units")):
            # Decoded here and not on opening, as padding may hold a fill value that is not declared.
            entries = pd.Series(times.decoded(entries.to_numpy(), variable.attrs, names[i]))
        entries = entries.reindex(_spread(dataset, keys[i], sizes))
        cells[i] = objects.as_table([entries], [names[i]], layout, spelling).columns[0]
    return _Entries([names], cells, np.arange(first.size), layout, sizes=sizes), clock


def _time(dataset: xr.Dataset, keys: list[Hashable]) -> list[int]:
    names = [str(key) for key in keys]
    found = (
        [i for i, key in enumerate(keys) if headings.meaning(names[i]) == "time" and key in dataset.variables]
        or [i for i, key in enumerate(keys) if dataset[key].attrs.get("standard_name") == "time"]
        or [i for i, key in enumerate(keys) if dataset[key].attrs.get("axis") == "T" or key == "t"]
    )
    if len(found) != 1:
        raise InputError(f"nothing shows which one variable is the time. Choose with time=, from {names}.")
    return found


def _spread(dataset: xr.Dataset, key: Hashable, sizes: dict[Hashable, int]) -> np.ndarray:
    """For each point, which entry of that variable belongs to it; or -1 if none does."""
    variable = dataset[key].variable
    index = xr.Variable(variable.dims, np.arange(variable.size).reshape(variable.shape))
    index = index.squeeze([dim for dim in index.dims if dim not in sizes and index.sizes[dim] == 1])
    # Ragged arrays nest twice at most: the levels of the profiles of a platform.
    for _ in range(2):
        if index.ndim == 1 and index.dims[0] not in sizes:
            index = _handed_down(dataset, index, sizes)
    if not set(index.dims) <= set(sizes):
        raise InputError(
            f"{key}{variable.dims} does not run over the points, which are {tuple(sizes)}. Choose another "
            "variable; or, for a ragged array, add a variable rowsize with each platform's number of points."
        )
    return index.set_dims(sizes).to_numpy().ravel()


def _handed_down(dataset: xr.Dataset, index: xr.Variable, sizes: dict[Hashable, int]) -> xr.Variable:
    """From the platforms of a ragged array to their points. It is unchanged if nothing links the two."""
    (platform,) = index.dims
    for label, link in dataset.variables.items():
        if link.ndim == 1 and link.attrs.get("instance_dimension") == platform:
            along = link.dims[0]
        elif link.dims == index.dims and "instance_dimension" not in link.attrs:
            along = link.attrs.get("sample_dimension", next(iter(sizes)))
        else:
            continue
        if along in dataset.sizes and (found := owners(dataset, label, along)):
            return xr.Variable([along], np.append(index.to_numpy(), -1)[found[0]])
    return index
