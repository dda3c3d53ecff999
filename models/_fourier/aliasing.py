"""Aliasing sets: the Fourier modes that a regular grid of observations cannot tell apart.

A real field Σ u_k exp(ik·x) with zero mean is stored as √2 (Re u_k, Im u_k) over half the wavenumbers, from
the largest scale down, so that the state's norm is the field's root mean square.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from .modes import as_complex


@functools.cache
def half_wavenumbers(top: int, dimensions: int) -> np.ndarray:
    """One of each pair ±k with 0 < max |k_i| ≤ top, as (mode, dimension)."""
    half = (k for k in itertools.product(range(-top, top + 1), repeat=dimensions) if k > (0,) * dimensions)
    return np.array(sorted(half, key=lambda k: (sum(i * i for i in k), *(-i for i in k))))


def on_grid(x: Array, wavenumbers: np.ndarray, points: int) -> Array:
    """The state's first field at 2π j / points along each axis, whether or not that grid resolves it."""
    folded = jnp.zeros((points,) * wavenumbers.shape[1], complex)
    folded = folded.at[tuple(wavenumbers.T % points)].add(as_complex(x[: 2 * len(wavenumbers)]))
    return math.sqrt(2) * jnp.fft.ifftn(folded, norm="forward").real


def observe_grid(x: Array, wavenumbers: np.ndarray, points: int, variance: Array | float) -> Array:
    return numpyro.sample("v", dist.Normal(on_grid(x, wavenumbers, points).ravel(), jnp.sqrt(variance)))


def observe_set(x: Array, weights: Array, variance: Array | float) -> Array:
    """One aliasing set's share of that observation, from its own state and its `weights`."""
    total = (weights * x[: weights.size].reshape(-1, 2).T).sum(axis=1)
    return numpyro.sample("v", dist.Normal(total, jnp.sqrt(variance)))


class Aliasing:
    """The sets of the modes up to `top`, on a grid of `observed` points along each axis.

    Attributes:
        members: (set, slot): each set's modes, largest scale first, padded with -1.
        weights: (set, 2, slot): what the parts of each member add to the parts of the set's observation.
        leading: The first mode of each set that has any. Those sets come first.
        is_resolved: For each mode, whether it lies inside the grid's Nyquist limit.
        is_real: For each set, whether it is its own conjugate, so that its observation is real.
    """

    def __init__(self, top: int, dimensions: int, observed: int):
        k = self.wavenumbers = half_wavenumbers(top, dimensions)
        self._shape, self.is_resolved = (observed,) * dimensions, 2 * abs(k).max(axis=1) < observed
        coarse = np.indices(self._shape).reshape(dimensions, -1).T
        mirror = np.asarray(np.ravel_multi_index(tuple(-coarse.T % observed), self._shape))
        own = np.asarray(np.ravel_multi_index(tuple(k.T % observed), self._shape))
        sets: dict[int, list[int]] = {}
        for mode, label in enumerate(np.minimum(own, mirror[own]).tolist()):
            sets.setdefault(label, []).append(mode)
        self.leading, width = np.array([modes[0] for modes in sets.values()]), max(map(len, sets.values()))
        for label in np.flatnonzero(np.arange(len(mirror)) <= mirror).tolist():
            sets.setdefault(label, [])
        self._labels = np.array(list(sets))
        self.members = np.array([modes + [-1] * (width - len(modes)) for modes in sets.values()])
        self.is_real = mirror[self._labels] == self._labels
        sign, real = np.where(own[self.members] == self._labels[:, None], 1.0, -1.0), self.is_real[:, None]
        weights = np.stack([np.where(real, math.sqrt(2), abs(sign)), sign * ~real], axis=1)
        self.weights = math.sqrt(len(mirror)) * weights * (self.members >= 0)[:, None]

    def transform(self, y: Array) -> Array:
        """Each set's observation, (set, 2). The map is orthogonal, so the noise keeps its variance."""
        v = jnp.fft.fftn(y.reshape(self._shape), norm="ortho").ravel()[self._labels]
        scaled = v * np.where(self.is_real, 1, math.sqrt(2))
        return jnp.stack([scaled.real, jnp.where(self.is_real, jnp.nan, scaled.imag)], axis=1)

    def unobservable(self, rates: np.ndarray, interval: float) -> list[np.ndarray]:
        """The wavenumbers of each set in which two lasting modes have the same factor over the interval.

        The set's observability matrix is a Vandermonde matrix of those factors, and then loses rank.
        """
        found = []
        for members, weights, is_real in zip(self.members, self.weights, self.is_real, strict=True):
            modes = members[members >= 0]
            signs = np.sign(weights[int(not is_real), : len(modes)])
            if is_real:
                modes, signs = np.tile(modes, 2), np.append(signs, -signs)
            z = interval * (rates[modes].real + 1j * signs * rates[modes].imag)
            apart = z[:, None] - z
            turns = np.round(apart.imag / (2 * np.pi))
            same = np.where(turns == 0, abs(apart) < 1e-12, abs(apart - 2j * np.pi * turns) < 1e-3)
            if np.triu(same & (z.real > -1), 1).any():
                found.append(signs.astype(int)[:, None] * self.wavenumbers[modes])
        return found


aliasing = functools.cache(Aliasing)
