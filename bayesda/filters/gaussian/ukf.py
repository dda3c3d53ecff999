"""The unscented Kalman filter of Julier and Uhlmann (1997), and its smoother (Särkkä 2008)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...algebra.factored import RESOLVED, Factored
from ...algebra.gaussian import Affine, Gaussian, condition, root_of
from ...algebra.linalg import dense, diagonal, matmul, sandwich, solve_lower
from ...model.contract import Model
from ...model.fields import NonNegative
from ...model.observation import Observation
from ...model.timeline import Gap
from ...programs.readings import FromNoise, Program, Run, is_additive, moments, noise_size
from ..base import GaussianFilter
from .kalman import reversed_gap


class UKF(GaussianFilter):
    """The unscented Kalman filter.

    The noise of `step` gets sigma points of its own, unless `step` returns its one sample unchanged.

    Attributes:
        kappa: In n dimensions the points lie √(n + kappa) deviations out. The default, max(3 - n, 0),
            matches a Gaussian's kurtosis where that needs no negative weight.
    """

    _: dataclasses.KW_ONLY
    kappa: NonNegative | None = None

    def initialise(self, key: Array, model: Model) -> Gaussian:
        return self._transform(lambda _: model.initial(), Gaussian(jnp.zeros(0), jnp.zeros((0, 0))))

    def _factored(self, key: Array, model: Model, state: Gaussian | None) -> Any:
        if state is not None:
            return Factored.of(*state)
        return self._transform(lambda _: model.initial(), Factored.of(jnp.zeros(0), jnp.zeros(0)))

    def forecast(self, key: Array, model: Model, state: Gaussian, gap: Gap) -> Gaussian:
        return gap.fold(lambda state, t, dt, _: self._transform(lambda x: model.step(x, t, dt), state), state)

    def update(
        self, key: Array, model: Model, state: Gaussian, observation: Observation
    ) -> tuple[Gaussian, Array]:
        # In whitened coordinates the regression of y on x needs no inverse of a possibly singular covariance.
        size, factor = state.mean.size, root_of(state)
        points, weights = self._sigma_points(size)
        laws = jax.vmap(lambda x: observation.moments(model, x))(state.mean + points @ factor.T)
        mean = weights @ laws.mean
        slope = (laws.mean - mean).T * weights @ points
        misfit = laws.mean - mean - points @ slope.T
        # What is left of a linear observation is rounding error, which must not pass for noise.
        rounding = 2.0**-48 * abs(laws.mean).max(axis=0)
        misfit = jnp.where(abs(misfit) > rounding, misfit, 0.0)
        noise = sandwich(misfit.T, weights) + dense(jnp.tensordot(weights, laws.cov, 1))
        if isinstance(state, Factored):
            # Nor for a slope, or an exact observation would leave a variance for the smoother to divide by.
            is_rounding = (diagonal(noise) == 0)[:, None] & (abs(slope) <= rounding[:, None])
            return _updated_factors(
                state, Affine(jnp.where(is_rounding, 0.0, slope), mean, noise), observation
            )
        law = Affine(slope, mean, noise)
        standard = Gaussian(jnp.zeros(size), jnp.eye(size))
        white, log_likelihood = condition(standard, law, observation.y, observation.seen)
        return Gaussian(state.mean + matmul(factor, white.mean), sandwich(factor, white.cov)), log_likelihood

    def backward(self, model: Model, filtered: Gaussian, gap: Gap) -> Affine:
        """The law of the state before the gap, given the state after it: the step of the smoother."""

        def regression(state: Gaussian, t: Array, dt: Array) -> Affine:
            points, weights, images, noise = self._images(lambda x: model.step(x, t, dt), state)
            mean = weights @ images
            slope = (images - mean).T * weights @ points
            matrix = solve_lower(root_of(state), slope.T, transpose=True).T
            misfit = images - mean - points @ slope.T
            return Affine(matrix, mean - matmul(matrix, state.mean), sandwich(misfit.T, weights) + noise)

        return reversed_gap(regression, filtered, gap)

    def _sigma_points(self, size: int) -> tuple[Array, Array]:
        kappa = max(3 - size, 0) if self.kappa is None or size == 0 else self.kappa
        axes = jnp.sqrt(size + kappa) * jnp.eye(size)
        weights = jnp.append(kappa, jnp.full(2 * size, 0.5)) / (size + kappa)
        return jnp.concatenate([jnp.zeros((1, size)), axes, -axes]), weights

    def _transform(self, program: Program, state: Gaussian | Factored) -> Any:
        _, weights, images, noise = self._images(program, state)
        mean = weights @ images
        if isinstance(state, Factored):
            return Factored.spanned(mean, (images - mean).T, weights, noise if noise.ndim else None)
        return Gaussian(mean, sandwich((images - mean).T, weights) + noise)

    def _images(self, program: Program, state: Gaussian | Factored) -> tuple[Array, Array, Array, Array]:
        """The whitened points, their weights, where the program takes them, and its additive noise."""
        size, additive = state.mean.size, is_additive(program, state.mean)
        points, weights = self._sigma_points(size + (0 if additive else noise_size(program, state.mean)))
        states = state.mean + points[:, :size] @ root_of(state).T
        if additive:
            images, covs = jax.vmap(lambda x: moments(program, x))(states)
            noise = dense(jnp.tensordot(weights, covs, 1))
        else:
            images = jax.vmap(lambda x, z: Run(FromNoise(z), program, x).state)(states, points[:, size:])
            noise = jnp.zeros(())
        return points[:, :size], weights, images, noise


def _updated_factors(state: Factored, law: Affine, observation: Observation) -> tuple[Any, Array]:
    """The law is that of the observation given the whitened state."""
    (_, y, seen), zero, noise = observation, jnp.zeros_like(state.mean), diagonal(law.cov)
    identity = jnp.eye(zero.size)
    white, log_likelihood = condition(Factored(zero, identity, identity, zero + 1), law, y, seen)
    # Points this far out have rounded the mean away.
    is_lost = seen & (noise > 0) & (RESOLVED * (law.matrix**2).sum(axis=1) > noise + y**2)
    mean = jnp.where(is_lost.any(), jnp.nan, state.mean + matmul(state.root, white.mean))
    return Factored.spanned(mean, matmul(state.root, white.lower), white.pivots), log_likelihood
