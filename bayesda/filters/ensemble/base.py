"""What ensemble Kalman filters share: the state, the forecast, inflation, and the gain."""

import dataclasses
from typing import Annotated, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from ...algebra.gaussian import hide_missing, log_density
from ...algebra.linalg import cholesky, dense, diagonal, inverse_root, mean_row, solve_lower, symmetric_root
from ...model.contract import Model
from ...model.fields import Positive
from ...model.observation import Observation
from ...model.state.parameters import carried_by
from ...model.timeline import Gap
from ...problem.problem import Problem
from ...programs.readings import sample_columns, sample_initial
from ...runtime.errors import InputError
from ...runtime.memory import require_memory
from ..base import Filter
from ..learning.remedies import respread

_MILD_SIGNAL = 1e3


class Ensemble(NamedTuple):
    """The state of an ensemble filter: `members` of equal weight, shaped (member, state)."""

    members: Array
    diagnostics: dict[str, Array] | None = None

    @property
    def mean(self) -> Array:
        return mean_row(self.members)

    @property
    def variance(self) -> Array:
        return mean_row((self.members - self.mean) ** 2) / (1 - 1 / len(self.members))

    def covariance(self, indices: np.ndarray) -> Array:
        anomalies = (self.members - self.mean)[:, indices]
        return anomalies.T @ anomalies / (len(anomalies) - 1)

    def widened(self, factor: Array) -> "Ensemble":
        return self._replace(members=self.mean + jnp.sqrt(factor) * (self.members - self.mean))


class Remembering(eqx.Module):
    """Stands for the state `now`, usually an ensemble. A subclass adds what else it keeps."""

    now: Ensemble

    @property
    def members(self) -> Array:
        return self.now.members

    @property
    def mean(self) -> Array:
        return self.now.mean

    @property
    def variance(self) -> Array:
        return self.now.variance

    def covariance(self, indices: np.ndarray) -> Array:
        return self.now.covariance(indices)


def forecast_members(key: Array, model: Model, members: Array, gap: Gap) -> Array:
    def step(columns: Array, t: Array, dt: Array, index: Array | int) -> Array:
        return sample_columns(jax.random.fold_in(key, index), model.step, columns, t, dt)

    return gap.fold(step, members.T).T


class Gain:
    """The ensemble's Kalman gain, which `EnsembleFilter.analyse` is given.

    Let Y be the anomalies of the predicted observations divided by √(members - 1), and R the covariance of
    the observation noise. The innovation covariance is then S = YᵀY + R. The algebra is done in the space of
    the members or of the observations, whichever is smaller.

    Attributes:
        residuals: The observation minus each member's prediction, (member, obs). It is zero for a component
            that is not `seen`.
        noise_factor: A lower square root of R, or its diagonal as a vector.
    """

    def __init__(self, model: Model, members: Array, observation: Observation):
        laws = jax.vmap(lambda x: observation.moments(model, x))(members)
        self.model, self.t, self.seen = model, observation.t, observation.seen
        self.residuals = jnp.where(self.seen, observation.y - laws.mean, 0.0)
        self.Y = (mean_row(self.residuals) - self.residuals) / np.sqrt(len(members) - 1)
        noise = hide_missing(laws.cov.mean(axis=0), self.seen)
        self.noise_factor = cholesky(noise)
        self.among_members = self.Y.shape[0] < self.Y.shape[1]
        if self.among_members:
            self.white = solve_lower(self.noise_factor, self.Y.T).T
            self.factor = cholesky(jnp.eye(len(members)) + self.white @ self.white.T)
        else:
            self.factor = cholesky(self.Y.T @ self.Y + dense(noise))
        # One triangular solve and then products are faster than a solve for each use.
        self._inverse = solve_lower(self.factor, jnp.eye(len(self.factor)))

    def increments(self, residuals: Array, anomalies: Array) -> Array:
        """The gain applied to each row of residuals. `anomalies` are the members less their mean."""
        scaled = anomalies / np.sqrt(len(anomalies) - 1)
        if self.among_members:
            explained = solve_lower(self.noise_factor, residuals.T).T @ self.white.T @ self._inverse.T
            return explained @ self._inverse @ scaled
        return residuals @ self._inverse.T @ self._inverse @ (self.Y.T @ scaled)

    def shrink(self, anomalies: Array) -> Array:
        """The anomalies times the symmetric square root of I - Y S⁻¹ Yᵀ."""
        white = solve_lower(self.noise_factor, self.Y.T).T
        if len(white) > 2 * white.shape[1]:
            return self._shrunk_exactly(anomalies)
        # Squaring loses as many digits as the ratio of signal to noise has.
        is_mild = (diagonal(self.noise_factor) > 0).all() & (jnp.sum(white**2) < _MILD_SIGNAL)
        return lax.cond(
            is_mild,
            lambda: inverse_root(jnp.eye(len(white)) + white @ white.T) @ anomalies,
            lambda: self._shrunk_exactly(anomalies),
        )

    def _shrunk_exactly(self, anomalies: Array) -> Array:
        if self.among_members:
            return jnp.linalg.solve(symmetric_root(self.factor), anomalies)
        # The root of the noise's share of S, found with no cancellation when that share is tiny.
        root = symmetric_root(solve_lower(self.factor, dense(self.noise_factor)))
        basis = solve_lower(self.factor, self.Y.T)
        return anomalies - basis.T @ jnp.linalg.solve(jnp.eye(len(root)) + root, basis @ anomalies)

    def log_likelihood(self) -> Array:
        residual = mean_row(self.residuals)
        if not self.among_members:
            return log_density(residual, self.factor, self.seen)
        explained = solve_lower(self.factor, self.white @ solve_lower(self.noise_factor, residual))
        correction = explained @ explained / 2 - jnp.log(jnp.diag(self.factor)).sum()
        return log_density(residual, self.noise_factor, self.seen) + correction


class EnsembleFilter(Filter):
    """The base class of the ensemble filters. A subclass defines only `analyse`.

    The anomalies are the members minus their mean. Every ensemble filter takes the settings below.

    Attributes:
        members: The size of the ensemble.
        inflation: Multiplies the anomalies after each analysis.
        rotate: Whether to mix the anomalies after each analysis by a random rotation that keeps their mean
            and covariance. It stops a square-root filter from leaving its spread to a few outliers.
        adaptive_inflation: If set, the forecast's covariance is also multiplied by a factor of at least one
            that is learnt from the innovations (Miyoshi 2011). The value is how far the factor is expected to
            drift in one cycle, 0.04 in that paper. The estimate records the factor as `covariance_inflation`.
        smoothing_lag: For `smooth`: how many later observation times may correct each time.
        parameter_inflation: Multiplies the anomalies of unknown parameters after each analysis, on top of
            `inflation`.
        min_parameter_spread: The anomalies of unknown parameters are then widened to at least this standard
            deviation, in unconstrained coordinates (Aksoy, Zhang and Nielsen-Gammon 2006). It is one number,
            or a dictionary of numbers by parameter name.
    """

    members: int = 40
    _: dataclasses.KW_ONLY
    inflation: Positive = 1.0
    rotate: bool = False
    adaptive_inflation: Positive | None = None
    smoothing_lag: Annotated[int, "positive"] | None = None
    parameter_inflation: Positive | None = None
    min_parameter_spread: Any = None
    _least: Any = None
    # Lists of neighbours serve any half-width up to this one, so that a search among those compiles once.
    _widest: Any = None

    def __check_init__(self) -> None:
        if self.members < 2:
            raise InputError(f"{type(self).__name__} needs at least 2 members, got {self.members}.")

    def prepare(self, problem: Problem) -> Self:
        problem.require_moments(self, ("observe",))
        what = f"{type(self).__name__} with {self.members:,} members"
        if self.members < problem.obs_size:
            problem.require_observation_noise(f"{what}, fewer than the observed components,")
        require_memory(6 * self.members * (problem.state_size + problem.obs_size), what, "Use fewer.")
        if self.min_parameter_spread is None or (carried := carried_by(problem.model)) is None:
            return self
        return dataclasses.replace(self, _least=carried.amounts(self.min_parameter_spread, what))

    def initialise(self, key: Array, model: Model) -> Ensemble:
        learnt = None if self.adaptive_inflation is None else {"covariance_inflation": jnp.ones(())}
        return Ensemble(sample_initial(key, model.initial, self.members), learnt)

    def forecast(self, key: Array, model: Model, state: Ensemble, gap: Gap) -> Ensemble:
        return state._replace(members=forecast_members(key, model, state.members, gap))

    def analyse(self, key: Array, state: Ensemble, gain: Gain) -> Array:
        """Return the members after the observation and before inflation, shaped (member, state)."""
        raise InputError(f"{type(self).__name__} needs an `analyse(self, key, state, gain)` method.")

    def update(
        self, key: Array, model: Model, state: Ensemble, observation: Observation
    ) -> tuple[Ensemble, Array]:
        state = self.adapted(model, state, observation)
        gain = Gain(model, state.members, observation)
        members = self.mixed(key, self._analysed(key, state, gain, observation), self.inflation)
        return state._replace(members=self._respread(model, members)), gain.log_likelihood()

    def _analysed(self, key: Array, state: Ensemble, gain: Gain, observation: Observation) -> Array:
        """A method that needs more than the gain writes this. It cannot then be applied to past members."""
        return self.analyse(key, state, gain)

    def adapted(self, model: Model, state: Ensemble, observation: Observation) -> Ensemble:
        """The forecast after any adaptive inflation, with the factor that the next cycle will use."""
        if state.diagnostics is None:
            return state
        factor = state.diagnostics["covariance_inflation"]
        learnt = self._learnt(factor, Gain(model, state.members, observation))
        return Ensemble(state.widened(factor).members, {"covariance_inflation": learnt})

    def mixed(self, key: Array, members: Array, inflation: Array | float) -> Array:
        """The members after an analysis, inflated, and rotated if that is set."""
        mean = mean_row(members)
        anomalies = _rotated(jax.random.fold_in(key, 1), members - mean) if self.rotate else members - mean
        return mean + inflation * anomalies

    def _respread(self, model: Model, members: Array) -> Array:
        return respread(model, members, self.parameter_inflation, self._least)

    def _learnt(self, factor: Array, gain: Gain) -> Array:
        """A Gaussian update of the factor, given that the whitened innovation's square has a known mean."""
        assert self.adaptive_inflation is not None
        spread, count = jnp.sum(solve_lower(gain.noise_factor, gain.Y.T) ** 2), gain.seen.sum()
        expected = factor * spread + count
        surprise = jnp.sum(solve_lower(gain.noise_factor, mean_row(gain.residuals)) ** 2) - expected
        cross = self.adaptive_inflation**2 * spread
        return jnp.maximum(factor + cross * surprise / (cross * spread + 2 * expected**2 / count), 1.0)


def _rotated(key: Array, anomalies: Array) -> Array:
    """By a uniformly random orthogonal matrix that keeps the vector of ones.

    That is a product of random reflections (Stewart 1980), which are applied together as I - V T Vᵀ.
    """
    size = len(anomalies) - 1
    basis, is_used = scipy.linalg.helmert(size + 1), np.tri(size, dtype=bool)
    draws = jax.random.normal(key, (int(is_used.sum()),))[is_used.cumsum().reshape(size, size) - 1] * is_used
    signs = jnp.where(diagonal(draws) < 0, -1.0, 1.0)
    vectors = draws + dense(signs * jnp.sqrt((draws**2).sum(axis=0)))
    triangle = vectors.T @ vectors * (is_used - np.eye(size) / 2)
    flipped = -signs[:, None] * (basis @ anomalies)
    return basis.T @ (flipped - vectors @ solve_lower(triangle, vectors.T @ flipped, transpose=True))
