"""A model's unknown parameters: the fields that hold a prior."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

if TYPE_CHECKING:
    from .model import Model


def unknowns(model: "Model") -> dict[str, dist.Distribution]:
    """The prior of each unknown parameter."""
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return {name: value for name, value in values.items() if isinstance(value, dist.Distribution)}


def with_values[M: Model](model: M, values: Mapping[str, Any]) -> M:
    return dataclasses.replace(model, **values) if values else model


def parameter_program(model: "Model") -> Callable[[], "Model"]:
    """The program that draws the unknown parameters, and returns the model that has them."""
    priors = unknowns(model)
    return lambda: with_values(model, {name: numpyro.sample(name, prior) for name, prior in priors.items()})


def at_prior_quantile[M: Model](model: M, level: float) -> M:
    """The model with each unknown parameter near this quantile of its prior, taken in free coordinates."""
    values = {}
    for name, prior in unknowns(model).items():
        draws = prior.sample(jax.random.key(0), (101,))
        if prior.support.is_discrete:
            values[name] = jnp.quantile(draws, level, axis=0, method="nearest")
        else:
            bijection = dist.biject_to(prior.support)
            values[name] = bijection(jnp.quantile(bijection.inv(draws), level, axis=0))
    return with_values(model, values)
