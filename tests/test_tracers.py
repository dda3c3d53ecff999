import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import assert_draws_match

import bayesda as bda
from bayesda.algebra import bank, gaussian
from bayesda.filters import EKF, ConditionalGaussian, DiagonalKalman, Idealised, Kalman, RaoBlackwellised
from bayesda.models import ShallowWater

DT, K = 0.01, np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)], float)
WIDER = ((0, 0), (1, 2), (-1, -2), (3, 0), (-3, 0))


def velocity_matrix(X):
    """The paper's velocities at δ = 1, as (2 × tracer, state), written apart from the model."""
    rows = []
    for x, y in X.reshape(-1, 2):
        columns = [[0, -np.sqrt(2) * np.sin(x)], [np.sqrt(2) * np.sin(y), 0]]
        for k1, k2 in K:
            size, s = np.hypot(k1, k2), np.sqrt(1 + k1**2 + k2**2)
            r = np.array([1j * k2 + k1 * s, -1j * k1 + k2 * s]) / (size * s) if size else np.array([1j, 1])
            wave = np.sqrt(2) * r * np.exp(1j * (k1 * x + k2 * y))
            columns += [wave.real, -wave.imag]
        rows.append(np.transpose(columns))
    return np.concatenate(rows)


def in_one_batch(X, rossby, noise=0.2):
    """The law of the whole path (time, state) given every displacement, and their log density."""
    count, omega = len(X), np.sqrt(1 + (K**2).sum(axis=1)) / rossby
    turns = [[[np.cos(w), -np.sin(w)], [np.sin(w), np.cos(w)]] for w in omega * DT]
    F = np.exp(-0.05 * DT) * scipy.linalg.block_diag(np.eye(2), *turns)
    P = np.diag([0.3] * 2 + [0.05] * 10)
    lagged = [np.linalg.matrix_power(F, lag) @ P for lag in range(count)]
    prior = np.block(
        [[lagged[i - j] if i >= j else lagged[j - i].T for j in range(count)] for i in range(count)]
    )
    moves = np.diff(X, axis=0)
    seen = np.isfinite(X[:-1].reshape(-1, 2)).all(axis=1).repeat(2) & np.isfinite(moves.ravel())
    H = scipy.linalg.block_diag(*[DT * velocity_matrix(np.nan_to_num(x)) for x in X[:-1]], np.zeros((0, 12)))[
        seen
    ]
    S = H @ prior @ H.T + noise**2 * DT * np.eye(seen.sum())
    gain = np.linalg.solve(S, H @ prior).T
    y = moves.ravel()[seen]
    return (
        (gain @ y).reshape(count, 12),
        prior - gain @ H @ prior,
        scipy.stats.multivariate_normal(cov=S).logpdf(y),
    )


@pytest.fixture(scope="module")
def fast():
    model = ShallowWater(rossby=0.1)
    return model, bda.simulate(model, DT * np.arange(40), seed=1)


@pytest.fixture(scope="module")
def gappy(fast):
    y = fast[1]["y"].to_numpy().copy()
    y[:9, 0:2] = y[25:, 2:4] = y[14:17, 4:6] = y[20, 7] = y[30] = np.nan
    return y


@given(st.floats(0.05, 5), st.floats(0.05, 2))
def test_the_eigenvectors_solve_the_linear_shallow_water_equations(delta, rossby):
    model = ShallowWater(delta=delta, rossby=rossby, wavenumbers=WIDER)
    for (k1, k2), balanced, wave, omega in zip(WIDER, *model.eigenvectors(), model.frequencies, strict=True):
        a, b = 1j * np.sqrt(delta) * k1, 1j * np.sqrt(delta) * k2
        operator = np.array([[0, 1, -a], [-1, 0, -b], [-a, -b, 0]]) / rossby
        assert_allclose(operator @ balanced, 0, atol=1e-12)
        assert_allclose(operator @ wave, -1j * omega * wave, atol=1e-12)
        assert_allclose(
            [np.vdot(balanced, balanced), np.vdot(wave, wave), np.vdot(balanced, wave)], [1, 1, 0], atol=1e-14
        )


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_sum_over_every_mode_is_real_and_is_the_velocity(is_complex):
    model, rng = (
        ShallowWater(delta=0.3, wavenumbers=WIDER, complex_balanced=is_complex),
        np.random.default_rng(0),
    )
    state, points = rng.normal(size=len(model.state_names)), rng.normal(size=(6, 2))
    value = dict(zip(model.state_names, state, strict=True))

    def amplitude(letter, k1, k2):
        name = f"{letter}({k1},{k2})"
        return value.get(name, 0) + value.get(name + "_re", 0) + 1j * value.get(name + "_im", 0)

    field = 0
    for (k1, k2), balanced, (u, v, height) in zip(WIDER, *model.eigenvectors(), strict=True):
        # The paper's (7) and (8) for the other branch.
        s, size = np.sqrt(1 + 0.3 * (k1**2 + k2**2)), np.hypot(k1, k2)
        other = np.array([1j * k2 - k1 * s, -1j * k1 - k2 * s]) / (size * s) if size else np.array([-1j, 1])
        modes = (amplitude("b", k1, k2) + np.conj(amplitude("b", -k1, -k2))) * balanced[:2]
        modes += amplitude("g", k1, k2) * np.array([u, v]) + np.conj(
            amplitude("g", -k1, -k2)
        ) * other / np.sqrt(2)
        field += np.exp(1j * points @ [k1, k2])[:, None] * modes
        assert height.imag == 0
    assert_allclose(field.imag, 0, atol=1e-14)
    assert_allclose(model.velocity(jnp.asarray(state), points, 0.0), field.real, atol=1e-13)


def test_a_flow_without_waves_is_incompressible():
    model = ShallowWater(waves=False, complex_balanced=True, wavenumbers=WIDER, delta=2.0)
    gradient = jax.jacfwd(lambda p: model.velocity(jnp.arange(4.0), p[None], 0.0)[0])(jnp.array([0.3, 1.1]))
    assert abs(np.trace(gradient)) < 1e-13 < abs(gradient).max()


def test_forcing_and_coupling_follow_the_differential_equations():
    silent = {"balanced_energy": 0.0, "wave_energy": 0.0, "forcing_frequency": 1.5, "tracers": 1}
    model = ShallowWater(coupling=2.0, balanced_forcing=0.4, steady_forcing=0.02, wave_forcing=0.3, **silent)
    start = np.linspace(-1, 1, 12)

    def rates(t, z):
        b, g = z[:3].real, z[3:]
        turn = np.sqrt(1 + (K**2).sum(axis=1)) + 2 * b[[2, 0, 0, 1, 1]]
        return np.append(
            -0.05 * b + 0.4 * np.cos(1.5 * t) + 0.02, (1j * turn - 0.05) * g + 0.3 * np.exp(1.5j * t)
        )

    mean_height = 0.4 * 0.05 / (0.05**2 + 1.5**2) + 0.02 / 0.05
    z = np.concatenate([start[:2], [mean_height], start[2::2] + 1j * start[3::2]])
    z = scipy.integrate.solve_ivp(rates, (0, 1), z, rtol=1e-10, atol=1e-12).y[:, -1]
    exact = np.append(z[:2].real, z[3:].copy().view(float))
    ends = [
        bda.simulate(dataclasses.replace(model, max_dt=dt), [0, 1], initial=start)["truth"][-1]
        for dt in (0.01, 0.001)
    ]
    coarse, fine = (float(abs(end - exact).max()) for end in ends)
    assert fine < 1e-3 and 9 < coarse / fine < 11


@pytest.mark.parametrize("has_gaps", [False, True])
def test_filter_and_smoother_equal_conditioning_in_one_batch(fast, gappy, has_gaps):
    model, X = fast[0], gappy if has_gaps else fast[1]["y"].to_numpy()
    # Wrapped, with some tracers starting at the boundary.
    data = bda.observations(
        fast[1]["time"], (X + np.pi) % (2 * np.pi) - np.pi + 2 * np.pi * (np.arange(40) % 3)[:, None]
    )
    filtered, smoothed = (verb(model, data, ConditionalGaussian()) for verb in (bda.assimilate, bda.smooth))
    for count in (11, 21, 40):
        mean, cov, log_likelihood = in_one_batch(X[:count], 0.1)
        assert_allclose(filtered["mean"][count - 1], mean[-1], atol=1e-10)
        assert_allclose(filtered["covariance"][count - 1], cov[-12:, -12:], atol=1e-10)
        assert_allclose(filtered["log_likelihood"][:count].sum(), log_likelihood, rtol=1e-10)
    assert_allclose(smoothed["mean"], mean, atol=1e-10)
    assert_allclose(smoothed["variance"].to_numpy().ravel(), np.diag(cov), atol=1e-10)


def test_sampled_paths_have_the_joint_law(fast):
    data = fast[1].isel(time=slice(12))
    paths = bda.smooth(fast[0], data, ConditionalGaussian(), draws=4000)["paths"].to_numpy()
    mean, cov, _ = in_one_batch(data["y"].to_numpy(), 0.1)
    white = np.linalg.solve(np.linalg.cholesky(cov), (paths - mean).reshape(4000, -1).T)
    assert abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(4000)
    assert abs(np.cov(white) - np.eye(144)).max() < 5 * np.sqrt(2 / 4000)


def test_many_tracers_take_the_linear_cost_path_to_the_same_answer():
    model = ShallowWater(tracers=40)
    data = bda.simulate(model, DT * np.arange(6))
    mean, cov, log_likelihood = in_one_batch(data["y"].to_numpy(), 1.0)
    estimate = bda.assimilate(model, data, ConditionalGaussian())
    assert_allclose(estimate["mean"][-1], mean[-1], atol=1e-10)
    assert_allclose(estimate["covariance"][-1], cov[-12:, -12:], atol=1e-10)
    assert_allclose(estimate["log_likelihood"].sum(), log_likelihood, rtol=1e-10)


@pytest.mark.slow
def test_carrying_on_keeps_each_tracers_last_fix(fast, gappy):
    model, data = dataclasses.replace(fast[0], max_gap=0.05), bda.observations(fast[1]["time"], gappy)
    whole = bda.assimilate(model, data, ConditionalGaussian())
    first = bda.assimilate(model, data.isel(time=slice(16)), ConditionalGaussian())
    rest = bda.assimilate(model, data.isel(time=slice(16, None)), ConditionalGaussian(), start=first)
    assert_allclose(rest["mean"], whole["mean"][16:], atol=1e-13)


@pytest.mark.slow
def test_nuts_agrees_with_the_filter():
    model = ShallowWater(tracer_noise=0.05)
    data = bda.simulate(model, DT * np.arange(8))
    mean, cov, _ = in_one_batch(data["y"].to_numpy(), 1.0, 0.05)
    draws = bda.posterior(model, data, gold_standard=bda.GoldStandard(sampler="nuts"))["posterior"]["x"]
    assert_draws_match(draws[:, :, -1], mean[-1], np.sqrt(np.diag(cov)[-12:]))


@pytest.mark.slow
def test_rao_blackwellised_particles_approach_the_exact_filter():
    model = ShallowWater()
    data = bda.simulate(model, 0.05 * np.arange(100))
    exact, sampled = (
        bda.assimilate(model, data, method).isel(time=slice(20, None), state=[0, 1], state_column=[0, 1])
        for method in (ConditionalGaussian(), RaoBlackwellised(particles=1024))
    )
    # An effective size of 100 leaves 2.5 / 100 nats in two dimensions.
    assert (
        bda.metrics.kl(sampled["mean"], sampled["covariance"], exact["mean"], exact["covariance"]).mean()
        < 0.03
    )


@pytest.mark.parametrize("observed", [3, 29])
def test_a_bank_of_filters_equals_each_alone(observed):
    rng = np.random.default_rng(observed)
    roots, y, seen = rng.normal(size=(8, 8, 3)), rng.normal(size=observed), rng.random(observed) > 0.3
    states = gaussian.Gaussian(rng.normal(size=(8, 3)), np.einsum("ikn,jkn->ijn", roots, roots))
    law = gaussian.Affine(rng.normal(size=(observed, 8, 3)), *rng.uniform(0.5, 2, size=(2, observed, 3)))
    (mean, cov), log_density = jax.jit(bank.condition)(states, law, np.where(seen, y, np.nan), seen)
    for n in range(3):
        m, P, H, offset, R = states.mean[:, n], states.cov[..., n], *(part[seen][..., n] for part in law)
        S, residual = H @ P @ H.T + np.diag(R), y[seen] - H @ m - offset
        assert_allclose(mean[:, n], m + P @ H.T @ np.linalg.solve(S, residual), atol=1e-10)
        assert_allclose(cov[..., n], P - P @ H.T @ np.linalg.solve(S, H @ P), atol=1e-10)
        assert_allclose(log_density[n], scipy.stats.multivariate_normal(cov=S).logpdf(residual))


@pytest.mark.parametrize("inflation", [1.0, 1.6])
def test_the_diagonal_filter_equals_a_naive_loop(fast, inflation):
    model, data = fast
    X, a, R = data["y"].to_numpy(), np.exp(-0.05 * DT), np.array([0.3] * 2 + [0.05] * 10)
    # L for a balanced mode, and 2L|Pr|² for each part of a wave.
    information, q, mean = np.array([5, 5, 10, 10] + [7.5] * 8), (1 - a**2) * R, np.zeros(12)
    for now, later in itertools.pairwise(X):
        H, P = DT * velocity_matrix(now), np.diag(inflation * R)
        mean = mean + P @ H.T @ np.linalg.solve(H @ P @ H.T + 0.04 * DT * np.eye(10), later - now - H @ mean)
        waves = mean[2:].copy().view(complex) * np.exp(10j * DT * np.sqrt(1 + (K**2).sum(axis=1)))
        mean, R = a * np.append(mean[:2], waves.view(float)), a**2 / (1 / R + DT * information / 0.04) + q
    estimate = bda.assimilate(model, data, DiagonalKalman(averaged=True, covariance_inflation=inflation))
    assert_allclose(estimate["mean"][-1], mean, atol=1e-12)
    assert_allclose(estimate["variance"][-1], inflation * R, rtol=1e-12)


def test_the_idealised_filter_sees_tracers_moved_by_the_balanced_flow(fast):
    model, data = fast
    X, truth, reduced = (
        data["y"].to_numpy(),
        data["truth"].to_numpy(),
        dataclasses.replace(model, waves=False),
    )
    ideal = [X[0]]
    for n in range(len(X) - 1):
        noise = X[n + 1] - X[n] - DT * velocity_matrix(X[n]) @ truth[n]
        ideal.append(ideal[-1] + DT * velocity_matrix(ideal[-1])[:, :2] @ truth[n, :2] + noise)
    expected = bda.assimilate(reduced, bda.observations(data["time"], ideal), ConditionalGaussian())
    assert_allclose(
        bda.assimilate(model, data, Idealised(model=reduced))["mean"], expected["mean"], atol=1e-11
    )
    with pytest.raises(ValueError, match="oracle"):
        bda.assimilate(model, data[["y"]], Idealised(model=reduced))


class Dyad(bda.Model):
    """The observed u feeds back on its hidden growth rate."""

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(1), 1.0))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(x - dt * (x + self.last_observation(t) ** 2), jnp.sqrt(dt)))

    def first_observation(self):
        return jnp.ones(1)

    def observe_next(self, x, y, t, dt):
        return numpyro.sample("u", dist.Normal(y + dt * x * y, 0.3 * jnp.sqrt(dt)))


def test_any_conditional_gaussian_model_follows_a_naive_loop():
    data = bda.simulate(Dyad(), np.cumsum(np.random.default_rng(0).uniform(0.02, 0.1, 30)))
    u, mean, variance = data["y"].to_numpy()[:, 0], 0.0, 1.0
    for n, dt in enumerate(np.diff(data["time"])):
        gain = variance * u[n] / (variance * dt * u[n] ** 2 + 0.09)
        mean, variance = mean + gain * (u[n + 1] - u[n] - dt * u[n] * mean), variance * (1 - gain * dt * u[n])
        mean, variance = mean - dt * (mean + u[n] ** 2), (1 - dt) ** 2 * variance + dt
    estimate = bda.assimilate(Dyad(), data, ConditionalGaussian())
    assert_allclose([estimate["mean"][-1, 0], estimate["variance"][-1, 0]], [mean, variance], rtol=1e-11)


def test_what_does_not_fit_is_refused(fast):
    model, data = fast
    with pytest.raises(ValueError, match="use EKF"):
        bda.assimilate(dataclasses.replace(model, coupling=2.0), data, ConditionalGaussian())
    with pytest.raises(ValueError, match="use ConditionalGaussian"):
        bda.assimilate(model, data, Kalman())
    with pytest.raises(ValueError, match="10"):
        bda.assimilate(ShallowWater(tracers=3), data, EKF())
    with pytest.raises(ValueError, match=r"Add \(-1, 0\)"):
        ShallowWater(wavenumbers=[[1, 0]])
    with pytest.raises(ValueError, match="same at k and -k"):
        ShallowWater(balanced_energy=np.arange(5.0))


def test_optimal_interpolation_refuses_tracers_whose_news_it_would_forget():
    data = bda.simulate(model := ShallowWater(), DT * np.arange(8))
    with pytest.raises(ValueError, match="DiagonalKalman"):
        bda.assimilate(model, data, bda.filters.OptimalInterpolation())
