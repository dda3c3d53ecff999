"""Showing the work that is under way: bars on a terminal, and an occasional plain line elsewhere.

A thread does the showing, so that it goes on through a long compilation or one long call of XLA.
"""

import contextlib
import dataclasses
import os
import sys
import threading
import time
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn

SWITCH = "BAYESDA_PROGRESS"
# In seconds. The pause between plain lines doubles from the first to the longest.
_BARS_AFTER, _REDRAW, _FIRST_LINE, _LONGEST_PAUSE = 1.0, 0.2, 5.0, 120.0


@dataclasses.dataclass(eq=False)
class Task:
    """One stage of work. `total` is None if its size is not known."""

    description: str
    total: float | None
    done: float = 0.0

    @property
    def share(self) -> float | None:
        return min(self.done / self.total, 1.0) if self.total else None


class _Watcher(threading.Thread):
    """It lives for as long as any task does."""

    def __init__(self) -> None:
        super().__init__(name="bayesda-progress", daemon=True)
        self.tasks: list[Task] = []
        self.finished, self._began = threading.Event(), time.monotonic()
        self.may_write = False

    def run(self) -> None:
        self.finished.wait(min(_BARS_AFTER, _FIRST_LINE))
        self.may_write = True
        if self.finished.is_set() or sys.stderr is None:
            return
        # A closed or broken stream must not disturb the work.
        with contextlib.suppress(OSError, ValueError):
            console = Console(stderr=True, force_jupyter=False)
            # Notebooks pass for terminals, and would keep every frame.
            if console.is_interactive and console.file.isatty():
                self._draw_bars(console)
            else:
                self._write_lines()

    def _stages(self) -> dict[str, float | None]:
        """The share that is done of each stage. Of several with one name, the slowest counts."""
        stages: dict[str, float | None] = {}
        for task in list(self.tasks):
            shares = (share for share in (task.share, stages.get(task.description)) if share is not None)
            stages[task.description] = min(shares, default=None)
        return stages

    def _elapsed(self) -> str:
        minutes, seconds = divmod(round(time.monotonic() - self._began), 60)
        return f"{minutes}:{seconds:02d}"

    def _write_lines(self) -> None:
        pause = _FIRST_LINE
        wait = self._began + pause - time.monotonic()
        while not self.finished.wait(wait):
            stages = self._stages().items()
            if text := "; ".join(
                name if share is None else f"{name} ({share:.0%})" for name, share in stages
            ):
                sys.stderr.write(f"bayesda [{self._elapsed()}] {text}\n")
                sys.stderr.flush()
            wait = pause = min(2 * pause, _LONGEST_PAUSE)

    def _draw_bars(self, console: Console) -> None:
        name_column, clock_column = TextColumn("{task.description}", markup=False), "{task.fields[clock]}"
        columns = (name_column, BarColumn(), TaskProgressColumn(), clock_column)
        rows: dict[str, TaskID] = {}
        with Progress(*columns, console=console, transient=True, auto_refresh=False) as bars:
            while True:
                stages = self._stages()
                for name in rows.keys() - stages.keys():
                    bars.remove_task(rows.pop(name))
                for index, (name, share) in enumerate(stages.items()):
                    if name not in rows:
                        rows[name] = bars.add_task(name, total=None if share is None else 1, clock="")
                    bars.update(rows[name], completed=share, clock="" if index else self._elapsed())
                bars.refresh()
                if self.finished.wait(_REDRAW):
                    return


_watchers: list[_Watcher] = []
_lock = threading.Lock()


@contextlib.contextmanager
def shown(task: Task) -> Iterator[None]:
    """Show the task while it lasts, unless the work is short or the user has turned progress off."""
    if os.environ.get(SWITCH, "").lower() in ("0", "off", "false", "no"):
        yield
        return
    with _lock:
        if not _watchers:
            watcher = _Watcher()
            watcher.start()
            _watchers.append(watcher)
        watcher = _watchers[0]
        watcher.tasks.append(task)
    try:
        yield
    finally:
        with _lock:
            watcher.tasks.remove(task)
            if not watcher.tasks:
                _watchers.pop().finished.set()
                # The bars must be gone before the caller prints. Short work need not wait for the thread.
                if watcher.may_write:
                    watcher.join()
