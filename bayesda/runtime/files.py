"""Writing files so that earlier results survive a crash or a full disk, and are never replaced unasked."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import pandas as pd

from .errors import ExistingResultsError, InputError

_SCRATCH = ".bayesda-partial-"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextlib.contextmanager
def _scratch_beside(path: Path) -> Iterator[Path]:
    """A hidden folder, from which a file takes its place at once and whole."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory("", _SCRATCH, path.parent, ignore_cleanup_errors=True) as scratch:
            yield Path(scratch)
    except OSError as error:
        remedy = "Make room, or choose another place" if error.errno in _NO_ROOM else "Choose another place"
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {remedy}.") from error


def clear_scratch(folder: Path) -> None:
    """Remove what a killed writer left. Nobody else may be writing to the folder."""
    for scratch in folder.glob(f"{_SCRATCH}*"):
        shutil.rmtree(scratch, ignore_errors=True)


def discard(folder: Path) -> None:
    """Delete a folder of working files, so that a kill leaves all of it or none."""
    if folder.exists():
        with _scratch_beside(folder) as scratch:
            folder.rename(scratch / folder.name)


def write_file(path: str | Path, write: Callable[[Path], object], *, overwrite: bool) -> Path:
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise ExistingResultsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    with _scratch_beside(path) as scratch:
        write(partial := scratch / path.name)
        # Otherwise a power cut, or a network disk that reports late, can leave a hollow file.
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    return path


@contextlib.contextmanager
def replacing(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Where to write a set of files, so that a full disk never leaves a mixture of new and earlier ones.

    The last name arrives last, and so shows that the set is complete.
    """
    if not any((folder / name).exists() for name in names):
        yield folder
        return
    with _scratch_beside(folder / names[0]) as scratch:
        yield scratch
        for name in reversed(names[1:]):
            (folder / name).unlink(missing_ok=True)
        for name in names:
            if (scratch / name).exists():
                (scratch / name).replace(folder / name)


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
