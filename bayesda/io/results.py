"""The stored form of a comparison or a reference: one netCDF tree that plain xarray and ArviZ can open."""

import importlib.metadata
import json
import platform
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import xarray as xr

from ..problem.description import described
from ..runtime.errors import InputError
from ..runtime.seals import SEAL_BYTES, is_intact, write_sealed

FORMAT_VERSION = 2
FILE_NAME, REFERENCE_NAME = "results.nc", "reference.nc"
_LIBRARIES = ("bayesda", "jax", "numpyro", "arviz", "numpy", "xarray")
_MICROSECONDS = xr.coders.CFDatetimeCoder(time_unit="us")


def estimate_group(method: str) -> str:
    return "estimates/" + quote(method, safe="").replace(".", "%2E")


def attributes(title: str, settings: dict[str, Any]) -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {
        "format_version": FORMAT_VERSION,
        "title": title,
        "settings": json.dumps(described(settings)),
        "versions": json.dumps(versions | {"python": platform.python_version()}),
    }


def tree(groups: dict[str, xr.Dataset], attrs: Mapping) -> xr.DataTree:
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def groups_of(results: xr.DataTree) -> dict[str, xr.Dataset]:
    """Every group that holds something, by its path."""
    return {node.path[1:]: node.to_dataset() for node in results.descendants if node.variables}


def save(results: xr.DataTree, path: str | Path, *, overwrite: bool) -> Path:
    path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    storable = results.copy()
    for node in storable.subtree:
        holders: list[Any] = [node, *node.variables.values()]
        for holder in holders:
            holder.attrs = {name: _storable(value) for name, value in holder.attrs.items()}
        for variable in node.variables.values():
            if variable.ndim and variable.size and variable.dtype.kind in "biufcmM":
                # Unlike the seal, these checksums are checked by xarray too, and survive a copy by it.
                variable.encoding = variable.encoding | {"fletcher32": True, "contiguous": False}
    return write_sealed(path, lambda file: storable.to_netcdf(file, engine="h5netcdf"), overwrite=overwrite)


def _storable(value: Any) -> Any:
    """A user's data may carry attributes that netCDF cannot hold."""
    is_plain = isinstance(value, str | int | float | np.number | np.ndarray) and not isinstance(value, bool)
    return value if is_plain else json.dumps(value, default=str)


def is_sweep(results: xr.DataTree) -> bool:
    return results.attrs.get("kind") == "sweep"


def is_posterior(results: xr.DataTree) -> bool:
    """Whether it is a plain ArviZ tree, as `posterior` gives."""
    return "posterior" in results.children and "format_version" not in results.attrs


def _is_damaged(path: Path) -> bool:
    if (intact := is_intact(path)) is not None:
        return not intact
    # Damage to the last block takes the seal with it. HDF5's header still shows that there was room for one.
    with path.open("rb") as file:
        header = file.read(48)
    start = 40 if header[8:9] == b"\0" else 28
    return int.from_bytes(header[start : start + 8], "little") + SEAL_BYTES == path.stat().st_size


def load(path: str | Path) -> xr.DataTree:
    if (path := Path(path)).is_dir():
        path = next(
            (path / name for name in (FILE_NAME, REFERENCE_NAME) if (path / name).exists()), path / FILE_NAME
        )
    if not path.is_file():
        raise InputError(
            f"There are no results at {path}. Give the folder or the {FILE_NAME} that a run wrote."
        )
    remedy = "Restore it from a copy, or run it again."
    try:
        is_damaged = _is_damaged(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions and disk.") from error
    if is_damaged:
        raise InputError(f"{path} is damaged: it does not match its checksum. {remedy}")
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            results = xr.load_datatree(path, engine="h5netcdf")
        if any(isinstance(i, xr.CFTimeIndex) for node in results.subtree for i in node.indexes.values()):
            # Nanoseconds do not reach dates before 1678.
            results = xr.load_datatree(path, engine="h5netcdf", decode_times=_MICROSECONDS)
    except MemoryError:
        raise
    except Exception as error:  # The engine raises many kinds of error on a damaged file.
        raise InputError(f"{path} is damaged, or is not a bayesda result ({error}). {remedy}") from error
    if is_posterior(results):
        return results
    version = results.attrs.get("format_version")
    has_results = "scores" in results.children or "scope" in results.children or is_sweep(results)
    if not isinstance(version, int | np.integer) or not has_results:
        if "method" in results.attrs and "mean" in results:
            raise InputError(
                f"{path} is not a bayesda result but one estimate. Open it with xarray.load_dataset."
            )
        raise InputError(f"{path} is not a bayesda result. Give a saved reference, or a run's {FILE_NAME}.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade bayesda."
        )
    return results
