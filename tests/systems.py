"""Small models, and independent answers for them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.stats

import bayesda as bda


class Walk(bda.SDE):
    """A scalar random walk, with variances p at the start, q in unit time and r in the observation."""

    p: float = 1.0
    q: float = 1.0
    r: float = 1.0

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(1), jnp.sqrt(self.p)))

    def drift(self, x, t):
        return 0 * x

    def diffusion(self, x, t):
        return jnp.sqrt(self.q)

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, jnp.sqrt(self.r)))

    def moments(self, mean, cov, t, dt):
        return mean, cov + self.q * dt


class Linear(bda.Model):
    P: jax.Array
    F: jax.Array
    Q: jax.Array
    H: jax.Array
    R: jax.Array

    def initial(self):
        return numpyro.sample("x", dist.MultivariateNormal(jnp.zeros(len(self.P)), self.P))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.MultivariateNormal(self.F @ x, self.Q))

    def observe(self, x, t):
        return numpyro.sample("y", dist.MultivariateNormal(self.H @ x, self.R))


class Pendulum(bda.Model):
    damping: float = 0.3

    def initial(self):
        return numpyro.sample("x0", dist.Normal(jnp.array([1.5, 0.0]), 0.5))

    def step(self, x, t, dt):
        drift = jnp.array([x[1], -jnp.sin(x[0]) - self.damping * x[1]])
        return numpyro.sample("x", dist.Normal(x + dt * drift, 0.2 * jnp.sqrt(dt)))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(jnp.sin(x[:1]), 0.1))


# The cheapest check of the Kalman filter that still certifies it.
QUICK_CHECK = bda.GoldStandard(sampler="laplace-pcn", window=2)


def random_linear(rng, size, observed):
    def covariance(n):
        root = rng.normal(size=(n, n))
        return root @ root.T / n + 0.1 * np.eye(n)

    F, H = rng.normal(size=(size, size)) / np.sqrt(size), rng.normal(size=(observed, size))
    return Linear(covariance(size), F, covariance(size), H, covariance(observed))


def condition_in_one_batch(model, y):
    """The smoothed means and covariances and the log likelihood, from the joint Gaussian of everything."""
    P, F, Q, H, R = (np.asarray(matrix) for matrix in (model.P, model.F, model.Q, model.H, model.R))
    count, size = len(y), len(P)
    response = np.block(
        [[np.linalg.matrix_power(F, max(i - j, 0)) * (i >= j) for j in range(count)] for i in range(count)]
    )
    prior = response @ scipy.linalg.block_diag(P, *[Q] * (count - 1)) @ response.T
    seen = ~np.isnan(y.ravel())
    G, noise = np.kron(np.eye(count), H)[seen], np.kron(np.eye(count), R)[np.ix_(seen, seen)]
    S = G @ prior @ G.T + noise
    gain = np.linalg.solve(S, G @ prior).T
    cov = (prior - gain @ G @ prior).reshape(count, size, count, size)
    log_likelihood = scipy.stats.multivariate_normal(cov=S).logpdf(y.ravel()[seen]) if seen.any() else 0.0
    return (gain @ y.ravel()[seen]).reshape(count, size), np.einsum("titj->tij", cov), log_likelihood


def assert_draws_match(draws, mean, sd):
    """Draws are (chain, draw, ...). The errors are bounded too, so that a stuck chain cannot pass."""
    import arviz as az

    draws = np.asarray(draws)
    for estimate, exact, error in (
        (draws.mean((0, 1)), mean, az.mcse(draws)),
        (draws.std((0, 1)), sd, az.mcse(draws, method="sd")),
    ):
        assert np.all(error < 0.07 * sd), "too few effective draws"
        assert np.all(abs(estimate - exact) < 4.5 * error)


class Counts(bda.Model):
    """Small Poisson counts, whose log rate is an autoregression."""

    memory: float = 0.8
    noise: float = 0.5

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(1)))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(self.memory * x, self.noise))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Poisson(2 * jnp.exp(x)))
