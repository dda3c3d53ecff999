"""The models. Each has a scalar nonlinear core, alone or rotated among linear variables."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayesda as bda

# Drifts and sensors. `xp` is NumPy or jax.numpy, and `c` holds the coefficients.


def well_drift(xp, x, t, c):
    return c[0] * (x - x**3)


def growth_drift(xp, x, t, c):
    return (c[0] - 1) * x + c[1] * x / (1 + x**2) + c[2] * xp.cos(1.2 * (t + 1))


def sine_drift(xp, x, t, c):
    return (c[0] - 1) * x + c[1] * xp.sin(x)


def direct_sensor(xp, x, c):
    return x


def square_sensor(xp, x, c):
    return x**2 / 20


def bent_sensor(xp, x, c):
    return x + c[2] * xp.sin(x)


class Core(NamedTuple):
    """Euler steps of dx = drift dt + noise dW from N(start, spread²), and y = sensor + N(0, obs_noise²).

    The observations are `gap` apart, and each gap is crossed in `substeps` steps.
    """

    drift: Callable
    sensor: Callable
    coefficients: tuple[float, ...]
    start: float
    spread: float
    noise: float
    obs_noise: float
    gap: float = 1.0
    substeps: int = 1

    def model(self):
        numbers = (np.array(self.coefficients), self.start, self.spread, self.noise, self.obs_noise)
        return Plain(self.drift, self.sensor, *numbers, max_dt=self.gap / self.substeps)

    def simulate(self, rng, count):
        """A path and its observations, each (time,)."""
        dt, path = self.gap / self.substeps, [rng.normal(self.start, self.spread)]
        for t in dt * np.arange((count - 1) * self.substeps):
            mean = path[-1] + dt * self.drift(np, path[-1], t, self.coefficients)
            path.append(rng.normal(mean, self.noise * np.sqrt(dt)))
        x = np.array(path[:: self.substeps])
        return x, rng.normal(self.sensor(np, x, self.coefficients), self.obs_noise)


class Plain(bda.Model):
    """A `Core` as a model. Only the two functions are static, so the problems of a kind compile once."""

    drift: Callable
    sensor: Callable
    coefficients: jax.Array
    start: float
    spread: float
    noise: float
    obs_noise: float

    def forecast(self, x, t, dt):
        return x + dt * self.drift(jnp, x, t, self.coefficients)

    def initial(self):
        return numpyro.sample("x", dist.Normal(self.start * jnp.ones(1), self.spread))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(self.forecast(x, t, dt), self.noise * jnp.sqrt(dt)))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(self.sensor(jnp, x, self.coefficients), self.obs_noise))


class Rotated(bda.Model):
    """The state is `rotation` @ (core, linear variables), and each of the five has its own observation.

    The linear variables are stationary AR(1) processes, of deviation `spread`, that decay at `rate`.
    """

    core: Plain
    rotation: jax.Array
    rate: jax.Array
    spread: jax.Array
    obs_noise: jax.Array

    def _drawn(self, mean, scale):
        # The noise is rotated too, so that none of its coordinates belongs to the core.
        noise = numpyro.sample("noise", dist.Normal().expand(mean.shape).to_event(1))
        return self.rotation @ (mean + scale * (noise @ self.rotation))

    def initial(self):
        mean = jnp.append(self.core.start, jnp.zeros_like(self.spread))
        return self._drawn(mean, jnp.append(self.core.spread, self.spread))

    def step(self, x, t, dt):
        parts, memory = x @ self.rotation, jnp.exp(-self.rate * dt)
        mean = jnp.append(self.core.forecast(parts[0], t, dt), memory * parts[1:])
        scale = jnp.append(self.core.noise * jnp.sqrt(dt), self.spread * jnp.sqrt(1 - memory**2))
        return self._drawn(mean, scale)

    def observe(self, x, t):
        parts = x @ self.rotation
        mean = jnp.append(self.core.sensor(jnp, parts[0], self.core.coefficients), parts[1:])
        return numpyro.sample("y", dist.Normal(mean, jnp.append(self.core.obs_noise, self.obs_noise)))


class UnknownMemory(bda.Model):
    """An AR(1) process observed with noise. The state is its value and its coefficient, which is static."""

    memory: float = 0.5
    memory_spread: float = 0.3
    noise: float = 0.5
    obs_noise: float = 0.5

    def initial(self):
        value = numpyro.sample("x", dist.Normal())
        return jnp.stack([value, numpyro.sample("memory", dist.Normal(self.memory, self.memory_spread))])

    def step(self, x, t, dt):
        return jnp.stack([numpyro.sample("x", dist.Normal(x[1] * x[0], self.noise)), x[1]])

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[:1], self.obs_noise))
