"""Burgers' equation on a ring of 32 points, with an unknown initial field and eight sensors."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

import bayesda as bda

points = 2 * np.pi * np.arange(32) / 32


class Burgers(bda.Model):
    viscosity: bda.Positive = 0.15
    max_dt = 0.01

    def initial(self):
        closeness = np.exp(-abs(2 * np.sin((points[:, None] - points) / 2)))
        return numpyro.sample("u", dist.MultivariateNormal(jnp.zeros(32), 0.5 * closeness))

    def step(self, u, t, dt):
        left, right, dx = jnp.roll(u, 1), jnp.roll(u, -1), points[1]
        advection = (left + u + right) * (right - left) / (6 * dx)
        return u + dt * (self.viscosity * (left - 2 * u + right) / dx**2 - advection)

    def observe(self, u, t):
        return numpyro.sample("y", dist.Normal(u[::4], 0.1))

    def physical_fields(self, u):
        return xr.Dataset({"u": ("x", u)}, {"x": points})


data = bda.simulate(model := Burgers(), 0.1 * np.arange(11))
methods = {"4dvar": bda.filters.FourDVar(), "ekf": bda.filters.EKF(), "etkf": bda.filters.ETKF(members=100)}
comparison = bda.compare(model, data, methods, smoothing=True)
print(comparison)
comparison.report("burgers.html", overwrite=True)
