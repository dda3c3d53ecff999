"""One complex Ornstein-Uhlenbeck mode."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesda import SDE, NonNegative, Positive

from ._modes import decay_integral, parts


class OrnsteinUhlenbeck(SDE):
    """du = (-damping + i omega) u dt + sigma dW, with E|dW|² = dt, stepped exactly.

    The state is (Re u, Im u) and starts from the stationary law. The observation is u plus complex noise
    of total variance `obs_variance`.
    """

    damping: Positive = 0.5
    omega: float = 1.0
    sigma: NonNegative = 1.0
    obs_variance: NonNegative = 0.25

    state_names = ("u_re", "u_im")

    def initial(self) -> Array:
        return numpyro.sample("u", dist.Normal(jnp.zeros(2), self.sigma / jnp.sqrt(4 * self.damping)))

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        mean = parts(jnp.exp((-self.damping + 1j * self.omega) * dt) * (x[0] + 1j * x[1]))
        scale = self.sigma * jnp.sqrt(decay_integral(2 * self.damping, dt) / 2)
        return numpyro.sample("u", dist.Normal(mean, scale))

    def observe(self, x: Array, t: Array) -> Array:
        return numpyro.sample("v", dist.Normal(x, jnp.sqrt(self.obs_variance / 2)))

    def drift(self, x: Array, t: Array) -> Array:
        return parts((-self.damping + 1j * self.omega) * (x[0] + 1j * x[1]))

    def diffusion(self, x: Array, t: Array) -> Array:
        return self.sigma / jnp.sqrt(2)

    def moments(self, mean: Array, cov: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        """The exact mean and covariance at `t + dt`."""
        turn = jnp.exp((-self.damping + 1j * self.omega) * dt)
        matrix = jnp.array([[turn.real, -turn.imag], [turn.imag, turn.real]])
        variance = self.sigma**2 * decay_integral(2 * self.damping, dt) / 2
        return matrix @ mean, matrix @ cov @ matrix.T + variance * jnp.eye(2)
