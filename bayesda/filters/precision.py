"""Noticing, along a run, that a covariance is too wide to hold what matters beside it.

Rounding moves a covariance by 1e-16 of its variances. That does harm only where the state is used in a way
that brings out something far smaller: an observation with little noise, or a step in which wide variables
cancel. A filter that can do so then runs again on factors, and any other warns.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..algebra.factored import STRAINED, Factored
from ..algebra.gaussian import Gaussian
from ..algebra.linalg import SMALL, cholesky, diagonal, matmul
from ..model.contract import Model
from ..model.rollout import cross
from .base import Filter
from .blockwise import Blockwise
from .gaussian.kalman import EKF

# At this ratio of variances, a plain covariance keeps about four digits.
_SPOILT = 1e12
_NUDGE = 2.0**-10
_STEPS = {"initialise", "forecast", "update", "backward", "_factored"}
WARNING = (
    "its spread was over a million times the observations' noise, so rounding may have spoilt its estimate. "
    "Either it ran away, or the prior is that wide. Kalman(), EKF() and UKF() can hold such a covariance."
)


def can_factor(method: Filter) -> bool:
    """A subclass with a step of its own expects a `Gaussian`."""
    owner = next(cls for cls in type(method).__mro__ if _STEPS & vars(cls).keys())
    return "_factored" in vars(owner) and (not isinstance(method, Blockwise) or can_factor(method._method))


def is_factored(state: Any) -> bool:
    return any(map(_is_factored, jax.tree.leaves(state, _is_factored)))


def without_factors(state: Any) -> Any:
    return jax.tree.map(
        lambda x: Gaussian(x.mean, x.cov) if _is_factored(x) else x, state, is_leaf=_is_factored
    )


def _is_factored(part: Any) -> bool:
    return isinstance(part, Factored)


def is_strained(method: Filter, model: Model, cycle: Any) -> Array | None:
    """At one time of a run. None if the state holds no covariance that could lose anything."""
    prior = cycle.before_update
    if not (method._holds_covariance or can_factor(method)) or prior.mean.size == 1:
        return None
    if is_factored(prior):
        return jnp.array(False)
    image = _image_by_slopes if isinstance(method, EKF) and prior.mean.size <= SMALL else _image
    # Missing components count too, as a later run may carry on from here and observe them.
    spread = image(lambda x: cycle.observation.moments(model, x).mean, prior)
    noise = diagonal(cholesky(cycle.observation.moments(model, prior.mean).cov)) ** 2
    if not can_factor(method):
        return jnp.any((spread > _SPOILT * noise) & (noise > 0) & cycle.observation.seen)
    is_sharp = jnp.any(spread > STRAINED * noise)
    if not isinstance(prior, Gaussian):
        return is_sharp

    crossed = image(lambda x: cross(model, x, cycle.gap), cycle.before_forecast)
    cancels = crossed > STRAINED * cycle.after_forecast.variance
    return is_sharp | (cancels.any() & (cycle.gap.count > 0))


def is_nearly_singular(state: Gaussian) -> Array:
    """Whether a smoother, which solves with this forecast's covariance, would lose half of its digits."""
    variance, pivots = state.variance, diagonal(cholesky(state.cov)) ** 2
    return jnp.any((variance > 0) & (pivots * STRAINED < variance + 1e-16 * state.mean**2))


def _image_by_slopes(function: Callable[[Array], Array], state: Any) -> Array:
    """The variance of the function if the errors were independent, and so did not cancel."""
    return matmul(jax.jacfwd(function)(state.mean) ** 2, state.variance)


def _image(function: Callable[[Array], Array], state: Any) -> Array:
    """An estimate of the same from one difference, which needs no derivative and no matrix."""
    index = np.arange(state.mean.size)
    # Sizes and signs with no pattern that a model could share.
    pattern = (1 + np.sqrt(index + 1.5) % 1) / 2 * np.where(np.cos(index**2 * 2.4) > 0, 1, -1)
    nudged = state.mean + _NUDGE * pattern * jnp.sqrt(abs(state.variance))
    return ((function(nudged) - function(state.mean)) / _NUDGE) ** 2
