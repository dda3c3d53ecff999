"""Observations that are known only up to a period."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats

import bayesda as bda
from bayesda import filters
from bayesda.programs.sites import Site


class Compass(bda.Model):
    heading: float = 0.0

    def initial(self):
        return numpyro.sample("x0", dist.Normal(self.heading, 0.1))

    def step(self, x, t, dt):
        return x

    def observe(self, x, t):
        return numpyro.sample("y", dist.VonMises(x, 100.0))


class Vane(bda.Model):
    spread: float = 2.0
    obs_period = property(lambda self: np.array([360.0, np.inf]))

    def initial(self):
        return numpyro.sample("x0", dist.Normal(jnp.array([179.0, 179.0]), self.spread))

    def step(self, x, t, dt):
        return x

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, 2.0))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def error(method, variance):
    """Four standard errors of the mean and of the variance, for a random method."""
    count = getattr(method, "members", None) or getattr(method, "particles", np.inf) / 2
    return 4 * np.sqrt(variance / count), 4 * variance * np.sqrt(2 / count)


@pytest.mark.parametrize("method", [filters.EKF(), slow(filters.UKF()), slow(filters.ETKF(members=4000))])
def test_von_mises_noise_has_the_variance_of_the_angle(method):
    noise = scipy.stats.vonmises(100).expect(np.square)
    variance = 1 / (100 + 1 / noise)
    for heading, y in ((0.0, 0.1), (3.1, 3.2 - 2 * np.pi)):
        estimate = bda.assimilate(Compass(heading), bda.observations([0], [y]), method)
        errors = error(method, variance)
        assert estimate["mean"].item() == pytest.approx(
            heading + 0.1 * variance / noise, abs=errors[0] + 1e-9
        )
        assert estimate["variance"].item() == pytest.approx(variance, abs=errors[1] + 1e-9)


@pytest.mark.parametrize(
    ("verb", "method"),
    [
        (bda.smooth, filters.Kalman()),
        slow(bda.smooth, filters.UKF()),
        slow(bda.smooth, filters.ETKF(members=4000)),
        slow(bda.smooth, filters.FourDVar()),
        slow(bda.assimilate, filters.ThreeDVar()),
        slow(bda.assimilate, filters.Particle(particles=8000)),
    ],
)
def test_an_angle_seen_across_the_cut_is_not_averaged_the_long_way_round(verb, method):
    estimate = verb(Vane(), bda.observations([0, 1], [[np.nan, np.nan], [-179.0, 181.0]]), method)
    checked = estimate if verb is bda.smooth else estimate.isel(time=-1)
    np.testing.assert_allclose(checked["mean"], 180, atol=error(method, 2)[0] + 1e-3)
    np.testing.assert_allclose(checked["variance"], 2, atol=error(method, 2)[1] + 1e-6)


@pytest.mark.slow
def test_kalman_is_not_called_exact_when_an_angle_is_ambiguous():
    with pytest.raises(bda.InputError, match="linear-Gaussian"):
        bda.assimilate(Vane(spread=100.0), bda.observations([0], [[-10.0, 179.0]]), filters.Kalman())


@pytest.mark.parametrize("scale", [0.05, 0.6, 4.0])
def test_a_wrapped_density_sums_every_image(scale):
    y, turns = 5.3, np.arange(-200, 201)
    normal = scipy.stats.norm.pdf(y + turns, 0.2, scale).sum()
    cauchy = np.sinh(2 * np.pi * scale) / (np.cosh(2 * np.pi * scale) - np.cos(2 * np.pi * (y - 0.2)))
    for family, exact in ((dist.Normal, normal), (dist.Cauchy, cauchy)):
        site = Site("y", family(jnp.array([0.2]), scale))
        site.period = jnp.ones(1)
        assert site.log_prob(jnp.array([y]), jnp.ones(1, bool)) == pytest.approx(np.log(exact), abs=1e-3)


def test_a_period_that_is_no_length_is_refused():
    class Broken(Vane):
        obs_period = property(lambda self: [360.0, 0.0])

    with pytest.raises(bda.InputError, match="obs_period must be a positive number.*inf"):
        bda.assimilate(Broken(), bda.observations([0], [[0.0, 0.0]]), filters.EKF())
