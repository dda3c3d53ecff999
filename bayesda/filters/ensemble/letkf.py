"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007)."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...algebra.linalg import inverse_root, mean_row
from ...model.fields import Positive
from ...problem.problem import Problem
from ...runtime.errors import InputError
from .base import Ensemble, EnsembleFilter, Gain
from .localisation import Neighbourhoods, Neighbours, checked_coordinates, neighbourhoods

_TILE_NUMBERS = 2**14


def _tiles(count: int, members: int) -> np.ndarray:
    """The points as (tile, point), few enough at once to stay in the cache. Repeats fill the last tile."""
    tiles = -(-count // max(_TILE_NUMBERS // members**2, 1))
    return np.arange(tiles * -(-count // tiles)).reshape(tiles, -1) % count


class LETKF(EnsembleFilter):
    """An ETKF for each variable, in which distant observations count for less. Its cost is linear in size.

    Attributes:
        localisation: The Gaspari-Cohn half-width, in the units of the model's `coordinates`. The taper
            multiplies the inverse of the noise variance, and is zero from twice this distance.
    """

    _: dataclasses.KW_ONLY
    localisation: Positive | None = None
    _nearby: Neighbourhoods | None = None

    def prepare(self, problem: Problem) -> Self:
        problem.require_observation_noise("LETKF")
        where = checked_coordinates(problem, self)
        if self.localisation is None:
            raise InputError("LETKF needs localisation=, a distance. With none, use ETKF().")
        if where.obs is None:
            raise InputError("LETKF needs observations that stay in place. For tracers, use EAKF().")
        nearby = neighbourhoods(
            problem, where, lambda obs: (where.state, obs), float(self.localisation), self.members
        )
        return dataclasses.replace(super().prepare(problem), _nearby=nearby)

    def analyse(self, key: Array, state: Ensemble, gain: Gain) -> Array:
        assert self._nearby is not None
        state = Ensemble(jax.vmap(gain.model.to_points)(state.members))
        observed, residual = (gain.Y / gain.noise_factor).T, mean_row(gain.residuals) / gain.noise_factor

        def analysed(points: tuple[Neighbours, Array]) -> Array:
            """(point, member), less the forecast mean."""
            (indices, weights), anomalies = points
            weighted = (Y := observed[indices]) * weights[..., None]
            root = inverse_root(jnp.eye(self.members) + jnp.einsum("pom,pon->pmn", weighted, Y))
            shrunk = (root * anomalies[:, None]).sum(axis=-1)
            pull = (root * (weighted * residual[indices, None]).sum(axis=1)[:, None]).sum(axis=-1)
            return shrunk + (shrunk * pull).sum(axis=-1, keepdims=True) / np.sqrt(self.members - 1)

        count = state.mean.size
        rows = _tiles(count, self.members)
        by_point = (self._nearby.at(gain.t), (state.members - state.mean).T)
        points = jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], by_point)
        anomalies = lax.map(analysed, points).reshape(-1, self.members)[:count]
        return jax.vmap(gain.model.from_points)(state.mean + anomalies.T)
