"""A hybrid of the ensemble's covariance and a static one (Hamill and Snyder 2000)."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ...algebra.linalg import cholesky, dense, solve_lower
from ...model.contract import Model
from ...model.fields import NonNegative, Positive, is_concrete
from ...model.observation import Observation
from ...problem.problem import Problem
from ...programs.readings import linearise
from ...runtime.errors import InputError
from ..gaussian.climatology import static_covariance
from .base import Ensemble, EnsembleFilter, Gain
from .localisation import Localiser
from .positions import checked_positions


class Hybrid(EnsembleFilter):
    """A square-root filter whose gain comes from (1 - w) × the members' covariance + w × a static covariance.

    The static part lets a few members be corrected in directions that they do not span. The observation is
    linearised about the mean. The anomalies take the reduced gain of Whitaker and Hamill (2002), and the
    estimate is the members' own mean and covariance.

    Attributes:
        static_weight: w, from 0 to 1.
        scale: Multiplies the static covariance.
        background: The static variances (state,) or covariance (state, state). By default it is the
            covariance of a free run.
        climatology_steps: The length of that run; 40,000 steps by default.
        localisation: If set, the members' covariance is tapered with this Gaspari-Cohn half-width.
    """

    _: dataclasses.KW_ONLY
    static_weight: NonNegative = 0.5
    scale: Positive = 1.0
    background: Array | None = None
    climatology_steps: int | None = None
    localisation: Positive | None = None
    _localiser: Localiser | None = None

    def __check_init__(self) -> None:
        if is_concrete(self.static_weight) and self.static_weight > 1:
            raise InputError(f"static_weight is a share, from 0 to 1; got {self.static_weight}.")

    @property
    def freezes_model(self) -> bool:
        return self.background is None

    def prepare(self, problem: Problem) -> Self:
        problem.require_derivatives("Hybrid", where=("observe",))
        problem.require_dense_room(self)
        method = super().prepare(problem)
        if self.localisation is not None:
            where = checked_positions(problem, self)
            localiser = Localiser.of(problem, where, self, lambda obs: (obs, where.state), cost=0)
            method = dataclasses.replace(method, _localiser=localiser)
        static = static_covariance(problem, self, self.background, self.climatology_steps)
        return dataclasses.replace(method, background=static, climatology_steps=None)

    def _analysed(self, key: Array, state: Ensemble, gain: Gain, observation: Observation) -> Array:
        assert self.background is not None
        model, anomalies = gain.model, state.members - state.mean
        law = linearise(lambda x: observation.moments(model, x), state.mean)
        H = jnp.where(gain.seen[:, None], law.matrix, 0.0)
        innovation = jnp.where(gain.seen, observation.y - law.offset - law.matrix @ state.mean, 0.0)
        static = self.static_weight * self.scale * dense(self.background)
        cross = H @ ((1 - self.static_weight) * self._covariance(model, anomalies) + static)
        noise = dense(gain.noise_factor)
        factor = cholesky(cross @ H.T + noise @ noise.T)
        white = solve_lower(factor, cross)
        shift = solve_lower(factor, innovation) @ white
        shrinking = solve_lower(factor + noise, H @ anomalies.T).T @ white
        return state.members + shift - shrinking

    def _covariance(self, model: Model, anomalies: Array) -> Array:
        if (localiser := self._localiser) is None:
            return anomalies.T @ anomalies / (self.members - 1)
        points, from_points = jax.vmap(model.to_points)(anomalies), jax.vmap(model.from_points)
        tapered = localiser.weights(localiser.points, localiser.points, None) * (points.T @ points)
        return from_points(from_points(tapered).T) / (self.members - 1)
