"""What the peers written in JAX share."""

import jax
import jax.numpy as jnp
import numpy as np


def timed(function, *arguments):
    function, arguments = jax.jit(function), jax.tree.map(jnp.asarray, arguments)
    return lambda: np.asarray(jax.tree.leaves(jax.block_until_ready(function(*arguments)))[0])


def lorenz96(x, dt=0.05):
    def tendency(x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + tendency(x + dt * k3))
