"""The bootstrap particle filter (Gordon, Salmond and Smith 1993)."""

from typing import Annotated, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import weights
from ..core.memory import require_memory
from ..core.model import Model
from ..core.observation import Observation
from ..core.problem import Problem
from ..core.programs import sample_initial
from ..core.timeline import Gap
from .base import Filter
from .ensemble import forecast_members


class Particles(NamedTuple):
    """Weighted points: members (particle, state), and normalised log weights."""

    members: Array
    log_weights: Array

    @property
    def mean(self) -> Array:
        return jax.nn.softmax(self.log_weights) @ self.members

    @property
    def variance(self) -> Array:
        return (self._anomalies**2).sum(axis=0)

    @property
    def ess(self) -> Array:
        return weights.effective_size(self.log_weights)

    @property
    def _anomalies(self) -> Array:
        # Weighting before squaring keeps a runaway particle of no weight from overflowing.
        return jnp.sqrt(jax.nn.softmax(self.log_weights))[:, None] * (self.members - self.mean)

    def covariance(self, indices: np.ndarray) -> Array:
        anomalies = self._anomalies[:, indices]
        return anomalies.T @ anomalies

    def sample(self, key: Array, count: int) -> Array:
        return self.resampled(key, count).members

    def resampled(self, key: Array, count: int) -> "Particles":
        return Particles(self.members[weights.resample(key, self.log_weights, count)], weights.equal(count))


def rejuvenate[Cloud](key: Array, cloud: Cloud, log_weights: Array, axis: int = 0) -> tuple[Cloud, Array]:
    """Resample a pytree of particles if fewer than half of them count."""
    count = len(log_weights)

    def resampled() -> tuple[Cloud, Array]:
        picks = weights.resample(key, log_weights, count)
        return jax.tree.map(lambda leaf: leaf.take(picks, axis, mode="clip"), cloud), weights.equal(count)

    return lax.cond(weights.effective_size(log_weights) < count / 2, resampled, lambda: (cloud, log_weights))


class Particle(Filter):
    """The bootstrap particle filter, which reads every site exactly.

    It resamples systematically, after the estimate is taken, when fewer than half the particles count. A
    particle that overflows, or leaves the model's domain, gets no weight.
    """

    particles: Annotated[int, "positive"] = 1000

    def prepare(self, problem: Problem) -> Self:
        what = f"Particle with {self.particles:,} particles"
        require_memory(4 * self.particles * (problem.state_size + problem.obs_size), what, "Use fewer.")
        return self

    def initialise(self, key: Array, model: Model) -> Particles:
        return Particles(sample_initial(key, model.initial, self.particles), weights.equal(self.particles))

    def forecast(self, key: Array, model: Model, state: Particles, gap: Gap) -> Particles:
        resample_key, key = jax.random.split(key)
        members, log_weights = rejuvenate(resample_key, *state)
        members = forecast_members(key, model, members, gap)
        alive = jnp.isfinite(members).all(axis=1)
        return Particles(jnp.where(alive[:, None], members, 0.0), jnp.where(alive, log_weights, -jnp.inf))

    def update(
        self, key: Array, model: Model, state: Particles, observation: Observation
    ) -> tuple[Particles, Array]:
        log_likelihoods = jax.vmap(lambda x: observation.log_prob(model, x))(state.members)
        log_weights, evidence = weights.reweight(state.log_weights, log_likelihoods)
        return Particles(state.members, log_weights), evidence
