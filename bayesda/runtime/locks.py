"""One run at a time in a folder. The kernel holds the lock, so it ends with its process, even if killed."""

import contextlib
import functools
import inspect
import itertools
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from .errors import InputError
from .files import clear_scratch

LOCK = ".bayesda-lock"


class FolderInUseError(InputError):
    """Another run is writing to the folder."""


@contextlib.contextmanager
def holding(folder: str | Path | None) -> Iterator[None]:
    """Keep other runs out of a folder, if one is given. A folder made only for the lock is removed again."""
    if folder is None or sys.platform == "win32":
        yield
        return
    folder = Path(folder).absolute()
    made = list(itertools.takewhile(lambda path: not os.path.exists(path), (folder, *folder.parents)))
    descriptor = _acquire(folder)
    try:
        if descriptor is not None:
            clear_scratch(folder)
        yield
    finally:
        if descriptor is not None:
            with contextlib.suppress(OSError):
                (folder / LOCK).unlink()
            os.close(descriptor)
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()


def holds[**Arguments, Result](
    argument: str,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a function hold the folder that this argument of it names, for as long as it runs."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def held(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            given = dict(zip(inspect.signature(function).parameters, args, strict=False)) | kwargs
            with holding(given.get(argument)):  # type: ignore[arg-type]
                return function(*args, **kwargs)

        return held

    return decorate


def _acquire(folder: Path) -> int | None:
    """The locked file, or None where there can be no lock. If nothing can be written, the writer says so."""
    import fcntl

    # A run that is ending may remove the file, or the empty folder, between any two of these steps.
    for _ in range(10):
        with contextlib.ExitStack() as stack:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.path.samestat(os.fstat(descriptor), (folder / LOCK).stat()):
                    stack.pop_all()
                    return descriptor
            except BlockingIOError:
                raise FolderInUseError(
                    f"{folder} is in use by another run. Wait for it to finish, or choose another folder."
                ) from None
            except FileNotFoundError:
                continue
            except OSError:
                break
    return None
