"""A linear stochastic model of two fields: a damped random pair of complex modes for each wavenumber."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesda import InputError, Model

from .._fourier.modes import as_complex, as_real, complex_noise, mode_names

LAYERS, VERTICAL_MODES = ("psi1", "psi2"), ("psi_b", "psi_c")
TO_LAYERS = {LAYERS: np.eye(2), VERTICAL_MODES: np.array([[1.0, 1.0], [1.0, -1.0]])}
_LAGS_IN_A_RUN = 50
# A mode whose correlation over the lag is less than this has no phase that matters.
_REMEMBERED = 0.2


def pair_names(fields: tuple[str, ...], wavenumbers: np.ndarray) -> list[str]:
    return [name for field in fields for name in mode_names(field, wavenumbers)]


def pair_places(count: int) -> np.ndarray:
    """Where the state has each wavenumber's numbers, as (wavenumber, field, part)."""
    return np.arange(4 * count).reshape(2, count, 2).swapaxes(0, 1)


def heat_flux(x: Array, k: Any, fields: tuple[str, str]) -> Array:
    """⟨ψ_c ∂ψ_b/∂x⟩, where k is each mode's wavenumber along x."""
    first, second = x.reshape(2, -1, 2)
    crossed = first[:, 1] * second[:, 0] - first[:, 0] * second[:, 1]
    return np.linalg.det(TO_LAYERS[fields]) / 2 * (k * crossed).sum()


class ModePairs(Model):
    """u = mean + root z, with dz = rate z dt + noise, and z of unit variance. The step is exact.

    Attributes:
        mean: (wavenumber, 2).
        root: (wavenumber, 2, 2), the lower Cholesky factor of the stationary covariance E[u u*].
        rate: (wavenumber, 2, 2), with a negative definite Hermitian part. Without it there is only `initial`.
    """

    mean: Array
    root: Array
    rate: Array | None = None

    @classmethod
    def climate(cls, series: np.ndarray, *, has_mean: bool) -> "ModePairs":
        """The stationary law of a series over (time, wavenumber, 2)."""
        mean = series.mean(axis=0) * has_mean
        (a, _), (c, d) = _lagged(series - mean, 0).transpose(1, 2, 0)
        first = np.sqrt(a.real)
        shared = c / np.where(first > 0, first, 1)
        # Rounding can leave a mode that has died out a hair below zero.
        second = np.sqrt(np.maximum(d.real - abs(shared) ** 2, 0))
        root = np.array([[first, 0 * first], [shared, second]]).transpose(2, 0, 1)
        return cls(mean=jnp.asarray(mean), root=jnp.asarray(root))

    @classmethod
    def fit(
        cls, series: np.ndarray, interval: float, lag: float, least_damping: float, *, has_mean: bool
    ) -> "ModePairs":
        """Match the covariance at no lag exactly, and at `lag` as far as `least_damping` allows."""
        steps = lag_steps(lag, interval, interval * (len(series) - 1))
        climate = cls.climate(series, has_mean=has_mean)
        root = np.asarray(climate.root)
        if not (root[:, 1, 1].real > 1e-6 * abs(root[:, 1, 0])).all() or not root[:, 0, 0].all():
            raise InputError(
                "Some modes of the run do not vary, or their layers move as one. Keep fewer modes."
            )
        white = np.einsum("kij,tkj->tki", np.linalg.inv(root), series - np.asarray(climate.mean))
        factors, vectors = np.linalg.eig(_lagged(white, steps))
        # The logarithm cannot tell a turn of over half a circle from one the other way.
        first = np.linalg.eigvals(_lagged(white, 1))
        turn = (steps * abs(np.angle(first)) * (abs(first) ** steps > _REMEMBERED)).max()
        if turn > np.pi:
            raise InputError(
                f"Some modes turn by {turn:.2g} radians within the lag of {lag:g}, so their frequencies "
                f"would be aliased. Shorten the lag to under {lag * np.pi / turn:.2g}."
            )
        rate = vectors * np.log(factors)[:, None] @ np.linalg.inv(vectors) / lag
        growth, axes = np.linalg.eigh((rate + _adjoint(rate)) / 2)
        rate = rate + axes * np.minimum(-least_damping - growth, 0)[:, None] @ _adjoint(axes)
        return cls(mean=climate.mean, root=climate.root, rate=rate)

    def initial(self) -> Array:
        return self._state(complex_noise("modes", np.ones(self.mean.shape)))

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        u, root, factor = as_complex(x).reshape(2, -1).T - self.mean, self.root, self._factor(dt)
        first = u[:, 0] / root[:, 0, 0]
        z = jnp.stack([first, (u[:, 1] - root[:, 1, 0] * first) / root[:, 1, 1]], axis=1)
        rest = np.eye(2) - (factor[:, :, None] * factor[:, None].conj()).sum(axis=-1)
        noise, own = complex_noise("modes", np.ones(self.mean.shape)), jnp.sqrt(rest[:, 0, 0].real)
        shared = rest[:, 1, 0] / own
        second = (
            shared * noise[:, 0] + jnp.sqrt(rest[:, 1, 1].real - (shared * shared.conj()).real) * noise[:, 1]
        )
        return self._state(_times(factor, z) + jnp.stack([own * noise[:, 0], second], axis=1))

    def _state(self, z: Array) -> Array:
        return as_real((self.mean + _times(self.root, z)).T)

    def _factor(self, dt: Array) -> Array:
        """exp(rate dt), by the closed form for a 2 × 2 matrix."""
        assert self.rate is not None
        half = (self.rate[:, :1, :1] + self.rate[:, 1:, 1:]) * dt / 2
        rest = self.rate * dt - half * np.eye(2)
        square = rest[:, :1, :1] ** 2 + rest[:, :1, 1:] * rest[:, 1:, :1]
        is_small = abs(square) < 1e-8
        gap = jnp.sqrt(jnp.where(is_small, 1.0, square))
        high, low = jnp.exp(half + gap), jnp.exp(half - gap)
        even = jnp.where(is_small, jnp.exp(half) * (1 + square / 2), (high + low) / 2)
        return even * np.eye(2) + rest * jnp.where(
            is_small, jnp.exp(half) * (1 + square / 6), (high - low) / (2 * gap)
        )


def lag_steps(lag: float, interval: float, duration: float) -> int:
    if not lag > 0 or not np.isclose(lag / interval, steps := max(np.round(lag / interval), 1)):
        raise InputError(f"lag = {lag:g} must be a whole multiple of the calibration_interval, {interval:g}.")
    if duration < _LAGS_IN_A_RUN * lag * (1 - 1e-9):
        raise InputError(
            f"The calibration run spans {duration:g}, too short for a lag of {lag:g}. Raise calibration to "
            f"{_LAGS_IN_A_RUN * lag:g} or more, or shorten the lag."
        )
    return int(steps)


def _lagged(u: np.ndarray, steps: int) -> np.ndarray:
    """Dividing by the whole length keeps the whitened matrix a contraction."""
    return np.einsum("tki,tkj->kij", u[steps:], u[: len(u) - steps].conj()) / len(u)


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _times(matrices: Array, vectors: Array) -> Array:
    return matrices[..., 0] * vectors[:, :1] + matrices[..., 1] * vectors[:, 1:]
