"""Taking the traced values out of a function and its arguments, and putting NumPy arrays in their place.

A lambda made inside `step` closes over the time and the model's fields, which are placeholders while JAX
traces it. Only what holds such a value is ever copied, so a solver's own caches and counters stay shared.
"""

import contextlib
import copy
import functools
import hashlib
import types
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

_DEEPEST = 12
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic)
# An object that is known by its address must outlive the compiled code that is known by it.
_kept: dict[int, Any] = {}


class Hole(NamedTuple):
    """The place of the array with this index."""

    place: int


class Template(NamedTuple):
    """An object less those of its parts that hold arrays, and a template or a hole for each of them."""

    blank: Any
    parts: dict[Any, Any]


def template(value: Any, hole_for: Callable[[Any], Hole | None]) -> Any:
    """The value itself, if `hole_for` takes nothing that it holds."""
    found: dict[int, tuple[Any, Any]] = {}

    def walk(value: Any, depth: int) -> Any:
        if isinstance(value, _PLAIN) or depth > _DEEPEST:
            return value
        if id(value) not in found:
            found[id(value)] = (value, value)
            found[id(value)] = (value, hole_for(value) or opened(value, depth))
        return found[id(value)][1]

    def opened(value: Any, depth: int) -> Any:
        parts = {name: walk(part, depth + 1) for name, part in _parts(value).items()}
        parts = {name: part for name, part in parts.items() if isinstance(part, Hole | Template)}
        if not parts:
            return value
        return Template(_with_parts(value, dict.fromkeys(parts, _nothing)), parts)

    return walk(value, 0)


def filled(value: Any, arrays: Sequence[Any]) -> Any:
    """What a template was made from, with these arrays in its holes."""
    if isinstance(value, Hole):
        return arrays[value.place]
    if isinstance(value, Template):
        return _with_parts(value.blank, {name: filled(part, arrays) for name, part in value.parts.items()})
    return value


def _nothing() -> None:
    """It stands in a blank for a part that was taken out. A method could not be bound to None."""


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, dict):
        return dict(value)
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, types.MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, types.FunctionType):
        parts: dict[Any, Any] = {"defaults": value.__defaults__ or (), "keywords": value.__kwdefaults__ or {}}
        for index, cell in enumerate(value.__closure__ or ()):
            with contextlib.suppress(ValueError):
                parts[index] = cell.cell_contents
        return parts
    return {} if isinstance(value, type | types.ModuleType) else dict(getattr(value, "__dict__", {}))


def _with_parts(value: Any, changes: dict[Any, Any]) -> Any:
    if isinstance(value, list | tuple):
        items = [changes.get(index, item) for index, item in enumerate(value)]
        return getattr(type(value), "_make", type(value))(items)
    if isinstance(value, types.FunctionType):
        cells = enumerate(value.__closure__ or ())
        closure = tuple(types.CellType(changes[index]) if index in changes else cell for index, cell in cells)
        defaults = changes.get("defaults", value.__defaults__)
        keywords = changes.get("keywords", value.__kwdefaults__)
        own = types.FunctionType(value.__code__, value.__globals__, value.__name__, None, closure)
        own.__defaults__ = None if defaults is _nothing else defaults
        own.__kwdefaults__ = None if keywords is _nothing else keywords
        return own
    if isinstance(value, types.MethodType):
        return types.MethodType(*(_parts(value) | changes).values())
    if isinstance(value, functools.partial):
        function, args, keywords = (_parts(value) | changes).values()
        args, keywords = () if args is _nothing else args, {} if keywords is _nothing else keywords
        return functools.partial(function, *args, **keywords)
    own = copy.copy(value)
    (own if isinstance(own, dict) else vars(own)).update(changes)
    return own


def likeness(first: Any, second: Any, depth: int = 0) -> str:
    """Text that is the same whenever compiled code that holds `first` would still give fresh answers.

    The two come from two runs of the same program. What both runs share lives outside the program and is
    read afresh at each call, so its address names it. What each run makes anew is named by its content.
    """
    if isinstance(first, _PLAIN):
        return repr(first)
    if first is second:
        return f"at {id(_kept.setdefault(id(first), first))}"
    if type(first) is not type(second) or depth > 3 * _DEEPEST:
        return uuid.uuid4().hex
    if isinstance(first, np.ndarray) and first.dtype != object:
        return f"{first.dtype}{first.shape}{hashlib.sha256(first.tobytes()).hexdigest()}"
    try:
        pairs = list(zip(_content(first), _content(second), strict=True))
    except Exception:  # noqa: BLE001  What cannot be described is taken to be new.
        return uuid.uuid4().hex
    inside = [likeness(*pair, depth + 1) for pair in [(type(first), type(second)), *pairs]]
    return hashlib.sha256(repr(inside).encode()).hexdigest()


def _content(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, types.FunctionType):
        return [value.__code__, value.__globals__, _parts(value)]
    if isinstance(value, types.MethodType | functools.partial):
        return [_parts(value)]
    return list(value.__reduce_ex__(2))
