"""A model whose state carries its unknown parameters, as an ordinary model with more variables."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...programs.readings import as_state
from ..binding import binding_of, bound
from ..priors import with_values
from .parameters import Carried
from .structure import places

_TAKE_A_STATE = {"observe", "observe_next", "velocity", "quantities"}
# Parameters tie the modes of a spectral model together, and have no wavenumber or closed moments.
_WITHDRAWN = {"blocks", "damping_rates", "state_wavenumbers", "moments"}
_LISTS = {"scored_names", "large_scale_names"}
FACTS = _WITHDRAWN | _LISTS | {"climatology"}


def fact(model: Any, name: str) -> Any:
    """One of the declarations named in `FACTS`."""
    if name not in _LISTS:
        return (lambda: None) if name == "climatology" else None
    names = getattr(bound(model, parameters=None), name)
    names = [names] if isinstance(names, str) else names
    return None if names is None else [*names, *binding_of(model).parameters.names]


def with_parameters(model: Any, name: str) -> Callable:
    """A method that takes or gives a state, with the parameters at the end of that state."""
    carried, apart = binding_of(model).parameters, bound(model, parameters=None)
    if name in _TAKE_A_STATE:
        return functools.partial(_called, carried, apart, name)
    adapted: dict[str, Callable] = {
        "initial": _initial,
        "step": _step,
        "drift": _drift,
        "diffusion": _diffusion,
        "to_points": functools.partial(_mapped, name),
        "from_points": functools.partial(_mapped, name),
        "physical_fields": _physical_fields,
        "path_cautions": lambda carried, model, path: model.path_cautions(path[:, : -carried.size]),
    }
    return functools.partial(adapted[name], carried, apart) if name in adapted else getattr(apart, name)


def _called(carried: Carried, model: Any, name: str, state: Array, *args: Any, **kwargs: Any) -> Any:
    x, free = carried.split(state)
    return getattr(with_values(model, carried.values(free)), name)(x, *args, **kwargs)


def _initial(carried: Carried, model: Any) -> Array:
    free = carried.drawn()
    return carried.joined(as_state(with_values(model, carried.values(free)).initial()), free)


def _step(carried: Carried, model: Any, state: Array, t: Array, dt: Array) -> Array:
    x = as_state(_called(carried, model, "step", state, t, dt))
    return carried.joined(x, carried.walked(carried.split(state)[1], dt))


def _drift(carried: Carried, model: Any, state: Array, t: Array) -> Array:
    return jnp.append(_called(carried, model, "drift", state, t), jnp.zeros(carried.size))


def _diffusion(carried: Carried, model: Any, state: Array, t: Array) -> Array:
    scale = jnp.asarray(_called(carried, model, "diffusion", state, t), float)
    walk = jnp.zeros(carried.size) if carried.walk is None else carried.walk
    if scale.ndim < 2:
        return jnp.append(jnp.broadcast_to(scale, len(state) - carried.size), walk)
    apart = jnp.zeros((len(scale), len(walk))), jnp.zeros((len(walk), scale.shape[1]))
    return jnp.block([[scale, apart[0]], [apart[1], jnp.diag(walk)]])


def _mapped(name: str, carried: Carried, model: Any, values: Array) -> Array:
    return jnp.append(getattr(model, name)(values[: -carried.size]), values[-carried.size :])


def _physical_fields(carried: Carried, model: Any, state: np.ndarray) -> Any:
    """It is given results, whose parameters are in their own units, or are NaN where nothing knows them."""
    x, own, values = state[: -carried.size], state[-carried.size :], {}
    for (name, prior), place in zip(carried.priors.items(), places(carried.parts), strict=True):
        value = own[place].reshape(prior.shape())
        if np.isfinite(value).all() and np.all(prior.support(value)):
            values[name] = value
    return with_values(model, values).physical_fields(x)
