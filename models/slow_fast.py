"""The exactly solvable slow-fast test model of Gershgorin and Majda (2008)."""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesda import SDE, InputError, NonNegative, Positive, is_concrete

from ._fourier.modes import complex_noise, decay_integral, parts, with_integral
from ._fourier.tilting import Driven, Terms, complex_rows, joined, quadrature, real_moments, require_nodes


class SlowFast(SDE):
    """A slow real mode that changes the frequency of a fast wave.

        d slow = -slow_damping (slow - slow_mean) dt + slow_sigma dW₁
        d fast = ((-fast_damping + i omega / epsilon + i coupling slow) fast + f(t)) dt + fast_sigma dW₂

    f(t) = f_amp exp(i f_omega t). Without it the step is exact; with it, set `max_dt` well below `epsilon`.
    The state starts from its unforced equilibrium.

    Attributes:
        obs_matrix: Each row mixes (slow, Re fast, Im fast) into one observation.
    """

    slow_damping: Positive = 0.09
    slow_mean: float = 0.0
    slow_sigma: NonNegative = 1.0
    fast_damping: Positive = 0.08
    fast_sigma: NonNegative = 1.0
    omega: float = 1.0
    epsilon: Positive = 0.1
    coupling: float = 1.0
    f_amp: complex = 0j
    f_omega: float = 1.0
    obs_matrix: Array = ((1.0, 1.0, 1.0),)  # type: ignore[assignment]
    obs_variance: NonNegative = 1.0
    quadrature_nodes: Annotated[int, "positive"] = 16

    state_names = ("slow", "fast_re", "fast_im")
    conditioning_sites = ("slow_noise",)

    def __check_init__(self) -> None:
        if np.shape(self.obs_matrix)[1:] != (3,):
            raise InputError(f"SlowFast.obs_matrix must have rows of 3, got {np.shape(self.obs_matrix)}.")
        if self.max_dt is None and is_concrete(self.f_amp) and np.asarray(self.f_amp).any():
            raise InputError("With forcing, SlowFast's step is not exact. Set max_dt, to epsilon / 10 say.")

    def initial(self) -> Array:
        spread = self.slow_sigma / jnp.sqrt(2 * self.slow_damping)
        slow = self.slow_mean + spread * numpyro.sample("slow_noise", dist.Normal())
        return jnp.append(slow, parts(self.fast_sigma * complex_noise("fast_noise", 0.5 / self.fast_damping)))

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        slow, integral = with_integral(
            "slow_noise", x[0], self.slow_mean, self.slow_damping, self.slow_sigma, dt
        )
        turn = jnp.exp(self._rate * dt + 1j * self.coupling * integral)
        fast = turn * (x[1] + 1j * x[2] + dt / 2 * self._forcing(t)) + dt / 2 * self._forcing(t + dt)
        fast += self.fast_sigma * complex_noise("fast_noise", decay_integral(2 * self.fast_damping, dt))
        return jnp.append(slow, parts(fast))

    def observe(self, x: Array, t: Array) -> Array:
        return numpyro.sample("v", dist.Normal(self.obs_matrix @ x, jnp.sqrt(self.obs_variance)))

    def drift(self, x: Array, t: Array) -> Array:
        fast = (self._rate + 1j * self.coupling * x[0]) * (x[1] + 1j * x[2]) + self._forcing(t)
        return jnp.append(-self.slow_damping * (x[0] - self.slow_mean), parts(fast))

    def diffusion(self, x: Array, t: Array) -> Array:
        return jnp.array([self.slow_sigma, *[self.fast_sigma / np.sqrt(2)] * 2])

    def moments(self, mean: Array, cov: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        """The exact mean and covariance at `t + dt`, from N(mean, cov) at `t`."""
        if is_concrete(self, dt) and np.asarray(self.f_amp).any():
            spread = 3 * self.coupling * self.slow_sigma / jnp.sqrt(2 * self.slow_damping)
            speed = abs(self._rate + 1j * (self.coupling * self.slow_mean - self.f_omega)) + abs(spread)
            require_nodes(self, dt, 0.6 * speed * dt + 3)
        nodes, weights = quadrature(self.quadrature_nodes)
        one, (fast,), slow = complex_rows(3)
        mean, cov, dt = (jnp.asarray(part, float) for part in (mean, cov, dt))
        s = dt * np.append(0, nodes)
        sources = jnp.vstack([fast, (dt * weights * self._forcing(t + s[1:]))[:, None] * one])
        carried = Terms.of(sources, -self._rate * (dt - s), 0, -1j * self.coupling, 0.0, s)
        sums = np.eye(2).repeat([1, len(s)], axis=1)
        state = Driven(mean, cov, self.slow_mean, self.slow_damping, self.slow_sigma, dt)
        new, plain, conjugate = state.moments(joined(Terms.of(slow, 0, 0, 0, 0.0, 0.0), carried), sums)
        noise = self.fast_sigma**2 * decay_integral(2 * self.fast_damping, dt)
        return real_moments(new, plain, conjugate.at[1, 1].add(noise))

    @property
    def _rate(self) -> Array:
        return jnp.asarray(-self.fast_damping + 1j * self.omega / self.epsilon)

    def _forcing(self, t: Array) -> Array:
        return self.f_amp * jnp.exp(1j * self.f_omega * t)
