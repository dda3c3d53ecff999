"""The remedies for a collapsing spread of the parameters. Each is an option that a user must ask for."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...algebra.linalg import cholesky
from ...model.contract import Model
from ...model.state.parameters import carried_by, recarried
from ...problem.problem import Problem
from ...runtime.errors import InputError

OPTIONS = ("parameter_walk", "parameter_inflation", "min_parameter_spread", "parameter_discount")


def problem_for(method: Any, problem: Problem) -> Problem:
    """The problem with the method's random walk, once its options for the parameters have been checked."""
    name, carried = type(method).__name__, carried_by(problem.model)
    given = [option for option in OPTIONS if getattr(method, option, None) is not None]
    if carried is None:
        for option in given:
            raise InputError(
                f"{name}'s {option} has no use, as no field of the model has a prior. Remove it."
            )
        return problem
    if method.freezes_model:
        raise InputError(
            f"This {name} takes its statistics from the model once, so it cannot learn "
            f"{', '.join(carried.priors)}. Give it a model with values, as in {name}(model=...)."
        )
    amounts = {option: carried.amounts(getattr(method, option), f"{name}.{option}") for option in given}
    if "parameter_walk" not in amounts:
        return problem
    return Problem(recarried(problem.given, walk=amounts["parameter_walk"]), problem.record)


def respread(model: Model, members: Array, inflation: Any, least: Any) -> Array:
    """The members with their parameters' anomalies inflated, and then as far as the least spread needs."""
    if (carried := carried_by(model)) is None or (inflation is None and least is None):
        return members
    free = members[:, -carried.size :]
    factor, spread = 1.0 if inflation is None else inflation, free.std(axis=0, ddof=1)
    if least is not None:
        factor = jnp.maximum(factor, jnp.where(spread > 0, least / spread, 1.0))
    return members.at[:, -carried.size :].add((factor - 1) * (free - free.mean(axis=0)))


def shrunk(key: Array, model: Model, members: Array, log_weights: Array, discount: Any) -> Array:
    """The kernel of Liu and West (2001), which keeps the mean and covariance of the parameters."""
    if (carried := carried_by(model)) is None or discount is None:
        return members
    free, weights = members[:, -carried.size :], jax.nn.softmax(log_weights)
    anomalies, keep = free - weights @ free, (3 * discount - 1) / (2 * discount)
    noise = jax.random.normal(key, free.shape) @ cholesky(anomalies.T * weights @ anomalies).T
    move = (keep - 1) * anomalies + jnp.sqrt(1 - keep**2) * noise
    return members.at[:, -carried.size :].add(move * np.asarray(carried.amounts(1.0, "parameter_discount")))
