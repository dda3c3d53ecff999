"""Several sites in `observe`, against quadrature and against one site that holds them all."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesda as bda
from bayesda import filters
from bayesda.model.instruments import matched_columns
from bayesda.model.state.structure import Part

NAN = np.nan
Y = np.array([[4, 0.2], [NAN, 0.9], [9, NAN], [NAN, NAN], [1, -0.6], [0, NAN]])
DATA = bda.observations(np.arange(6), Y, names=["cases", "assay"])


class Load(bda.Model):
    def initial(self):
        return {"load": numpyro.sample("load", dist.Normal(0.0, 1.0))}

    def step(self, x, t, dt):
        return {"load": numpyro.sample("load", dist.Normal(0.8 * x["load"], 0.5))}

    def observe(self, x, t):
        cases = numpyro.sample("cases", dist.Poisson(3 * jnp.exp(x["load"])))
        return cases, numpyro.sample("assay", dist.Normal(x["load"], 0.3))


def quadrature():
    x = np.linspace(-7, 7, 1401)
    density, moments, evidence = scipy.stats.norm.pdf(x) * (x[1] - x[0]), [], 0.0
    for cases, assay in Y:
        for term in (scipy.stats.poisson.pmf(cases, 3 * np.exp(x)), scipy.stats.norm.pdf(assay, x, 0.3)):
            density = density * np.nan_to_num(term, nan=1.0)
        evidence, density = evidence + np.log(density.sum()), density / density.sum()
        moments.append([density @ x, np.sqrt(density @ x**2 - (density @ x) ** 2)])
        density = scipy.stats.norm.pdf(x[:, None], 0.8 * x, 0.5) @ density * (x[1] - x[0])
    return *np.transpose(moments), evidence


def test_particles_agree_with_quadrature_whatever_the_columns_order():
    mean, sd, _ = quadrature()
    estimate = bda.assimilate(Load(), DATA.isel(obs=[1, 0]), filters.Particle(50_000))
    # The weights of two times in a row can leave a quarter of the last effective size.
    error = sd / np.sqrt(estimate["ess"].min().item() / 4)
    assert (abs(estimate["mean"][:, 0] - mean) < 4 * error).all()
    assert (abs(estimate["variance"][:, 0] ** 0.5 - sd) < 4 * error).all()


@pytest.mark.slow
def test_counts_and_an_assay_are_certified_and_reported_by_site():
    mean, sd, evidence = quadrature()
    comparison = bda.compare(Load(), DATA.isel(obs=[1, 0]), {"ukf": filters.UKF()})
    reference, parts = comparison.reference, comparison.group("replicates")
    assert comparison.certified
    for exact, found in ((mean, parts["mean"]), (sd, parts["variance"] ** 0.5)):
        error = found.std("replicate", ddof=1)[:, 0] / np.sqrt(found.sizes["replicate"])
        limit = scipy.stats.t.isf(1e-4, found.sizes["replicate"] - 1)
        assert (error < 0.02 * sd).all() and (
            abs(found.mean("replicate")[:, 0] - exact) < limit * error
        ).all()
    assert abs(reference.log_evidence - evidence) < 5 * reference.log_evidence_error < 0.2
    table = comparison.tables["innovations"]
    assert table.index.tolist() == [("ukf", "assay"), ("ukf", "cases")]
    assert_allclose(table["error"], [3**-0.5, 4**-0.5])
    for stage in ("prior_predictive", "posterior_predictive"):
        drawn = comparison.group(stage)["y"]
        assert (drawn.sel(obs="cases") % 1 == 0).all() and (drawn.sel(obs="assay") % 1 != 0).all()
    titles = [ax.get_title("left") for ax in comparison.figure("innovations").axes]
    assert titles[::2] == ["assay", "cases"]
    assert {ax.get_ylabel() for ax in comparison.figure("predictive").axes} == {"assay", "cases"}


class Gauges(bda.Model):
    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(3), 1.0))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(0.9 * jnp.roll(x, 1), 0.5))

    def observe(self, x, t):
        wind = numpyro.sample("wind", dist.MultivariateNormal(x[:2], jnp.array([[1.0, 0.6], [0.6, 0.5]])))
        return numpyro.sample("tide", dist.Normal(x[2], 0.2)), wind


class OneGauge(Gauges):
    def observe(self, x, t):
        cov = jnp.array([[0.04, 0, 0], [0, 1.0, 0.6], [0, 0.6, 0.5]])
        return numpyro.sample("y", dist.MultivariateNormal(jnp.roll(x, 1), cov))


def test_gaussian_sites_are_one_linear_observation():
    data = bda.simulate(Gauges(), np.arange(4))
    assert data["obs"].values.tolist() == ["tide", "wind[0]", "wind[1]"]
    data["y"][1, 1] = data["y"][2, 0] = NAN
    exact = bda.assimilate(OneGauge(), data, filters.Kalman())
    shuffled = data.isel(obs=[2, 0, 1])
    found = bda.assimilate(Gauges(), shuffled, filters.Kalman())
    for name in ("mean", "covariance", "log_likelihood"):
        assert_allclose(found[name], exact[name], atol=1e-12)
    later = bda.forecast(Gauges(), found, [4], filters.Kalman())
    assert_allclose(later["y_mean"].sel(obs="tide"), later["mean"][:, 2])


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (["a", "b", "c"], None),
        (["y0", "y1", "y2"], None),
        (["Wind U (m/s)", "wind_v", "y1"], (1, 2, 0)),
        (["u", "Y1", "v"], (1, 0, 2)),
        (["window", "wind10", "wind_9"], (0, 2, 1)),
        (["window", "wind 10m", "wind 2m"], None),
        (["wind[1]", "level", "wind[0]"], (2, 0, 1)),
    ],
)
def test_columns_go_by_name_where_they_can_and_else_in_turn(columns, expected):
    assert matched_columns([Part("y1", ()), Part("wind", (2,))], None, columns) == expected


def test_a_site_that_finds_too_few_of_its_columns_says_so(caplog):
    assert matched_columns([Part("wind", (2,)), Part("tide", ())], None, ["wnid_2", "tide", "wind_1"]) == (
        0,
        2,
        1,
    )
    assert "'wind_1' bears the name of the site 'wind'" in caplog.text


@given(st.permutations(range(5)))
def test_the_names_of_a_simulation_are_found_in_any_order(order):
    sites, names = (
        [Part("a", (2,)), Part("a_b", ()), Part("c", (1, 2))],
        ["a[0]", "a[1]", "a_b", "c[0,0]", "c[0,1]"],
    )
    assert list(matched_columns(sites, None, [names[i] for i in order]) or range(5)) == list(order)


def test_what_cannot_be_a_set_of_instruments_is_refused():
    class Chained(Load):
        def observe(self, x, t):
            cases = numpyro.sample("cases", dist.Poisson(jnp.exp(x["load"])))
            return cases, numpyro.sample("assay", dist.Normal(cases, 0.3))

    class Stacked(Load):
        def observe(self, x, t):
            return jnp.stack(super().observe(x, t))

    for model, message in ((Chained(), "depends on the sample of 'cases'"), (Stacked(), "in a tuple")):
        with pytest.raises(bda.InputError, match=message):
            bda.assimilate(model, DATA, filters.Particle())
    with pytest.raises(bda.InputError, match=r"y\[0, 0\] = 0.2 is impossible under site 'cases'"):
        bda.assimilate(Load(), bda.observations([0], [[0.2, 4]]), filters.Particle())
