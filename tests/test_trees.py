"""The trees of `posterior`: ArviZ's checks cover every observation, and give the known answers."""

import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from systems import Counts, Walk, random_linear

import bayesda as bda
from bayesda.mcmc import posterior as sampling
from bayesda.mcmc.certificate import Certificate, Check
from bayesda.mcmc.samplers.base import Draws, Sampler
from bayesda.mcmc.trees import completing

pytestmark = [
    pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated"),
    pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto"),
    pytest.mark.filterwarnings("ignore:.*look discrete"),
]
NOISE = np.array([1.0, 1.5])


def with_draws(model, data, path, parameters=None, *, certified=True, kept=None, **options):
    """The tree that `posterior` makes of these draws, (chain, draw, ...), with no time spent on sampling."""
    path, kept = np.asarray(path, float), np.arange(np.shape(path)[2]) if kept is None else kept
    draws = Draws(path, parameters or {}, {"lp": np.zeros(path.shape[:2])}, {})
    certificate = Certificate("Given draws.", (Check("Given", certified, "", ""),))
    result = sampling.Posterior(Sampler(None, kept, name="given", warmup=0), draws, certificate)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_prepared", lambda *_: lambda: result)
        return bda.posterior(model, data, **options)


class Drift(bda.Model):
    """A walk with drift, seen by two instruments with offsets. With normal priors it is all Gaussian."""

    drift: float = 0.0
    offset: jax.Array = (0.0, 0.0)

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(1)))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(x + self.drift * dt, 0.3 * jnp.sqrt(dt)))

    def observe(self, x, t):
        means = x[0] + jnp.asarray(self.offset)
        return tuple(numpyro.sample(name, dist.Normal(means[n], NOISE[n])) for n, name in enumerate("uv"))


UNKNOWN = Drift(drift=dist.Normal(0, 0.5), offset=dist.Normal(0, 0.4).expand([2]))


def drift_law(times):
    """Loadings on standard normals: of the drift, the offsets, the path and y(time, obs)."""
    count = len(times)
    z = np.eye(3 + 3 * count)
    drift, offset = 0.5 * z[0], 0.4 * z[1:3]
    scales = np.append(1, 0.3 * np.sqrt(np.diff(times)))
    x = np.cumsum(scales[:, None] * z[3 : 3 + count], axis=0) + np.outer(times - times[0], drift)
    return drift, offset, x, x[:, None] + offset + NOISE[:, None] * z[3 + count :].reshape(count, 2, -1)


def given(loadings, values):
    """The mean and covariance of those normals, given these values of some loadings.

    The covariance is a projection, so it is its own square root. A root from its eigenvectors, which are
    not unique, would give other draws on another CPU.
    """
    gain = np.linalg.solve(loadings @ loadings.T, loadings).T
    return gain @ values, np.eye(len(gain)) - gain @ loadings


def exact_tree(times, y, labels=None, count=1000, **options):
    """Independent draws of the exact posterior. The data's columns are in the reverse order of the sites."""
    drift, offset, x, loadings = drift_law(times[: options.get("window")])
    used = y[: len(x)]
    mean, cov = given(loadings[~np.isnan(used)], used[~np.isnan(used)])
    z = mean + np.random.default_rng(0).normal(size=(4, count, len(mean))) @ cov
    unit = None if labels is None else "week"
    data = bda.observations(times if labels is None else labels, y[:, ::-1], names=["v", "u"], time_unit=unit)
    return with_draws(
        UNKNOWN, data, (z @ x.T)[..., None], {"drift": z @ drift, "offset": z @ offset.T}, **options
    )


TIMES = np.arange(7.0)
DATES = pd.date_range("2024-01-07", periods=7, freq="W")
Y = np.array([[np.nan] * 2, [0.5, 1.4], [np.nan, 0.1], [np.nan] * 2, [1.9, 0.6], [1.2, np.nan], [2.4, 3.0]])


def left_out(is_left, times=TIMES):
    """The law of some observations given all the others, in the order of the sites."""
    loadings, is_kept = drift_law(times)[3], ~np.isnan(Y) & ~is_left
    (mean, cov), own = given(loadings[is_kept], Y[is_kept]), loadings[is_left]
    return scipy.stats.multivariate_normal(own @ mean, own @ cov @ own.T)


def assert_loo_matches(tree, exact):
    loo, terms = az.loo(tree, pointwise=True), tree["log_likelihood"]["y"]
    weights = np.exp(-terms.to_numpy()).reshape(-1, len(exact))
    error = scipy.stats.sem(weights) / weights.mean(axis=0)
    assert loo.n_data_points == len(exact) and (error < 0.05).all()
    assert (abs(loo.elpd_i.to_numpy() - exact) < 4.5 * error).all()


@pytest.fixture(scope="module")
def by_component(tmp_path_factory):
    path = tmp_path_factory.mktemp("trees") / "tree.nc"
    (tree := exact_tree(TIMES, Y, DATES, pointwise="component")).to_netcdf(path)
    loaded = bda.load(path)
    assert loaded.equals(tree)
    return loaded


def test_by_time_leaves_out_each_observed_time():
    # At wider gaps the last time says so much of the state that its weights have an infinite variance.
    times, rows = TIMES / 8, [1, 2, 4, 5, 6]
    tree = exact_tree(times, Y, count=4000)
    assert tree["log_likelihood"]["y"].dims == ("chain", "draw", "time")
    assert tree["posterior_predictive"]["y"].dims == ("chain", "draw", "time", "obs")
    assert_array_equal(tree["log_likelihood"]["time"], times[rows])
    assert tree["observed_data"].sizes["time"] == 7
    masks = [(row == TIMES)[:, None] & ~np.isnan(Y) for row in rows]
    assert_loo_matches(tree, [left_out(mask, times).logpdf(Y[mask]) for mask in masks])
    table = az.compare({"one": tree, "other": exact_tree(times, Y, count=200)})
    assert_allclose(table.loc["one", "elpd"], az.loo(tree).elpd, atol=0.5)


def test_by_component_leaves_out_each_observation(by_component):
    tree, points = by_component, np.argwhere(~np.isnan(Y[:, ::-1]))
    masks = [(row == TIMES)[:, None] & (np.arange(2) == 1 - column) for row, column in points]
    laws, y = [left_out(mask) for mask in masks], Y[:, ::-1][tuple(points.T)]
    assert_array_equal(tree["observed_data"]["y"], y)
    assert_array_equal(tree["predictions"]["time"], DATES[[0, 2, 3, 5]])
    assert_array_equal(tree["log_likelihood"]["time"], DATES[points[:, 0]])
    assert_loo_matches(tree, [law.logpdf(value) for law, value in zip(laws, y, strict=True)])
    exact = np.array([law.cdf(value) for law, value in zip(laws, y, strict=True)])
    weights = np.exp(-tree["log_likelihood"]["y"].to_numpy())
    error = 0.5 * np.sqrt((weights**2).sum((0, 1))) / weights.sum((0, 1))
    assert (abs(az.loo_pit(tree)["y"].to_numpy() - exact) < 4.5 * error).all() and (error < 0.03).all()


def test_the_log_prior_is_scipys_and_every_quantity_has_a_sensitivity(by_component):
    draws, terms = by_component["posterior"], by_component["log_prior"]
    assert_allclose(terms["drift"], scipy.stats.norm(0, 0.5).logpdf(draws["drift"]))
    assert_allclose(terms["offset"], scipy.stats.norm(0, 0.4).logpdf(draws["offset"]))
    table = az.psense_summary(by_component)
    assert len(table) == 3 + 7 and table[["prior", "likelihood"]].notna().all(axis=None)


@pytest.mark.parametrize("plot", ["ppc_dist", "ppc_pit", "loo_pit", "ppc_interval", "prior_posterior"])
def test_the_plots_run_on_the_tree_as_it_is(by_component, plot):
    drawn = getattr(az, f"plot_{plot}")(by_component.isel(draw=slice(100)))
    if plot == "ppc_interval":
        shown = drawn.viz["observed_markers"]["y"].item().get_offsets()[:, 1]
        assert_array_equal(shown, by_component["observed_data"]["y"])
    plt.close("all")


@pytest.mark.parametrize("pointwise", ["time", "component"])
def test_counts_with_gaps_in_a_window(pointwise):
    rng, y = np.random.default_rng(0), [np.nan, 2, 0, np.nan, 5, 1, 7]
    path, memory = 0.3 * rng.normal(size=(2, 200, 6, 1)), rng.uniform(size=(2, 200))
    model, data = Counts(memory=dist.Uniform(0, 1)), bda.observations(DATES, y)
    tree = with_draws(model, data, path, {"memory": memory}, window=6, pointwise=pointwise)
    expected = scipy.stats.poisson(2 * np.exp(path[:, :, [1, 2, 4, 5], 0])).logpmf([2, 0, 5, 1])
    assert_allclose(tree["log_likelihood"]["y"], expected)
    assert az.loo(tree).n_data_points == 4
    if pointwise == "time":
        tree = tree.drop_nodes("moments").sel(time=tree["log_likelihood"]["time"])
    else:
        shown = az.plot_ppc_rootogram(tree).viz["observed_markers"]["y"].item().get_offsets()
        assert shown.tolist() == [[0, 1], [1, 1], [2, 1], [5, 1]]
    assert az.loo_pit(tree)["y"].count() == 4
    for plot in (az.plot_ppc_pit, az.plot_ppc_interval):
        plot(tree, coords={"obs": "y0"} if pointwise == "time" else None)
    # ArviZ cannot scale a prior that is flat.
    assert az.psense(tree, group="likelihood")["x"].notnull().all()
    plt.close("all")


def test_one_series_with_no_gaps_needs_no_option():
    path = 0.3 * np.random.default_rng(0).normal(size=(2, 200, 6, 1))
    tree = with_draws(Counts(), bda.observations(range(6), [1, 2, 0, 2, 5, 1]), path)
    assert az.loo_pit(tree)["y"].count() == 6
    assert az.plot_ppc_rootogram(tree).viz["observed_markers"]["y"].item().get_offsets()[:, 1].sum() == 6
    plt.close("all")


def test_a_likelihood_by_component_is_refused_before_any_sampling(monkeypatch):
    monkeypatch.setattr(sampling, "_prepared", None)
    data = bda.observations(TIMES, Y)
    with pytest.raises(bda.InputError, match="independent noise.*MultivariateNormal"):
        bda.posterior(random_linear(np.random.default_rng(0), 2, 2), data, pointwise="component")
    with pytest.raises(bda.InputError, match="Did you mean 'component'"):
        bda.posterior(Drift(), data, pointwise="components")


class Recording(bda.Model):
    rate: float = 0.5

    def initial(self):
        level, noise = numpyro.sample("level", dist.Normal()), numpyro.sample("noise", dist.Normal())
        numpyro.deterministic("start", 2 * level)
        numpyro.deterministic("first_noise", noise)
        return {"level": level, "count": numpyro.sample("count", dist.Poisson(3.0)), "z": 2 * noise}

    def step(self, x, t, dt):
        numpyro.deterministic("half_life", jnp.log(2) / self.rate)
        loss = numpyro.deterministic("loss", self.rate * x["level"] * dt + t)
        level = numpyro.sample("level", dist.Normal(x["level"] - loss))
        count, kick = numpyro.sample("count", dist.Poisson(3.0)), numpyro.sample("kick", dist.Normal())
        numpyro.deterministic("change", jnp.array([level - x["level"], count - x["count"]]))
        numpyro.deterministic("push", 2 * kick)
        jax.jit(lambda value: numpyro.deterministic("inner", value))(level)
        return {"z": x["z"] + kick, "count": count, "level": level}

    def observe(self, x, t):
        numpyro.deterministic("rate", x["level"] > 0)
        numpyro.deterministic("mode", x["level"] + 1j * x["z"])
        numpyro.deterministic("root", jnp.sqrt(x["level"]))
        numpyro.deterministic("wet", self.input("rain", t) * x["z"])
        y = numpyro.sample("y", dist.Normal(x["level"]))
        numpyro.deterministic("residual", y - x["level"])
        return y


@pytest.mark.parametrize("max_dt", [None, 1.0])
def test_deterministic_sites_are_true_or_left_out(max_dt, caplog):
    rng, times = np.random.default_rng(0), np.array([0.0, 1, 3])
    rain = np.array([1, np.nan if max_dt else 2, 3])
    data = bda.observations(times, [0.1, np.nan, 0.3], inputs={"rain": rain})
    level, count, z = rng.normal(size=(2, 20, 3)), rng.poisson(3, (2, 20, 3)), rng.normal(size=(2, 20, 3))
    rate, model = rng.uniform(size=(2, 20)), Recording(rate=dist.LogNormal(0, 1), max_dt=max_dt)
    tree = with_draws(model, data, np.stack([level, count, z], axis=-1), {"rate": rate})
    expected = {"rate": rate, "start": 2 * level[..., 0], "half_life": np.log(2) / rate}
    expected |= {"observe_rate": level > 0, "mode_re": level, "mode_im": z}
    absent = {"first_noise", "push", "inner", "root", "residual"}
    if max_dt:
        absent |= {"loss", "change", "wet"}
    else:
        expected["loss"], expected["wet"] = rate[..., None] * level[..., :2] * [1, 2] + [0, 1], rain * z
        expected["change"] = np.stack([np.diff(level), np.diff(count)], axis=-1)
        assert tree["posterior"]["loss"]["step_start"].values.tolist() == [0, 1]
    assert {*tree["posterior"].data_vars} == {*tree["prior"].data_vars} == {"x", *expected}
    for name, value in expected.items():
        assert_allclose(tree["posterior"][name], value)
    assert all(f"site {name!r}" in tree.attrs["notes"] and f"site {name!r}" in caplog.text for name in absent)
    assert_allclose(tree["log_prior"]["rate"], scipy.stats.lognorm(1).logpdf(rate))
    assert_allclose(tree["prior"]["half_life"], np.log(2) / tree["prior"]["rate"])


def test_what_a_large_record_leaves_out_is_said(monkeypatch):
    data, path = bda.observations(TIMES, TIMES), np.random.default_rng(0).normal(size=(2, 300, 7, 1)) / 3
    ends = with_draws(Walk(), data, path[:, :, [0, 6]], kept=np.array([0, 6]))
    assert "log_likelihood" not in ends.children and "only the ends" in ends.attrs["notes"]
    monkeypatch.setattr(completing, "_MOST_NUMBERS", 2000)
    tree = with_draws(Walk(), data, path)
    assert "one draw in 3" in tree.attrs["notes"] and tree["log_likelihood"].sizes["draw"] == 300
    thinned = tree.drop_nodes(["prior", "prior_predictive"]).sel(draw=tree.posterior_predictive.draw)
    assert az.loo_pit(thinned)["y"].count() == 7


def test_a_term_that_never_varies_is_named():
    path = np.random.default_rng(0).normal(size=(2, 100, 7, 1)) * np.sqrt(TIMES)[:, None] / 9
    tree = with_draws(Walk(p=0.0), bda.observations(TIMES, TIMES / 9), path)
    assert "first at time 0.0" in tree.attrs["notes"]
    with pytest.raises(ValueError, match="tail"):
        az.loo(tree)
    assert az.loo(tree.sel(time=slice(1, None))).n_data_points == 6


@pytest.mark.slow
def test_a_sampled_tree_has_it_all():
    data = bda.observations(DATES, Y[:, ::-1], names=["v", "u"], time_unit="week")
    tree = bda.posterior(UNKNOWN, data, pointwise="component")
    assert tree.attrs["certified"] and not tree.attrs["notes"]
    assert az.loo(tree).n_data_points == az.loo_pit(tree)["y"].count() == 8
    assert isinstance(bda.forecast(UNKNOWN, tree, ["2024-03-03"]), xr.Dataset)
