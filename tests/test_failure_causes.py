"""A run that fails stops, and names its cause."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesda as bda
from bayesda import filters


class Outbreak(bda.Model):
    def initial(self):
        return numpyro.sample("infected", dist.Exponential(0.2))

    def step(self, x, t, dt):
        return numpyro.sample("cases", dist.Binomial(100, -jnp.expm1(-x / 100)))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, 1.0))


class Growth(Outbreak):
    def initial(self):
        return numpyro.sample("x0", dist.LogNormal(0.0, 1.0))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.LogNormal(jnp.log(x), 0.1))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, 0.3))


class Rooted(Growth):
    def step(self, x, t, dt):
        return x + jnp.sqrt(x * dt) * numpyro.sample("z", dist.Normal())


class Boxed(bda.Model):
    def initial(self):
        return numpyro.sample("x0", dist.Normal())

    def step(self, x, t, dt):
        return x

    def observe(self, x, t):
        return numpyro.sample("y", dist.Uniform(x - 1, x + 1))


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Outbreak(), "site 'cases' (BinomialProbs) in `step` has an invalid probs"),
        pytest.param(Growth(), "site 'x' (LogNormal) in `step` has an invalid loc", marks=pytest.mark.slow),
        pytest.param(Rooted(), "`step` gives NaN", marks=pytest.mark.slow),
    ],
)
def test_an_update_that_leaves_the_support_is_named(model, cause, caplog):
    estimate = bda.assimilate(model, bda.observations([0, 1, 2], [0.05] * 3), filters.ETKF(members=200))
    assert estimate.attrs["diverged_at"] == 1 and estimate["mean"][1:].isnull().all()
    assert f"The update at time 0 left the state's support: {cause}" in caplog.text


@pytest.mark.slow
def test_smoothers_and_comparisons_name_it_too():
    data, method = bda.observations([0, 1, 2], [0.05] * 3), filters.ETKF(members=200)
    assert "left the state's support" in bda.smooth(Growth(), data, method).attrs["hint"]
    comparison = bda.compare(
        Growth(), data, {"etkf": method}, gold_standard=bda.GoldStandard(reference="none")
    )
    assert "left the state's support" in comparison.estimates["etkf"].attrs["hint"]


def test_an_observation_that_no_particle_explains_has_no_likelihood(caplog):
    data = bda.observations([0, 1, 2], [0.0, 5.0, 0.0])
    estimate = bda.assimilate(Boxed(), data, filters.Particle())
    assert estimate["log_likelihood"].values[1:].tolist() == [-np.inf] * 2
    assert "no particle can explain time 1" in estimate.attrs["hint"]
    caplog.clear()
    assert bda.log_likelihood(Boxed(), data, filters.Particle()) == -np.inf
    assert "no particle can explain time 1" in caplog.text


@pytest.mark.slow
def test_a_simulation_with_a_negative_rate_is_refused():
    class Draining(Boxed):
        def step(self, x, t, dt):
            return x + numpyro.sample("arrivals", dist.Poisson(2.5 - t))

    with pytest.raises(bda.InputError, match="At time 3 .* 'arrivals' .* invalid rate"):
        bda.simulate(Draining(), np.arange(6))
