"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007)."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.errors import InputError
from ..core.fields import Positive
from ..core.linalg import inverse_root, mean_row
from ..core.problem import Problem
from .ensemble import Ensemble, EnsembleFilter, Gain
from .localisation import Neighbours, checked_coordinates, neighbours


class LETKF(EnsembleFilter):
    """An ETKF for each variable, in which distant observations count for less. Its cost is linear in size.

    Attributes:
        localisation: The Gaspari-Cohn half-width, in the units of the model's `coordinates`. The taper
            multiplies the inverse of the noise variance, and is zero from twice this distance.
    """

    _: dataclasses.KW_ONLY
    localisation: Positive | None = None
    _nearby: Neighbours | None = None

    def prepare(self, problem: Problem) -> Self:
        problem.require_observation_noise("LETKF")
        where = checked_coordinates(problem, self)
        if self.localisation is None:
            raise InputError("LETKF needs localisation=, a distance. With none, use ETKF().")
        if where.obs is None:
            raise InputError("LETKF needs observations that stay in place. For tracers, use EAKF().")
        nearby = neighbours(where.state, where.obs, where.period, float(self.localisation), self.members)
        return dataclasses.replace(super().prepare(problem), _nearby=nearby)

    def analyse(self, key: Array, state: Ensemble, gain: Gain) -> Array:
        assert self._nearby is not None
        state = Ensemble(jax.vmap(gain.model.to_points)(state.members))
        (indices, weights), anomalies = self._nearby, (state.members - state.mean).T
        Y = (gain.Y / gain.noise_factor).T[indices]
        weighted, residual = Y * weights[..., None], mean_row(gain.residuals) / gain.noise_factor
        root = inverse_root(jnp.eye(self.members) + jnp.einsum("pom,pon->pmn", weighted, Y))
        shrunk = (root * anomalies[:, None]).sum(axis=-1)
        pull = (root * (weighted * residual[indices, None]).sum(axis=1)[:, None]).sum(axis=-1)
        mean = state.mean + (shrunk * pull).sum(axis=-1) / np.sqrt(self.members - 1)
        return jax.vmap(gain.model.from_points)(mean + shrunk.T)
