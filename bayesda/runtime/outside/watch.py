"""Hearing of a black box's failures from inside compiled code.

An exception cannot cross compiled code, so a failed call returns NaN and leaves its `Fault` with the current
`Watch`. XLA makes its calls from threads of its own, where nothing tells whose they are. So one watched
computation runs at a time, which costs little, as the black box would make them take turns anyway.
"""

import logging
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ..execution import check_in, own_check_in, parallel_map
from . import workers
from .calls import Call, Fault, Members

_log = logging.getLogger(__name__)
_TURN, _CALLING = threading.Lock(), threading.RLock()
_current: "Watch | None" = None


class Watch:
    """What happened to the calls of one computation.

    Attributes:
        is_strict: Whether the first failure ends all calls. Otherwise only the failed members become NaN.
        is_idle: Whether no call is made at all, as only the shapes of the results are wanted.
        calls: How many members the black boxes were run on.
    """

    def __init__(self, *, is_strict: bool = True, is_idle: bool = False):
        self.is_strict, self.is_idle, self.calls = is_strict, is_idle, 0
        self.faults: list[Fault] = []
        self._interruption: BaseException | None = None
        self._check_in: Callable[[], None] = lambda: None
        self._parcels: dict[int, Any] = {}

    @property
    def fault(self) -> Fault | None:
        return self.faults[0] if self.faults else None

    @property
    def has_ended(self) -> bool:
        return self.is_idle or self._interruption is not None or (self.is_strict and bool(self.faults))

    def run[Result](self, compute: Callable[[], Result]) -> Result:
        """`compute` must wait for its arrays. It gets a thread, to keep Ctrl-C out of compiled code."""

        def in_turn(_: None) -> Result:
            global _current
            while not _TURN.acquire(timeout=0.1):
                check_in()
            try:
                _current, self._check_in = self, own_check_in()
                result = compute()
            finally:
                _current = None
                _TURN.release()
            self.reraise()
            return result

        return parallel_map(in_turn, [None], 1)[0]

    def reraise(self) -> None:
        """Pass on a Ctrl-C, or the end of the time allowed, that came during a call."""
        if self._interruption is not None:
            raise self._interruption

    def answer(self, call: Call, members: Members) -> list[np.ndarray]:
        """The black box's results. Members whose x is not finite have failed already, and are not run."""
        total = len(members.arrays[0])
        blank = [np.full((total, *slot.shape), np.nan) for slot in call.slots]
        parts = (members.arrays[slot.place].reshape(total, -1) for slot in call.slots)
        rows = np.flatnonzero(np.all([np.isfinite(part).all(axis=1) for part in parts], axis=0))
        if self.has_ended or not len(rows):
            return blank
        try:
            with _CALLING:
                results, faults = self._called(call, members if len(rows) == total else members.at(rows))
        except BaseException as interruption:  # noqa: BLE001  `run` raises it, once compiled code has ended.
            self._interruption = interruption
            return blank
        self.calls += len(rows)
        for fault in faults:
            own = range(rows[fault.members[0]], rows[fault.members[-1]] + 1)
            self.faults.append(fault._replace(members=own, total=total))
        for whole, result in zip(blank, results, strict=True) if not self.has_ended else ():
            whole[rows] = result
        return blank

    def _called(self, call: Call, members: Members) -> tuple[list[np.ndarray], list[Fault]]:
        if call.workers == 1 or len(members.arrays[0]) == 1:
            # Each verb begins with a trial on one state, and the function may have changed since the last.
            workers.verified.discard(call.name)
            return call.on(members, self.is_strict, self._check_in)
        if id(call) not in self._parcels:
            self._parcels[id(call)] = (call, workers.parcel(call))
        return workers.spread(call, self._parcels[id(call)][1], members, self.is_strict, self._check_in)


def answer(call: Call, members: Members) -> list[np.ndarray]:
    """For compiled code. If nothing watches it, as under a user's own jit, a failure is logged."""
    if watch := _current:
        return watch.answer(call, members)
    results = (watch := Watch()).answer(call, members)
    watch.reraise()
    if watch.fault:
        _log.warning("%s Its result is NaN.", watch.fault.described("in compiled code"))
    return results


def has_ended() -> bool:
    return (watch := _current) is not None and watch.has_ended
