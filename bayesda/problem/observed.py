"""Which variable each component of the observation sees, at each time of a record."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.contract import Model
from ..model.observation import observation_site
from ..programs.operations import reaches
from ..runtime.compiling import jit_for_one_use

SEVERAL, NONE = -1, -2


def generic_state(size: int) -> Array:
    """Increasing, and with no entry at which a model is likely to be special."""
    return jnp.asarray(np.log(np.arange(size) + 2.5))


def seemingly_direct(model: Model, size: int, t: Array) -> Array:
    """For each component, the coordinate that is its mean at a small and at a large state, or -1."""
    x = generic_state(size)
    try:
        mean, far = (observation_site(model, scale * x, t).mean() for scale in (1, -(2.0**20)))
    except NotImplementedError:
        return jnp.full(observation_site(model, x, t).size, -1)
    index = jnp.searchsorted(x, mean, method="compare_all" if x.size < 100 else "scan")
    return jnp.where((x[index] == mean) & (far == -(2.0**20) * mean), index, -1)


def reads_time(model: Model, x: Array, t: Array) -> bool:
    """Whether the observation's mean is computed from the time at all."""
    try:
        program = jax.make_jaxpr(lambda t: observation_site(model, x, t).mean())(t).jaxpr
    except NotImplementedError:
        return False
    return reaches(program, program.invars[-1:])


@jit_for_one_use
def always_direct(model: Model, size: int, times: Array) -> Array:
    """The same, where it holds at all these times."""

    def merge(found: Array, t: Array) -> tuple[Array, None]:
        return jnp.where(seemingly_direct(model, size, t) == found, found, -1), None

    return lax.scan(merge, seemingly_direct(model, size, times[0]), times)[0]


@jit_for_one_use
def sources(model: Model, size: int, times: Array) -> Array:
    """Over (time, obs): the one coordinate that the mean depends on, in any way; or SEVERAL, or NONE."""
    x = generic_state(size)

    def at(t: Array) -> Array:
        tangent = jax.linearize(lambda x: observation_site(model, x, t).mean(), x)[1]
        gain, moment, check = jax.vmap(tangent)(jnp.stack([jnp.ones(size), jnp.arange(size) * 1.0, x]))
        index = jnp.round(moment / gain).astype(int).clip(0, size - 1)
        is_single = abs(check - gain * x[index]) < 1e-12 * abs(gain)
        return jnp.where(is_single, index, jnp.where((gain == 0) & (check == 0), NONE, SEVERAL))

    return lax.map(at, times)
