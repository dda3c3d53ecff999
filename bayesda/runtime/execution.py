"""Running work on every core, in named stages that show progress and keep to a limit of time.

Compiled code cannot be interrupted. So long work comes in short pieces, and between them it calls
`check_in`, or advances its `progress`, which raises if the work is to end.
"""

import contextlib
import functools
import math
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from .display import Task, shown


class OutOfTime(Exception):
    """The limit of time was reached. Whoever set the limit turns this into a result that says so."""

    @property
    def stage(self) -> str:
        return self.args[0]


class _Abandoned(BaseException):
    """The caller has failed or been interrupted."""


class _Context(NamedTuple):
    """What a thread inherits from the one that gave it work."""

    stops: tuple[threading.Event, ...] = ()
    deadline: float = math.inf
    stage: str = "Setting up"


class _Local(threading.local):
    context = _Context()


_thread = _Local()


@contextlib.contextmanager
def _changed(**changes: Any) -> Iterator[None]:
    before = _thread.context
    _thread.context = before._replace(**changes)
    try:
        yield
    finally:
        _thread.context = before


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map[Item, Result](
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> list[Result]:
    """Map in threads, which is enough because XLA compiles and runs without Python's lock."""
    stop = threading.Event()
    context = _thread.context._replace(stops=(*_thread.context.stops, stop))

    def work(item: Item) -> Result:
        _thread.context = context
        return function(item)

    # Libraries that mute warnings for a moment can leave them muted for good when two threads overlap.
    restoring = warnings.catch_warnings() if len(context.stops) == 1 else contextlib.nullcontext()
    with restoring, ThreadPoolExecutor(threads or cores()) as pool:
        try:
            return list(pool.map(work, items))
        finally:
            stop.set()


def both[First, Second](first: Callable[[], First], second: Callable[[], Second]) -> tuple[First, Second]:
    """Two tasks side by side."""
    tasks: list[Callable[[], Any]] = [first, second]
    one, other = parallel_map(lambda task: task(), tasks)
    return one, other


def now() -> float:
    """The clock of every budget, in seconds."""
    return time.monotonic()


def time_limit(seconds: float) -> contextlib.AbstractContextManager:
    """Limit the work inside, in this thread and in those of `parallel_map`. An outer limit still holds."""
    return _changed(deadline=min(_thread.context.deadline, now() + seconds))


def seconds_left() -> float:
    """Infinite if there is no limit."""
    return _thread.context.deadline - now()


def is_limited() -> bool:
    return _thread.context.deadline < math.inf


def check_in() -> None:
    """Call before each piece of long work. Raises if the time is up, or if nobody waits for the result."""
    _check_in(_thread.context)


def own_check_in() -> Callable[[], None]:
    """This thread's `check_in`, for work that XLA does for it in other threads."""
    return functools.partial(_check_in, _thread.context)


def _check_in(context: _Context) -> None:
    if context.deadline <= now():
        raise OutOfTime(context.stage)
    if any(stop.is_set() for stop in context.stops):
        raise _Abandoned


@contextlib.contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """A stage of work, as a block or a decorator. It yields a function that adds to the amount done.

    The stage checks in when it begins, and whenever it advances short of its total.
    """
    task = Task(description, total)

    def advance(amount: float) -> None:
        task.done += amount
        if task.share != 1:
            check_in()

    with _changed(stage=description), shown(task):
        check_in()
        yield advance
