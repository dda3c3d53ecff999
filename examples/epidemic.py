"""An epidemic seen through daily counts of cases, with an unknown rate of infection."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pandas as pd

import bayesda as bda


class Epidemic(bda.SDE):
    """Logarithms keep the susceptible and the infected positive. Time is in days."""

    infection: bda.Positive = 0.5
    max_dt = 0.5
    state_names = ("log susceptible", "log infected")

    def initial(self):
        infected = numpyro.sample("infected", dist.Normal(jnp.log(20.0), 0.5))
        return jnp.array([jnp.log(5000.0), infected])

    def drift(self, x, t):
        susceptible, infected = jnp.exp(x) / 5000
        return jnp.array([-self.infection * infected, self.infection * susceptible - 0.2])

    def diffusion(self, x, t):
        return jnp.array([0.01, 0.1])

    def observe(self, x, t):
        return numpyro.sample("cases", dist.Poisson(0.05 * jnp.exp(x[1:])))


days = pd.date_range("2024-01-01", periods=45)
cases = pd.Series(bda.simulate(Epidemic(), days)["y"][:, 0], days, name="cases")  # or bda.read("cases.csv")
unknown = Epidemic(infection=dist.LogNormal(-1, 0.5))
methods = {"ekf": bda.filters.EKF(), "ukf": bda.filters.UKF(), "etkf": bda.filters.ETKF(members=20)}
fitted = bda.fit(unknown, cases, methods["ukf"])
comparison = bda.compare(fitted, cases, methods, priors=unknown, leads=7)
print(comparison)
comparison.report("epidemic.html", overwrite=True)
