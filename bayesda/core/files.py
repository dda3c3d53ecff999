"""Writing files so that earlier results survive a crash, and are never replaced unasked."""

import os
import threading
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from .errors import ExistingResultsError, InputError


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayesda"


def write_file(path: str | Path, write: Callable[[Path], object], *, overwrite: bool) -> Path:
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise ExistingResultsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    partial = path.with_name(f".{path.name}.{os.getpid()}.{threading.get_ident()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            write(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error
    return path


def write_text(path: str | Path, text: str, *, overwrite: bool) -> Path:
    return write_file(path, lambda target: target.write_text(text, encoding="utf-8"), overwrite=overwrite)


def write_csv(path: str | Path, table: pd.DataFrame, *, overwrite: bool) -> Path:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
        )

    text = table.reset_index().map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\n")
    return write_text(path, text, overwrite=overwrite)
