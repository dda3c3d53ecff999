"""Any source of points as one flat table: a file's rows, a DataFrame, or the layouts of CF's netCDF."""

import xarray as xr

from ...runtime.errors import InputError
from .. import objects
from ..options import Column, Options
from ..sources import Content
from ..tables import columns, headings
from ..tables.table import Table


def flattened(
    source: Content,
    time: list[Column],
    values: list[Column],
    others: list[Column],
    options: Options,
) -> tuple[Table, list[int]]:
    """A table with a row for each entry of the values, and the positions of its time."""
    if isinstance(source, xr.Dataset):
        keys = objects.time_keys(source, time)
        first, *rest = (source[objects.key_of(source, column)] for column in values)
        if not first.ndim or any(set(variable.dims) != set(first.dims) for variable in rest):
            shapes = ", ".join(f"{variable.name}{variable.dims}" for variable in (first, *rest))
            raise InputError(
                f"the values {shapes} are not arrays over the same points. Choose others with value=."
            )
        used = [*keys, *(objects.key_of(source, column) for column in (*values, *others))]
        table = objects.from_variables(source, used, first.sizes, options, whole=False)
        clock = [table.position(str(key)) for key in keys]
    elif isinstance(source, Table):
        columns.choose_names(table := source, [*time, *values, *others])
        clock = columns.time(table, time)
        # Such tables also hold other dates, like that of a platform's launch.
        if not time and (name := table.names[clock[0]]) and not headings.meaning(name):
            raise InputError(f"no column is named as a time. Choose one with time=, such as time={name!r}.")
    else:
        table, clock = objects.from_frame(source, time, options)
    if not time:
        columns.require_own_time(table, clock, [*values, *others])
    return table, clock
