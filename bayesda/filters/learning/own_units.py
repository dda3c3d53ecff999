"""A filter's state with its parameters in their own units, as estimates report it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import eval_hermitenorm, factorial, roots_hermitenorm

from ...algebra.linalg import safe_sqrt
from ...model.contract import Model
from ...model.state.parameters import Carried, carried_by

_NODES = 48


def _transformed(model: Model) -> Carried | None:
    carried = carried_by(model)
    return None if carried is None or carried.is_plain or carried.has_values else carried


def own_points(model: Model, points: Array) -> Array:
    """States on the last axis."""
    return points if (carried := _transformed(model)) is None else carried.in_own_units(points)


def in_own_units(model: Model, state: Any) -> Any:
    """Something with the `mean`, `variance` and `covariance` of the state, in the parameters' units."""
    if (carried := _transformed(model)) is None:
        return state
    if hasattr(state, "with_sampled"):
        return state.with_sampled(carried.in_own_units)
    if not hasattr(state, "members"):
        return _Gaussian(carried, state)
    members = carried.in_own_units(state.members)
    if hasattr(state, "log_weights"):
        return _Cloud(members, jax.nn.softmax(state.log_weights), 1.0)
    return _Cloud(members, jnp.full(len(members), 1 / len(members)), len(members) / (len(members) - 1))


def own_moments(model: Model, moments: tuple, kept: tuple[int, ...]) -> tuple:
    """The same for a Gaussian's mean, variance, and covariance of the `kept` entries, at each time."""
    if (carried := _transformed(model)) is None:
        return moments

    def one(mean: Array, variance: Array, covariance: Array) -> tuple:
        own = _Gaussian(carried, _Known(mean, variance, lambda _: covariance))
        return own.mean, own.variance, own.covariance(np.array(kept, int))

    return jax.device_get(jax.jit(jax.vmap(one))(*moments))


class _Known(NamedTuple):
    mean: Array
    variance: Array
    covariance: Any


class _Cloud(NamedTuple):
    members: Array
    weights: Array
    unbiasing: float

    @property
    def mean(self) -> Array:
        return self.weights @ jnp.where(self.weights[:, None] > 0, self.members, 0.0)

    @property
    def variance(self) -> Array:
        return (self._anomalies**2).sum(axis=0)

    def covariance(self, indices: np.ndarray) -> Array:
        return self._anomalies[:, indices].T @ self._anomalies[:, indices]

    @property
    def _anomalies(self) -> Array:
        scale = jnp.sqrt(self.unbiasing * self.weights)[:, None]
        return jnp.where(scale > 0, scale * (self.members - self.mean), 0.0)


class _Gaussian:
    """The exact moments of a Gaussian whose last entries each pass through a function of their own.

    They follow from each function's series in Hermite polynomials (Mehler 1866).
    """

    def __init__(self, carried: Carried, state: Any):
        self._carried, self._state, self._first = carried, state, state.mean.size - carried.size

    @functools.cached_property
    def _deviations(self) -> Array:
        return safe_sqrt(jnp.maximum(self._state.variance[self._first :], 0.0))

    @functools.cached_property
    def _series(self) -> Array:
        """Over (order, parameter)."""
        (nodes, weights), orders = roots_hermitenorm(_NODES), np.arange(_NODES)[:, None]
        basis = eval_hermitenorm(orders, nodes) / np.sqrt(factorial(orders)) * weights / weights.sum()
        points = self._state.mean[self._first :] + nodes[:, None] * self._deviations
        return basis @ jax.vmap(self._carried.own)(points)

    @property
    def mean(self) -> Array:
        return jnp.append(self._state.mean[: self._first], self._series[0])

    @property
    def variance(self) -> Array:
        return jnp.append(self._state.variance[: self._first], (self._series[1:] ** 2).sum(axis=0))

    def covariance(self, indices: np.ndarray) -> Array:
        free, deviations = (
            self._state.covariance(indices),
            jnp.where(self._deviations > 0, self._deviations, 1),
        )
        slopes = jnp.append(jnp.ones(self._first), self._series[1] / deviations)[indices]
        rows = np.flatnonzero(indices >= self._first)
        block, own = np.ix_(rows, rows), indices[rows] - self._first
        correlations = free[block] / jnp.outer(deviations[own], deviations[own])
        higher, orders = self._series[2:, own], np.arange(2, _NODES)[:, None, None]
        rest = (correlations**orders * higher[:, :, None] * higher[:, None]).sum(axis=0)
        return (free * jnp.outer(slopes, slopes)).at[block].add(rest)
