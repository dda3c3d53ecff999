"""Opening the netCDF file of an estimate that was made outside bayesda."""

import contextlib
import os
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from ..model.data import SECONDS
from ..runtime.errors import InputError
from . import calendars, netcdf, sources
from .options import Options

# netCDF's code for a value that was never written. Unlike NaN, it is refused in an estimate.
_UNWRITTEN = 9.969209968386869e36
RECIPE = (
    'xr.Dataset({"ensemble": (("time", "member", "state"), members)}, {"time": times}).to_netcdf("mine.nc")'
)


@contextlib.contextmanager
def estimate_file(source: str | os.PathLike, *, is_dated: bool) -> Iterator[tuple[xr.Dataset, dict]]:
    """The file's content, and attributes that tell its origin. An InputError in the block names the file."""
    with sources.named(source) as path, path.open("rb") as file, warnings.catch_warnings():
        # A covariance over (time, state, state) is natural, though xarray dislikes the repeated name.
        warnings.filterwarnings("ignore", "Duplicate dimension names")
        if file.read(4) not in netcdf.SIGNATURES:
            raise InputError(
                f"it is not netCDF. Pass its arrays to bayesda.estimate, or save them with xarray: {RECIPE}"
            )
        content = netcdf.dataset(path, Options(), _UNWRITTEN)
        dated, rounding = _with_dates(content) if is_dated else (content, 0.0)
        yield dated, {"source": path.name, "time_rounding": rounding}


def _with_dates(content: xr.Dataset) -> tuple[xr.Dataset, float]:
    """The file with its times decoded, and the seconds to which its numbers can tell them."""
    if "time" not in content.coords or " since " not in str(content["time"].attrs.get("units")):
        return content, 0.0
    counts, attrs = content["time"].to_numpy(), content["time"].attrs
    dates = calendars.decoded(counts, attrs["units"], attrs.get("calendar"), Options())
    if dates.dtype.kind != "M":
        raise InputError(f"its times are no dates of the standard calendar: {attrs}. Convert them.")
    seconds = SECONDS.get(attrs["units"].split()[0].lower().removesuffix("s"), 0) * (counts.dtype.kind == "f")
    rounding = float(np.spacing(abs(counts).max(initial=0))) * seconds + 1e-3 if seconds else 0.0
    return content.assign_coords(time=pd.DatetimeIndex(dates).round("ms" if seconds else "ns")), rounding
