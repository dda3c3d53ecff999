"""The chaotic models of Lorenz (1963, 1996). The defaults are the usual benchmarks for ensemble filters."""

from collections.abc import Callable
from typing import Annotated

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jax import Array

from bayesda import Coordinates, InputError, Model, NonNegative, Positive, free_run

from .ornstein_uhlenbeck.model import OrnsteinUhlenbeck


def runge_kutta(tendency: Callable[[Array], Array], x: Array, dt: Array) -> Array:
    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + tendency(x + dt * k3))


class Lorenz63(Model):
    """dx/dt = σ(y - x), dy/dt = x(ρ - z) - y, dz/dt = xy - βz, with every variable observed.

    The set-up is that of Sakov, Oliver and Bertino (2012), who observe it every 0.25.
    """

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    initial_variance: NonNegative = 2.0
    obs_variance: Positive = 2.0
    max_dt: float | None = 0.01

    state_names = ("x", "y", "z")

    def initial(self) -> Array:
        mean = jnp.array([1.509, -1.531, 25.46])
        return numpyro.sample("x0", dist.Normal(mean, jnp.sqrt(self.initial_variance)))

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        def tendency(state: Array) -> Array:
            x, y, z = state
            return jnp.stack([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])

        return runge_kutta(tendency, x, dt)

    def observe(self, x: Array, t: Array) -> Array:
        return numpyro.sample("y", dist.Normal(x, jnp.sqrt(self.obs_variance)))


class Lorenz96(Model):
    """dx_j/dt = (x_{j+1} - x_{j-2}) x_{j-1} - x_j + forcing, on a ring.

    The set-up is that of Sakov and Oke (2008), who observe it every 0.05. It starts near (1, 0, ..., 0).

    Attributes:
        observe_every: The spacing of the observed sites.
    """

    size: int = 40
    forcing: float = 8.0
    initial_variance: NonNegative = 0.001
    obs_variance: Positive = 1.0
    observe_every: Annotated[int, "positive"] = 1
    max_dt: float | None = 0.05

    def __check_init__(self) -> None:
        if self.size < 4:
            raise InputError(f"Lorenz96.size must be at least 4, got {self.size}.")
        if self.size % self.observe_every:
            raise InputError(f"observe_every = {self.observe_every} must divide the size, {self.size}.")

    def initial(self) -> Array:
        mean = jnp.zeros(self.size).at[0].set(1.0)
        return numpyro.sample("x0", dist.Normal(mean, jnp.sqrt(self.initial_variance)))

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        def tendency(x: Array) -> Array:
            ring = jnp.concatenate([x[-2:], x, x[:1]])
            return (ring[3:] - ring[:-3]) * ring[1:-2] - x + self.forcing

        return runge_kutta(tendency, x, dt)

    def observe(self, x: Array, t: Array) -> Array:
        return numpyro.sample("y", dist.Normal(x[:: self.observe_every], jnp.sqrt(self.obs_variance)))

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(np.arange(self.size), period=self.size)

    def physical_fields(self, x: np.ndarray) -> xr.Dataset:
        return xr.Dataset({"x": ("site", x)}, {"site": np.arange(self.size)})

    def mean_stochastic(self, duration: float = 1000.0, interval: float = 0.05) -> "LinearRing":
        """The linear stochastic stand-in of Harlim and Majda (2008): MSM1 for each mode of a free run."""
        run = free_run(self, duration, interval, spin_up=duration / 10)
        series = np.fft.rfft(run.to_numpy(), norm="forward")
        return LinearRing(modes=OrnsteinUhlenbeck.from_series(series, interval), ring=self)


class LinearRing(Model):
    """The sites of a Lorenz-96 `ring`, with an independent damped random process for each Fourier mode."""

    modes: OrnsteinUhlenbeck
    ring: Lorenz96

    def initial(self) -> Array:
        return self._sites(self.modes.mean, self.modes.energy)

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        return self._sites(*self.modes.transition(jnp.fft.rfft(x, norm="forward"), t, dt))

    def observe(self, x: Array, t: Array) -> Array:
        return self.ring.observe(x, t)

    def _sites(self, mean: Array | complex, variance: Array) -> Array:
        white = numpyro.sample("noise", dist.Normal().expand([self.ring.size]))
        modes = mean + jnp.sqrt(variance) * jnp.fft.rfft(white, norm="ortho")
        return jnp.fft.irfft(modes, self.ring.size, norm="forward")
