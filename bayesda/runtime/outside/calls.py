"""Calling a black box on some members, and checking what it returns."""

import sysconfig
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .closures import filled

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


class Fault(NamedTuple):
    """A failure of a user's function, on one member or on a range of them that shared a call.

    Attributes:
        what: What it did, as the rest of a sentence.
        total: How many members the model was run on.
        state: The failed member's x, in words.
        error: The exception, if it raised one.
    """

    name: str
    what: str
    members: range
    total: int
    state: str = ""
    error: BaseException | None = None

    def described(self, when: str) -> str:
        """`when` is a phrase like "at time 3"."""
        first, last = self.members[0], self.members[-1]
        who = f"member {first}" if first == last else f"one call for members {first} to {last}"
        who = f", on {who} of {self.total}" * (self.total > 1) + f", given x = {self.state}" * bool(
            self.state
        )
        return f"The black box {self.name} failed {when}{who}: it {self.what.rstrip('.')}."


class Slot(NamedTuple):
    """One array of x, where the rest of x is dicts and tuples."""

    place: int
    shape: tuple[int, ...]


class Members(NamedTuple):
    """The arrays of a call, x's first. Those that are `batched` have the members on their first axis."""

    arrays: Sequence[np.ndarray]
    batched: Sequence[bool]

    def at(self, rows: Any) -> "Members":
        pairs = zip(self.arrays, self.batched, strict=True)
        return Members([array[rows] if is_own else array for array, is_own in pairs], self.batched)


class _Misfit(Exception):
    """The result is not like x."""


class Call(NamedTuple):
    """A function with its arguments, less their arrays.

    Attributes:
        rest: The template of the function and of the arguments after x.
        form: x, with a `Slot` for each of its arrays, which are `slots`.
    """

    name: str
    rest: Any
    form: Any
    slots: tuple[Slot, ...]
    is_vectorised: bool
    workers: int

    def on(
        self, members: Members, is_strict: bool, check_in: Callable[[], None] = lambda: None
    ) -> tuple[list[np.ndarray], list[Fault]]:
        """The results, with NaN for members that failed. If it `is_strict`, it ends at the first failure."""
        count, faults = len(members.arrays[0]), list[Fault]()
        results = [np.full((count, *slot.shape), np.nan) for slot in self.slots]
        waiting = [range(count)] if self.is_vectorised else [range(i, i + 1) for i in range(count)][::-1]
        while waiting and not (is_strict and faults):
            check_in()
            rows, error = waiting.pop(), None
            try:
                self._once(members, rows, results)
                if is_strict and not self.is_vectorised:
                    faults += self._not_finite(members, rows, results)
                continue
            except _Misfit as misfit:
                what = str(misfit)
            except (Exception, SystemExit) as raised:  # noqa: BLE001  It is the user's, and is passed on.
                what, error = _raised(raised), raised
            for result in results:
                result[rows.start : rows.stop] = np.nan
            if len(rows) > 1 and not is_strict:
                waiting += [rows[len(rows) // 2 :], rows[: len(rows) // 2]]
            else:
                faults.append(self._fault(what, members, rows, error))
        if self.is_vectorised or not is_strict:
            known = {row for fault in faults for row in fault.members}
            faults += self._not_finite(members, range(count), results, known)
        return results, sorted(faults, key=lambda fault: fault.members.start)

    def _once(self, members: Members, rows: range, results: list[np.ndarray]) -> None:
        index = slice(rows.start, rows.stop) if self.is_vectorised else rows.start
        # Copies, as the function may work in place.
        arrays = [np.array(array, order="C") for array in members.at(index).arrays]
        function, *args = filled(self.rest, [array if array.ndim else array[()] for array in arrays])
        returned = function(shaped(self.form, arrays), *args)
        _store(returned, self.form, "x", (len(rows),) * self.is_vectorised, results, index)

    def _not_finite(
        self, members: Members, rows: range, results: list[np.ndarray], known: Any = ()
    ) -> list[Fault]:
        parts = [result[rows.start : rows.stop] for result in results]
        if all(np.isfinite(part).all() for part in parts):
            return []
        values = np.hstack([part.reshape(len(rows), -1) for part in parts])
        return [
            self._fault(
                f"returned {'NaN' if np.isnan(values[i]).any() else 'infinity'}", members, rows[i:][:1]
            )
            for i in np.flatnonzero(~np.isfinite(values).all(axis=1))
            if rows[i] not in known
        ]

    def _fault(self, what: str, members: Members, rows: range, error: BaseException | None = None) -> Fault:
        x = np.hstack([members.arrays[slot.place][rows.start].ravel() for slot in self.slots])
        state = f"[{', '.join(f'{value:.6g}' for value in x[:6])}{', ...' * (x.size > 6)}]"
        return Fault(self.name, what, rows, len(members.arrays[0]), state * (len(rows) == 1), error)


def shaped(form: Any, arrays: Sequence[Any]) -> Any:
    """The form of x, with these arrays in its slots."""
    if isinstance(form, Slot):
        return arrays[form.place]
    if isinstance(form, dict):
        return {name: shaped(part, arrays) for name, part in form.items()}
    return getattr(type(form), "_make", type(form))([shaped(part, arrays) for part in form])


def _store(value: Any, form: Any, label: str, leading: tuple, results: list[np.ndarray], index: Any) -> None:
    if value is None:
        raise _Misfit(f"returned None for {label}. Return the result, even if it was computed in place")
    if isinstance(form, Slot):
        results[form.place][index] = _array(value, label, leading, form.shape)
        return
    names = list(form) if isinstance(form, dict) else list(getattr(form, "_fields", range(len(form))))
    value = value._asdict() if hasattr(value, "_asdict") else value
    if not isinstance(form, dict) and (isinstance(value, list | tuple) or np.ndim(value)):
        if len(value) != len(names):
            raise _Misfit(f"returned {len(value)} parts for {label}, which has {len(names)}")
        value = dict(zip(names, value, strict=True))
    if not isinstance(value, Mapping) or set(value) != set(names):
        got = f"the keys {list(value)}" if isinstance(value, Mapping) else f"a {type(value).__name__}"
        raise _Misfit(f"returned {got} for {label}, which has the keys {names}")
    for name, part in zip(names, form.values() if isinstance(form, dict) else form, strict=True):
        _store(value[name], part, f"{label}[{name!r}]", leading, results, index)


def _array(value: Any, label: str, leading: tuple, shape: tuple) -> np.ndarray:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        got = "complex numbers" if array.dtype.kind == "c" else f"a {type(value).__name__}"
        raise _Misfit(f"returned {got} for {label}, which must be an array of real numbers")
    if np.ma.is_masked(value):
        raise _Misfit(f"returned masked values for {label}. Fill them")
    is_one_number = shape in ((), (1,)) and array.shape in (leading, (*leading, 1))
    if array.shape != leading + shape and not is_one_number:
        first = ", with the members first" * bool(leading)
        raise _Misfit(f"returned shape {array.shape} for {label}, which has shape {leading + shape}{first}")
    return array.reshape(leading + shape)


def is_installed(file: str) -> bool:
    """Whether a source file belongs to Python or to an installed package, and so not to the user."""
    return "site-packages" in file or "dist-packages" in file or file.startswith(_STANDARD_LIBRARY)


def _raised(error: BaseException) -> str:
    frames = [own for own in traceback.extract_tb(error.__traceback__) if own.filename != __file__]
    # The user's own line says more than the one deep in a library.
    frames = [own for own in frames if not is_installed(own.filename)] or frames
    place = f" in {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""
    text = f"raised {type(error).__name__}{place}: {error}".strip().rstrip(":")
    if "Tracer" in type(error).__name__:
        return f"{text.splitlines()[0]} It reached a value that JAX traces. Pass that to it as an argument"
    # A program that fails says why on its standard error.
    said = getattr(error, "stderr", None) or ""
    said = (said.decode(errors="replace") if isinstance(said, bytes) else str(said)).strip()
    return f"{text} It wrote: {said[-500:]}" if said else text
