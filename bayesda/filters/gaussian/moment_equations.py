"""Integrating the equations for a mean and a covariance, with Dormand and Prince's adaptive pair."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...algebra.gaussian import Gaussian
from ...algebra.linalg import diagonal, symmetric

# The error allowed in one step, in standard deviations, so that the units of the state do not matter.
TOLERANCE = 1e-7
MAX_STEPS = 20_000

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


def integrate(rates: Callable[[Gaussian, Array], Gaussian], start: Gaussian, t: Array, dt: Array) -> Gaussian:
    """Solve d(mean, cov)/dt = rates(state, t) to `t + dt`. The result is NaN if the solution blows up."""

    def unpack(packed: Array) -> Gaussian:
        return Gaussian(packed[0], packed[1:])

    def pack(state: Gaussian) -> Array:
        return jnp.concatenate([state.mean[None], state.cov])

    def combine(weights: Array | np.ndarray, slopes: Array) -> Array:
        return sum((weights[i] * slopes[i] for i in range(1, len(_NODES))), weights[0] * slopes[0])

    def attempt(carry: tuple) -> tuple:
        old, elapsed, h, count = carry
        is_last = h >= dt - elapsed
        h = jnp.minimum(h, dt - elapsed)

        def stage(i: Array, slopes: Array) -> Array:
            state = unpack(old + h * combine(jnp.asarray(_STAGES)[i], slopes))
            return slopes.at[i].set(pack(rates(state, t + elapsed + h * jnp.asarray(_NODES)[i])))

        slopes = lax.fori_loop(0, len(_NODES), stage, jnp.zeros((len(_NODES), *old.shape)))
        new = old + h * combine(_STAGES[-1], slopes)
        size = lax.stop_gradient(jnp.maximum(abs(old), abs(new)))
        sd = jnp.sqrt(diagonal(size[1:]))
        allowed = TOLERANCE * pack(Gaussian(sd, sd[:, None] * sd)) + 1e-12 * size
        error = lax.stop_gradient(abs(h * combine(_ERROR, slopes)))
        ratio = jnp.max(jnp.where(error == 0, 0.0, error / allowed))
        accept = (ratio <= 1) & jnp.isfinite(new).all()
        growth = jnp.where(jnp.isfinite(new).all(), jnp.clip(0.9 * ratio**-0.2, 0.2, 5.0), 0.2)
        elapsed = jnp.where(accept, jnp.where(is_last, dt, elapsed + h), elapsed)
        return jnp.where(accept, new, old), elapsed, h * growth, count + 1

    def unfinished(carry: tuple) -> Array:
        packed, elapsed, h, count = carry
        return (elapsed < dt) & (count < MAX_STEPS) & (h > 2.0**-60 * dt) & jnp.isfinite(packed).all()

    packed, elapsed, _, _ = lax.while_loop(unfinished, attempt, (pack(start), jnp.zeros(()), dt * 1.0, 0))
    mean, cov = unpack(jnp.where(elapsed == dt, packed, jnp.nan))
    return Gaussian(mean, symmetric(cov))
