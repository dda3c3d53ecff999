"""A model with a structured state, as methods see it: its programs and hooks take and give one vector."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...programs.readings import ask
from ...runtime.errors import InputError
from ..binding import binding_of, bound
from .structure import Structure, places

_TAKE_A_STATE = {"observe", "observe_next", "velocity", "quantities", "physical_fields", "path_cautions"}
ADAPTED = _TAKE_A_STATE | {"initial", "step", "drift", "diffusion", "to_points", "from_points", "block"}


def structured[M](model: M) -> M:
    """The model, bound to the structure of its state if that is more than a vector. Nothing is computed."""
    plain = bound(model, structure=None)
    own: Any = bound(plain, parameters=None)
    if (first := ask(lambda run: Structure.of(run.returned), own.initial)) is None:
        return plain
    failure = None
    # A count in `initial` may be only a round number, which the step cannot take as an integer.
    for start in dict.fromkeys([first, first.as_reals]):
        try:
            return bound(model, structure=_settled(own, start))
        except Exception as error:  # noqa: BLE001  It is raised below, unless another reading works.
            failure = failure or error
    if first.form and first.form[0] is not dict and not any(part.shape for part in first.parts):
        # A named tuple of numbers is also a vector, and a step may be written for that.
        with contextlib.suppress(Exception):
            ask(lambda run: run.state, own.step, np.zeros(first.size), np.zeros(()), np.ones(()))
            return plain
    raise failure  # type: ignore[misc]


def _settled(model: Any, structure: Structure) -> Structure:
    """A part that turns real can make another so in the next step."""

    def step() -> Any:
        return model.step(structure.unpack(jnp.zeros(structure.size)), jnp.zeros(()), jnp.ones(()))

    after = ask(lambda run: structure.after(run.returned), step)
    return structure if after == structure else _settled(model, after)


def on_vectors(model: Any, name: str) -> Callable:
    """One of the methods named in `ADAPTED`. What it calls on `self` still sees the user's own form."""
    structure = binding_of(model).structure
    assert structure is not None
    method = getattr(bound(model, structure=None), name)
    if name in _TAKE_A_STATE:
        return lambda x, *args, **kwargs: method(structure.unpack(x), *args, **kwargs)
    adapted: dict[str, Callable] = {
        "initial": lambda: structure.pack(method(), name),
        "step": functools.partial(_step, structure, method),
        "drift": lambda x, t: structure.pack(method(structure.unpack(x), t), name, broadcast=True),
        "diffusion": lambda x, t: _diffusion(structure, method(structure.unpack(x), t)),
        "to_points": lambda x: _vector(method(structure.as_reals.unpack(x)), structure, name),
        "from_points": lambda values: _vector(method(values), structure, name),
        "block": lambda index: structured(method(index)),
    }
    return adapted[name]


def _step(structure: Structure, step: Callable, x: Array, t: Array, dt: Array) -> Array:
    after = structure.pack(step(structure.unpack(x), t, dt), "step")
    if not structure.has_integers:
        return after
    # An integer cannot hold the NaN that marks a failed member.
    pairs = zip(structure.parts, places(structure.parts), strict=True)
    counts = jnp.concatenate([x[place] for part, place in pairs if part.dtype != "float"])
    return jnp.where(jnp.isfinite(counts).all(), after, jnp.nan)


def _diffusion(structure: Structure, scale: Any) -> Any:
    """One that is shaped like the state is independent noise in each entry. Any other stays as it is."""
    if (own := Structure.of(scale)) is None:
        return scale
    is_like_state = own.form is not None or (
        structure.form is None and own.parts[0].shape == structure.parts[0].shape
    )
    return structure.pack(scale, "diffusion", broadcast=True) if is_like_state else scale


def _vector(values: Any, structure: Structure, source: str) -> Array:
    return values if Structure.of(values) is None else structure.pack(values, source)


def given_state(model: Any, state: Any, size: int) -> np.ndarray:
    """A state that a user gave, in the model's own form or as a vector."""
    structure = binding_of(model).structure
    if structure is not None and Structure.of(state) is not None:
        state = structure.pack(state, "initial=")
    if Structure.of(state) is not None or np.shape(state) != (size,) or not np.isfinite(state).all():
        raise InputError(f"initial must be {size} finite numbers, got shape {np.shape(state)}.")
    return np.asarray(jax.device_get(state), float)
