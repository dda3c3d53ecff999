"""The CF layouts in which several platforms, such as stations or drifters, share one array of points."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..model.data import looks_like_fill
from ..runtime.errors import InputError
from .tables import text


def links(dataset: xr.Dataset, along: Hashable) -> dict[Hashable, xr.Variable]:
    """By dimension of platforms, the platform of each point, or -1. Bare counts are of the points `along`."""
    found = {}
    for key, link in dataset.variables.items():
        if (platform := link.attrs.get("instance_dimension")) in dataset.sizes and link.ndim == 1:
            found[platform] = link.where((link >= 0) & (link < dataset.sizes[platform]), -1).astype(int)
        elif "sample_dimension" in link.attrs or str(key).casefold() in ("rowsize", "row_size"):
            dim, counts = link.attrs.get("sample_dimension", along), link.to_numpy()
            if link.ndim != 1 or not (counts >= 0).all() or counts.sum() != dataset.sizes.get(dim):
                raise InputError(f"the counts in {key} do not add up to the length of {dim}. Mend the file.")
            found[link.dims[0]] = xr.Variable([dim], np.repeat(np.arange(len(counts)), counts.astype(int)))
    return found


def spread(dataset: xr.Dataset, key: Hashable, sizes: Mapping[Hashable, int]) -> np.ndarray:
    """For each point of an array of these sizes, which entry of a variable belongs to it, or -1."""
    variable = dataset[key].variable
    index = xr.Variable(variable.dims, np.arange(variable.size).reshape(variable.shape))
    index = index.squeeze([dim for dim in index.dims if dim not in sizes and index.sizes[dim] == 1])
    # Ragged arrays nest twice at most: the levels of the profiles of a platform.
    for _ in range(2):
        is_apart = index.ndim == 1 and index.dims[0] not in sizes
        if is_apart and (owners := links(dataset, next(iter(sizes))).get(index.dims[0])) is not None:
            index = owners.copy(data=np.append(index.to_numpy(), -1)[owners.to_numpy()])
    if not set(index.dims) <= set(sizes):
        raise InputError(
            f"{key}{variable.dims} does not run over the points, {tuple(sizes)}, and nothing says which "
            "fixes are whose. Choose another variable, or add one called rowsize, with each platform's count."
        )
    return index.set_dims(dict(sizes)).to_numpy().ravel()


def by_station(dataset: xr.Dataset, clock: list[Hashable]) -> xr.Dataset:
    """If stations have times of their own, the series over (row, station), with a row for each time."""
    time, variables = dataset[clock[0]], dataset.variables
    if {*(platforms := links(dataset, time.dims[0]))} & {*time.dims}:
        raise InputError("it holds profiles, with several points at each time. Use bayesda.read_points.")
    named = [k for k, v in variables.items() if v.attrs.get("cf_role") in ("timeseries_id", "trajectory_id")]
    named = [k for k in named if variables[k].ndim and {*variables[k].dims} <= {*time.dims, *platforms}]
    if not (keys := [*named, *platforms, *time.dims[:-1]]):
        return dataset
    codes, names = pd.factorize(np.array([text.cell(name) for name in dataset[keys[0]].data.flat], object))
    if len(names) == 1 and time.ndim == 1:
        return dataset
    points = pd.DataFrame({n: dataset[key].to_numpy().ravel() for n, key in enumerate(clock)})
    points["station"] = np.append(codes, -1)[spread(dataset, keys[0], time.sizes)]
    # In a square array, the stations with fewer times are padded.
    is_padding = points[0].isna() | (time.dtype.kind in "fi" and looks_like_fill(points[0]))
    points = points[(points["station"] >= 0) & ~(is_padding & (time.ndim > 1))]
    points = points.assign(repeat=points.groupby([*points], dropna=False).cumcount(), entry=points.index)
    grid = points.pivot(index=[*range(len(clock)), "repeat"], columns="station", values="entry")
    entries = xr.DataArray(grid.to_numpy(), {"station": names[grid.columns]}, ("row", "station"))
    kept = [k for k in dataset.data_vars if {*time.dims} <= {*dataset[k].dims} and k not in (*clock, *named)]
    flat = xr.Dataset({key: variables[key] for key in kept}).stack(entry=time.dims, create_index=False)
    times = {key: ("row", grid.index.get_level_values(n), dataset[key].attrs) for n, key in enumerate(clock)}
    return flat.isel(entry=entries.fillna(0).astype(int)).where(entries.notnull()).assign_coords(times)
