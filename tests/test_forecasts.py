"""`forecast` from a posterior, whose draws are given exactly so that no time goes on sampling."""

import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from systems import Walk, assert_draws_match
from test_trees import DATES, TIMES, UNKNOWN, Drift, Y, drift_law, exact_tree, given, with_draws

import bayesda as bda
from bayesda.comparing.reference import Reference

LATER = np.array([7.0, 9.5])
LATER_DATES = DATES[0] + pd.to_timedelta(7 * LATER, "D")


@pytest.fixture(scope="module")
def tree():
    return exact_tree(TIMES, Y, DATES)


def assert_is_exact(ahead, known=7):
    drift, offset, x, y = drift_law(np.append(TIMES[:known], LATER))
    is_seen = ~np.isnan(Y[:known])
    mean, cov = given(y[:known][is_seen], Y[:known][is_seen])
    joint = np.stack([np.vstack([own, drift, offset]) for own in x[known:]])
    for draws, loadings in ((ahead["x"], joint), (ahead["y"], y[known:, ::-1])):
        sd = np.sqrt(np.einsum("tia,ab,tib->ti", loadings, cov, loadings))
        assert_draws_match(draws, loadings @ mean, sd)
    assert_allclose(ahead["y_variance"], ahead["y"].var(("chain", "draw")))
    assert_allclose(ahead["mean"], ahead["x"].mean(("chain", "draw")))
    assert_allclose(ahead["covariance"][1], np.cov(ahead["x"].values[:, :, 1].reshape(-1, 4).T, ddof=0))


def test_a_saved_posterior_gives_the_closed_form(tree, tmp_path):
    tree.to_netcdf(tmp_path / "tree.nc")
    ahead = bda.forecast(UNKNOWN, tmp_path / "tree.nc", LATER_DATES)
    assert_is_exact(ahead)
    assert ahead["state"].values.tolist() == ["x0", "drift", "offset[0]", "offset[1]"]
    assert ahead["lead_time"].values.tolist() == [1, 3.5] and ahead["obs"].values.tolist() == ["v", "u"]
    assert bda.unpack(ahead["mean"])["offset"].shape == (2, 2) and "warning" not in ahead.attrs
    assert ahead.identical(bda.forecast(UNKNOWN, tree, LATER_DATES))
    assert not ahead.equals(bda.forecast(UNKNOWN, tree, LATER_DATES, seed=1))
    assert ahead.identical(bda.forecast(UNKNOWN, first_release(tree), LATER_DATES))


def first_release(tree):
    old = tree.drop_nodes(["data", "log_prior"], errors="ignore")
    old["observed_data"] = tree["data"].to_dataset()[["y"]]
    old.attrs = {name: tree.attrs[name] for name in ("certified", "verdict", "certificate")}
    return old


def test_a_short_window_and_a_failed_certificate_are_warned_of(caplog):
    ahead = bda.forecast(UNKNOWN, exact_tree(TIMES, Y, window=5, certified=False), LATER)
    assert_is_exact(ahead, 5)
    for text in ("no use of the 3 later observations", "not certified, so the forecast"):
        assert text in caplog.text and text in ahead.attrs["warning"]


def test_a_scenario_fixes_a_field(tree):
    ahead = bda.forecast(Drift(drift=5.0, offset=UNKNOWN.offset, max_dt=0.3), tree, LATER_DATES)
    moved = ahead["x"].sel(state="x0") - tree["posterior"]["x"][:, :, -1, 0].drop_vars("time")
    assert_draws_match(moved, 5 * (LATER - 6), 0.3 * np.sqrt(LATER - 6))
    assert "drift" not in ahead["state"] and "a value to drift" in ahead.attrs["warning"]


def test_what_does_not_fit_is_refused(tree):
    empty, known = (
        tree.isel(draw=slice(0)),
        with_draws(Walk(), bda.observations([0], [1]), np.ones((2, 16, 1, 1))),
    )
    wide = Drift(drift=dist.Normal(0, 0.5), offset=dist.Normal().expand([3]))
    for model, source, times, options, message in (
        (UNKNOWN, tree, LATER_DATES, {"method": bda.filters.EKF()}, "a method has no use"),
        (UNKNOWN, tree, LATER_DATES, {"inputs": {"rain": [1, 2]}}, "does not read the input 'rain'"),
        (UNKNOWN, tree, LATER, {}, "must be dates too"),
        (UNKNOWN, tree, DATES[-1:], {}, "only later ones"),
        (UNKNOWN, empty, LATER_DATES, {}, "no draws"),
        (UNKNOWN, tree.sel(time=slice(DATES[4])), LATER_DATES, {}, "cut short"),
        (UNKNOWN, tree["posterior"], LATER_DATES, {}, "whole tree"),
        (UNKNOWN, tree["posterior"].to_dataset(), LATER_DATES, {}, "pass the filter"),
        (Drift(drift=dist.Normal(0, 5)), tree, LATER_DATES, {}, "not the one that the posterior had"),
        (wide, tree, LATER_DATES, {}, r"has shape \(3,\)"),
        (Walk(), tree, LATER_DATES, {}, "Walk has no such field"),
        (Walk(q=dist.LogNormal()), known, LATER, {}, "no draws of it"),
        (Herd(), known, LATER, {"inputs": {"cull": [0, 0]}}, "first step of Herd needs"),
        (Growth(), known, LATER, {}, "state is size, and the draws are of x0"),
    ):
        with pytest.raises(bda.InputError, match=message):
            bda.forecast(model, source, times, **options)


class Herd(bda.Model):
    """Survivors, less a known cull that takes effect a time late. The births are a whole parameter."""

    births: float = 0

    def initial(self):
        return {"n": numpyro.sample("n", dist.Poisson(100.0))}

    def step(self, x, t, dt):
        alive = numpyro.sample("alive", dist.Binomial(x["n"], 0.8))
        return {"n": alive + self.births.astype(int) - self.input("cull", t - 1)}

    def observe(self, x, t):
        return numpyro.sample("y", dist.Binomial(x["n"], 0.5))


def test_integer_states_and_inputs():
    model, births = Herd(births=dist.DiscreteUniform(0, 2)), np.full((2, 1000), 2)
    data = bda.observations([0, 1, 2], [50, 50, 50], inputs={"cull": [0, 10, 3]})
    tree = with_draws(model, data, np.full((2, 1000, 3, 1), 100), {"births": births})
    assert_allclose(tree["log_prior"]["births"], -np.log(3))
    ahead = bda.forecast(model, tree, [3, 4], inputs={"cull": [7, 7]})
    assert_draws_match(ahead["x"][..., 0], [72, 0.8 * 72 - 1], np.sqrt([16, 0.64 * 16 + 0.16 * 72]))
    assert_draws_match(ahead["y"][:, :, 0, 0], 36, np.sqrt(4 + 18))
    assert {own.dtype.kind for own in bda.unpack(ahead["x"]).values()} == {"i"}
    with pytest.raises(bda.InputError, match="only up to its last time"):
        bda.forecast(model, tree, [3, 4])
    whole = bda.observations(np.arange(5), np.ones(5), inputs={"cull": [0, 10, 3, 7, 7]})
    assert ahead.equals(bda.forecast(model, first_release(tree), [3, 4], inputs=whole))


class Growth(bda.Model):
    power: float = 1.0

    def initial(self):
        return {"size": numpyro.sample("size", dist.LogNormal())}

    def step(self, x, t, dt):
        return {"size": jnp.nan_to_num(x["size"], nan=1.0) ** self.power}

    def observe(self, x, t):
        return numpyro.sample("y", dist.Poisson(jnp.fmin(x["size"], 5)))


def test_draws_that_blow_up_stay_in_sight(caplog):
    model, power = Growth(power=dist.LogNormal()), np.where(np.arange(40) < 3, 30.0, 1.0).reshape(2, 20)
    tree = with_draws(model, bda.observations([0], [1]), np.full((2, 20, 1, 1), 10), {"power": power})
    ahead = bda.forecast(model, tree, [1, 2, 3])
    assert ahead["failed_draws"].values.tolist() == [0, 3, 3] and ahead.attrs["diverged_at"] == 2
    assert ahead["y_mean"][1:].isnull().all() and ahead["mean"][1:, 0].isnull().all()
    assert "3 of the 40 draws blew up" in caplog.text


def doubled(x, limit):
    if x[0] > limit:
        raise ValueError("too deep")
    return 2 * x


class Boxed(Walk):
    limit: float = 100.0

    def step(self, x, t, dt):
        return jnp.nan_to_num(bda.external(doubled, x, self.limit))


def test_a_black_box_runs_and_its_failure_is_raised():
    model, path = Boxed(limit=dist.Uniform(50, 150)), np.linspace(1, 20, 32).reshape(2, 16, 1, 1)
    tree = with_draws(model, bda.observations([0], [1]), path, {"limit": np.full((2, 16), 70.0)})
    assert {*tree["prior"].data_vars} == {"limit"}
    assert_allclose(bda.forecast(model, tree, [1, 2])["x"][..., :1], path * [[2], [4]])
    with pytest.raises(bda.InputError, match="between times 2 and 3.*too deep"):
        bda.forecast(model, tree, [1, 2, 3, 4])


class Carried(bda.Model):
    def initial(self):
        return numpyro.sample("u", dist.Normal(jnp.zeros(1)))

    def step(self, x, t, dt):
        return x + 1

    def observe_next(self, x, y, t, dt):
        return numpyro.sample("y", dist.Normal(y + x * dt, 0.1))


def test_observations_follow_from_the_last_fix_if_there_is_one():
    path = np.random.default_rng(0).normal(0, 1e-9, (2, 500, 3, 1)) + 2
    tree = with_draws(Carried(), bda.observations([0, 1, 2], [0, 1, 5]), path, pointwise="component")
    assert tree["observed_data"]["y"].values.tolist() == [1, 5]
    assert_draws_match(bda.forecast(Carried(), tree, [3, 5])["y"][..., 0], [7, 13], 0.1 * np.sqrt([1, 2]))
    tree = with_draws(Carried(), bda.observations([0, 1, 2], [0, 1, np.nan]), path)
    ahead = bda.forecast(Carried(), tree, [3, 5])
    assert "y" not in ahead and "y_mean" not in ahead
    assert_allclose(ahead["mean"][:, 0], [3, 4])


class Bearing(Walk):
    def observe(self, x, t):
        return numpyro.sample("y", dist.VonMises(x, 400.0))


def test_angles_are_averaged_across_the_cut():
    tree = with_draws(Bearing(q=0.01), bda.observations([0], [3]), np.full((2, 500, 1, 1), 3.1))
    assert_draws_match(bda.forecast(Bearing(q=0.01), tree, [1])["y"], 3.1, np.sqrt(0.01 + 1 / 400))


def test_a_reference_is_used_through_its_last_draws_alone(tree):
    last, names = tree["posterior"].isel(time=-1), ["offset[1]", "x0", "drift", "offset[0]"]
    columns = [last["offset"][..., 1], last["x"][..., 0], last["drift"], last["offset"][..., 0]]
    draws = np.stack([np.ravel(own) for own in columns], axis=-1)
    labels = {"snapshot": DATES[[2, 6]], "variable": names, "state": names}
    moments = xr.Dataset({"draws": (("snapshot", "sample", "variable"), [0 * draws, draws])}, labels)

    def reference(moments, rows=slice(None)):
        groups = {
            "reference": moments,
            "data": tree["data"].to_dataset(),
            "scope": xr.Dataset(coords={"time": DATES[rows]}),
        }
        groups["posterior"] = tree["posterior"].to_dataset().isel(time=[0, 1])
        return Reference(
            xr.DataTree.from_dict({"/": xr.Dataset(attrs={"format_version": 2, "certified": 1}), **groups})
        )

    ahead, expected = (bda.forecast(UNKNOWN, own, LATER_DATES) for own in (reference(moments), tree))
    assert_array_equal(ahead["x"].values.ravel(), expected["x"].values.ravel())
    assert "5 later observations" in bda.forecast(UNKNOWN, reference(moments, slice(3)), LATER_DATES).warning
    for own, message in (
        (moments.isel(snapshot=[0]), "no draws at its last scored time"),
        (moments.isel(variable=[0, 1, 3]), "no draws of drift"),
        (moments.drop_vars("draws"), "keeps no draws"),
    ):
        with pytest.raises(bda.InputError, match=message):
            bda.forecast(UNKNOWN, reference(own), LATER_DATES)


def test_intervals_cover_where_the_plug_in_falls_short():
    """The benchmark's records, whose posterior is known, all carried forward in one call."""
    case = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "forecast_coverage.py"))
    model, past, later, records, count = case["MODEL"], case["PAST"], case["LATER"], 1000, 199
    times, rng = np.append(past, later), np.random.default_rng(0)
    z = np.eye(1 + 2 * len(times))
    drift, scales = case["DRIFT_SD"] * z[0], np.append(1, case["STEP_SD"] * np.sqrt(np.diff(times)))
    x = np.cumsum(scales[:, None] * z[1 : 1 + len(times)], axis=0) + np.outer(times, drift)
    y, known = x + case["NOISE_SD"] * z[1 + len(times) :], len(past)
    truth = rng.normal(size=(records, len(z)))
    mean, cov = given(y[:known], y[:known] @ truth.T)
    drawn = mean.T[:, None] + rng.normal(size=(records, count, len(z))) @ cov
    # Each record stands as a chain.
    groups = {
        "posterior": xr.Dataset(
            {
                "x": (("chain", "draw", "time", "state"), (drawn @ x[known - 1])[..., None, None]),
                "drift": (("chain", "draw"), drawn @ drift),
            },
            {"time": past[-1:], "state": ["x0"]},
        ),
        "observed_data": bda.observations(past, 0 * past),
    }
    ahead = bda.forecast(model, xr.DataTree.from_dict(groups), later)
    low, high = np.quantile(ahead["y"][..., 0], [0.05, 0.95], axis=1, method="weibull")
    actual, error = truth @ y[known:].T, np.sqrt(0.09 / records)
    assert (abs(((low < actual) & (actual < high)).mean(axis=0) - 0.9) < 4 * error).all()
    # The plug-in has the same centre, as the mode of the drift is its mean, and takes the drift as known.
    spread = np.sqrt(y[-1] @ given(np.vstack([y[:known], drift]), np.zeros(known + 1))[1] @ y[-1])
    assert (abs(actual[:, -1] - y[-1] @ mean) < 1.645 * spread).mean() < 0.9 - 8 * error


class Moving(Walk):
    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[0] * self.input("position", t)[:, 0], 1e-6))


def test_moving_observations_are_predicted_where_they_have_positions():
    model, slots = Moving(q=0.0), np.array([[1, 2], [3, np.nan]])
    data = bda.observations([0, 1], slots, inputs={"position": slots[..., None]})
    tree = with_draws(model, data, np.ones((2, 16, 2, 1)))
    assert "y" not in bda.forecast(model, tree, [2])
    ahead = bda.forecast(model, tree, [2], inputs={"position": [[[5], [np.nan], [7]]]})
    assert_allclose(ahead["y_mean"], [[5, np.nan, 7]], atol=1e-5)
    assert not ahead["diverged"].any()
