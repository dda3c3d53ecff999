"""The Lorenz models' noise and start, and the Kuramoto-Sivashinsky equation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from scipy.fftpack import diff
from scipy.integrate import solve_ivp

import bayesda as bda
from bayesda.experiments import building, catalogue, settings
from bayesda.model.data import Record
from bayesda.models import KuramotoSivashinsky, Lorenz63, Lorenz96, kuramoto_sivashinsky
from bayesda.problem.description import described
from bayesda.problem.problem import Problem

every_model = pytest.mark.parametrize("cls", [Lorenz63, Lorenz96, KuramotoSivashinsky])


def initial_mean(model):
    (site,) = handlers.trace(handlers.seed(model.initial, 0)).get_trace().values()
    return np.asarray(site["fn"].mean)


def is_deterministic(model):
    return Problem.with_unknowns(
        model, Record(np.array([0.0, 0.05]), np.zeros((0, 1))), has_data=False
    ).is_deterministic


@every_model
def test_only_noise_makes_a_model_stochastic(cls):
    assert is_deterministic(cls())
    assert described(cls(noise=0)) == described(cls())
    assert not is_deterministic(cls(noise=0.1))
    assert not is_deterministic(cls(noise=dist.LogNormal()))


@every_model
@pytest.mark.parametrize("dt", [0.002, 0.01])
def test_the_noise_is_white_with_a_variance_that_grows_with_the_step(cls, dt):
    x, count = jnp.asarray(initial_mean(cls())), 4000
    noise = np.linspace(0.5, 2.0, x.size)
    model = cls(noise=noise)
    draws = jax.jit(jax.vmap(lambda key: handlers.seed(model.step, key)(x, 0.0, dt)))(
        jax.random.split(jax.random.key(0), count)
    )
    white = np.asarray(draws - cls().step(x, 0.0, dt)) / (noise * np.sqrt(dt))
    assert abs(white.mean(axis=0)).max() < 5 / np.sqrt(count)
    assert abs(white.T @ white / count - np.eye(x.size)).max() < 5 * np.sqrt(2 / count)


def test_the_default_lorenz_models_are_described_as_in_the_first_release():
    shared = {"class", "max_dt", "initial_variance", "obs_variance"}
    assert set(described(Lorenz63())) == shared | {"sigma", "rho", "beta"}
    assert set(described(Lorenz96())) == shared | {"size", "forcing", "observe_every"}
    assert_array_equal(initial_mean(Lorenz96()), np.eye(40)[0])


@pytest.mark.parametrize("model", [Lorenz63(rho=30.0), Lorenz96(size=8, forcing=10.0, max_dt=0.02)])
def test_a_spin_up_follows_the_model_without_its_noise(model):
    path = bda.simulate(model, [0.0, 1.0], initial=initial_mean(model))["truth"]
    spun = dataclasses.replace(model, noise=1.0).on_attractor(spin_up=1.0)
    assert_allclose(initial_mean(spun), path[-1], atol=1e-9)
    assert spun.noise == 1.0


def test_a_spin_up_is_the_same_to_the_last_bit_on_every_machine():
    # Chaos would carry one different rounding into these digits.
    assert Lorenz96().on_attractor().initial_mean[:2].tolist() == [9.568769284984818, 0.9237179759802945]
    assert Lorenz63().on_attractor().initial_mean[:2].tolist() == [-3.6242855669723975, 0.5631247572335846]


def test_the_noisy_experiment_starts_on_the_attractor():
    model = building.build_model(settings.load(catalogue.locate("lorenz96-noisy")).model)
    assert_array_equal(initial_mean(model), Lorenz96().on_attractor().initial_mean)
    # The climate has a deviation of 3.6.
    assert 3 < initial_mean(model).std() < 4.5
    assert_allclose(model.noise * np.sqrt(0.05), 0.1)


def test_a_start_on_the_attractor_outlasts_a_later_prior():
    spun = Lorenz96(size=8, initial_mean="attractor", noise=dist.LogNormal())
    model = dataclasses.replace(spun, forcing=dist.Normal(8.0, 1.0))
    assert_array_equal(model.initial_mean, spun.initial_mean)
    assert not is_deterministic(model)


@pytest.mark.parametrize("size", [64, 45])
def test_kuramoto_sivashinsky_converges_to_scipys_solution(size):
    def tendency(t, u):
        return -u * diff(u, 1, 22.0) - diff(u, 2, 22.0) - diff(u, 4, 22.0)

    angle = 2 * np.pi * np.arange(size) / size
    start = np.cos(angle) + np.sin(2 * angle + 1) + 0.5 * np.cos(3 * angle)
    exact = solve_ivp(tendency, (0, 3), start, method="LSODA", rtol=1e-11, atol=1e-11).y[:, -1]

    def error(max_dt):
        # The gaps differ, and so do the steps.
        data = bda.simulate(KuramotoSivashinsky(size=size, max_dt=max_dt), [0, 0.7, 3], initial=start)
        return abs(data["truth"][-1].to_numpy() - exact).max()

    # Stiffness costs ETDRK4 a little of its fourth order.
    assert error(0.025) < 1e-3 * error(0.25) < 1e-5


@pytest.mark.parametrize("waves", [0, 2, 5])
def test_a_small_mode_grows_at_its_linear_rate(waves):
    model = KuramotoSivashinsky()
    k = 2 * np.pi * waves / model.length
    u = 1e-9 * np.cos(k * model.coordinates.state)
    assert_allclose(model.step(jnp.asarray(u), 0.0, 0.4), np.exp(0.4 * (k**2 - k**4)) * u, atol=1e-17)


@pytest.mark.parametrize(("size", "length"), [(64, 22.0), (128, 32 * np.pi)])
def test_kuramoto_sivashinsky_starts_on_the_attractor_whatever_the_round_off(size, length):
    model = KuramotoSivashinsky(size=size, length=length)
    start, run = initial_mean(model), bda.free_run(model, 500.0, 1.0, spin_up=100.0).to_numpy()
    assert run.std(axis=1).min() < start.std() < run.std(axis=1).max()
    assert_array_equal(kuramoto_sivashinsky._on_attractor(size, length * (1 + 4e-16)), start)


def test_a_localised_filter_tracks_kuramoto_sivashinsky_from_some_of_its_points():
    model = KuramotoSivashinsky(noise=0.05, observe_every=4, obs_variance=0.25)
    data = bda.simulate(model, np.arange(60.0))
    estimate = bda.assimilate(model, data, bda.filters.LETKF(20, inflation=1.02, localisation=6.0))
    assert data["y"].shape == (60, 16)
    assert np.sqrt(((estimate["mean"] - data["truth"]) ** 2).mean()) < 0.5
    assert model.physical_fields(data["truth"][0].to_numpy())["u"].sizes == {"x": 64}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Lorenz63(noise=-1.0), "noise must be non-negative"),
        (lambda: Lorenz96(noise=[1.0, 2.0]), "one for each of the 40"),
        (lambda: Lorenz96(initial_mean=[1.0, 2.0]), r"40 finite numbers.*shape \(2,\)"),
        (lambda: Lorenz63(initial_mean="atractor"), "got 'atractor'"),
        (lambda: Lorenz63(initial_mean=[1.0, [2.0], 3.0]), "3 finite numbers"),
        (lambda: Lorenz63(initial_mean=[1.0, np.inf, 3.0]), "3 finite numbers"),
        (lambda: Lorenz63().on_attractor(-1.0), "spin_up must be"),
        (
            lambda: Lorenz96(forcing=dist.Uniform(7, 9), initial_mean="attractor"),
            "prior for Lorenz96.forcing",
        ),
        (lambda: Lorenz96(max_dt=1.0).on_attractor(), "Lower max_dt"),
        (lambda: KuramotoSivashinsky(length=200.0), "size of at least 128"),
        (lambda: KuramotoSivashinsky(length=0.0), "length must be a positive number"),
        (lambda: KuramotoSivashinsky(length=dist.LogNormal()), "length must be a positive number"),
        (lambda: KuramotoSivashinsky(observe_every=3), "must divide"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(bda.InputError, match=message):
        make()
