"""Optional additive noise, for models that are deterministic without it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesda import InputError


def is_known(value: Any) -> bool:
    """Whether a field has its value now, and is neither a prior nor traced."""
    try:
        np.asarray(value, object)
    except jax.errors.TracerArrayConversionError:
        return False
    return not isinstance(value, dist.Distribution)


def shape_of(value: Any) -> tuple[int, ...]:
    """Of a field's value, or of one draw from its prior."""
    return value.shape() if isinstance(value, dist.Distribution) else np.shape(value)


def settle_noise(model: Any, size: int) -> None:
    """Check the `noise` of a model that is being made, and store a zero as None.

    A number is traced in `step`, so only None can take the sample site away.
    """
    if model.noise is None:
        return
    if (shape := shape_of(model.noise)) not in ((), (size,)):
        raise InputError(
            f"{type(model).__name__}.noise must be one number, or one for each of the {size} variables; "
            f"got shape {shape}."
        )
    if is_known(model.noise) and not np.any(np.asarray(model.noise)):
        object.__setattr__(model, "noise", None)


def with_noise(x: Array, noise: Array | float | None, dt: Array) -> Array:
    """x + noise √dt w for a standard normal w, or x itself, with no sample site, if `noise` is None."""
    if noise is None:
        return x
    return x + noise * jnp.sqrt(dt) * numpyro.sample("noise", dist.Normal().expand(x.shape).to_event(1))
