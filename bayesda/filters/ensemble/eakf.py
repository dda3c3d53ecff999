"""The serial, local least-squares ensemble adjustment Kalman filter (Anderson 2003)."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...algebra.linalg import safe_sqrt, solve_lower
from ...model.fields import Positive
from ...model.state.coordinates import Coordinates
from ...problem.problem import Problem
from .base import Ensemble, EnsembleFilter, Gain
from .localisation import Neighbourhoods, checked_coordinates, moving_weights, neighbourhoods


class EAKF(EnsembleFilter):
    """Each observation in turn adjusts its own prediction, and the rest follow by regression on it.

    Attributes:
        localisation: The Gaspari-Cohn half-width, in the units of the model's `coordinates`. The taper
            multiplies the regression, and is zero from twice this distance.
    """

    _: dataclasses.KW_ONLY
    localisation: Positive | None = None
    _nearby: Neighbourhoods | None = None
    _where: Coordinates | None = None

    def prepare(self, problem: Problem) -> Self:
        if self.localisation is None:
            return super().prepare(problem)
        where = checked_coordinates(problem, self)
        if where.obs is None:
            return dataclasses.replace(super().prepare(problem), _where=where)
        nearby = neighbourhoods(
            problem, where, lambda obs: (obs, np.concatenate([obs, where.state])), float(self.localisation), 0
        )
        return dataclasses.replace(super().prepare(problem), _nearby=nearby)

    def analyse(self, key: Array, state: Ensemble, gain: Gain) -> Array:
        excess, noise = -gain.residuals.T, gain.noise_factor**2
        if noise.ndim == 2:
            excess, noise = solve_lower(gain.noise_factor, excess), jnp.ones(len(noise))
        is_local, weights = self.localisation is not None, None
        points = jax.vmap(gain.model.to_points)(state.members) if is_local else state.members
        if self._where is not None:
            weights = moving_weights(gain.model, gain.t, self._where, self.localisation)

        def adjust(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], None]:
            (means, rows), (index, noise, nearby) = carry, inputs
            own = rows[index]
            total = own @ own / (self.members - 1) + noise
            # Anderson's increment over the prior variance, in a form that allows that variance to be zero.
            shift, step = -means[index] / total, -own / (total + safe_sqrt(noise * total))
            if nearby is None:
                cov = rows @ own / (self.members - 1) * (1 if weights is None else weights[index // 2])
                return (means + cov * shift, rows + cov[:, None] * step), None
            cov = rows[nearby.indices] @ own / (self.members - 1) * nearby.weights
            means = means.at[nearby.indices].add(cov * shift)
            return (means, rows.at[nearby.indices].add(cov[:, None] * step)), None

        rows = jnp.concatenate([excess, points.T])
        nearby = None if self._nearby is None else self._nearby.at(gain.t)
        means, inputs = rows.mean(axis=1), (jnp.arange(len(noise)), noise, nearby)
        means, rows = lax.scan(adjust, (means, rows - means[:, None]), inputs)[0]
        points = (means[:, None] + rows)[len(noise) :].T
        return jax.vmap(gain.model.from_points)(points) if is_local else points
