"""The exact forecast moments of the SPEKF model.

With J(s) the integral of γ from s to the end of the forecast, u there is a sum of terms
X = L exp(iω(dt - s) - J(s)): one for u at the start, and one for the forcing at each time s. L and J are
jointly Gaussian, so `tilting` gives the moments of each term and pair of terms.
Gauss-Legendre rules add them up.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesda import InputError

from .._fourier.modes import decay_integral, parts, squared_decay_integral
from .._fourier.tilting import pair_covariance, quadrature, real_block, require_nodes


class _Terms(NamedTuple):
    s: Array
    on_u: Array  # L = on_u u(0) + on_b b(0) + noise + a constant
    on_b: Array
    noisy: Array  # 1 where L carries the noise of b
    gamma_variance: Array  # Var γ(s)
    J_variance: Array
    J_mean: Array
    response: Array  # ∂J / ∂γ(0)
    coupling: Array  # Cov(L, γ(0))
    shifted: Array  # the mean of L under the weight exp(-J)
    factor: Array  # E exp(iω(dt - s) - J)


def exact_moments(model: Any, mean: Array, cov: Array, t: Array, dt: Array) -> tuple[Array, Array]:
    """The mean (5,) and covariance (5, 5) at `t + dt`. The parameters are those of `model`, an `SPEKF`."""
    if mean.shape != (5,) or cov.shape != (5, 5):
        raise InputError(
            f"SPEKF.moments takes a mean (5,) and a covariance (5, 5): {mean.shape}, {cov.shape}."
        )
    decay = jnp.max(jnp.array([model.d_gamma, 2 * abs(model.gamma_hat), 2 * model.gamma_b])) * dt
    turning = jnp.maximum(abs(model.omega - model.omega_b), abs(model.omega - model.f_omega)) * dt
    needed = jnp.maximum(2.5 * jnp.sqrt(decay), 0.6 * turning + 3)
    require_nodes(model, dt, needed)
    # Traced parameters cannot be refused, and too few nodes must not give a finite answer.
    mean = jnp.where(needed <= model.quadrature_nodes, mean, jnp.nan)
    return _exact_moments(model, mean, cov, t, dt)


@jax.jit
def _exact_moments(model: Any, mean: Array, cov: Array, t: Array, dt: Array) -> tuple[Array, Array]:
    d, rate_b = model.d_gamma, -model.gamma_b + 1j * model.omega_b
    rows = np.array([[1, 1j, 0, 0, 0], [0, 0, 1, 1j, 0]])
    start_mean, start_coupling = rows @ mean, rows @ cov[:, 4]
    start_cov = {False: rows @ cov @ rows.T, True: rows @ cov @ rows.conj().T}

    def terms(s: Array, *, is_u: bool = False, forced: bool = True) -> _Terms:
        on_u, on_b = jnp.full(s.shape, float(is_u)), jnp.exp(rate_b * s) * (not is_u)
        L_mean = start_mean[0] if is_u else model.b_hat + on_b * (start_mean[1] - model.b_hat)
        L_mean += model.forcing(t + s) if forced and not is_u else 0
        g = decay_integral(d, dt - s)
        gamma_variance = cov[4, 4] * jnp.exp(-2 * d * s) + model.sigma_gamma**2 * decay_integral(2 * d, s)
        J_variance = gamma_variance * g**2 + model.sigma_gamma**2 * squared_decay_integral(d, dt - s)
        response = jnp.exp(-d * s) * g
        J_mean = model.gamma_hat * (dt - s) + (mean[4] - model.gamma_hat) * response
        coupling = on_u * start_coupling[0] + on_b * start_coupling[1]
        factor = jnp.exp(1j * model.omega * (dt - s) - J_mean + J_variance / 2)
        moments = (gamma_variance, J_variance, J_mean, response, coupling, L_mean - coupling * response)
        return _Terms(s, on_u, on_b, 1 - on_u, *moments, factor)

    def bridge(early: _Terms, s: Array) -> Array:
        """Cov(∫γ from early.s to s, γ(s))."""
        g = decay_integral(d, s - early.s)
        return early.gamma_variance * g * jnp.exp(-d * (s - early.s)) + model.sigma_gamma**2 * g**2 / 2

    def covariances(early: _Terms, late: _Terms) -> Array:
        """Cov(X₁, X₂) and Cov(X₁, X₂*) along a new last axis, with neither conjugated by Cov itself."""
        C = late.J_variance + bridge(early, late.s) * decay_integral(d, dt - late.s)
        noise = model.sigma_b**2 * decay_integral(2 * model.gamma_b, early.s) * early.noisy
        results = []
        for conjugate, block in start_cov.items():
            other = jax.tree.map(jnp.conj, late) if conjugate else late
            K = early.on_u * (block[0, 0] * other.on_u + block[0, 1] * other.on_b)
            K += early.on_b * (block[1, 0] * other.on_u + block[1, 1] * other.on_b)
            K += noise * jnp.exp(jnp.conj(rate_b) * (late.s - early.s)) if conjugate else 0
            first, second = early.coupling * other.response, other.coupling * early.response
            bracket = pair_covariance(early.shifted, other.shifted, K, first, second, C)
            results.append(early.factor * other.factor * bracket)
        return jnp.stack(results, axis=-1)

    def with_gamma(term: _Terms) -> Array:
        return term.factor * (term.coupling * jnp.exp(-d * dt) - term.shifted * bridge(term, dt))

    def both_orders(pair: Array) -> Array:
        return jnp.array([2 * pair[0], 2 * pair[1].real])

    nodes, weights = quadrature(model.quadrature_nodes)
    start, end = terms(jnp.zeros(()), is_u=True), terms(jnp.asarray(dt, float), forced=False)
    path, w = terms(dt * nodes), dt * weights
    # The double integral has a kink on its diagonal, so it is taken over one triangle.
    inner, inner_weights = terms(dt * np.outer(nodes, nodes)), (dt * nodes * w)[:, None] * weights
    triangle = covariances(inner, jax.tree.map(lambda value: value[:, None], path))

    uu = covariances(start, start) + both_orders(w @ covariances(start, path))
    uu += both_orders(jnp.sum(inner_weights[..., None] * triangle, axis=(0, 1)))
    uu = uu.at[1].add(model.sigma_u**2 * w @ jnp.exp(2 * path.J_variance - 2 * path.J_mean))
    ub = real_block(*(covariances(start, end) + w @ covariances(path, end)))
    modes = jnp.block([[real_block(*uu), ub], [ub.T, real_block(*covariances(end, end))]])
    column = parts(with_gamma(start) + w @ with_gamma(path), with_gamma(end))[:, None]
    new_cov = jnp.block([[modes, column], [column.T, end.gamma_variance]])

    u = start.factor * start.shifted + w @ (path.factor * path.shifted)
    gamma = model.gamma_hat + jnp.exp(-d * dt) * (mean[4] - model.gamma_hat)
    return jnp.append(parts(u, end.shifted), gamma), (new_cov + new_cov.T) / 2
