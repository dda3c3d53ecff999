"""Linear stochastic stand-ins for two-layer flow, seen through tracers or on a regular grid."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesda import Flow, Model, NonNegative

from .._fourier.aliasing import Aliasing, aliasing, half_wavenumbers, observe_grid, observe_set
from .._fourier.modes import as_complex, superposition
from ..ornstein_uhlenbeck.mode_field import chosen
from .mode_pairs import LAYERS, ModePairs, heat_flux, pair_names, pair_places


class _Linear(Model):
    _: dataclasses.KW_ONLY
    pairs: ModePairs
    top: int
    fields: tuple = LAYERS

    def initial(self) -> Array:
        return self.pairs.initial()

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        return self.pairs.step(x, t, dt)

    def quantities(self, x: Array) -> dict[str, Array]:
        return {"heat_flux": heat_flux(x, self._wavenumbers[:, 0], self.fields)}

    @property
    def state_names(self) -> list[str]:
        return pair_names(self.fields, self._wavenumbers)

    @property
    def state_wavenumbers(self) -> np.ndarray:
        return np.tile(np.hypot(*self._wavenumbers.T).repeat(2), 2)

    @property
    def _wavenumbers(self) -> np.ndarray:
        return half_wavenumbers(self.top, 2)[: len(self.pairs.mean)]


class LinearQGTracers(_Linear, Flow):
    """The `pairs` are the largest scales, and the tracers drift with the upper layer's mean flow too."""

    _: dataclasses.KW_ONLY
    shear: float

    def velocity(self, x: Array, positions: Array, t: Array) -> Array:
        k, upper = self._wavenumbers, np.sqrt(2) * as_complex(x[: x.size // 2])
        eddies = superposition(k, upper[:, None] * 1j * k[:, ::-1] * np.array([-1, 1]), positions)
        return eddies + self.shear * np.eye(2)[0]

    @property
    def blocks(self) -> np.ndarray:
        return pair_places(len(self.pairs.mean)).reshape(-1, 4)

    def block(self, index: Array) -> "SomePairs":
        k = jnp.asarray(self._wavenumbers)[index[None], 0]
        return SomePairs(pairs=chosen(self.pairs, index[None]), k=k, fields=self.fields)


class LinearQG(_Linear):
    """The `pairs` are the modes with max(|k|, |l|) ≤ top, and the first field is observed on a grid."""

    _: dataclasses.KW_ONLY
    observed: int
    obs_variance: NonNegative

    def observe(self, x: Array, t: Array) -> Array:
        return observe_grid(x, self._wavenumbers, self.observed, self.obs_variance)

    @property
    def blocks(self) -> np.ndarray:
        members = self._sets.members
        places = np.where(members[..., None, None] >= 0, pair_places(len(self.pairs.mean))[members], -1)
        return places.swapaxes(1, 2).reshape(len(members), -1)

    def block(self, index: Array) -> "AliasedPairs":
        sets = self._sets
        members = jnp.asarray(sets.members)[index]
        return AliasedPairs(
            pairs=chosen(self.pairs, members),
            k=jnp.where(members >= 0, jnp.asarray(sets.wavenumbers)[members, 0], 0),
            weights=jnp.asarray(sets.weights)[index],
            is_resolved=jnp.asarray(sets.is_resolved)[members] & (members >= 0),
            obs_variance=self.obs_variance,
            fields=self.fields,
        )

    def block_observations(self, y: Array) -> Array:
        return self._sets.transform(y)

    @property
    def _sets(self) -> Aliasing:
        return aliasing(self.top, 2, self.observed)


class SomePairs(Model):
    """A block of pairs, with their wavenumbers `k` along x and their share of the heat flux."""

    pairs: ModePairs
    k: Array
    fields: tuple

    def initial(self) -> Array:
        return self.pairs.initial()

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        return self.pairs.step(x, t, dt)

    def quantities(self, x: Array) -> dict[str, Array]:
        return {"heat_flux": heat_flux(x, self.k, self.fields)}


class AliasedPairs(SomePairs):
    """The pairs that share one observed Fourier coefficient."""

    weights: Array
    is_resolved: Array
    obs_variance: NonNegative

    @property
    def resolved(self) -> Array:
        return jnp.tile(self.is_resolved.repeat(2), 2)

    def observe(self, x: Array, t: Array) -> Array:
        return observe_set(x, self.weights, self.obs_variance)
