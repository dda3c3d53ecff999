"""Remedies that can help, groups that cover all the data, and statistics that keep their range."""

import re

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
import xarray as xr
from systems import Counts, Pendulum, Walk
from test_gold_standards import Bent, SplitWalk

import bayesda as bda
from bayesda import filters
from bayesda.diagnostics.innovations import innovation_table
from bayesda.model.data import Record
from bayesda.problem.problem import Problem
from bayesda.references.choice import choose
from bayesda.runtime.execution import OutOfTime

DATA = bda.observations(range(3), [0.5, 1.0, 0.2])
EKF = {"ekf": filters.EKF()}
slow = pytest.mark.slow


class Cliff(Bent):
    def observe(self, x, t):
        return super().observe(jnp.where(x > 0.5, x + 100, x), t)


@slow
def test_divergences_are_not_blamed_on_a_budget_and_their_remedy_works():
    tree = bda.posterior(Cliff(), DATA, gold_standard=bda.GoldStandard(sampler="hmc", draws=20))
    verdict = tree.attrs["verdict"]
    assert "Divergences" in verdict and "ESS" in verdict and "max_" not in verdict
    advised = bda.GoldStandard(sampler=re.search("sampler='(.*?)'", verdict)[1])
    assert bda.posterior(Cliff(), DATA, gold_standard=advised).attrs["certified"]


def test_only_the_budget_that_ended_the_run_is_named():
    tree = bda.posterior(Bent(), DATA, gold_standard=bda.GoldStandard(sampler="hmc", max_draws=20))
    assert "Raise max_draws" in tree.attrs["verdict"] and "max_minutes" not in tree.attrs["verdict"]


class Jumping(Walk):
    def step(self, x, t, dt):
        return x + numpyro.sample("jump", dist.Poisson(1.0))


class Undeclared(SplitWalk):
    conditioning_sites = ()

    def step(self, x, t, dt):
        return self.initial() + jnp.array([jnp.sin(x[0]), x.sum()])


@slow
@pytest.mark.parametrize(
    ("model", "offered"),
    [
        (Jumping(), ["conditioning_sites = ('jump',)", "reference='mcmc'"]),
        (Counts(), ["reference='mcmc'"]),
        (Undeclared(), ["conditioning_sites = ('push',)", "reference='mcmc'"]),
    ],
)
def test_starved_particles_are_offered_only_what_the_model_allows(model, offered, monkeypatch):
    def no_time(self, backend):
        raise OutOfTime("The warm-up")

    monkeypatch.setattr("bayesda.mcmc.choice.MCMC.sampler", no_time)
    data, settings = bda.simulate(model, np.arange(3)), bda.GoldStandard(max_particles=20)
    remedy = bda.compare(model, data, EKF, gold_standard=settings).certificate.checks[0].remedy
    assert re.findall(r"conditioning_sites = \(.*?\)|reference='\w+'|conditioning_sites", remedy) == offered
    assert "max_particles" in remedy


def test_refusals_of_a_discrete_model_point_to_nothing_that_is_refused_too():
    settings = bda.GoldStandard(reference="particles")
    with pytest.raises(bda.InputError, match="use 'mcmc'"):
        bda.compare(Jumping(), DATA, EKF, smoothing=True, gold_standard=settings)
    assert "particle MCMC" in str(choose(Problem(Jumping(), Record.of(DATA)), bda.GoldStandard(), 0, True))
    with pytest.raises(bda.InputError, match="Leave sampler out"):
        bda.posterior(Jumping(r=dist.LogNormal()), DATA, gold_standard=bda.GoldStandard(sampler="nuts"))


@slow
def test_arviz_is_not_given_the_window_for_the_whole_record(tmp_path):
    data = bda.simulate(Pendulum(), 0.1 * np.arange(30)).drop_vars("truth")
    settings = bda.GoldStandard(reference="mcmc", window=4, sampler="pcn", max_draws=50)
    comparison = bda.load(bda.compare(Pendulum(), data, EKF, gold_standard=settings).save(tmp_path))
    with pytest.raises((TypeError, KeyError, ValueError), match="log.likelihood"):
        az.loo(comparison.results)
    assert "posterior_predictive" not in comparison.results.children
    assert comparison.group("observed_data").sizes["time"] == 30
    assert comparison.group("window/log_likelihood").sizes["time"] == 4
    titles = [ax.get_title() for ax in comparison.figure("predictive").axes]
    assert titles == ["prior predictive", "posterior predictive"]


def test_an_earlier_file_with_such_groups_opens_whole_with_a_warning(tmp_path, caplog, request):
    stored = xr.load_datatree(request.path.parent / "data" / "observed-v1.nc")
    for name in ("observed_data", "log_likelihood", "posterior_predictive"):
        stored[name] = stored[name].to_dataset().head(time=2)
    stored.to_netcdf(tmp_path / "results.nc")
    comparison = bda.load(tmp_path)
    assert "cover only 2 of" in caplog.text and "log_likelihood" in comparison.results.children
    assert comparison.figure("predictive").axes[-1].get_title() == "posterior predictive"


@pytest.mark.parametrize("scores", [np.sin(np.linspace(0, np.pi, 12)), [2, 2, np.nan, 0.1, np.nan, 0.1]])
def test_the_autocorrelation_of_innovations_is_a_correlation(scores):
    pit = xr.DataArray(scipy.stats.norm.cdf(scores)[None, :, None], dims=("method", "time", "obs"))
    pairs = np.array([scores[:-1], scores[1:]])
    earlier, later = pairs[:, ~np.isnan(pairs).any(axis=0)]
    found = innovation_table(xr.Dataset({"pit": pit}))["autocorrelation"].item()
    assert found <= 1 and np.isclose(found, earlier @ later / np.linalg.norm(earlier) / np.linalg.norm(later))


def test_distances_keep_their_range():
    draws = np.random.default_rng(0).normal(size=2000)
    grids = []
    bda.metrics.density_distances(draws, lambda x: grids.append(x) or -(x**2))
    spike = scipy.stats.norm(grids[0].ravel()[256], 1e-9)
    kl, hellinger2 = bda.metrics.density_distances(draws, spike.logpdf)
    assert kl > 0 and 0.9 < hellinger2 <= 1
    roots = np.random.default_rng(0).normal(size=(200, 3, 3))
    cov = roots @ roots.mT
    for distance in (bda.metrics.kl, bda.metrics.hellinger2):
        assert (distance(np.zeros(3), cov, np.zeros(3), cov * (1 + 1e-15)) >= 0).all()
