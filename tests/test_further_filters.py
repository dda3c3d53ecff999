"""The finite-size, hybrid, rank histogram, nonlinear transform, ES-MDA and cycling 4DVAR filters."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import Linear, Walk, condition_in_one_batch, random_linear

import bayesda as bda
from bayesda import filters
from bayesda.filters.ensemble.nonlinear_transform import transformed
from bayesda.model.data import Record
from bayesda.model.observation import Observation
from bayesda.problem.problem import Problem


def named(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)


class Tracked(bda.Model):
    """Linear, with two steps in each gap, and with independent observation noise."""

    max_dt: float = 0.5
    coordinates = bda.Coordinates(np.arange(3.0))

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.array([1.0, 0.0, -1.0])))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(0.9 * x + 0.3 * jnp.roll(x, 1), 0.4))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[:2], jnp.array([1.0, 1.5])))


TRACKED = bda.observations(
    np.arange(5), [[1.5, 0.2], [0.4, np.nan], [np.nan, np.nan], [1.0, 1.4], [2.0, 0.6]]
)
WIDE = 1e6


@named(
    [
        filters.EnKFN(20_000),
        filters.Hybrid(20_000, static_weight=0.0, background=np.ones(3), localisation=WIDE),
        filters.RankHistogram(20_000, lower={"x0": -50.0}, upper=50.0, localisation=WIDE),
        filters.LNETF(1500, localisation=WIDE),
        filters.ESMDA(2000, window=3),
    ]
)
def test_many_members_give_the_kalman_filter(method):
    exact, own = (bda.assimilate(Tracked(), TRACKED, each) for each in (filters.Kalman(), method))
    # Four Monte Carlo errors, if a quarter of the members count.
    error, deviation = 4 / np.sqrt(method.members / 4), np.sqrt(exact["variance"].to_numpy())
    assert_allclose((own["mean"] - exact["mean"]) / deviation, 0, atol=error)
    scales = deviation[:, :, None] * deviation[:, None]
    assert_allclose((own["covariance"] - exact["covariance"]).to_numpy() / scales, 0, atol=np.sqrt(2) * error)
    assert_allclose(own["log_likelihood"], exact["log_likelihood"], atol=error)


def analysis(method, model, members, y):
    method = method.prepare(problem := Problem(model, Record.of(bda.observations([0], [y]))))
    arguments = (problem.model, filters.Ensemble(jnp.asarray(members)), Observation.of(0.0, np.asarray(y)))
    return np.asarray(jax.jit(lambda: method.update(jax.random.key(0), *arguments)[0].members)())


def test_the_finite_size_filter_minimises_the_primal_cost():
    rng, count = np.random.default_rng(0), 5
    model, members, y = random_linear(rng, 7, 6), rng.normal(size=(count, 7)), 3 * rng.normal(size=6)
    anomalies, H, precision = members - members.mean(0), np.asarray(model.H), np.linalg.inv(model.R)
    Y, innovation = anomalies @ H.T, y - H @ members.mean(0)
    kept = np.trace(np.linalg.inv(np.eye(count) + Y @ precision @ Y.T / (count - 1))) / count
    correction = (1 - count**-2) ** (kept / 2)

    def cost(w):
        misfit, shape = innovation - w @ Y, count * correction
        return misfit @ precision @ misfit + shape * np.log((1 + 1 / count) / correction + w @ w)

    best = scipy.optimize.minimize(cost, np.zeros(count), tol=1e-12).x
    found = analysis(filters.EnKFN(count), model, members, y)
    assert_allclose(found.mean(0), members.mean(0) + best @ anomalies, atol=1e-5)


@pytest.mark.parametrize("weight", [0.0, 0.3, 1.0])
def test_the_hybrid_has_the_gain_of_the_blended_covariance(weight):
    rng = np.random.default_rng(1)
    model, members, y = random_linear(rng, 4, 3), rng.normal(size=(6, 4)), rng.normal(size=3)
    H, R, static = map(np.asarray, (model.H, model.R, model.Q))
    P = (1 - weight) * np.cov(members.T) + weight * 2 * static
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    found = analysis(filters.Hybrid(6, static_weight=weight, scale=2.0, background=static), model, members, y)
    assert_allclose(found.mean(0), members.mean(0) + gain @ (y - H @ members.mean(0)), atol=1e-12)
    if weight == 0:
        assert_allclose(np.cov(found.T), P - gain @ H @ P, atol=1e-12)


@given(st.integers(0, 10**6), st.floats(0, 60))
def test_the_nonlinear_transform_is_the_symmetric_root(seed, sharpness):
    rng = np.random.default_rng(seed)
    weights, members = scipy.special.softmax(sharpness * rng.normal(size=12)), rng.normal(size=(12, 3))
    values, vectors = np.linalg.eigh(np.diag(weights) - np.outer(weights, weights))
    mean = weights @ members
    exact = mean + np.sqrt(12) * vectors * np.sqrt(values.clip(0)) @ vectors.T @ (members - mean)
    # The eigenvalues' own rounding, under a square root.
    assert_allclose(transformed(weights, members), exact, atol=1e-6)


def test_the_nonlinear_transform_weighs_each_point_by_its_neighbours():
    rng, model = np.random.default_rng(2), bda.models.Lorenz96(size=12, obs_degrees_of_freedom=3.0)
    members, y = rng.normal(size=(9, 12)), np.where(np.arange(12) == 4, np.nan, rng.normal(size=12))
    terms = np.nan_to_num(scipy.stats.t(3, members, 3**-0.5).logpdf(y))
    # The taper of Gaspari and Cohn is 5/24 at its half-width.
    local = terms + 5 / 24 * (np.roll(terms, 1, axis=1) + np.roll(terms, -1, axis=1))
    weights = scipy.special.softmax(0.7 * local, axis=0)
    found, mean = (
        analysis(filters.LNETF(9, localisation=1.0, tempering=0.7), model, members, y),
        (weights * members).sum(0),
    )
    assert_allclose(found.mean(0), mean, atol=1e-7)
    assert_allclose(found.var(0), (weights * (members - mean) ** 2).sum(0), atol=1e-7)


class Share(bda.Model):
    def initial(self):
        return numpyro.sample("p", dist.Beta(jnp.full(1, 0.7), 2.0))

    def step(self, x, t, dt):
        return x

    def observe(self, x, t):
        return numpyro.sample("y", dist.Binomial(20, x))


def test_the_rank_histogram_filter_gives_a_conjugate_posterior_near_a_bound():
    method, counts = filters.RankHistogram(20_000, lower=0.0, upper=1.0), np.array([0, 1, 0])
    estimate = bda.assimilate(Share(), bda.observations([0, 1, 2], counts), method)
    exact = scipy.stats.beta(0.7 + counts.cumsum(), 2 + (20 - counts).cumsum())
    # A tenth of the prior's members lie under the last posterior.
    error = 4 / np.sqrt(2000)
    assert_allclose((estimate["mean"].squeeze() - exact.mean()) / exact.std(), 0, atol=error)
    assert_allclose(np.sqrt(estimate["variance"].squeeze()), exact.std(), rtol=1.5 * error)


class Shares(bda.Model):
    """Its observations pull hard at both bounds, and its step keeps the members as the filter left them."""

    def initial(self):
        return numpyro.sample("p", dist.Uniform(jnp.zeros(3), 1.0))

    def step(self, x, t, dt):
        return x

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(jnp.array([x[0], x[1] + x[2]]), 0.05))


@given(st.integers(0, 10**6), st.floats(0.8, 3.0))
def test_the_bounded_filter_never_leaves_its_bounds(seed, inflation):
    data = bda.observations(np.arange(30), np.random.default_rng(seed).uniform(-2, 4, (30, 2)))
    method = filters.RankHistogram(8, lower=0.0, upper=1.0, inflation=inflation, rotate=True)
    own = filters.driver.prepare(Problem(Shares(), Record.of(data)), method, data)
    members = own.track(seed, filters.driver.Outputs(draws=8, snapshots=30, draw_slots=np.arange(30))).draws
    assert members.shape == (30, 8, 3) and np.all((members >= 0) & (members <= 1))


def test_a_model_that_leaves_the_bounds_is_not_clipped():
    estimate = bda.assimilate(Walk(), bda.observations([0, 1], [1, 2]), filters.RankHistogram(lower=0.0))
    assert estimate["diverged"].all()


class Steady(Linear):
    def step(self, x, t, dt):
        return self.F @ x


def test_cycling_4dvar_is_the_kalman_filter_whose_covariance_it_is_given():
    F, H, R = np.array([[1.1, 0.4], [-0.3, 1.05]]), np.array([[1.0, 0.5]]), np.array([[0.5]])
    forecast = scipy.linalg.solve_discrete_are(F.T, H.T, np.zeros((2, 2)), R)
    steady = np.linalg.inv(np.linalg.inv(forecast) + H.T @ H / R)
    model = Steady(steady, F, 0 * F, H, R)
    data = bda.observations(np.arange(8), np.append(np.nan, np.random.default_rng(0).normal(size=7)))
    method = filters.CyclingFourDVar(background=steady / 2, scale=2.0)
    exact, own = (bda.assimilate(model, data, each) for each in (filters.Kalman(), method))
    for name in ("mean", "covariance", "log_likelihood"):
        assert_allclose(own[name], exact[name], atol=1e-9)


def test_cycling_4dvar_equals_a_naive_sliding_window():
    model, times = bda.models.Lorenz63(max_dt=0.05), np.array([0, 0.1, 0.15, 0.3, 0.35])
    data = bda.simulate(model, times)
    step = jax.jit(lambda x: model.step(x, 0.0, 0.05))

    def flow(x, duration):
        for _ in range(round(duration / 0.05)):
            x = np.asarray(step(x))
        return x

    start, first, means = np.array([1.509, -1.531, 25.46]), 0, []
    for index, y in enumerate(data["y"].to_numpy()):
        start, first = flow(start, times[max(index - 2, 0)] - times[first]), max(index - 2, 0)
        span = times[index] - times[first]
        start = scipy.optimize.least_squares(
            lambda x, x0=start, span=span, y=y: np.append((x - x0) / 3**0.5, (flow(x, span) - y) / 2**0.5),
            start,
            xtol=1e-14,
            ftol=1e-14,
        ).x
        means.append(flow(start, span))
    own = bda.assimilate(
        model, data, filters.CyclingFourDVar(lag=2, iterations=30, background=np.full(3, 3.0))
    )
    assert_allclose(own["mean"], means, atol=1e-5)


def test_esmda_over_the_whole_record_is_the_batch_posterior():
    rng = np.random.default_rng(3)
    model, y = random_linear(rng, 2, 2), rng.normal(size=(4, 2))
    means, covariances, _ = condition_in_one_batch(model, y)
    own = bda.assimilate(model, bda.observations(np.arange(4), y), filters.ESMDA(2000, window=4)).isel(
        time=-1
    )
    deviation = np.sqrt(np.diag(covariances[-1]))
    assert_allclose((own["mean"] - means[-1]) / deviation, 0, atol=4 / np.sqrt(500))
    assert_allclose(np.sqrt(own["variance"]), deviation, rtol=4 / np.sqrt(1000))


@pytest.mark.slow
@named(
    [
        filters.ESMDA(10, window=2),
        filters.CyclingFourDVar(lag=2, background=np.ones(3)),
        filters.RankHistogram(10, lower=-99.0),
    ]
)
def test_a_run_carries_on_from_a_file(method, tmp_path):
    bda.assimilate(Tracked(), TRACKED.isel(time=[0, 1, 2]), method, seed=3).to_netcdf(tmp_path / "first.nc")
    start, whole = xr.load_dataset(tmp_path / "first.nc"), bda.assimilate(Tracked(), TRACKED, method, seed=3)
    rest = bda.assimilate(Tracked(), TRACKED.isel(time=[3, 4]), method, start=start)
    assert_allclose(rest["mean"], whole["mean"][3:], rtol=1e-10)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: filters.RankHistogram(lower={"x9": 0}), "x9"),
        (lambda: filters.RankHistogram(lower=1.0, upper={"x1": 1.0}), "lower bound of x1"),
        (lambda: filters.RankHistogram(lower="zero"), "must be a number"),
        (lambda: filters.RankHistogram(lower=0.0, adaptive_inflation=0.04), "past the bounds"),
        (lambda: filters.Hybrid(static_weight=1.5), "from 0 to 1"),
        (lambda: filters.Hybrid(background=np.ones(2)), "3 variances"),
        (lambda: filters.CyclingFourDVar(background=np.ones(3), climatology_steps=500), "not both"),
        (lambda: filters.ESMDA(adaptive_inflation=0.04), "no adaptive"),
    ],
)
def test_bad_settings_are_named(make, words):
    with pytest.raises(bda.InputError, match=words):
        bda.assimilate(Tracked(), TRACKED, make())


@pytest.mark.slow
@named(
    [
        filters.RankHistogram(60, localisation=3.0),
        filters.LNETF(200, localisation=3.0, tempering=0.5),
        filters.Hybrid(60, localisation=3.0, static_weight=0.0, background=np.ones(9)),
    ]
)
def test_a_localised_filter_learns_a_parameter_that_has_no_position(method):
    truth = bda.models.Lorenz96(size=8, forcing=9.0, noise=0.45, initial_variance=1.0)
    data, model = (
        bda.simulate(truth, 0.05 * np.arange(40)),
        dataclasses.replace(truth, forcing=dist.Normal(8, 1)),
    )
    own, near = (
        bda.assimilate(model, data, each).isel(time=-1, state=-1) for each in (method, filters.UKF())
    )
    assert abs(own["mean"] - near["mean"]) < 2 * np.sqrt(near["variance"]) < 0.7
