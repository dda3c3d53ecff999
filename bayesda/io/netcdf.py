"""A netCDF file as a Dataset, masked as netCDF4 masks it. Its times are left as numbers."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..runtime.errors import InputError, unknown_name
from . import limits
from .options import Options

SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def dataset(path: Path, options: Options, invalid: float = np.nan) -> xr.Dataset:
    """The group that holds the data. Values outside their valid range, or never written, become `invalid`."""
    import netCDF4  # It is slow to load, and most files are not netCDF.

    try:
        with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
            content = _loaded(_group(file, options), options, invalid)
            if file.disk_format == "NETCDF3":
                # Past the end of a classic file the library reads zeros. So padding changes a cut file alone.
                with netCDF4.Dataset("padded", memory=path.read_bytes() + b"\1" * 8192) as padded:
                    if _last_values(file) != _last_values(padded):
                        raise InputError("this netCDF file is cut short. Download or copy it again.")
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The library raises many kinds of error on a damaged file.
        raise InputError(f"this netCDF file cannot be read ({error}). It may be damaged.") from error
    return content


def _last_values(file: Any) -> list[bytes]:
    file.set_auto_maskandscale(False)
    return [np.asarray(own[(-1,) * own.ndim]).tobytes() for own in file.variables.values() if own.size]


def _group(file: Any, options: Options) -> Any:
    name, paths, filled = options.group, {}, []
    for group in (groups := [file]):
        groups += group.groups.values()
        paths[group.path] = group
        # Coordinates, their bounds and constants are no data.
        if any(v.dimensions not in ((), (key,)) and "bnds" not in key for key, v in group.variables.items()):
            filled.append(group.path)
    if name is None and len(filled) > 1:
        if "/" not in filled:
            raise InputError(f"the groups {filled} each hold data. Choose one, as in group={filled[0]!r}.")
        options.note(f"Only the root is read. The groups {filled[1:]} hold data too; choose one with group=.")
    if (path := [*filled, "/"][0] if name is None else "/" + name.strip("/")) not in paths:
        raise InputError(unknown_name("group", path, paths))
    return paths[path]


def _loaded(group: Any, options: Options, invalid: float) -> xr.Dataset:
    count = sum(math.prod(variable.shape) for variable in group.variables.values())
    limits.check(count, limits.NETCDF_VALUES, "million values", "xarray.open_dataset")
    content = xr.open_dataset(xr.backends.NetCDF4DataStore(group), decode_times=False).load()
    content.set_close(None)
    for name in (name for name in group.variables if content[name].dtype.kind in "fiu"):
        stored, own = group[name], content.variables[name]
        stored.set_auto_maskandscale(True)
        mask, values = np.ma.getmaskarray(stored[...]), own.to_numpy()
        valid = own.attrs.get("valid_range", [own.attrs.get("valid_min"), own.attrs.get("valid_max")])
        if any(isinstance(bound, np.floating) and bound.dtype != stored.dtype for bound in valid):
            # netCDF4 ignores or misapplies a range of another type, such as NCEP's in unpacked units.
            low, high = (None if bound is None else float(bound) for bound in valid)
            is_unwritten = np.asarray(stored[...]) == stored.get_fill_value()
            mask = is_unwritten | (values != np.clip(values, low, high))
        if name.lower() in ("lon", "longitude"):
            # Files often state the range of one convention of longitude, and use the other.
            mask &= ~(abs(values) <= 360)
        if count := np.sum(mask := mask & ~np.isnan(values)):
            content[name] = own.copy(data=np.where(mask, invalid, values))
            options.note(f"{count:,} value(s) of {name!r} are outside its valid range, or unwritten.")
    # A group may use the coordinates of the groups above it.
    if group.parent is not None and (bare := {*content.dims} - {*content.coords, *group.dimensions}):
        above = _loaded(group.parent, options, invalid).variables
        content = content.assign_coords({dim: above[dim] for dim in bare if dim in above})
    return content
