"""The serial, local least-squares ensemble adjustment Kalman filter (Anderson 2003)."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.fields import Positive
from ..core.linalg import safe_sqrt, solve_lower
from ..core.problem import Problem
from .ensemble import Ensemble, EnsembleFilter, Gain
from .localisation import Neighbours, checked_coordinates, neighbours


class EAKF(EnsembleFilter):
    """Each observation in turn adjusts its own prediction, and the rest follow by regression on it.

    Attributes:
        localisation: The Gaspari-Cohn half-width, in the units of the model's `coordinates`. The taper
            multiplies the regression, and is zero from twice this distance.
    """

    localisation: Positive | None = None
    _nearby: Neighbours | None = None

    def prepare(self, problem: Problem) -> Self:
        if self.localisation is None:
            return super().prepare(problem)
        where = checked_coordinates(problem, self)
        everything = np.concatenate([where.obs, where.state])
        nearby = neighbours(where.obs, everything, where.period, float(self.localisation), 0)
        return dataclasses.replace(super().prepare(problem), _nearby=nearby)

    def analyse(self, key: Array, state: Ensemble, gain: Gain) -> Array:
        excess, noise = -gain.residuals.T, gain.noise_factor**2
        if noise.ndim == 2:
            excess, noise = solve_lower(gain.noise_factor, excess), jnp.ones(len(noise))

        def adjust(rows: Array, inputs: tuple) -> tuple[Array, None]:
            index, noise, nearby = inputs
            mean = rows[index].mean()
            anomalies = rows[index] - mean
            total = anomalies @ anomalies / (self.members - 1) + noise
            # Anderson's increment over the prior variance, in a form that allows that variance to be zero.
            step = -(mean + anomalies / (1 + safe_sqrt(noise / total))) / total
            local = rows if nearby is None else rows[nearby.indices]
            cov = (local - local.mean(axis=1, keepdims=True)) @ anomalies / (self.members - 1)
            if nearby is None:
                return rows + cov[:, None] * step, None
            return rows.at[nearby.indices].add((nearby.weights * cov)[:, None] * step), None

        inputs = (jnp.arange(len(noise)), noise, self._nearby)
        return lax.scan(adjust, jnp.concatenate([excess, state.members.T]), inputs)[0][len(noise) :].T
