"""`diagnose`, on draws whose faults are known."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import Walk
from typer.testing import CliRunner

import bayesda as bda
from bayesda.cli import app
from bayesda.diagnostics.convergence import rank_test


def independent(seed=0, chains=4, **others):
    rng = np.random.default_rng(seed)
    return {"a": rng.normal(size=(chains, 1000)), "b": rng.gamma(2, size=(chains, 1000, 2))} | others


def failed(posterior, **groups):
    diagnosis = bda.diagnose(az.from_dict({"posterior": posterior, **groups}))
    assert diagnosis.passed == repr(diagnosis).startswith("Passed")
    return {check.name: check.found for check in diagnosis.checks if not check.passed}


@given(st.integers(0, 100), st.integers(2, 5))
def test_independent_draws_pass_beside_constants_and_counts(seed, chains):
    counts = np.random.default_rng(seed).random((chains, 1000)) < 0.3
    assert not failed(independent(seed, chains, fixed=np.ones((chains, 1000)), switch=counts))


def test_each_fault_fails_its_own_check():
    draws, rng = independent(), np.random.default_rng(1)
    apart = draws["b"] + np.array([0, 0, 0, 1])[:, None, None] * [0, 1]
    assert "b[1]" in failed(draws | {"b": apart})["R-hat"]
    assert "a" in failed(draws | {"a": draws["a"][:, :50].repeat(20, axis=1)})["ESS"]
    assert failed(draws | {"a": np.where(draws["a"] > 3, np.nan, draws["a"])}) == {
        "Finite": "1 not finite, first a"
    }
    assert "R-hat" in failed({"a": np.ones((4, 1000))})
    assert "R-hat" in failed({"a": np.linspace(0, 2, 1001)[None] + rng.normal(size=1001)})
    flags = np.arange(4000).reshape(4, 1000) == 7
    assert failed(draws, sample_stats={"diverging": flags}) == {"Divergences": "1 of 4000 draws"}
    energy = rng.normal(size=(4, 1000)).cumsum(axis=1)
    assert failed(draws, sample_stats={"energy": energy}) == {"BFMI": f"{az.bfmi(energy).min():.2f} at least"}


def test_the_summary_is_arvizs_and_names_stay_text(tmp_path):
    draws = independent(**{"<b>$x$": np.random.default_rng(1).normal(size=(4, 1000))})
    (tree := az.from_dict({"posterior": draws})).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    diagnosis = bda.diagnose(tmp_path / "other.nc", variables=["b", "<b>$x$"])
    expected = az.summary(tree, ci_prob=0.95, round_to="none").loc[["b[0]", "b[1]", "<b>$x$"]]
    assert_allclose(diagnosis.summary, expected)
    assert "&lt;b&gt;$x$" in diagnosis._repr_html_() and "<b>" not in diagnosis._repr_html_()


def test_what_holds_no_draws_is_refused():
    short = az.from_dict({"posterior": {"a": np.ones((2, 5))}})
    for given_tree, message in (
        (short, "have 5 draws"),
        (short["posterior"], "no group `posterior`"),
        ({}, "DataTree"),
    ):
        with pytest.raises(bda.InputError, match=message):
            bda.diagnose(given_tree)
    with pytest.raises(bda.InputError, match="Choose from: a, b"):
        bda.diagnose(az.from_dict({"posterior": independent()}), variables="c")


def eight_schools(y=None):
    """The data and the centred model of Rubin (1981)."""
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([8]))
    numpyro.sample("y", dist.Normal(theta, np.array([15.0, 10, 16, 11, 9, 11, 10, 18])), obs=y)


def location(y=None):
    mu, sd = numpyro.sample("mu", dist.Normal(0, 20)), numpyro.sample("sd", dist.LogNormal(2, 1))
    numpyro.sample("y", dist.Normal(mu, sd).expand([8]), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "chains"), [(location, 1), (eight_schools, 2)])
def test_a_healthy_numpyro_run_passes_and_the_centred_schools_diverge(model, chains, tmp_path):
    key, infer = jax.random.key(0), numpyro.infer
    options = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": False}
    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=500, num_samples=2000, **options)
    mcmc.run(key, np.array([28.0, 8, -3, 7, -1, 1, 18, 12]))
    prior, replicas = (
        infer.Predictive(model, num_samples=500)(key),
        infer.Predictive(model, mcmc.get_samples())(key),
    )
    prior = {name: draws[None] for name, draws in prior.items()}
    diagnosis = bda.diagnose(az.from_numpyro(mcmc, prior=prior, posterior_predictive=replicas))
    assert diagnosis.passed == (model is location) == ("Divergences" not in repr(diagnosis))
    assert diagnosis.report(tmp_path).read_text().count("<img") == 5


@pytest.mark.slow
def test_our_posterior_is_saved_loaded_and_diagnosed(tmp_path):
    data = bda.observations(np.arange(6), [0.3, np.nan, 1.2, 0.4, 2.0, 1.1])
    tree = bda.posterior(Walk(q=dist.LogNormal(0, 0.5)), data)
    tree.to_netcdf(tmp_path / "posterior.nc")
    loaded = bda.load(tmp_path / "posterior.nc")
    assert loaded.equals(tree)
    diagnosis = bda.diagnose(loaded)
    assert diagnosis.passed and diagnosis.summary.index[0] == "q"
    assert CliRunner().invoke(app, ["report", str(tmp_path / "posterior.nc")]).exit_code == 0
    assert (tmp_path / "posterior-report.html").read_text().count("<img") == 5
    assert not bda.diagnose(loaded.isel(draw=slice(20))).passed


@pytest.mark.parametrize("chains", [2, 4])
def test_the_rank_test_is_uniform_for_equal_chains_and_small_for_unequal_ones(chains):
    rng = np.random.default_rng(0)
    found = [rank_test(rng.normal(size=(chains, 101)))[2] for _ in range(30)]
    assert scipy.stats.kstest(found, "uniform").pvalue > 1e-3
    unequal = np.arange(chains)[:, None] == 0
    assert rank_test(rng.normal(size=(chains, 1000)) * (1 + unequal))[2] < 0.01
    assert rank_test(1.0 * (rng.random((chains, 1000)) < 0.3 + 0.3 * unequal))[2] < 0.05


def test_a_table_that_is_cut_short_says_so():
    many = az.from_dict({"posterior": {"x": np.random.default_rng(0).normal(size=(2, 100, 30))}})
    assert "the table shows 24" in bda.diagnose(many)._repr_html_()
    assert "the table shows" not in bda.diagnose(many.isel(x_dim_0=slice(3)))._repr_html_()
