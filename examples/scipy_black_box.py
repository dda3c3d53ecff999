"""Predators and prey, solved by SciPy. Only the prey are counted, and the first populations are uncertain."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.integrate import solve_ivp

import bayesda as bda


def solve(x, t, dt, growth):
    """Plain SciPy, on the logarithms. Each part of x holds all the members, so one solve carries them all."""

    def slope(t, values):
        prey, predators = np.exp(values.reshape(2, -1))
        return np.concatenate([growth - predators, 0.8 * (prey - 1)])

    solution = solve_ivp(
        slope, (t, t + dt), np.log([x["prey"], x["predators"]]).ravel(), rtol=1e-8, atol=1e-8
    )
    if not solution.success:
        raise RuntimeError(solution.message)
    prey, predators = np.exp(solution.y[:, -1].reshape(2, -1))
    return {"prey": prey, "predators": predators}


class LotkaVolterra(bda.Model):
    growth: bda.Positive = 1.1

    def initial(self):
        prey, predators = numpyro.sample("x", dist.LogNormal(jnp.array([0.5, -0.5]), 0.3))
        return {"prey": prey, "predators": predators}

    def step(self, x, t, dt):
        return bda.external(solve, x, t, dt, self.growth, vectorised=True)

    def observe(self, x, t):
        return numpyro.sample("count", dist.Poisson(20 * x["prey"]))


model = LotkaVolterra()
data = bda.simulate(model, 0.5 * np.arange(20))
methods = {"ukf": bda.filters.UKF(), "etkf": bda.filters.ETKF(30)}
comparison = bda.compare(model, data, methods)
print(comparison)
comparison.report("scipy-black-box.html", overwrite=True)

estimate = bda.assimilate(model, data, methods["etkf"])
print(bda.forecast(model, estimate, [10, 11, 12], methods["etkf"])["mean"].to_pandas())
