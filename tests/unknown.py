"""Small models with unknown parameters, and their exact posteriors on a grid."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import logsumexp, softmax
from scipy.stats import norm, poisson

import bayesda as bda


class AR(bda.Model):
    a: float = 0.8
    mu: float = 0.0
    q: float = 0.5
    r: float = 0.5

    def initial(self):
        return numpyro.sample("x", dist.Normal(0.0, 1.0))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(self.a * x + self.mu, self.q))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, self.r))


class Switch(bda.Model):
    """A hidden bit that flips with some chance, and adds `gain` to the rate of a count."""

    flip: float = 0.2
    gain: float = 3.0

    def initial(self):
        return {"on": numpyro.sample("on", dist.Bernoulli(0.5))}

    def step(self, x, t, dt):
        return {"on": jnp.abs(x["on"] - numpyro.sample("flip", dist.Bernoulli(self.flip)))}

    def observe(self, x, t):
        return numpyro.sample("y", dist.Poisson(1.0 + self.gain * x["on"]))


class Exact(NamedTuple):
    """At each time, over the state and then the parameters."""

    mean: np.ndarray
    cov: np.ndarray
    log_evidence: np.ndarray

    @property
    def sd(self):
        return np.sqrt(np.einsum("tii->ti", self.cov))


def _mixed(log_weights, means, variances, values):
    """Over (time, grid point). The weights hold the prior's masses."""
    found = []
    for weights, mean, variance in zip(softmax(log_weights, axis=1), means, variances, strict=True):
        points = np.vstack([mean, *values])
        cov = np.cov(points, aweights=weights, ddof=0)
        cov[0, 0] += weights @ variance
        found.append((points @ weights, cov))
    return Exact(*map(np.array, zip(*found, strict=True)), logsumexp(log_weights, axis=1))


def ar_by_quadrature(y, points=2000):
    """For AR(a=Uniform(-1, 1)), by a Kalman filter at each midpoint."""
    a = (np.arange(points) + 0.5) / points * 2 - 1
    mean, variance, total, rows = 0 * a, 1 + 0 * a, -np.log(points), []
    for time, value in enumerate(y):
        if time:
            mean, variance = a * mean, a**2 * variance + 0.25
        if not np.isnan(value):
            total = total + norm.logpdf(value, mean, np.sqrt(variance + 0.25))
            gain = variance / (variance + 0.25)
            mean, variance = mean + gain * (value - mean), 0.25 * gain
        rows.append((total + 0 * a, mean, variance))
    return _mixed(*map(np.array, zip(*rows, strict=True)), [a])


UNKNOWN_SWITCH = Switch(flip=dist.Beta(2.0, 4.0), gain=dist.DiscreteUniform(1, 6))


def switch_by_enumeration(y):
    """For UNKNOWN_SWITCH, by summing over every path. Also the chance of each bit given all the data."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    flip, gain = (own.ravel() for own in np.meshgrid((nodes + 1) / 2, np.arange(1, 7)))
    prior = np.tile(weights / 2, 6) * 20 * flip * (1 - flip) ** 3 / 6
    paths = np.array(list(np.ndindex((2,) * len(y))))[..., None]
    moves = np.where(np.diff(paths, axis=1) != 0, flip, 1 - flip)
    chances = 0.5 * np.cumprod(np.pad(moves, [(0, 0), (1, 0), (0, 0)], constant_values=1), axis=1)
    # Each path up to a time stands once for every way to go on.
    repeats = 2.0 ** np.arange(len(y))[::-1, None]
    joint = prior * chances * np.cumprod(poisson.pmf(y[:, None], 1 + gain * paths), axis=1) / repeats
    on = (joint * paths).sum(axis=0) / joint.sum(axis=0)
    smoothed = joint[:, -1].sum(axis=1) @ paths[..., 0] / joint[:, -1].sum()
    return _mixed(np.log(joint.sum(axis=0)), on, on * (1 - on), [flip, gain]), smoothed
