"""Observations that are known only up to a period, as angles are."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.errors import InputError

_IMAGES = 8


def checked_period(period: Any, size: int, label: str) -> Array:
    """One for each component. Infinity marks a component that is not periodic."""
    try:
        values = np.asarray(period, float)
    except jax.errors.TracerArrayConversionError:
        return jnp.broadcast_to(period, (size,))
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), (1,), (size,)) or not (values > 0).all():
        raise InputError(
            f"{label} must be a positive number, or {size} of them with inf for those that are not periodic; "
            f"got {period!r}."
        )
    return np.broadcast_to(values, (size,))  # type: ignore[return-value]


def nearest(value: Any, target: Any, period: Any) -> Any:
    """The value, moved by whole periods to within half a period of the target."""
    arrays: Any = np if all(isinstance(part, np.ndarray) for part in (value, target, period)) else jnp
    return value + arrays.where(arrays.isinf(period), 0.0, period) * arrays.round((target - value) / period)


def wrapped_log_density(log_density: Callable[[Array], Array], y: Array, period: Array) -> Array:
    """For each component, the density summed over the images of y, which must be the one nearest the peak.

    The distant images are summed as an integral, which matters for wide noise and heavy tails.
    """
    nodes, weights = np.polynomial.legendre.leggauss(8)
    far = (2 * _IMAGES + 1) / (nodes + 1)
    turns = np.concatenate([np.arange(-_IMAGES, _IMAGES + 1), far, -far])
    weights = np.concatenate([np.ones(2 * _IMAGES + 1), *[weights * far / (nodes + 1)] * 2])
    is_periodic = jnp.isfinite(period)
    terms = jax.vmap(log_density)(y + turns[:, None] * jnp.where(is_periodic, period, 0.0))
    return jnp.where(is_periodic, jax.nn.logsumexp(terms + np.log(weights)[:, None], axis=0), terms[_IMAGES])


def von_mises_variance(concentration: Array) -> Array:
    """The mean square of the angle from its centre. NumPyro's circular variance is about half of that."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    concentration = jnp.asarray(concentration, float)[..., None]
    angles = jnp.minimum(np.pi, 12 * lax.rsqrt(lax.stop_gradient(concentration))) * (nodes + 1) / 2
    mass = jnp.exp(-2 * concentration * jnp.sin(angles / 2) ** 2) * weights
    return (mass * angles**2).sum(axis=-1) / mass.sum(axis=-1)
