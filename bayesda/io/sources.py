"""Opening a user's file, as a text table, a workbook or netCDF."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from ..runtime.errors import InputError
from . import limits, text, workbooks
from .objects import LABELLED, Labelled
from .tables import MISSING, Layout, Table

_NETCDF_ENGINES: dict[bytes, Any] = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}


@contextlib.contextmanager
def opened(
    path: str | os.PathLike, layout: Layout, *, decode_times: bool = True
) -> Iterator[Table | xr.Dataset]:
    """The file's content. An InputError from within the block gains the file's name."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, got {type(path).__name__}.")
    path = Path(os.path.expanduser(path))
    try:
        yield _content(path, layout, decode_times)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@contextlib.contextmanager
def file_or_object(
    source: str | os.PathLike | Labelled, layout: Layout, *, decode_times: bool = True
) -> Iterator[Table | Labelled]:
    """As `opened`, and a pandas or xarray object stands for itself."""
    if not isinstance(source, LABELLED):
        with opened(source, layout, decode_times=decode_times) as content:
            yield content
        return
    refuse_options(layout, f"a {type(source).__name__}", "sheet", "header")
    if isinstance(source, xr.Dataset | xr.DataArray):
        refuse_options(layout, "xarray objects", "decimal")
    yield source


@contextlib.contextmanager
def opened_netcdf(path: str | os.PathLike) -> Iterator[xr.Dataset]:
    """The same for a file that can only be netCDF. Its times are left as numbers."""
    path = Path(os.path.expanduser(path))
    try:
        with path.open("rb") as file:
            engine = _NETCDF_ENGINES.get(file.read(4))
        if not engine:
            raise InputError("it is not netCDF-4, classic or 64-bit offset netCDF. Save it as one of those.")
        yield _netcdf(path, engine, decode_times=False)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file's name.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def refuse_options(layout: Layout, source: str, *options: str) -> None:
    for option in (option for option in options if getattr(layout, option) is not None):
        raise InputError(f"{option}= does not apply to {source}. Leave it out.")


def missing_codes(missing: Any) -> tuple[list[float] | None, frozenset[str]]:
    """The numbers and the words among the codes for missing data. None stands for no declaration."""
    try:
        codes = [] if missing is None else [missing] if isinstance(missing, str) else list(missing)
    except TypeError:
        codes = [missing]
    numbers, words = [], set(MISSING)
    for code in codes:
        if isinstance(code, str):
            words.add(code.strip().lower())
        try:
            numbers.append(float(code.replace(",", ".") if isinstance(code, str) else code))
        except (TypeError, ValueError, OverflowError):
            if not isinstance(code, str):
                raise InputError(f"missing takes numbers and text, like [-999, 'M']; got {code!r}.") from None
    # Words alone leave the guard against undeclared numbers in place.
    return (numbers if numbers or (missing is not None and not codes) else None), frozenset(words)


def _content(path: Path, layout: Layout, decode_times: bool) -> Table | xr.Dataset:
    try:
        with path.open("rb") as file:
            if not (engine := _NETCDF_ENGINES.get(signature := file.read(4))):
                limits.check_file(path.stat().st_size)
                # A pipe has no size until it is read.
                limits.check_file(len(content := signature + file.read(limits.TEXT_BYTES)))
    except OSError as error:
        raise InputError(f"Cannot read it: {error.strerror}. Check the file's name.") from None
    if engine:
        refuse_options(layout, "netCDF", "sheet", "header", "decimal")
        return _netcdf(path, engine, decode_times)
    if signature == b"\xd0\xcf\x11\xe0":
        raise InputError("it is an old .xls workbook, or has a password. Save it as plain .xlsx or CSV.")
    if signature == b"PK\x03\x04":
        return workbooks.table(content, layout)
    refuse_options(layout, "a text table", "sheet")
    return text.table(content, layout)


def _netcdf(path: Path, engine: Any, decode_times: bool) -> xr.Dataset:
    stores: Any = {"h5netcdf": xr.backends.H5NetCDFStore.open, "scipy": xr.backends.ScipyDataStore}
    try:
        # Opening a Dataset would already load its coordinates, however far they expand.
        with stores[engine](str(path)) as store:
            count = sum(math.prod(variable.shape) for variable in store.get_variables().values())
        limits.check_netcdf(count)
        return xr.load_dataset(path, engine=engine, decode_times=decode_times, decode_timedelta=False)
    except InputError:
        raise
    except Exception as error:  # The engines raise many kinds of error on a damaged file.
        raise InputError(
            f"this netCDF file cannot be read ({error}). It may be damaged, "
            "or use a calendar that NumPy lacks."
        ) from error
