"""The installed experiments. Finding them imports neither JAX nor the models."""

import importlib.metadata
import importlib.util
from pathlib import Path

from ..runtime.errors import InputError, unknown_name


def installed() -> dict[str, Path]:
    """Each TOML file in a package named by a `bayesda.experiments` entry point."""
    files: dict[str, Path] = {}
    for entry in importlib.metadata.entry_points(group="bayesda.experiments"):
        package, _, folder = entry.module.rpartition(".")
        spec = importlib.util.find_spec(package or folder)
        for location in (spec and spec.submodule_search_locations) or ():
            home = Path(location) / (folder if package else "")
            files |= {path.stem: path for path in home.glob("*.toml")}
    return dict(sorted(files.items()))


def locate(name: str) -> Path:
    files = installed()
    if name in files:
        return files[name]
    if name.endswith(".toml") or Path(name).is_file():
        return Path(name)
    raise InputError(unknown_name("experiment", name, files) + " Or give a .toml file.")
