import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.ensemble_kalman import ensemble_kalman_filter
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import adaptive, systematic

from ._jax import lorenz96, timed

MU, RHO, SIGMA = -1.0, 0.97, 0.18


def _states(method, y):
    first, rest = jax.random.split(jax.random.key(0))
    return cuthbert.filter(method, y, method.init_prepare(key=first), key=rest)


def enkf(y, **_):
    method = ensemble_kalman_filter.build_filter(
        lambda key: jnp.eye(40)[0] + 0.001**0.5 * jax.random.normal(key, (40,)),
        lambda y: lambda x, key: lorenz96(x),
        lambda y: (lambda x: x, jnp.eye(40), y),
        n_particles=40,
        inflation=0.06,
    )

    def run(y):
        states = _states(method, y)
        return states.mean, states.log_normalizing_constant

    return timed(run, y[1:])


def bootstrap(y, **_):
    method = particle_filter.build_filter(
        lambda key: MU + SIGMA / (1 - RHO**2) ** 0.5 * jax.random.normal(key),
        lambda key, x, y: MU + RHO * (x - MU) + SIGMA * jax.random.normal(key),
        lambda _, x, y: jax.scipy.stats.norm.logpdf(y, 0, jnp.exp(x / 2)),
        10_000,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def run(y):
        states = _states(method, y)
        means = (jax.nn.softmax(states.log_weights) * states.particles).sum(axis=1, keepdims=True)
        return means[1:], states.log_normalizing_constant

    return timed(run, y[:, 0])
