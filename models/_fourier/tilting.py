"""Exact moments of sums of terms z exp(-J), where every z and J is jointly Gaussian and may be complex.

Weighting a Gaussian by exp(-J) shifts its mean by -Cov(·, J) and keeps its covariance. No covariance here
conjugates its second argument.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesda import InputError, is_concrete

from .modes import Real, as_real, decay_integral, squared_decay_integral


def pair_covariance(first: Array, second: Array, zz: Array, zJ: Array, Jz: Array, JJ: Array) -> Array:
    """Cov(z₁ exp(-J₁), z₂ exp(-J₂)) over E exp(-J₁) E exp(-J₂).

    `first` and `second` are each z's mean under its own weight, and the rest are covariances between them.
    """
    return jnp.expm1(JJ) * first * second + jnp.exp(JJ) * (zz - zJ * second - Jz * first + zJ * Jz)


def real_block(plain: Array, conjugate: Array) -> Array:
    """The covariance of (Re y, Im y) with (Re z, Im z), from Cov(y, z) and Cov(y, z*)."""
    total, difference = plain + conjugate, plain - conjugate
    return jnp.array([[total.real, difference.imag], [total.imag, -difference.real]]) / 2


def quadrature(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def require_nodes(model: Any, dt: Real, needed: Real) -> None:
    if is_concrete(needed) and needed > model.quadrature_nodes:
        raise InputError(
            f"{type(model).__name__}'s exact moments over a gap of {float(dt):g} need quadrature_nodes = "
            f"{math.ceil(needed)} or more; it is {model.quadrature_nodes}."
        )


class Terms(NamedTuple):
    """Each is z exp(-J), with z = on @ (1, state, last value of the driver) and

    J = exponent + early ∫ driver from `start` to `middle` + late ∫ driver from `middle` to the end.
    """

    on: Array
    exponent: Array
    early: Array
    late: Array
    start: Array
    middle: Array

    @staticmethod
    def of(
        on: Array, exponent: Real, early: Real, late: Real | complex, start: Real, middle: Real
    ) -> "Terms":
        """From parts that broadcast against all but the last axis of `on`."""
        parts = jnp.broadcast_arrays(on[..., 0], exponent, early, late, start, middle)
        on = jnp.broadcast_to(on, (*parts[0].shape, on.shape[-1])).reshape(-1, on.shape[-1])
        return Terms(on, *(part.ravel() for part in parts[1:]))


class Driven(NamedTuple):
    """A Gaussian state, whose first variable is the driver: a real Ornstein-Uhlenbeck process, over `dt`."""

    mean: Array
    cov: Array
    level: Real
    damping: Real
    sigma: Real
    dt: Array

    def moments(self, terms: Terms, sums: np.ndarray | Array) -> tuple[Array, Array, Array]:
        """The mean of y = sums @ terms, Cov(y, y) and Cov(y, y*)."""
        d, size, count = self.damping, len(self.mean), len(terms.on)
        s = jnp.concatenate([terms.start, terms.middle, self.dt[None]])
        # g = (1, state, last value, the integrals up to each s) is affine in the state, plus noise.
        on_driver = jnp.append(jnp.exp(-d * self.dt), decay_integral(d, s))
        slope = jnp.vstack([jnp.zeros(size), jnp.eye(size), jnp.outer(on_driver, np.eye(size)[0])])
        offset = jnp.concatenate([np.eye(size + 1)[0], self.level * (jnp.append(1.0, s) - on_driver)])
        low, apart = jnp.minimum(s[:, None], s), abs(s[:, None] - s)
        shared = decay_integral(d, low) ** 2 / 2
        integrals = squared_decay_integral(d, low) + shared * decay_integral(d, apart)
        with_last = (shared[-1] * jnp.exp(-d * apart[-1]))[None]
        noise = jnp.block([[decay_integral(2 * d, self.dt), with_last], [with_last.T, integrals]])
        mean, cov = slope @ self.mean + offset, slope @ self.cov @ slope.T
        cov = cov.at[size + 1 :, size + 1 :].add(self.sigma**2 * noise)

        z = jnp.pad(terms.on, ((0, 0), (0, len(s))))
        ends = [jnp.diag(-terms.early), jnp.diag(terms.early - terms.late), terms.late[:, None]]
        J = jnp.hstack([jnp.zeros((count, size + 2)), *ends])
        shifted = z @ mean - (z @ cov * J).sum(axis=1)
        weights = sums * jnp.exp((J @ cov * J).sum(axis=1) / 2 - J @ mean - terms.exponent)

        def covariance(others: tuple) -> Array:
            z2, J2, shifted2, weights2 = others
            crossed = (z @ cov @ z2.T, z @ cov @ J2.T, J @ cov @ z2.T, J @ cov @ J2.T)
            return weights @ pair_covariance(shifted[:, None], shifted2, *crossed) @ weights2.T

        own = (z, J, shifted, weights)
        return weights @ shifted, covariance(own), covariance(jax.tree.map(jnp.conj, own))


def real_moments(mean: Array, plain: Array, conjugate: Array) -> tuple[Array, Array]:
    """As a state: the first variable, which is real, and then the parts of each of the others."""
    kept = np.r_[0, 2 : 2 * len(mean)]
    cov = real_block(plain, conjugate).transpose(2, 0, 3, 1).reshape(2 * len(mean), -1)[np.ix_(kept, kept)]
    return as_real(mean)[kept], (cov + cov.T) / 2


def complex_rows(size: int) -> tuple[Array, Array, Array]:
    """Rows for `Terms.on`: the constant, each complex variable of the state, and the driver's last value."""
    rows = jnp.eye(size + 2, dtype=complex)
    return rows[0], rows[2:-1:2] + 1j * rows[3:-1:2], rows[-1]


def joined(*terms: Terms) -> Terms:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *terms)
