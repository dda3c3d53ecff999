"""Gaussian algebra: the one Kalman forecast, update and smoothing step that every method shares."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.unstable import row_major
from .factored import STRAINED, Factored
from .linalg import (
    apply_factor,
    cholesky,
    decorrelated,
    dense,
    diagonal,
    matmul,
    sandwich,
    solve_factored,
    solve_lower,
    symmetric,
)

_IN_TURN, _FEW_OBSERVATIONS, _MANY_VARIABLES = 8, 24, 33
# The information form loses about as many digits as the ratio of signal to noise has.
_MILD_SIGNAL = 1e6


class Gaussian(NamedTuple):
    """A mean and a covariance. A vector as `cov` is a diagonal covariance."""

    mean: Array
    cov: Array

    @property
    def variance(self) -> Array:
        return diagonal(self.cov)

    def covariance(self, indices: np.ndarray) -> Array:
        if np.array_equal(indices, np.arange(self.mean.size)):
            return dense(self.cov)
        return dense(self.cov[indices]) if self.cov.ndim == 1 else self.cov[np.ix_(indices, indices)]


class Affine(NamedTuple):
    """The law of `matrix @ x + offset + N(0, cov)`."""

    matrix: Array
    offset: Array
    cov: Array

    @staticmethod
    def identity(size: int) -> "Affine":
        return Affine(jnp.eye(size), jnp.zeros(size), jnp.zeros((size, size)))

    def push(self, state: Gaussian | Factored) -> Any:
        if isinstance(state, Factored):
            return state.pushed(*self)
        mean = matmul(self.matrix, state.mean) + self.offset
        return Gaussian(mean, sandwich(self.matrix, state.cov) + dense(self.cov))

    def after(self, first: "Affine") -> "Affine":
        return Affine(matmul(self.matrix, first.matrix), *self.push(Gaussian(first.offset, first.cov)))


def root_of(state: Gaussian | Factored) -> Array:
    """The Cholesky factor of its covariance."""
    return state.root if isinstance(state, Factored) else cholesky(state.cov)


def draw(key: Array, law: Gaussian | Factored) -> Array:
    return law.mean + apply_factor(root_of(law), jax.random.normal(key, law.mean.shape))


def hide_missing(cov: Array, seen: Array) -> Array:
    """Make the missing components independent with unit variance, so that shapes never change."""
    if cov.ndim == 1:
        return jnp.where(seen, cov, 1.0)
    return jnp.where(seen[:, None] & seen, cov, jnp.eye(seen.size))


def log_density(residual: Array, factor: Array, seen: Array) -> Array:
    """Of the seen components, given a residual and a Cholesky factor with the missing ones hidden."""
    return _whitened_log_density(solve_lower(factor, residual), factor, seen)


def _whitened_log_density(white: Array, factor: Array, seen: Array) -> Array:
    terms = white**2 / 2 + jnp.log(diagonal(factor)) + math.log(2 * math.pi) / 2
    return -jnp.sum(jnp.where(seen, terms, 0.0))


def condition(
    prior: Gaussian | Factored,
    law: Affine,
    y: Array,
    seen: Array,
    pick: Callable[[Array], Array] | None = None,
) -> tuple[Any, Array]:
    """Condition on the seen components of y ~ law(x). Returns the posterior and log p(y).

    If the law's matrix only picks variables, `pick(x)` does so for less than a product costs.
    """
    if isinstance(prior, Factored):
        return prior.conditioned(*_hidden(law, y, seen), seen)
    if law.cov.ndim == 1 and y.size > max(2 * prior.mean.size, _FEW_OBSERVATIONS):
        return _condition_on_many(prior, law, y, seen)
    if 0 < min(law.matrix.shape) <= max(law.matrix.shape) <= _IN_TURN:
        return _condition_in_turn(prior, law, y, seen)
    H, R = jnp.where(seen[:, None], law.matrix, 0.0), hide_missing(law.cov, seen)
    residual = jnp.where(seen, y - matmul(H, prior.mean) - law.offset, 0.0)
    if pick is None:
        cross = matmul(H, prior.cov)
        S = matmul(cross, H.T) + dense(R)
    else:
        cross = jnp.where(seen[:, None], jax.vmap(pick, 1, 1)(prior.cov), 0.0)
        S = jnp.where(seen, jax.vmap(pick)(cross), 0.0) + dense(R)

    def joseph_form() -> tuple[Gaussian, Array]:
        # A prior this much wider than the noise has blown up: the posterior would be rounding error alone.
        is_resolved = (diagonal(R) == 0) | (diagonal(S) * 2.0**-104 < diagonal(R))
        factor = cholesky(jnp.where(is_resolved, S, jnp.nan))
        gain = solve_factored(factor, cross).T
        cov = sandwich(jnp.eye(prior.mean.size) - matmul(gain, H), prior.cov) + sandwich(gain, R)
        return Gaussian(prior.mean + matmul(gain, residual), symmetric(cov)), log_density(
            residual, factor, seen
        )

    def short_form() -> tuple[Gaussian, Array]:
        # Here S is well conditioned, so LAPACK needs no guard against a singular one.
        factor = lax.linalg.cholesky(S, symmetrize_input=False)
        rows = row_major(jnp.column_stack([cross, residual])).T
        solved = lax.linalg.triangular_solve(factor, rows, lower=True, transpose_a=True)
        white, surprise = solved[:-1].T, solved[-1]
        posterior = Gaussian(prior.mean + surprise @ white, symmetric(prior.cov - white.T @ white))
        return posterior, _whitened_log_density(surprise, factor, seen)

    if prior.mean.size < _MANY_VARIABLES or R.ndim == 2:
        return joseph_form()
    # P - KHP takes a fraction of the time, but can turn indefinite when R is tiny.
    is_mild = (diagonal(S) / R).sum() < _MILD_SIGNAL
    return lax.cond(is_mild, short_form, joseph_form)


def is_sharp(law: Affine, variance: Array) -> Array:
    """Whether an observation of a state with these variances calls for a `Factored` one."""
    return jnp.any(matmul(law.matrix**2, variance) > STRAINED * diagonal(cholesky(law.cov)) ** 2)


def _hidden(law: Affine, y: Array, seen: Array) -> tuple[Array, Array, Array]:
    """The matrix, y less the offset, and the covariance, with the missing components telling nothing."""
    rows, values = jnp.where(seen[:, None], law.matrix, 0.0), jnp.where(seen, y - law.offset, 0.0)
    return rows, values, hide_missing(law.cov, seen)


def _condition_in_turn(prior: Gaussian, law: Affine, y: Array, seen: Array) -> tuple[Gaussian, Array]:
    """For a few components, made independent. Each is a scalar update, in Joseph's form."""
    (mean, cov), total = prior, jnp.zeros(())
    rows, values, noises = _hidden(law, y, seen)
    if noises.ndim == 2:
        (_, values), (noises, rows) = decorrelated(noises, values), decorrelated(noises, rows)
    for row, noise, value, is_seen in zip(rows, noises, values, seen, strict=True):
        cross = matmul(cov, row)
        spread = _dot(row, cross) + noise
        # Otherwise the prior has blown up, or an exact observation repeats what is known.
        is_resolved = jnp.where(
            noise == 0, spread > 2.0**-48 * _dot(row**2, diagonal(prior.cov)), spread * 2.0**-104 < noise
        )
        spread = jnp.where(is_resolved & (noise >= 0), spread, jnp.nan)
        gain, residual = cross / spread, value - _dot(row, mean)
        shrunk = cov - gain[:, None] * cross
        mean, cov = mean + gain * residual, shrunk + (noise * gain - matmul(shrunk, row))[:, None] * gain
        total -= jnp.where(is_seen, residual**2 / spread + jnp.log(2 * math.pi * spread), 0.0) / 2
    return Gaussian(mean, symmetric(cov)), total


def _dot(a: Array, b: Array) -> Array:
    return matmul(a[None], b)[0]


def _condition_on_many(prior: Gaussian, law: Affine, y: Array, seen: Array) -> tuple[Gaussian, Array]:
    """For independent noise, at a cost linear in the number of observations."""
    root, noise = cholesky(prior.cov), cholesky(hide_missing(law.cov, seen))
    residual = jnp.where(seen, y - law.matrix @ prior.mean - law.offset, 0.0)
    white = solve_lower(noise, jnp.where(seen[:, None], law.matrix, 0.0)) @ root
    signal = white.T @ white

    def information_form() -> tuple[Gaussian, Array]:
        factor = jnp.linalg.cholesky(jnp.eye(len(signal)) + signal)
        spread = solve_lower(factor, root.T)
        explained = solve_lower(factor, solve_lower(noise, residual) @ white)
        correction = explained @ explained / 2 - jnp.log(diagonal(factor)).sum()
        posterior = Gaussian(prior.mean + explained @ spread, spread.T @ spread)
        return posterior, log_density(residual, noise, seen) + correction

    def one_at_a_time() -> tuple[Gaussian, Array]:
        rows = jax.tree.map(lambda leaf: leaf[:, None], (law, y, seen))
        posterior, terms = lax.scan(lambda state, row: condition(state, *row), prior, rows)
        return posterior, terms.sum()

    return lax.cond((noise > 0).all() & (jnp.trace(signal) < _MILD_SIGNAL), information_form, one_at_a_time)


def reverse(state: Gaussian | Factored, transition: Affine) -> Affine:
    """The law of a state given its successor: the step of smoothing and of backward sampling."""
    if isinstance(state, Factored):
        return Affine(*state.given_next(*transition))
    forecast = transition.push(state)
    gain = solve_factored(cholesky(forecast.cov), matmul(transition.matrix, state.cov)).T
    shrink = jnp.eye(state.mean.size) - matmul(gain, transition.matrix)
    cov = sandwich(shrink, state.cov) + sandwich(gain, transition.cov)
    return Affine(gain, state.mean - matmul(gain, forecast.mean), symmetric(cov))
