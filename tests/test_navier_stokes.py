import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import assert_draws_match

import bayesda as bda
from bayesda import filters
from bayesda.models import NavierStokes

SMALL = NavierStokes(resolution=12, forcing_wavenumber=(2, -1))
step = jax.jit(lambda model, x, dt: model.step(x, 0.0, dt))


def wavenumbers(model):
    return np.array([name[2:-4].split(",") for name in model.state_names[::2]], int)


def flow(model, seed=0):
    return np.random.default_rng(seed).normal(size=len(model.state_names)) / model.state_wavenumbers / 3


def tendency(model, x):
    return np.asarray(jax.jvp(lambda dt: step(model, x, dt), (0.0,), (1.0,))[1])


def run(model, x, duration, count):
    return jax.lax.fori_loop(0, count, lambda _, x: step(model, x, duration / count), jnp.asarray(x))


def test_the_papers_size():
    assert len(NavierStokes().state_names) == 960 and len(NavierStokes().large_scale_names) == 24


def test_the_tendency_equals_an_independent_vorticity_form():
    x, (k1, k2), n = flow(SMALL), wavenumbers(SMALL).T, 32
    size, k = np.pi * np.hypot(k1, k2), np.pi * np.fft.fftfreq(n, 1 / n)
    vorticity = np.zeros((n, n), complex)
    vorticity[k1, k2] = -size * (x[::2] + 1j * x[1::2]) / np.sqrt(2)
    vorticity[-k1, -k2] = vorticity[k1, k2].conj()
    dx, dy = 1j * k[:, None], 1j * k[None, :]
    laplacian = (dx**2 + dy**2).real
    stream = vorticity / np.where(laplacian == 0, 1, laplacian)
    u, v, wx, wy = (
        np.fft.ifft2(f, norm="forward").real
        for f in (-dy * stream, dx * stream, dx * vorticity, dy * vorticity)
    )
    points = 2 * np.arange(n) / n
    forcing = laplacian * np.fft.fft2(np.cos(np.pi * (2 * points[:, None] - points)), norm="forward")
    rate = (0.01 * laplacian * vorticity - np.fft.fft2(u * wx + v * wy, norm="forward") + forcing)[k1, k2]
    rate *= -np.sqrt(2) / size
    assert_allclose(tendency(SMALL, x), np.column_stack([rate.real, rate.imag]).ravel(), atol=1e-12)


@given(st.integers(0, 2**32 - 1))
def test_the_nonlinear_term_conserves_energy_and_enstrophy(seed):
    model, x = dataclasses.replace(SMALL, viscosity=0, forcing_amplitude=0), flow(SMALL, seed)
    for weight in (1, model.state_wavenumbers**2):
        terms = weight * x * tendency(model, x)
        assert abs(terms.sum()) < 1e-13 * abs(terms).sum()


def test_fourth_order_in_time():
    model, x = dataclasses.replace(SMALL, viscosity=0.2), flow(SMALL)
    errors = [np.linalg.norm(run(model, x, 0.2, count) - run(model, x, 0.2, 2000)) for count in (20, 40, 80)]
    assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.15)


def test_velocity_and_vorticity_follow_the_definition():
    x, k, points = flow(SMALL), wavenumbers(SMALL), np.array([[-1.0, -1.0], [0.5, -1 / 3], [0.123, 0.77]])
    waves = np.exp(1j * np.pi * points @ k.T) * (x[::2] + 1j * x[1::2]) * np.sqrt(2)
    velocity = (waves @ (1j * k[:, ::-1] * [-1, 1] / np.hypot(*k.T)[:, None])).real
    data = bda.simulate(
        dataclasses.replace(SMALL, observed_points=points, obs_variance=1e-24), [0], initial=x
    )
    assert_allclose(data["y"][0], velocity.ravel(), atol=1e-10)
    vorticity = SMALL.physical_fields(x)["vorticity"].sel(x=0.5, y=-1 / 3, method="nearest")
    assert_allclose(vorticity, (waves[1] @ (-np.pi * np.hypot(*k.T))).real)


def test_low_modes_alone_can_be_observed():
    data = bda.simulate(dataclasses.replace(SMALL, observed_wavenumber=2, obs_variance=1e-24), [0])
    assert_allclose(data["y"][0], data["truth"][0].sel(state=SMALL.large_scale_names), atol=1e-10)


def test_gradients_match_finite_differences():
    x, direction = flow(SMALL), flow(SMALL, 1)
    cost = jax.jit(lambda x: jnp.sum(run(SMALL, x, 0.1, 20) ** 3))
    difference = (cost(x + 1e-5 * direction) - cost(x - 1e-5 * direction)) / 2e-5
    assert_allclose(jax.grad(cost)(x) @ direction, difference, rtol=1e-7)


STOKES = NavierStokes.steady(resolution=4, nonlinear=False, obs_variance=0.01)


@pytest.fixture(scope="module")
def stokes():
    """Data, and the closed-form posterior over (time, state). Each coordinate is a regression of its own."""
    times, eigenvalue = 0.1 * np.arange(4), (np.pi * STOKES.state_wavenumbers) ** 2
    data, decay = bda.simulate(STOKES, times), np.exp(-0.1 * np.outer(times, eigenvalue))
    forced = (np.array(STOKES.state_names) == "u(1,1)_re") * np.pi * (1 - decay) / (0.1 * eigenvalue)
    variance = 1 / (eigenvalue**2 + (decay**2).sum(axis=0) / 0.1**2)
    mean = variance * (decay * (data["y"].values - forced)).sum(axis=0) / 0.1**2
    return data, decay * mean + forced, decay**2 * variance


@pytest.mark.parametrize("sampler", ["pcn", "laplace-pcn", "importance", "hmc"])
def test_without_the_nonlinearity_every_sampler_matches_the_closed_form(sampler, stokes):
    data, mean, variance = stokes
    tree = bda.posterior(STOKES, data, gold_standard=bda.GoldStandard(sampler=sampler))
    assert tree.attrs["certified"]
    assert_draws_match(tree["posterior"]["x"], mean, np.sqrt(variance))
    if sampler != "pcn":
        # On a Gaussian the control variates leave no Monte Carlo error, only that of the mode.
        assert_allclose((tree["moments"]["mean"] - mean[[0, -1]]) / np.sqrt(variance[[0, -1]]), 0, atol=2e-3)
        assert_allclose(tree["moments"]["variance"], variance[[0, -1]], rtol=2e-3)


@pytest.mark.slow
def test_without_the_nonlinearity_4dvar_matches_the_closed_form(stokes):
    data, mean, variance = stokes
    estimate = bda.smooth(STOKES, data, filters.FourDVar())
    assert_allclose((estimate["mean"] - mean) / np.sqrt(variance), 0, atol=2e-3)
    assert_allclose(estimate["variance"], variance, rtol=1e-10)
    for method in (filters.FourierDiagonal(statistics="damping"), filters.LowRankEKF(), filters.Kalman()):
        last = bda.assimilate(STOKES, data, method).isel(time=-1)
        assert_allclose([last["mean"], last["variance"]], [mean[-1], variance[-1]], rtol=1e-9)


@pytest.mark.slow
def test_a_small_twin_experiment_is_certified_and_drawn():
    model, truth = NavierStokes(resolution=12, forcing_wavenumber=(2, 2), spin_up=1.0).twin_experiment(0)
    data = bda.simulate(model, [0, 0.02, 0.04], initial=truth)
    comparison = bda.compare(model, data, {"4dvar": filters.FourDVar(), "3dvar": filters.ThreeDVar()})
    scores = comparison.scores
    assert comparison.certified and "β = 1" in comparison.certificate.description
    assert list(comparison.times) == [0.04] and list(comparison.ranking.index) == ["4dvar", "3dvar"]
    assert scores["kl"].isna().all() and scores["kl_large_scale"].notna().all()
    mean = comparison.estimates["3dvar"]["mean"][-1].values
    for name, target in (
        ("e_truth", data["truth"]),
        ("e_obs", data["y"]),
        ("e_map", comparison.estimates["4dvar"]["mean"]),
    ):
        assert_allclose(
            scores[name]["3dvar"], np.linalg.norm(mean - target[-1].values) / np.linalg.norm(target[-1])
        )
    for name in ("fields", "variance_spectrum", "energy_spectrum", "histograms"):
        assert all(ax.has_data() for ax in comparison.figure(name).axes)


def test_a_prior_mean_carries_over_to_another_resolution():
    fine = dataclasses.replace(SMALL, prior_mean=flow(SMALL))
    means = [
        bda.assimilate(
            model, bda.observations([0], np.full((1, len(model.state_names)), np.nan)), filters.ThreeDVar()
        )["mean"]
        for model in (fine, dataclasses.replace(fine, resolution=8))
    ]
    assert_allclose(means[0][0], flow(SMALL))
    assert_allclose(means[1], means[0].sel(state=means[1]["state"]))


@pytest.mark.slow
def test_modes_damped_to_rounding_error_are_set_aside():
    model = NavierStokes.steady(resolution=4, nonlinear=False)
    # By t = 25 the modes with |k|² = 2 have decayed by exp(-49), and those with |k| = 1 by exp(-25).
    comparison = bda.compare(model, bda.simulate(model, [0, 25]), {"kalman": filters.Kalman()})
    assert comparison.group("scores")["resolved"].values.tolist() == [True] * 4 + [False] * 4
    assert "spread of 4 of them is rounding error" in repr(comparison)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: NavierStokes(resolution=8), r"\(5, 5\) is outside the grid.*-3 to 3"),
        (lambda: NavierStokes(resolution=4096), "16,769,024 unknowns"),
        (lambda: bda.simulate(SMALL, [0, 0.012]), "gap 0.012 is 2.4 of them.*0.01 or 0.015"),
        (
            lambda: bda.simulate(dataclasses.replace(SMALL, max_dt=0.5), [0, 50]),
            r"blew up by time \d.*max_dt = 0.125",
        ),
    ],
)
def test_bad_input(action, message):
    with pytest.raises(ValueError, match=message):
        action()
