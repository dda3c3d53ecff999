"""The Kalman algebra on the factors of a covariance, for a prior far wider than the noise.

A covariance holds 1e16 + 1 as 1e16, and the 1 is all that is left once the data have come. Its factors hold
the two apart. The forecast is Thornton's, and the update Bierman's (1977).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linalg import cholesky, dense, diagonal, matmul, safe_sqrt, sandwich, solve_lower, symmetric

# Shares of a variance. A part above the first keeps four digits, and one below the second is rounding error.
RESOLVED, _ROUNDING = 2.0**-80, 2.0**-96
# At this ratio of variances, a plain covariance keeps about nine digits.
STRAINED = 1e7


class Factored(NamedTuple):
    """A Gaussian with its covariance as `lower @ diag(pivots) @ lower.T`, where `lower` has a unit diagonal.

    `cov` is that product, for reading. The steps here use only the factors.
    """

    mean: Array
    cov: Array
    lower: Array
    pivots: Array

    @staticmethod
    def of(mean: Array, cov: Array) -> "Factored":
        return Factored.spanned(mean, dense(cholesky(cov)), jnp.ones(mean.size))

    @staticmethod
    def spanned(mean: Array, rows: Array, weights: Array, noise: Array | None = None) -> "Factored":
        """With the covariance `rows @ diag(weights) @ rows.T + noise`."""
        if noise is not None:
            rows, weights = _with_noise(rows, weights, noise)
        return _assembled(mean, *_factors(rows, weights, _ROUNDING * matmul(rows**2, weights)))

    @property
    def variance(self) -> Array:
        return diagonal(self.cov)

    @property
    def root(self) -> Array:
        """The Cholesky factor."""
        return self.lower * safe_sqrt(self.pivots)

    def covariance(self, indices: np.ndarray) -> Array:
        return self.cov[np.ix_(indices, indices)]

    def pushed(self, matrix: Array, offset: Array, noise: Array) -> "Factored":
        mean = matmul(matrix, self.mean) + offset
        return Factored.spanned(mean, matmul(matrix, self.lower), self.pivots, noise)

    def conditioned(
        self, matrix: Array, values: Array, noise: Array, seen: Array
    ) -> tuple["Factored", Array]:
        """Given `values = matrix @ x + N(0, noise)`, with missing components hidden; and their density."""
        if noise.ndim == 2:
            independent = Factored.of(values, noise)
            matrix, values = (solve_lower(independent.lower, part) for part in (matrix, values))
            noise = independent.pivots
        start = (self.mean, self.lower, self.pivots)
        posterior, terms = lax.scan(_update, start, (matrix, values, noise))
        return _assembled(*posterior), jnp.where(seen, terms, 0.0).sum()

    def given_next(self, matrix: Array, offset: Array, noise: Array) -> tuple[Array, Array, Array]:
        """The matrix, offset and covariance of this state's law given its successor."""
        size, mean = self.mean.size, matmul(matrix, self.mean) + offset
        later, weights = _with_noise(matmul(matrix, self.lower), self.pivots, noise)
        rows = jnp.vstack([later, jnp.hstack([self.lower, jnp.zeros((size, len(weights) - size))])])
        # Smoothing divides by the successor's pivots, and so would magnify one that rounding has spoilt.
        floors = RESOLVED * matmul(later**2, weights) + 2**4 * _ROUNDING * mean**2
        lower, pivots = _factors(rows, weights, jnp.append(floors, _ROUNDING * self.variance))
        gain = solve_lower(lower[:size, :size], lower[size:, :size].T, transpose=True).T
        return gain, self.mean - matmul(gain, mean), symmetric(sandwich(lower[size:, size:], pivots[size:]))


def _assembled(mean: Array, lower: Array, pivots: Array) -> Factored:
    return Factored(mean, symmetric(sandwich(lower, pivots)), lower, pivots)


def _with_noise(rows: Array, weights: Array, noise: Array) -> tuple[Array, Array]:
    if noise.ndim == 1:
        return jnp.hstack([rows, jnp.eye(len(rows))]), jnp.append(
            weights, jnp.where(noise >= 0, noise, jnp.nan)
        )
    return jnp.hstack([rows, cholesky(noise)]), jnp.append(weights, jnp.ones(len(rows)))


def _factors(rows: Array, weights: Array, floors: Array) -> tuple[Array, Array]:
    """By the modified Gram-Schmidt process, with weights. A pivot at or below its floor counts as zero."""
    indices = jnp.arange(len(rows))

    def eliminate(rest: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        products = matmul(rest, rest[index] * weights)
        pivot = products[index]
        is_usable = pivot > floors[index]
        column = jnp.where(is_usable & (indices > index), products / jnp.where(is_usable, pivot, 1.0), 0.0)
        return rest - column[:, None] * rest[index], (column, pivot * is_usable)

    if not len(rows):
        return jnp.eye(0), jnp.zeros(0)
    columns, pivots = lax.scan(eliminate, rows, indices)[1]
    return columns.T + jnp.eye(len(rows)), pivots


def _update(state: tuple, observation: tuple) -> tuple[tuple, Array]:
    """By one number. Each pivot is multiplied by a ratio of sums of variances, so nothing cancels in it."""
    (mean, lower, pivots), (row, value, noise) = state, observation
    seen_as = matmul(lower.T, row)
    cross = pivots * seen_as

    def add(sums: tuple, terms: tuple) -> tuple[tuple, tuple]:
        return (sums[0] + terms[0], sums[1] + terms[1]), sums

    start, terms = (noise, jnp.zeros_like(mean)), (cross * seen_as, cross[:, None] * lower.T)
    (spread, shift), (before, shifts) = lax.scan(add, start, terms, reverse=True)
    after = before + terms[0]
    # What rounding leaves of the wide directions must be small beside what this observation brings out.
    variances = matmul(lower**2, pivots)
    is_doubtful = jnp.any(pivots < RESOLVED * variances)
    is_resolved = (spread > RESOLVED * (matmul(abs(lower.T), abs(row)) ** 2 * pivots).sum()) & (
        (noise == 0) | (spread * jnp.where(is_doubtful, RESOLVED, 2.0**-104) < noise)
    )
    spread, residual = jnp.where(is_resolved, spread, jnp.nan), value - (row * mean).sum()
    lower = lower - shifts.T * seen_as / jnp.where(before > 0, before, 1.0)
    pivots = pivots * jnp.where(after > 0, before / jnp.where(after > 0, after, 1.0), 1.0)
    log_density = -(residual**2 / spread + jnp.log(2 * math.pi * spread)) / 2
    return (mean + shift / spread * residual, lower, pivots), log_density
