"""The installed experiments and benchmark tasks. Finding them imports neither JAX nor the models."""

import importlib.metadata
import importlib.util
from pathlib import Path

from ..runtime.errors import InputError, unknown_name


def installed(group: str = "bayesda.experiments") -> dict[str, Path]:
    """Each TOML file in a package named by an entry point of this group."""
    files: dict[str, Path] = {}
    for entry in importlib.metadata.entry_points(group=group):
        package, _, folder = entry.module.rpartition(".")
        spec = importlib.util.find_spec(package or folder)
        for location in (spec and spec.submodule_search_locations) or ():
            home = Path(location) / (folder if package else "")
            files |= {path.stem: path for path in home.glob("*.toml")}
    return dict(sorted(files.items()))


def tasks() -> dict[str, Path]:
    return installed("bayesda.tasks")


def locate_task(name: str) -> Path:
    if not isinstance(name, str) or name not in tasks():
        hint = " A file to score needs --estimate before it." * str(name).endswith(".nc")
        raise InputError(unknown_name("benchmark task", name, tasks()) + hint)
    return tasks()[name]


def locate(name: str) -> Path:
    files = installed()
    if name in files:
        return files[name]
    if name.endswith(".toml") or Path(name).is_file():
        return Path(name)
    raise InputError(unknown_name("experiment", name, files) + " Or give a .toml file.")
