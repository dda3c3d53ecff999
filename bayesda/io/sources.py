"""Opening what a user gives to a reader: a text table, a workbook, a netCDF file or an object."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import xarray as xr

from ..runtime.errors import InputError
from . import limits, netcdf
from .options import Options
from .tables import text, workbooks
from .tables.table import Table

LABELLED = (pd.DataFrame, pd.Series, xr.Dataset, xr.DataArray)
type Labelled = pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray
type Content = Table | pd.DataFrame | xr.Dataset


@contextlib.contextmanager
def opened(source: str | os.PathLike | Labelled, options: Options) -> Iterator[Content]:
    """The content of a file or an object. An InputError from within the block gains the file's name."""
    if isinstance(source, pd.Series):
        source = source.to_frame("y0" if source.name is None else source.name)
    elif isinstance(source, xr.DataArray):
        source = source.to_dataset(name="y" if source.name in (None, *source.coords) else source.name)
    if isinstance(source, pd.DataFrame | xr.Dataset):
        options.allow("pandas or xarray objects", *["decimal"] * isinstance(source, pd.DataFrame))
        yield source
    elif not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Expected a file's path, or a pandas or xarray object; got {type(source).__name__}. "
            "Make data from arrays with bayesda.observations(times, y)."
        )
    else:
        with named(source) as path:
            yield _content(path, options)


@contextlib.contextmanager
def named(source: str | os.PathLike) -> Iterator[Path]:
    """The file's path. A fault from within the block becomes an InputError that names the file."""
    try:
        yield (path := Path(os.path.expanduser(source)))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file's name.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _content(path: Path, options: Options) -> Table | xr.Dataset:
    with path.open("rb") as file:
        if (signature := file.read(4)) in netcdf.SIGNATURES:
            options.allow("netCDF", "group")
            return netcdf.dataset(path, options)
        content = signature + file.read(limits.TEXT_BYTES)
    # A pipe has no size until it is read.
    limits.check(max(path.stat().st_size, len(content)), limits.TEXT_BYTES, "MB", "pandas")
    if signature == b"\xd0\xcf\x11\xe0":
        raise InputError("it is an old .xls workbook, or has a password. Save it as plain .xlsx or CSV.")
    if signature == b"PK\x03\x04":
        options.allow("a workbook", "sheet", "header", "decimal")
        return workbooks.table(content, options)
    options.allow("a text table", "header", "decimal", "encoding")
    return text.table(content, options)
