"""Particle MCMC: the posterior of a model with discrete sites or a black box."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpy.testing import assert_array_equal
from scipy.special import softmax
from unknown import AR, UNKNOWN_SWITCH, Switch, ar_by_quadrature, switch_by_enumeration

import bayesda as bda
from bayesda.mcmc.particles.likelihood import Likelihood
from bayesda.mcmc.particles.search import prior_search
from bayesda.mcmc.request import Request
from bayesda.mcmc.samplers.particle import ParticleMCMC
from bayesda.model.data import Record
from bayesda.problem.problem import Problem

Y = np.array([0, 1, 6, 4, 7, 1, 0, 5])
COUNTS = bda.observations(np.arange(8.0), Y)


def assert_mean(draws, mean, sd):
    error = az.mcse(np.asarray(draws, float))
    assert (error < 0.06 * sd).all() and (abs(np.mean(draws, axis=(0, 1)) - mean) < 4.5 * error).all()


def failed(tree):
    return [check.name for check in bda.diagnose(tree).checks if not check.passed]


@pytest.mark.slow
def test_a_discrete_model_agrees_with_enumeration_and_resumes(tmp_path, monkeypatch):
    tree, (exact, on) = bda.posterior(UNKNOWN_SWITCH, COUNTS, checkpoint=tmp_path), switch_by_enumeration(Y)
    assert tree.attrs["certified"] and "Particle MCMC" in tree.attrs["verdict"]
    draws = tree["posterior"]
    values = np.stack([draws["flip"], draws["gain"]], axis=-1)
    assert_mean(values, exact.mean[-1, 1:], exact.sd[-1, 1:])
    assert_mean((values - exact.mean[-1, 1:]) ** 2, exact.sd[-1, 1:] ** 2, 2 * exact.sd[-1, 1:] ** 2)
    assert_mean(draws["x"].values[..., 0], on, 0.5)
    # With one chunk lost, the pilot and the others are read back.
    next(tmp_path.glob("*chain2-9.npz")).unlink()
    runs, at = [], Likelihood.at
    monkeypatch.setattr(Likelihood, "at", lambda *given: runs.append(len(given[2])) or at(*given))
    again = bda.posterior(UNKNOWN_SWITCH, COUNTS, checkpoint=tmp_path)
    assert sum(runs) == ParticleMCMC.chunk
    assert_array_equal(again["posterior"]["x"], draws["x"])


@pytest.mark.slow
def test_it_tunes_its_particles_to_a_long_record_and_fails_if_they_are_too_few():
    data, model = bda.simulate(AR(), np.arange(40.0), 1), AR(a=dist.Uniform(-1.0, 1.0))
    exact = ar_by_quadrature(data["y"].values[:, 0])
    tree = bda.posterior(model, data, gold_standard=bda.GoldStandard(sampler="particle-mcmc", particles=16))
    assert tree.attrs["certified"] and "with 16 particles" not in tree.attrs["verdict"]
    last = np.stack([tree["posterior"]["x"][:, :, -1, 0], tree["posterior"]["a"]], axis=-1)
    assert_mean(last, exact.mean[-1], exact.sd[-1])
    few = bda.GoldStandard(sampler="particle-mcmc", max_particles=2, max_draws=100)
    tree = bda.posterior(model, data, gold_standard=few)
    assert "Filter noise" in failed(tree)
    assert "Raise max_particles" in tree.attrs["verdict"]


def decay(x, rate, dt):
    if np.any(rate > Decay.most):
        raise ValueError("too stiff")
    return x * np.exp(-np.reshape(rate, (-1, 1)) * dt)


class Decay(bda.Model):
    rate: float = 0.3
    most = np.inf

    def initial(self):
        return numpyro.sample("x", dist.Normal(2.0, 0.5))

    def step(self, x, t, dt):
        return bda.external(decay, x, self.rate, dt, vectorised=True)

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, 0.2))


@pytest.mark.slow
def test_a_black_box_agrees_with_quadrature_and_is_not_certified_where_it_fails(monkeypatch):
    times, model = np.arange(5.0), Decay(rate=dist.Uniform(0.0, 1.0))
    data = bda.simulate(Decay(), times, 2)
    start, rate = (own.ravel() for own in np.meshgrid(np.linspace(0, 4, 300), np.linspace(0, 1, 300)))
    terms = scipy.stats.norm.logpdf(data["y"].values, start * np.exp(-rate * times[:, None]), 0.2)
    weights, points = softmax(terms.sum(axis=0) + scipy.stats.norm.logpdf(start, 2, 0.5)), [start, rate]
    mean, sd = points @ weights, np.sqrt(np.cov(points, aweights=weights).diagonal())
    reference = bda.reference(model, data)
    draws, last = reference.results["posterior"], reference.moments.isel(time=-1).sel(state="rate")
    assert reference.certified
    assert_mean(np.stack([draws["x"][:, :, 0, 0], draws["rate"]], axis=-1), mean, sd)
    assert abs(last["mean"] - mean[1]) < 4 * sd[1] / np.sqrt(last["ess"])
    monkeypatch.setattr(Decay, "most", 0.99)
    tree = bda.posterior(model, data, gold_standard=bda.GoldStandard(max_draws=100))
    assert "Failures" in failed(tree) and "too stiff" in tree.attrs["verdict"]


@pytest.mark.slow
def test_calibration_passes_and_fails_for_a_kernel_that_forgets_its_proposal(monkeypatch):
    model, times = Switch(flip=dist.Beta(2.0, 4.0), gain=dist.LogNormal(1.0, 0.7)), np.arange(6.0)
    assert bda.calibrate(model, times, 100).attrs["calibrated"]
    broken = staticmethod(lambda old, new, is_symmetric: 3 * (new.log_target - old.log_target))
    monkeypatch.setattr(ParticleMCMC, "log_ratio", broken)
    assert not bda.calibrate(model, times, 40).attrs["calibrated"]


def test_an_observation_that_nothing_explains_is_named():
    class Exact(Switch):
        def observe(self, x, t):
            return numpyro.sample("y", dist.Binomial(1 + x["on"], 0.5))

    data = bda.observations(np.arange(3.0), [1, 0, 5])
    with pytest.raises(bda.InputError, match="past their first 2 times"):
        bda.posterior(Exact(), data, gold_standard=bda.GoldStandard(max_particles=64))


class Squared(AR):
    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(0.5 * x + self.mu**2, self.q))


@pytest.mark.slow
def test_both_signs_of_a_parameter_are_found_and_chains_that_miss_one_are_not_certified():
    model, data = Squared(mu=dist.Normal(0.5, 1.0)), bda.simulate(Squared(mu=1.5), np.arange(15.0))
    tree = bda.posterior(model, data, gold_standard=bda.GoldStandard(sampler="particle-mcmc"))
    mu = tree["posterior"]["mu"].values
    # The likelihood is even, so the prior alone sets the odds of the signs.
    assert tree.attrs["certified"]
    assert_mean(mu < 0, np.mean(1 / (1 + np.exp(abs(mu)))), 0.4)
    request = Request(Problem.with_unknowns(model, Record.of(data)), bda.GoldStandard(), 0, 15)
    assert [prior_search(request, {"mu": own})[0].passed for own in (mu, abs(mu))] == [True, False]
