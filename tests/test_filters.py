import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import Linear, Pendulum, Walk, condition_in_one_batch, random_linear

import bayesda as bda
from bayesda import filters

seeds = st.integers(0, 2**32 - 1)


def random_case(seed, size=3, observed=2, count=5):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((count, observed)) < 0.3, np.nan, rng.normal(size=(count, observed)))
    return random_linear(rng, size, observed), bda.observations(np.arange(count), y), rng


@pytest.mark.parametrize(("size", "observed"), [(3, 2), (9, 8)])
@given(seed=seeds)
def test_kalman_equals_conditioning_in_one_batch(size, observed, seed):
    model, data, _ = random_case(seed, size, observed)
    mean, cov, log_likelihood = condition_in_one_batch(model, data["y"].values)
    smoothed = bda.smooth(model, data, filters.Kalman())
    assert_allclose(smoothed["mean"], mean, atol=1e-8)
    assert_allclose(smoothed["covariance"], cov, atol=1e-8)
    unscented = bda.assimilate(model, data, filters.UKF())
    assert_allclose(unscented["covariance"][-1], cov[-1], atol=1e-8)
    for estimate in (smoothed, unscented):
        assert_allclose(estimate["log_likelihood"].sum(), log_likelihood, atol=1e-8)


@pytest.mark.parametrize("method", [filters.Kalman(), filters.UKF(), filters.ETKF(6)])
@given(seed=seeds)
def test_units_and_the_order_of_components_do_not_matter(method, seed):
    model, data, rng = random_case(seed)
    unit = 10.0 ** rng.uniform(-6, 6, 3)
    square = np.outer(unit, unit)
    F, H = model.F * np.outer(unit, 1 / unit), model.H[::-1] / unit
    rescaled = Linear(model.P * square, F, model.Q * square, H, model.R[::-1, ::-1])
    plain, other = (
        bda.assimilate(model, data, method),
        bda.assimilate(rescaled, data.isel(obs=[1, 0]), method),
    )
    assert_allclose(other["mean"] / unit, plain["mean"], atol=1e-8)
    assert_allclose(other["covariance"] / square, plain["covariance"], atol=1e-8)
    assert (np.linalg.eigvalsh(other["covariance"] / square) > 0).all()


@pytest.mark.parametrize("members", [4, 30])
@pytest.mark.parametrize("kind", [filters.ETKF, filters.EnKF])
def test_ensemble_analysis_is_the_kalman_update_of_its_own_moments(kind, members):
    model, _, rng = random_case(0, size=5, observed=8)
    y = np.where(np.arange(8) == 2, np.nan, rng.normal(size=8))
    prior = bda.assimilate(model, bda.observations([0], [y * np.nan]), kind(members))
    m, P = prior["mean"][0].values, prior["covariance"][0].values
    centred = dataclasses.replace(model, P=P)
    mean, cov, log_likelihood = condition_in_one_batch(centred, (y - np.asarray(model.H) @ m)[None])
    analysis = bda.assimilate(model, bda.observations([0], [y]), kind(members, inflation=1.1))
    assert_allclose(analysis["mean"], m + mean, atol=1e-10)
    assert_allclose(analysis["log_likelihood"], log_likelihood, atol=1e-10)
    if kind is filters.ETKF:
        assert_allclose(analysis["covariance"], 1.1**2 * cov, atol=1e-10)


def test_ekf_equals_a_hand_written_one_with_sub_steps():
    times = np.array([0, 0.1, 0.45, 0.5, 1.3])
    data = bda.simulate(Pendulum(max_dt=0.1), times)
    m, P, means = np.array([1.5, 0]), 0.25 * np.eye(2), []
    for gap, count, y in zip(np.diff(times, prepend=0), [0, 1, 4, 1, 8], data["y"].values, strict=True):
        for _ in range(count):
            dt = gap / count
            F = np.eye(2) + dt * np.array([[0, 1], [-np.cos(m[0]), -0.3]])
            m, P = m + dt * np.array([m[1], -np.sin(m[0]) - 0.3 * m[1]]), F @ P @ F.T + 0.04 * dt * np.eye(2)
        H = np.array([np.cos(m[0]), 0])
        gain = P @ H / (H @ P @ H + 0.01)
        m, P = m + gain * (y - np.sin(m[0])), P - np.outer(gain, H @ P)
        means.append(m)
    assert_allclose(bda.assimilate(Pendulum(max_dt=0.1), data, filters.EKF())["mean"], means, atol=1e-12)


def test_closure_is_exact_for_multiplicative_noise():
    class Geometric(Walk):
        def initial(self):
            return jnp.ones(1)

        def drift(self, x, t):
            return 0.3 * x

        def diffusion(self, x, t):
            return 0.5 * x[:, None]

    estimate = bda.assimilate(Geometric(), bda.observations([0, 2], [np.nan] * 2), filters.GCF())
    assert_allclose(estimate["mean"][1], np.exp(0.6), rtol=1e-6)
    assert_allclose(estimate["variance"][1], np.exp(1.2) * np.expm1(0.5), rtol=1e-6)


class Counted(Walk):
    def observe(self, x, t):
        return numpyro.sample("y", dist.Poisson(jnp.exp(x[0]) * jnp.ones(2)))


def test_particles_read_poisson_counts_exactly():
    x = np.linspace(-8, 8, 4001)
    weight = scipy.stats.norm.pdf(x) * scipy.stats.poisson.pmf(4, np.exp(x))
    estimate = bda.assimilate(Counted(), bda.observations([0], [[4, np.nan]]), filters.Particle(50_000))
    error = np.sqrt(estimate["variance"][0, 0] / estimate["ess"][0])
    assert abs(estimate["mean"][0, 0] - np.average(x, weights=weight)) < 4 * error < 0.02


def test_divergence_is_marked_with_its_time(caplog):
    class Explosive(Walk):
        def drift(self, x, t):
            return jnp.where(t > 1.5, x**2, 0.0)

    data = bda.observations([0, 1, 3, 4], [9, 9, 9, 9])
    estimate = bda.assimilate(Explosive(), data, filters.DMF())
    assert estimate["diverged"].values.tolist() == [False, False, True, True]
    assert estimate.attrs["diverged_at"] == 3 and "DMF diverged at time 3" in caplog.text
    assert estimate["mean"][:2].notnull().all() and estimate["mean"][2:].isnull().all()


def test_a_run_on_dates_carries_on_with_its_own_clock():
    class Seasonal(Walk):
        def drift(self, x, t):
            return jnp.sin(t) + 0 * x

    days, y = pd.date_range("2024-02-27", periods=4), [1.0, 2, 3, 4]
    first = bda.assimilate(Seasonal(), bda.observations(days[:2], y[:2]), filters.EKF())
    rest = bda.assimilate(Seasonal(), bda.observations(days[2:], y[2:]), filters.EKF(), start=first)
    assert_allclose(
        rest["mean"], bda.assimilate(Seasonal(), bda.observations(range(4), y), filters.EKF())["mean"][2:]
    )
    assert rest.indexes["time"].equals(days[2:])


def test_fit_finds_the_mode_of_the_exact_posterior():
    data, prior = bda.simulate(Walk(q=2), np.arange(40)), scipy.stats.lognorm(1)
    one = np.eye(1)

    def loss(q):
        return -condition_in_one_batch(Linear(one, one, q * one, one, one), data["y"].values)[
            2
        ] - prior.logpdf(q)

    mode = scipy.optimize.minimize_scalar(loss, bounds=(0.1, 10), method="bounded").x
    assert_allclose(bda.fit(Walk(q=dist.LogNormal()), data, filters.Kalman()).q, mode, rtol=1e-4)


def test_a_users_method_needs_only_a_forecast():
    class Persistence(filters.GaussianFilter):
        growth: float = 1.0

        def forecast(self, key, model, state, gap):
            return filters.Gaussian(state.mean, state.cov + self.growth * gap.dt)

    estimate = bda.assimilate(Walk(), bda.observations([0, 1, 2], [1, 2, 3]), Persistence())
    assert_allclose(estimate["mean"].squeeze(), [0.5, 1.4, 2.3846154], atol=1e-7)


def test_particles_that_leave_the_models_domain_get_no_weight():
    class Rate(Walk):
        def observe(self, x, t):
            return numpyro.sample("y", dist.Poisson(x + 2))

    x = np.linspace(-2, 8, 4001)
    weight = scipy.stats.norm.pdf(x) * scipy.stats.poisson.pmf(1, x + 2)
    estimate = bda.assimilate(Rate(), bda.observations([0], [1]), filters.Particle(50_000))
    error = np.sqrt(estimate["variance"][0, 0] / estimate["ess"][0])
    assert abs(estimate["mean"][0, 0] - np.average(x, weights=weight)) < 4 * error < 0.02


def test_ukf_allows_a_random_scale():
    class Volatile(Walk):
        def step(self, x, t, dt):
            return numpyro.sample("x", dist.Normal(x, numpyro.sample("scale", dist.Gamma(2.0, 2.0))))

    # Sigma points on the axes see the scale at its mean of 1.
    estimate = bda.assimilate(Volatile(), bda.observations([0, 1], [np.nan] * 2), filters.UKF())
    assert_allclose(estimate["variance"][1], 2)


@pytest.mark.parametrize("members", [3, 10])
@pytest.mark.slow
def test_etkf_gradient_with_missing_components(members):
    model, data, _ = random_case(0, observed=4)
    data["y"][2, :2] = np.nan

    def score(scale):
        return bda.log_likelihood(
            dataclasses.replace(model, R=scale * np.eye(4)), data, filters.ETKF(members)
        )

    assert_allclose(jax.grad(score)(1.0), (score(1 + 1e-5) - score(1 - 1e-5)) / 2e-5, rtol=1e-6)


def test_a_parameter_that_can_switch_on_a_nonlinearity_is_not_linear():
    class Blend(Walk):
        share: float = 1.0

        def drift(self, x, t):
            return jnp.maximum(1 - self.share, 0) * jnp.sin(x)

    data = bda.observations([0, 1], [1, 2])
    with pytest.raises(ValueError, match="linear-Gaussian"):
        jax.jit(lambda share: bda.log_likelihood(Blend(share=share), data, filters.Kalman()))(0.3)
    with pytest.raises(ValueError, match="linear-Gaussian"):
        bda.fit(Blend(share=dist.Normal(1.5, 1)), data, filters.Kalman())
