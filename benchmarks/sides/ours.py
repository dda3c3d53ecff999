"""bayesda, through its public API, with models as a user would write them."""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayesda as bda
from bayesda import filters


class Tracking(bda.Model):
    F: jax.Array
    Q: jax.Array

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(4)))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.MultivariateNormal(self.F @ x, self.Q))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[:2], 1.0))


class DenseTracking(Tracking):
    H: jax.Array
    R: jax.Array

    def observe(self, x, t):
        return numpyro.sample("y", dist.MultivariateNormal(self.H @ x, self.R))


class Lorenz96(bda.Model):
    forcing: float = 8.0
    coordinates = bda.Coordinates(np.arange(40), period=40)

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.eye(40)[0], 0.001**0.5))

    def step(self, x, t, dt):
        def tendency(x):
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + self.forcing

        k1 = tendency(x)
        k2 = tendency(x + dt / 2 * k1)
        k3 = tendency(x + dt / 2 * k2)
        return x + dt / 6 * (k1 + 2 * (k2 + k3) + tendency(x + dt * k3))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, 1.0))


class NoisyLorenz96(Lorenz96):
    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(super().step(x, t, dt), 0.1))


class Volatility(bda.Model):
    mu: float = -1.0
    rho: float = 0.97
    sigma: float = 0.18

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.full(1, self.mu), self.sigma / jnp.sqrt(1 - self.rho**2)))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(self.mu + self.rho * (x - self.mu), self.sigma))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(0.0, jnp.exp(x / 2)))


def _filtering(model, times, y, method, covariance=False):
    data = bda.observations(times, y)
    return lambda: bda.assimilate(model, data, method, covariance=covariance)["mean"].to_numpy()


def kalman(times, y, F, Q, **_):
    return _filtering(Tracking(F, Q), times, y, filters.Kalman(), covariance=True)


def dense_kalman(times, y, F, Q, H, R, **_):
    return _filtering(DenseTracking(F, Q, H, R), times, y, filters.Kalman(), covariance=True)


def noisy_ekf(times, y, **_):
    return _filtering(NoisyLorenz96(), times, y, filters.EKF())


def _on_lorenz96(method):
    # The peers start one step before their first observation.
    return lambda times, y, **_: _filtering(Lorenz96(), times, np.vstack([np.nan * y[0], y[1:]]), method)


ekf = _on_lorenz96(filters.EKF(covariance_inflation=10**0.05))
enkf = _on_lorenz96(filters.EnKF(40, inflation=1.06))
etkf = _on_lorenz96(filters.ETKF(40, inflation=1.02, rotate=True))
letkf = _on_lorenz96(filters.LETKF(7, inflation=1.04, rotate=True, localisation=4 * 1.82))


def black_box(times, y, packages, **_):
    sys.path.append(str(packages))
    from dapper.mods.Lorenz96 import step

    class Theirs(Lorenz96):
        def step(self, x, t, dt):
            return bda.external(step, x, t, dt, vectorised=True)

    method = filters.ETKF(40, inflation=1.02, rotate=True)
    return _filtering(Theirs(), times, np.vstack([np.nan * y[0], y[1:]]), method)


def bootstrap(times, y, **_):
    return _filtering(Volatility(), times, y, filters.Particle(10_000))


def _steps(model, dt, count):
    return lambda x: jax.lax.scan(lambda x, _: (model.step(x, 0.0, dt), None), x, length=count)[0]


def _timed(function, x):
    function, x = jax.jit(function), jnp.asarray(x)
    return lambda: np.asarray(function(x))


def solve(state, **_):
    model = bda.models.NavierStokes(forcing_amplitude=0)
    run = _timed(_steps(model, 0.005, 40), state)

    def timed():
        end = run()
        return lambda: model.physical_fields(end)["vorticity"].to_numpy()[:-1:2, :-1:2]

    return timed


def gradient(state, **_):
    model = bda.models.NavierStokes(forcing_amplitude=0)
    run, scale = _steps(model, 0.005, 40), np.pi * model.state_wavenumbers
    slope = _timed(jax.grad(lambda x: ((scale * run(x)) ** 2).sum()), state)
    # The slope of the enstrophy along the state itself is the same in any basis.
    return lambda: slope() @ state


def qg_steps(state, **_):
    return _timed(_steps(bda.models.TwoLayerQG(), 0.005, 200), state)


def _sampling(model, times, y, **settings):
    data, settings = bda.observations(times, y), bda.GoldStandard(chains=2, **settings)
    return lambda: bda.posterior(model, data, gold_standard=settings)["posterior"]["x"][:, :, -1].to_numpy()


def navier_stokes(times, y, prior_mean, **_):
    return _sampling(bda.models.NavierStokes(prior_mean=prior_mean), times, y, draws=4000, max_draws=4000)


def navier_stokes_pcn(times, y, prior_mean, **_):
    model = bda.models.NavierStokes(prior_mean=prior_mean)
    return _sampling(model, times, y, sampler="pcn", draws=4000, max_draws=4000)


def spekf(times, y, **_):
    return _sampling(
        bda.models.SPEKF.regime(1, obs_variance=0.1, max_dt=0.025), times, y, draws=2000, max_draws=2000
    )


def spekf_on_one_core(**inputs):
    # Set before JAX starts its threads, which inherit it.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    return spekf(**inputs)
