"""Covariances kept as a diagonal plus a low-rank part, and the Kalman update in that form."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...algebra.gaussian import Gaussian, hide_missing, log_density
from ...algebra.linalg import cholesky, dense, solve_lower
from ...model.contract import Model
from ...model.observation import Observation
from ...problem.problem import Problem
from ...programs.readings import FromNoise, Run, moments, noise_size
from ...runtime.compiling import jit_for_one_use
from ...runtime.memory import require_memory
from ..base import Filter


class Structured(NamedTuple):
    """A Gaussian with covariance diag(diagonal) + basis core basisᵀ. The core need not be definite.

    `memory` is whatever else the method carries.
    """

    mean: Array
    diagonal: Array
    basis: Array
    core: Array
    memory: Any = None

    @staticmethod
    def of(law: Gaussian) -> "Structured":
        size = law.mean.size
        if law.cov.ndim == 1:
            return Structured(law.mean, law.cov, jnp.zeros((size, 0)), jnp.zeros((0, 0)))
        return Structured(law.mean, jnp.zeros(size), jnp.eye(size), law.cov)

    @property
    def variance(self) -> Array:
        return self.diagonal + (self.basis @ self.core * self.basis).sum(axis=1)

    def covariance(self, indices: np.ndarray) -> Array:
        return jnp.diag(self.diagonal[indices]) + self.basis[indices] @ self.core @ self.basis[indices].T

    def times(self, vectors: Array) -> Array:
        """The covariance times each row."""
        return vectors * self.diagonal + vectors @ self.basis @ self.core @ self.basis.T

    def scaled(self, factor: Array | float) -> "Structured":
        return self._replace(diagonal=factor * self.diagonal, core=factor * self.core)

    def plus(self, basis: Array, core: Array) -> "Structured":
        core = jax.scipy.linalg.block_diag(self.core, core)
        return self._replace(basis=jnp.hstack([self.basis, basis]), core=core)

    def widened(self, width: int) -> "Structured":
        """Padded with zero columns, because a state's shape must not change."""
        spare = max(width - len(self.core), 0)
        return self.plus(jnp.zeros((self.mean.size, spare)), jnp.zeros((spare, spare)))


class Analysis:
    """The update of a structured prior: by its diagonal first, and then by Woodbury's identity.

    If each observation is one coordinate, the diagonal stays diagonal. Otherwise the observation's Jacobian
    is formed, and the posterior gains a column for each observation.
    """

    def __init__(
        self, prior: Structured, model: Model, observation: Observation, selected: tuple[int, ...] | None
    ):
        law, self._seen = observation.moments(model, prior.mean), observation.seen
        self.residual = jnp.where(self._seen, observation.y - law.mean, 0.0)
        self.noise = hide_missing(law.cov, self._seen)
        self._diagonal, self._index = prior.diagonal, None if selected is None else np.array(selected)
        if self._index is None:
            H = jax.jacrev(lambda x: observation.moments(model, x).mean)(prior.mean) * self._seen[:, None]
            self._factor = cholesky(H * prior.diagonal @ H.T + dense(self.noise))
            self._lost = solve_lower(self._factor, H * prior.diagonal).T
            observed, diagonal = H @ prior.basis, prior.diagonal
        else:
            total = self._seen * prior.diagonal[self._index] + self.noise
            self._factor, observed = cholesky(total), prior.basis[self._index] * self._seen[:, None]
            diagonal = prior.diagonal.at[self._index].multiply(self.noise / total)
        self._white = solve_lower(self._factor, observed)
        system = jnp.eye(len(prior.core)) + prior.core @ (self._white.T @ self._white)
        self._basis = prior.basis - self._diagonal_gain(self._white)
        core = jnp.linalg.solve(system, prior.core)
        self._core, self._log_determinant = (core + core.T) / 2, jnp.linalg.slogdet(system)[1]
        mean = prior.mean + self.increments(self.residual[None])[0]
        self.posterior = Structured(mean, diagonal, self._basis, self._core)
        if self._index is None:
            self.posterior = self.posterior.plus(self._lost, -jnp.eye(len(self._seen)))

    def increments(self, residuals: Array) -> Array:
        """The gain applied to each row."""
        white = solve_lower(self._factor, jnp.where(self._seen, residuals, 0.0).T)
        return (self._diagonal_gain(white) + self._basis @ (self._core @ (self._white.T @ white))).T

    def log_likelihood(self) -> Array:
        projected = self._white.T @ solve_lower(self._factor, self.residual)
        correction = projected @ self._core @ projected - self._log_determinant
        return log_density(self.residual, self._factor, self._seen) + correction / 2

    def _diagonal_gain(self, white: Array) -> Array:
        if self._index is None:
            return self._lost @ white
        weighted = self._diagonal[self._index, None] * solve_lower(self._factor, white)
        return jnp.zeros((self._diagonal.size, white.shape[1])).at[self._index].set(weighted)


def _diagonal_prior(model: Model) -> tuple[Gaussian, Array]:
    """The prior if each coordinate has noise of its own, and whether it has. No Jacobian is formed."""
    origin = jnp.zeros(noise_size(model.initial))
    mean, tangent = jax.linearize(lambda noise: Run(FromNoise(noise), model.initial).state, origin)
    if origin.size != mean.size:
        return Gaussian(mean, 0 * mean), jnp.array(False)
    scale, probe = tangent(origin + 1), jnp.cos(jnp.arange(mean.size))
    return Gaussian(mean, scale**2), jnp.allclose(tangent(probe), scale * probe, rtol=1e-12, atol=0)


_probe_prior = jit_for_one_use(_diagonal_prior)


class StructuredFilter(Filter):
    """A filter whose forecast is `Structured`, and which builds no dense covariance of its own."""

    _selected: tuple[int, ...] | None = None
    _is_independent: bool = False
    _holds_covariance: ClassVar[bool] = True

    def prepare(self, problem: Problem) -> Self:
        problem.require_moments(self)
        selected, size = problem.selected_coordinates, problem.state_size
        is_independent = bool(_probe_prior(problem.model)[1])
        columns = self._columns(size) + (0 if is_independent else size)
        columns += problem.obs_size if selected is None else 0
        what = f"{type(self).__name__}, with {columns:,} columns of {size:,} variables,"
        require_memory(12 * size * columns, what, "Use fewer columns, observations or variables.")
        return dataclasses.replace(self, _selected=selected, _is_independent=is_independent)

    def _prior(self, model: Model) -> Gaussian:
        """The moments of `initial`, with a diagonal covariance if its coordinates are independent."""
        return _diagonal_prior(model)[0] if self._is_independent else moments(model.initial)

    def _columns(self, size: int) -> int:
        """The width of the forecast's low-rank part."""
        return 0

    def _with_room(self, prior: Structured, model: Model) -> Structured:
        """The first state, as wide as any later one."""
        width = max(len(prior.core), self._columns(prior.mean.size))
        if self._selected is None:
            width += noise_size(model.observe, prior.mean, jnp.zeros(()))
        return prior.widened(width)

    def _analysis(self, model: Model, state: Structured, observation: Observation) -> Analysis:
        # The columns kept for the update to fill are empty in a forecast.
        width = len(state.core) - (observation.y.size if self._selected is None else 0)
        prior = state._replace(basis=state.basis[:, :width], core=state.core[:width, :width])
        return Analysis(prior, model, observation, self._selected)

    def update(
        self, key: Array, model: Model, state: Structured, observation: Observation
    ) -> tuple[Structured, Array]:
        analysis = self._analysis(model, state, observation)
        return analysis.posterior._replace(memory=state.memory), analysis.log_likelihood()
