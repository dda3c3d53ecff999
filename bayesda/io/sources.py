"""Opening a user's file, as a text table or as netCDF."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from ..core.errors import InputError
from . import tables

_NETCDF_ENGINES: dict[bytes, Any] = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}


@contextlib.contextmanager
def opened(path: str | Path, *, decode_times: bool = True) -> Iterator[tables.Table | xr.Dataset]:
    """The file's content. An InputError from within the block gains the file's name."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            engine = _NETCDF_ENGINES.get(signature := file.read(4))
            content = b"" if engine else signature + file.read()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file's name.") from None
    try:
        yield _netcdf(path, engine, decode_times) if engine else tables.parse(path, content)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None


def _netcdf(path: Path, engine: Any, decode_times: bool) -> xr.Dataset:
    try:
        return xr.load_dataset(path, engine=engine, decode_times=decode_times, decode_timedelta=False)
    except Exception as error:  # The engines raise many kinds of error on a damaged file.
        raise InputError(
            f"this netCDF file cannot be read ({error}). It may be damaged, "
            "or use a calendar that NumPy lacks."
        ) from error
