"""A state of named parts or of several dimensions, and its map to the one vector that methods see."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...programs.handler import flattened
from ...runtime.errors import InputError

BARE = "x"
_KINDS = {"b": "bool", "i": "int", "u": "int"}


class Part(NamedTuple):
    """One array of a state. Its `dtype` is "float", "int" or "bool"."""

    name: str
    shape: tuple[int, ...]
    dtype: str = "float"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> list[str]:
        """One for each entry, like `S` or `h[3,4]`."""
        if not self.shape:
            return [self.name]
        return [f"{self.name}[{','.join(map(str, index))}]" for index in np.ndindex(self.shape)]


class Structure(NamedTuple):
    """The parts, in the order that `initial` gave them, and the `form` of the containers that held them."""

    parts: tuple[Part, ...]
    form: Any

    @staticmethod
    def of(state: Any) -> "Structure | None":
        """None for a bare scalar or vector, which needs no map."""
        if _items(state) is None and getattr(state, "ndim", 0) < 2:
            return None
        parts = tuple(_part(name, leaf) for name, leaf in _leaves(state).items())
        if not sum(part.size for part in parts):
            raise InputError("The state is empty. Give it a part that holds a number.")
        return Structure(parts, _form(state))

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def has_integers(self) -> bool:
        return any(part.dtype != "float" for part in self.parts)

    @property
    def as_reals(self) -> "Structure":
        return self._replace(parts=tuple(part._replace(dtype="float") for part in self.parts))

    def after(self, stepped: Any) -> "Structure":
        """With integers only in the parts that a step left so."""
        found = (_part(*pair).dtype for pair in self._matched(stepped, "step").items())
        parts = (
            part
            if own == part.dtype
            else part._replace(dtype="int" if "float" not in (own, part.dtype) else "float")
            for part, own in zip(self.parts, found, strict=True)
        )
        return self._replace(parts=tuple(parts))

    def pack(self, state: Any, source: str, *, broadcast: bool = False) -> Array:
        """The vector of a state that came from `source`. With `broadcast`, a number may stand for a part."""
        leaves = []
        for part, leaf in zip(self.parts, self._matched(state, source).values(), strict=True):
            shape = _part(part.name, leaf).shape
            if shape != part.shape and not (broadcast and not shape):
                raise InputError(
                    f"`{source}` gives {part.name!r} the shape {shape}, and the state has {part.shape}. "
                    "Keep each part's shape."
                )
            leaves.append(leaf if shape == part.shape else jnp.broadcast_to(leaf, part.shape))
        if len(leaves) == 1:
            return flattened(leaves[0])
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in leaves])

    def unpack(self, vector: Any) -> Any:
        """The state of a vector, or of several on leading axes. An integer part is rounded to the nearest."""
        arrays: Any = np if isinstance(vector, np.ndarray) else jnp
        pieces = []
        for part, place in zip(self.parts, places(self.parts), strict=True):
            piece = vector[..., place].reshape(vector.shape[:-1] + part.shape)
            if part.dtype != "float":
                piece = (
                    piece > 0.5
                    if part.dtype == "bool"
                    else arrays.round(arrays.nan_to_num(piece)).astype(int)
                )
            pieces.append(piece)
        return _built(self.form, iter(pieces))

    def _matched(self, state: Any, source: str) -> dict[str, Any]:
        names = [part.name for part in self.parts]
        is_container = _items(state) is not None
        leaves = _leaves(state)
        if is_container != (self.form is not None) or set(leaves) != set(names):
            got = f"the parts {list(leaves)}" if is_container else f"a {type(state).__name__} with no parts"
            wanted = f"the parts {names}" if self.form else f"one array of shape {self.parts[0].shape}"
            raise InputError(f"`{source}` must give {wanted}, as the model's `initial` does; got {got}.")
        return {name: leaves[name] for name in names}


def places(parts: tuple[Part, ...]) -> list[slice]:
    """Where each part lies in the vector."""
    ends = np.cumsum([part.size for part in parts]).tolist()
    return [slice(end - part.size, end) for part, end in zip(parts, ends, strict=True)]


def _part(name: str, leaf: Any) -> Part:
    try:
        array = leaf if hasattr(leaf, "dtype") else jnp.asarray(leaf)
    except (TypeError, ValueError):
        array = np.asarray("")
    if array.dtype.kind == "c":
        raise InputError(
            f"The state's part {name!r} is complex. Make its real and imaginary parts two parts."
        )
    if array.dtype.kind not in "biuf":
        raise InputError(f"The state's part {name!r} must be a number or an array; got {leaf!r:.60}.")
    return Part(name, tuple(array.shape), _KINDS.get(array.dtype.kind, "float"))


def _items(state: Any) -> list[tuple[Any, Any]] | None:
    """JAX's own trees would sort a dictionary's keys."""
    if isinstance(state, Mapping):
        return list(state.items())
    return list(zip(state._fields, state, strict=True)) if hasattr(state, "_fields") else None


def _leaves(state: Any, name: str = "") -> dict[str, Any]:
    if (items := _items(state)) is None:
        return {name or BARE: state}
    found: dict[str, Any] = {}
    for key, value in items:
        for inner, leaf in _leaves(value, f"{name}.{key}" if name else str(key)).items():
            if inner in found:
                raise InputError(f"Two parts of the state are called {inner!r}. Rename one.")
            found[inner] = leaf
    return found


def _form(state: Any) -> Any:
    if (items := _items(state)) is None:
        return None
    return dict if isinstance(state, Mapping) else type(state), tuple((key, _form(own)) for key, own in items)


def _built(form: Any, pieces: Iterator[Any]) -> Any:
    if form is None:
        return next(pieces)
    kind, items = form
    members = {key: _built(own, pieces) for key, own in items}
    return members if kind is dict else kind(**members)
