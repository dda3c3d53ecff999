"""A forced stochastic oscillator, observed at irregular times with outliers. Its smoothers are scored."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayesda as bda


class Oscillator(bda.SDE):
    forcing: bda.TimeSeries
    damping: bda.Positive = 0.4
    max_dt = 0.1
    state_names = ("position", "velocity")

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(2), 0.5))

    def drift(self, x, t):
        return jnp.array([x[1], self.forcing(t) - x[0] - 0.2 * x[0] ** 3 - self.damping * x[1]])

    def diffusion(self, x, t):
        return jnp.array([[0.0], [0.4]])

    def observe(self, x, t):
        return numpyro.sample("y", dist.StudentT(2.5, x[:1], 0.15))


model = Oscillator(forcing=bda.TimeSeries([0, 8, 10, 30], [0, 0, 1.5, 0.5]))
times = np.sort(np.random.default_rng(0).uniform(0, 20, 50))
data = bda.simulate(model, times)
methods = {"ekf": bda.filters.EKF(), "ukf": bda.filters.UKF(), "enkf": bda.filters.EnKF(members=100)}
comparison = bda.compare(model, data, methods, smoothing=True)
print(comparison)
comparison.report("oscillator.html", overwrite=True)

estimate = bda.assimilate(model, data, particles := bda.filters.Particle(particles=5000))
print(bda.forecast(model, estimate, [21, 22, 25], particles)["mean"].to_pandas())
