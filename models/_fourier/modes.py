"""Arithmetic that the models of damped complex modes share."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

Real = Array | np.ndarray | float


def parts(*values: Array | complex) -> Array:
    """Complex numbers as one real vector: (Re, Im) of each in turn."""
    return jnp.stack([part for value in values for part in (jnp.real(value), jnp.imag(value))])


def complex_noise(name: str, variance: Real) -> Array:
    """A circular complex Gaussian with E|z|² = variance, which may be zero."""
    noise = numpyro.sample(name, dist.Normal().expand([2, *jnp.shape(variance)]))
    return jnp.sqrt(variance / 2) * (noise[0] + 1j * noise[1])


def decay_integral(rate: Real | complex, duration: Real) -> Array:
    """∫ exp(-rate s) ds from 0 to the duration, for a rate that is not zero."""
    return -jnp.expm1(-rate * duration) / rate


def squared_decay_integral(rate: Real, duration: Real) -> Array:
    """∫ g(s)² ds from 0 to the duration, where g is `decay_integral`."""
    g = decay_integral(rate, duration)
    # The closed form cancels badly for short durations.
    series = g**3 * sum((rate * g) ** j / (j + 3) for j in range(12))
    return jnp.where(rate * g < 0.05, series, (duration - g - rate * g**2 / 2) / rate**2)


def with_integral(
    name: str, value: Array, level: Real, damping: Real, sigma: Real, dt: Array
) -> tuple[Array, Array]:
    """An exact step of a real Ornstein-Uhlenbeck process, and its integral over the step."""
    z = numpyro.sample(name, dist.Normal().expand([2, *value.shape]))
    g, spread = decay_integral(damping, dt), jnp.sqrt(decay_integral(2 * damping, dt))
    shared = g**2 / (2 * spread)
    own = jnp.sqrt(squared_decay_integral(damping, dt) - shared**2)
    new = level + jnp.exp(-damping * dt) * (value - level) + sigma * spread * z[0]
    return new, level * dt + g * (value - level) + sigma * (shared * z[0] + own * z[1])


def as_complex(values: Array) -> Array:
    """From (Re, Im) of each number in turn."""
    return lax.complex(*values.reshape(-1, 2).T)


def as_real(values: Array) -> Array:
    return jnp.stack([jnp.real(values), jnp.imag(values)], axis=-1).ravel()


def mode_names(letter: str, wavenumbers: np.ndarray, *, is_complex: bool = True) -> list[str]:
    suffixes = ("_re", "_im") if is_complex else ("",)
    return [f"{letter}({','.join(map(str, k))}){suffix}" for k in wavenumbers.tolist() for suffix in suffixes]


def superposition(wavenumbers: np.ndarray, amplitudes: Array, positions: Array) -> Array:
    """Re Σ_k amplitude_k exp(i k·x), as (point, component), for amplitudes (k, component)."""
    phases = positions @ wavenumbers.T
    return jnp.cos(phases) @ jnp.real(amplitudes) - jnp.sin(phases) @ jnp.imag(amplitudes)
