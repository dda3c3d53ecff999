"""Running work on every core, and showing progress."""

import contextlib
import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_log = logging.getLogger(__name__)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Abandoned(BaseException):
    """The caller has failed or been interrupted."""


_thread = threading.local()


def parallel_map[Item, Result](
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> list[Result]:
    """Map in threads, which is enough because XLA compiles and runs without Python's lock."""
    stop = threading.Event()
    stops = (*getattr(_thread, "stops", ()), stop)

    def work(item: Item) -> Result:
        _thread.stops = stops
        return function(item)

    # Libraries that mute warnings for a moment can leave them muted for good when two threads overlap.
    restoring = warnings.catch_warnings() if len(stops) == 1 else contextlib.nullcontext()
    with restoring, ThreadPoolExecutor(threads or cores()) as pool:
        try:
            return list(pool.map(work, items))
        finally:
            stop.set()


_bars: list[Progress] = []
_bars_lock = threading.Lock()


@contextlib.contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and a log line elsewhere. Advancing it is also where abandoned work ends."""
    with _bars_lock:
        if not _bars:
            console = Console(stderr=True, force_jupyter=False)
            columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
            # Notebooks pass for terminals, and would keep every frame.
            hidden = not (console.is_terminal and console.file.isatty())
            _bars.append(
                Progress(*columns, TimeElapsedColumn(), console=console, transient=True, disable=hidden)
            )
            _bars[0].start()
        bars = _bars[0]
        task = bars.add_task(description, total=total)
    if bars.disable and description:
        _log.info("%s", description)

    def advance(amount: float) -> None:
        if any(stop.is_set() for stop in getattr(_thread, "stops", ())):
            raise _Abandoned
        bars.advance(task, amount)

    try:
        yield advance
    finally:
        with _bars_lock:
            bars.remove_task(task)
            if not bars.tasks:
                _bars.pop().live.stop()
