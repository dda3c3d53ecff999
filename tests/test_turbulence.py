import dataclasses

import jax
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesda as bda
from bayesda.filters import ExactMoments, FourierKalman, Kalman
from bayesda.models import Advection, OrnsteinUhlenbeck, Rossby, SlowFast, Switching, TurbulentTracer
from bayesda.models._fourier.aliasing import Aliasing, on_grid
from bayesda.programs.readings import sample_columns


@given(st.integers(1, 6), st.integers(1, 2), st.integers(1, 14))
def test_each_set_sums_to_one_coefficient_of_the_observations(top, dimensions, observed):
    sets = Aliasing(top, dimensions, observed)
    x = np.random.default_rng(0).normal(size=(len(sets.wavenumbers), 2))
    points = 2 * np.pi * np.indices((observed,) * dimensions).reshape(dimensions, -1).T / observed
    y = np.sqrt(2) * (np.exp(1j * points @ sets.wavenumbers.T) @ (x @ [1, 1j])).real
    spectrum = np.fft.fftn(y.reshape((observed,) * dimensions), norm="ortho").ravel()[sets._labels]
    sums = (sets.weights * x[sets.members].swapaxes(1, 2)).sum(axis=-1)
    assert_allclose(sums @ [1, 1j], spectrum * np.where(sets.is_real, 1, np.sqrt(2)), atol=1e-10)
    assert_allclose((sums**2).sum(), y @ y, atol=1e-10)


def test_the_lectures_aliasing_set_and_its_unobservable_interval():
    model = Advection(diffusion=0, damping=0.01)
    assert "[1, -40, 42]" in model.cautions(0.15325 * np.arange(3))[0]
    assert model.cautions(0.1 * np.arange(3)) == Advection().cautions(0.15325 * np.arange(3)) == []
    assert_allclose(
        on_grid(np.array([0, 1.0]), np.array([[5]]), 4), np.sqrt(2) * np.array([0, -1, 0, 1]), atol=1e-15
    )


@pytest.mark.parametrize(
    "model",
    [
        Advection(size=45, observed=15),
        pytest.param(Advection(), marks=pytest.mark.slow),
        pytest.param(Advection(size=8, observed=4, dimensions=2), marks=pytest.mark.slow),
    ],
)
def test_the_fourier_domain_filter_is_the_kalman_filter(model):
    data = bda.simulate(model, np.cumsum(np.random.default_rng(0).uniform(0.05, 0.2, 30)))
    data["y"][7] = np.nan
    split, whole = (bda.assimilate(model, data, m, covariance=True) for m in (FourierKalman(), Kalman()))
    for name in ("mean", "covariance", "log_likelihood"):
        assert_allclose(split[name], whole[name], atol=1e-8)
    data["y"][3, 0] = np.nan
    with pytest.raises(ValueError, match="partly missing"):
        bda.assimilate(model, data, FourierKalman())


@pytest.mark.parametrize("form", ["strongly-damped", "reduced"])
def test_the_approximate_forms_follow_the_lecture(form):
    model, k, dt = Advection(size=9, observed=3, diffusion=0.1), np.array([1, -2, 4]), 0.3
    data = bda.simulate(model, dt * np.arange(6))
    F, E = np.exp((-0.1 * k**2 - 1j * k) * dt), abs(k) ** (-5 / 3)
    u, R = np.zeros(3, complex), np.diag(E)
    for n, v in enumerate(np.fft.fft(data["y"], norm="forward")[:, 1]):
        if n:
            u = F * u + np.array([np.exp(-1j * n * dt) * -np.expm1(-0.1 * dt), 0, 0])
            R = np.diag(E * (1 - abs(F) ** 2) + [abs(F[0]) ** 2 * R[0, 0], 0, 0])
        G = np.ones(3) if form == "strongly-damped" else np.eye(3)[0]
        gain = R @ G / (G @ R @ G + 2.05 / 3)
        u, R = u + gain * (v - u.sum()), R - np.outer(gain, G @ R)
    mean = bda.assimilate(model, data, FourierKalman(form=form))["mean"][-1].to_numpy().copy().view(complex)
    assert_allclose([mean[0], mean[1].conj(), mean[3]], np.sqrt(2) * u, atol=1e-12)


def test_mean_stochastic_models_recover_an_ornstein_uhlenbeck_process():
    count, factor, rng = 200_000, np.exp((-0.5 + 2j) * 0.4), np.random.default_rng(0)
    noise = rng.normal(size=(count, 2)) @ [1, 1j] * np.sqrt(1.5 * (1 - abs(factor) ** 2))
    series = 1j + scipy.signal.lfilter([1], [1, -factor], noise)
    series[rng.random(count) < 0.1] = np.nan
    first, second = (OrnsteinUhlenbeck.from_series(series, 0.4, omega=omega) for omega in (None, 2.0))
    # Sampling error is 2% for the window of 40 in 80,000, and the taper adds up to 3%.
    assert_allclose([first.damping, first.omega, first.energy, first.mean], [0.5, 2, 3, 1j], rtol=0.1)
    assert_allclose(second.damping, first.damping + first.omega**2 / first.damping)
    real = OrnsteinUhlenbeck.from_series(scipy.signal.lfilter([1], [1, -0.8], noise.real), 1.0)
    assert real.state_names == ("u",) and real.damping == pytest.approx(-np.log(0.8), rel=0.1)
    for short in (series[:50], np.arange(500.0)):
        with pytest.raises(ValueError, match="too short"):
            OrnsteinUhlenbeck.from_series(short, 0.4)


@pytest.mark.parametrize(
    "model",
    [
        SlowFast(f_amp=1 + 1j, f_omega=6.0, slow_mean=0.5, max_dt=0.005),
        TurbulentTracer(
            wavenumbers=(1, 2), sweep_mean=0.5, sweep_damping=1.0, wave_damping=0.5, quadrature_nodes=10
        ),
    ],
)
def test_exact_moments_match_monte_carlo(model):
    size, count, rng = len(model.state_names), 10_000, np.random.default_rng(0)
    mean, root = rng.normal(size=size), rng.normal(size=(size, size)) / np.sqrt(size)

    def step(index, x):
        return sample_columns(jax.random.key(index), model.step, x, 1 + 0.01 * index, 0.01)

    x = np.asarray(jax.lax.fori_loop(0, 50, step, mean[:, None] + root @ rng.normal(size=(size, count))))
    exact = jax.jit(lambda: model.moments(mean, root @ root.T, 1.0, 0.5))()
    anomalies = x - x.mean(axis=1, keepdims=True)
    for draws, value in zip((x, anomalies[:, None] * anomalies), exact, strict=True):
        assert (abs(draws.mean(axis=-1) - value) < 4.5 * draws.std(axis=-1) / np.sqrt(count)).all()


def test_the_perfect_filter_equals_a_scalar_loop_with_the_true_damping():
    model = Switching(leave_stable=2.0, leave_unstable=2.0, f_amp=0)
    data = bda.simulate(model, np.cumsum([0, 0.25, 0.5, 0.75, 0.25, 0.5]))
    mean, variance = 0, 0.1549**2 / 2.23
    for v, switches in zip(data["y"].to_numpy() @ [1, 1j], data["step_unstable"].to_numpy(), strict=True):
        for gamma in np.where(switches == 1, -0.04, 2.27)[~np.isnan(switches)]:
            mean, shrink = np.exp((1.78j - gamma) / 4) * mean, np.exp(-gamma / 2)
            variance = shrink * variance + 0.1549**2 * (1 - shrink) / (2 * gamma)
        mean, variance = mean + variance / (variance + 0.008) * (v - mean), 1 / (1 / variance + 1 / 0.008)
    estimate = bda.assimilate(model, data, Kalman(model=model.perfect(data)))
    assert_allclose(estimate["mean"][-1], [mean.real, mean.imag], atol=1e-12)
    assert estimate.attrs["oracle"]


@pytest.mark.slow
def test_a_field_of_one_mode_to_a_set_is_that_modes_spekf():
    field = Advection(size=3, observed=3, diffusion=0.5, obs_variance=0.3)
    data, one = bda.simulate(field, 0.25 * np.arange(8)), jax.tree.map(lambda leaf: leaf[0], field.modes)
    coefficient = np.sqrt(2) * np.fft.fft(data["y"], norm="forward")[:, 1]
    alone = bda.observations(data["time"], np.column_stack([coefficient.real, coefficient.imag]))
    expected = bda.assimilate(dataclasses.replace(one.spekf(), obs_variance=0.2), alone, ExactMoments())
    estimate = bda.assimilate(field.spekf(), data, FourierKalman(form="reduced"))
    assert_allclose(estimate["covariance"], expected["covariance"], atol=1e-12)
    assert_allclose(estimate["mean"], expected["mean"], atol=1e-12)


@pytest.mark.slow
def test_blockwise_particles_agree_with_particles_on_the_whole_field():
    model = Rossby(size=11, observed=11)
    data, whole = bda.simulate(model, 0.25 * np.arange(12)), bda.filters.RaoBlackwellised(particles=4000)
    comparison = bda.compare(model, data, {"whole": whole}, gold_standard=bda.GoldStandard(particles=256))
    # Ten variables and 1,000 effective particles leave 0.03 nats.
    assert "blockwise" in str(comparison.certificate) and comparison.scores["kl"]["whole"] < 0.03


def test_a_grid_that_does_not_divide_is_refused():
    with pytest.raises(ValueError, match=r"does not divide.*\[1, 3, 41, 123\]"):
        Advection(observed=40)


def test_slow_fast_moments_match_the_closed_form():
    mean, cov = jax.jit(lambda: SlowFast().moments(np.array([1.0, 1, 0]), np.zeros((3, 3)), 0.0, 1.0))()
    # The slow mode's integral J is Gaussian, and the fast one is exp(rate + iJ) plus noise.
    d = 0.09
    reach = -np.expm1(-d) / d
    variance = (1 - 2 * reach - np.expm1(-2 * d) / (2 * d)) / d**2
    assert_allclose(mean[1] + 1j * mean[2], np.exp(-0.08 + 10j + 1j * reach - variance / 2), atol=1e-10)
    energy = np.exp(-0.16) - np.expm1(-0.16) / 0.16
    assert_allclose(mean[1:] @ mean[1:] + cov[1, 1] + cov[2, 2], energy, atol=1e-10)


@pytest.mark.slow
def test_the_tracers_variance_is_the_closed_forms():
    c, b, lag = 2.5 / 3.5, 8.91 / 3.5, np.linspace(0, 30, 30_001)
    decay = np.exp((-0.2 + 1j * b) * lag - c**2 * 4 * (0.1 * lag + np.expm1(-0.1 * lag)) / 0.01)
    model, count = TurbulentTracer(max_dt=0.05), 20_000

    def step(index, x):
        return sample_columns(jax.random.key(index + 1), model.step, x, 0.0, 0.05)

    start = sample_columns(jax.random.key(0), lambda _: model.initial(), np.zeros((0, count)))
    squares = (np.asarray(jax.lax.fori_loop(0, 900, step, start))[3:] ** 2).sum(axis=0)
    assert abs(squares.mean() - 10 * np.trapezoid(decay.real, lag)) < 4 * squares.std() / np.sqrt(count)


def test_a_modes_spekf_starts_from_its_mean():
    mode = OrnsteinUhlenbeck(mean=20 - 3j, omega=0.5)
    data = bda.simulate(mode, 0.2 * np.arange(4))
    estimate = bda.assimilate(mode.spekf(sigma_b=0, sigma_gamma=0), data, ExactMoments())
    assert_allclose(estimate["mean"][:, :2], bda.assimilate(mode, data, Kalman())["mean"], atol=1e-9)


def test_stand_ins_that_would_be_wrong_are_refused():
    swinging = scipy.signal.lfilter([1], [1, 0.8], np.random.default_rng(0).normal(size=5000))
    with pytest.raises(ValueError, match="swings"):
        OrnsteinUhlenbeck.from_series(swinging, 1.0)
    data = bda.simulate(model := Switching(), 0.25 * np.arange(9))
    with pytest.raises(ValueError, match="lost some"):
        model.perfect(data.isel(time=slice(None, None, 4)))


@pytest.mark.slow
def test_too_few_nodes_for_the_smallest_scale_are_refused():
    field = Advection(size=15, observed=15, diffusion=1.0)
    with pytest.raises(ValueError, match="quadrature_nodes"):
        bda.assimilate(field.spekf(quadrature_nodes=8), bda.simulate(field, [0, 1]), FourierKalman())
