"""The mean and variance, under a filter's state, of the numbers that a model derives from its state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.contract import Model
from ..runtime.errors import InputError
from .blockwise import Blocked

STATISTICS = ("mean", "variance", "at_mean")


def quantity_names(model: Model, size: int) -> list[str]:
    values = jax.eval_shape(model.quantities, jnp.zeros(size))
    if not isinstance(values, dict) or any(
        value.shape or value.dtype.kind != "f" for value in values.values()
    ):
        raise InputError(
            f"{type(model).__name__}.quantities must return a dictionary of single real numbers."
        )
    return list(values)


def quantity_values(model: Model, x: Array) -> Array:
    return jnp.stack(jax.tree.leaves(model.quantities(x)))


def quantity_statistics(model: Model, state: Any) -> Array | None:
    """As (statistic, quantity). They are exact for an ensemble, and for a quadratic of a Gaussian."""
    if not (names := quantity_names(model, state.mean.size)):
        return None
    if isinstance(state, Blocked):
        count, width = np.shape(model.blocks)  # type: ignore[arg-type]
        if quantity_names(model.block(jnp.array(0)), width) == names:
            shares: Any = jax.vmap(lambda index, own: quantity_statistics(model.block(index), own))
            return shares(jnp.arange(count), state.blocks).sum(axis=0)
    at_mean = quantity_values(model, state.mean)
    if hasattr(state, "members"):
        values = jax.vmap(lambda x: quantity_values(model, x))(state.members)
        weights = jnp.exp(state.log_weights) if hasattr(state, "log_weights") else None
        mean = jnp.average(values, axis=0, weights=weights)
        spread = values.var(axis=0, ddof=1) if weights is None else weights @ (values - mean) ** 2
        return jnp.stack([mean, spread, at_mean])
    cov = state.covariance(np.arange(state.mean.size))

    def second_order(index: int) -> Array:
        slope, curve = jax.linearize(jax.grad(lambda x: quantity_values(model, x)[index]), state.mean)
        product = jax.vmap(curve)(cov)
        variance = slope @ cov @ slope + (product * product.T).sum() / 2
        return jnp.stack([at_mean[index] + jnp.trace(product) / 2, variance, at_mean[index]])

    return jnp.stack([second_order(index) for index in range(len(names))], axis=1)
