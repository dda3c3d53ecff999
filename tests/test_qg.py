import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesda as bda
from bayesda.filters import BlockDiagonalKalman, FourierInterpolation, FourierKalman, Kalman
from bayesda.models import QGTracers, TwoLayerQG
from bayesda.models.qg.linear import LinearQG, LinearQGTracers
from bayesda.models.qg.mode_pairs import ModePairs
from bayesda.programs.readings import linearise, moments

SIZE = 16
X, Y = 2 * np.pi * np.indices((SIZE, SIZE))[::-1] / SIZE
KY, KX = np.meshgrid(*[np.fft.fftfreq(SIZE, 1 / SIZE)] * 2, indexing="ij")
K2, KEPT = KX**2 + KY**2, np.maximum(abs(KX), abs(KY)) <= 5
HILLS = np.sin(X + 2 * Y) + 0.5 * np.cos(3 * X - Y + 1)
FLOW = TwoLayerQG(
    resolution=SIZE, deformation_wavenumber=3, beta=2, drag=1, topography=HILLS, ridges=2, observes="upper"
)
step = jax.jit(lambda model, x, dt: model.step(x, 0.0, dt))


def random_state(model, seed=0):
    return np.random.default_rng(seed).normal(size=len(model.state_names)) / model.state_wavenumbers**2 / 3


def spectra(model, x):
    """Both fields as NumPy's Fourier coefficients over (field, l, k), read from the state's names."""
    out = np.zeros((2, SIZE, SIZE), complex)
    for index, (name, value) in enumerate(
        zip(model.state_names[::2], np.array(x).view(complex), strict=True)
    ):
        k, m = map(int, name[name.index("(") + 1 : name.index(")")].split(","))
        field = index // (len(x) // 4)
        out[field, m, k], out[field, -m, -k] = value / np.sqrt(2), value.conj() / np.sqrt(2)
    return out


def vorticity(psi, kd):
    return -K2 * psi + kd**2 / 2 * (psi[::-1] - psi)


def energy(psi, kd):
    return (K2 * abs(psi) ** 2).sum() / 4 + kd**2 / 8 * (abs(psi[0] - psi[1]) ** 2).sum()


def test_the_tendency_is_that_of_the_equations_by_fft():
    x, dt = random_state(FLOW), 1e-5
    psi, U = spectra(FLOW, x), np.array([1, -1])[:, None, None]
    h = np.fft.fft2(HILLS + 2 * (np.cos(X) + 2 * np.cos(2 * Y)), norm="forward")
    q = vorticity(psi, 3) + [0 * h, h]
    px, py, qx, qy = (np.fft.ifft2(1j * k * a, norm="forward") for a in (psi, q) for k in (KX, KY))
    expected = -np.fft.fft2(px * qy - py * qx, norm="forward") - 1j * KX * (U * q + (2 + 9 * U) * psi)
    expected += [0 * h, K2 * psi[1]] - 2e-9 * K2**4 * vorticity(psi, 3)
    rate = spectra(FLOW, (step(FLOW, x, dt) - step(FLOW, x, -dt)) / (2 * dt))
    assert_allclose(vorticity(rate, 3), expected * KEPT, atol=1e-6)


@given(st.integers(0, 100))
def test_inversion_round_trip_with_topography(seed):
    x = random_state(FLOW, seed)
    assert_allclose(FLOW.from_points(points := FLOW.to_points(x)), x, atol=1e-13)
    # The whiteboard's inversion, with its 1/K² restored, from the whole potential vorticity.
    h, psi = np.fft.fft2(HILLS, norm="forward")[2, 1], spectra(FLOW, x)[:, 2, 1]
    q = np.fft.fft2(np.reshape(points, (2, 11, 11)), norm="forward")[:, 1, 2] + [0, h]
    upper = -(q[0] + q[1]) / 2 / 5 - (q[0] - q[1]) / 2 / (5 + 9) + 9 * h / (2 * 5 * (5 + 9))
    assert_allclose(upper, psi[0], atol=1e-13)


@pytest.mark.parametrize(
    ("model", "mode", "published"),
    [
        (TwoLayerQG(resolution=22, hyperviscosity=0), (7, 0), 1.978),
        (TwoLayerQG(resolution=22, hyperviscosity=0, drag=0), (7, 0), 3.957),
        (TwoLayerQG.atmosphere(resolution=22, hyperviscosity=0, max_dt=0.005), (3, 1), 0.157),
    ],
)
def test_linear_growth_follows_the_dispersion_relation(model, mode, published):
    (k, m), dt, names = mode, 0.002, model.state_names
    places = [names.index(f"{field}({k},{m})_re") for field in ("psi_b", "psi_c")]
    columns = [np.array(step(model, 1e-9 * np.eye(len(names))[at], dt)).view(complex) for at in places]
    rates = np.log(np.linalg.eigvals(np.array(columns)[:, np.array(places) // 2] / 1e-9)) / dt
    half, U, squares = model.deformation_wavenumber**2 / 2, model.shear * np.diag([1, -1]), k**2 + m**2
    T = np.array([[-squares - half, half], [half, -squares - half]])
    right = -1j * k * (U @ T + model.beta * np.eye(2) + 2 * half * U) + np.diag([0, model.drag * squares])
    assert_allclose(np.sort(rates), np.sort(scipy.linalg.eigvals(right, T)), atol=1e-5)
    assert rates.real.max() == pytest.approx(published, abs=1e-3)


def test_energy_and_enstrophy_are_conserved_without_forcing():
    model = dataclasses.replace(FLOW, beta=0, shear=0, drag=0, hyperviscosity=0, ridges=0)
    h, invariants, x = np.fft.fft2(HILLS, norm="forward"), [], random_state(FLOW)
    for _ in range(2):
        psi = spectra(model, x)
        invariants.append([energy(psi, 3), *(abs(vorticity(psi, 3) + [0 * h, h]) ** 2).sum(axis=(1, 2))])
        for _ in range(200):
            x = step(model, x, 0.005)
    assert np.linalg.norm(x - random_state(FLOW)) > 0.5 * np.linalg.norm(x)
    assert_allclose(*invariants, rtol=1e-6)


def test_the_energy_budget_closes():
    model = dataclasses.replace(FLOW, topography=0 * HILLS, ridges=0, hyperviscosity=1e-6)
    path = [random_state(FLOW)]
    for _ in range(400):
        path.append(step(model, path[-1], 0.005))
    psi = np.array([spectra(model, x) for x in path])
    gain = 9 * np.trapezoid(jax.vmap(model.quantities)(np.array(path))["heat_flux"], dx=0.005)
    rates = [
        (K2 * abs(p[1]) ** 2 - 1e-6 * K2**4 * (p.conj() * vorticity(p, 3)).real.sum(0)).sum() for p in psi
    ]
    change = energy(psi[-1], 3) - energy(psi[0], 3)
    assert change + np.trapezoid(rates, dx=0.005) / 2 == pytest.approx(gain, rel=0.02)


def test_tracers_and_the_grid_see_the_upper_layer():
    flow, x = QGTracers(resolution=SIZE, tracers=3), random_state(FLOW)
    psi, points = spectra(flow, x)[0], np.stack([X, Y], axis=-1).reshape(-1, 2)
    u, v = (np.fft.ifft2(1j * k * psi, norm="forward").real.ravel() for k in (-KY, KX))
    assert_allclose(flow.velocity(x, points, 0.0), np.stack([u + 1, v], axis=1), atol=1e-12)
    seen = moments(dataclasses.replace(FLOW, observed=4).observe, jnp.asarray(x), 0.0).mean
    assert_allclose(seen, np.fft.ifft2(psi, norm="forward").real[::4, ::4].T.ravel(), atol=1e-12)


def random_pairs(count):
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, count, 2, 2, 2)) @ [1, 1j]
    rate = -(0.5 * np.eye(2) + 0.2 * a @ a.conj().mT) + (b - b.conj().mT) / 2
    return ModePairs(mean=c[:, 0], root=np.linalg.cholesky(np.eye(2) + c @ c.conj().mT) / 4, rate=rate)


@pytest.mark.slow
def test_calibration_recovers_known_blocks():
    pairs, interval = random_pairs(4), 0.1
    model = LinearQG(pairs=pairs, top=1, observed=3, obs_variance=1.0)
    run = bda.free_run(model, 20_000, interval).to_numpy().view(complex).reshape(-1, 2, 4).swapaxes(1, 2)
    fits = [ModePairs.fit(part, interval, 0.2, 0.05, has_mean=True) for part in np.array_split(run, 20)]
    for name in ("mean", "root", "rate"):
        values = np.array([getattr(fit, name) for fit in fits])
        error = values.std(axis=0, ddof=1) / np.sqrt(len(fits))
        assert (abs(values.mean(axis=0) - getattr(pairs, name)) <= 4 * error).all() and error.max() < 0.03


def test_a_pairs_step_is_the_matrix_exponential_and_keeps_its_climate():
    pairs = random_pairs(1)
    start = moments(pairs.initial)
    law = linearise(lambda x: moments(pairs.step, x, 0.0, 0.7), start.mean)
    F = pairs.root[0] @ scipy.linalg.expm(0.7 * pairs.rate[0]) @ np.linalg.inv(pairs.root[0])
    assert_allclose(law.matrix[::2, ::2] + 1j * law.matrix[1::2, ::2], F, atol=1e-12)
    for after, before in zip(law.push(start), start, strict=True):
        assert_allclose(after, before, atol=1e-12)


@pytest.mark.slow
def test_superresolution_is_the_kalman_filter_with_the_flux_expected():
    model = LinearQG(pairs=random_pairs(12), top=2, observed=3, obs_variance=0.3)
    data = bda.simulate(model, 0.2 * np.arange(6))
    split, whole = (bda.assimilate(model, data, m, covariance=True) for m in (FourierKalman(), Kalman()))
    for name in ("mean", "covariance", "quantity_mean", "quantity_variance"):
        assert_allclose(split[name], whole[name], atol=1e-9)
    last = split.isel(time=-1, quantity=0)
    draws = np.random.default_rng(0).multivariate_normal(last["mean"], last["covariance"], 4000)
    psi = np.array([spectra(model, x) for x in draws])
    flux = ((psi[:, 0] - psi[:, 1]).conj() * 1j * KX * psi.sum(axis=1)).real.sum(axis=(1, 2)) / 4
    for values, exact in (
        (flux, last["quantity_mean"]),
        ((flux - flux.mean()) ** 2, last["quantity_variance"]),
    ):
        assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(len(values))


def test_interpolation_passes_through_the_observations_less_their_mean():
    pairs = random_pairs(12)
    model = LinearQG(
        pairs=dataclasses.replace(pairs, mean=0 * pairs.mean), top=2, observed=3, obs_variance=0.3
    )
    data = bda.simulate(model, [0.0, 0.2])
    mean = bda.assimilate(model, data, FourierInterpolation())["mean"][-1].to_numpy()
    assert_allclose(moments(model.observe, jnp.asarray(mean), 0.0).mean, data["y"][-1] - data["y"][-1].mean())
    assert not mean[model.state_wavenumbers > 1.5].any()


@pytest.mark.slow
def test_the_block_diagonal_filter_drops_covariances_after_each_update():
    model = LinearQGTracers(pairs=random_pairs(4), top=1, shear=1.0, tracers=5)
    data, dt = bda.simulate(model, 0.05 * np.arange(5)), 0.05
    (mean, cov), y = moments(model.initial), data["y"].to_numpy()
    forecast = linearise(lambda x: moments(model.step, x, 0.0, dt), mean)
    mask = np.kron(np.ones((2, 2)), np.kron(np.eye(4), np.ones((2, 2))))
    for before, after in itertools.pairwise(y):
        drift = jax.tree_util.Partial(
            lambda at, x: dt * model.velocity(x, at, 0.0).ravel(), before.reshape(-1, 2)
        )
        H, moved = jax.jacfwd(drift)(mean), (after - before + np.pi) % (2 * np.pi) - np.pi
        gain = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + 0.04 * dt * np.eye(10))
        mean, cov = forecast.push(
            bda.filters.Gaussian(mean + gain @ (moved - drift(mean)), mask * (cov - gain @ H @ cov))
        )
    estimate = bda.assimilate(model, data, BlockDiagonalKalman())
    assert_allclose(estimate["mean"][-1], mean, atol=1e-10)
    assert_allclose(estimate["covariance"][-1], cov, atol=1e-10)


def test_runs_are_cached_by_their_settings(monkeypatch):
    first = bda.free_run(FLOW, 0.1, 0.02)
    assert not np.allclose(
        bda.free_run(dataclasses.replace(FLOW, topography=-HILLS), 0.1, 0.02)[-1], first[-1]
    )
    monkeypatch.setattr("bayesda.problem.free_run._run", None)
    assert bda.free_run(FLOW, 0.1, 0.02).equals(first)


def test_bad_input(caplog):
    with pytest.raises(ValueError, match=r"must have shape \(64, 64\)"):
        TwoLayerQG(topography=HILLS)
    with pytest.raises(ValueError, match="too short for a lag of 2"):
        FLOW.linear(top=4, lag=2.0)
    with pytest.raises(ValueError, match="Try a shorter step"):
        bda.free_run(dataclasses.replace(FLOW, max_dt=1.0), 49, 1.0)
    bda.free_run(dataclasses.replace(FLOW, deformation_wavenumber=10), 0.1, 0.02)
    assert "under-resolved" in caplog.text and "Raise the resolution" in caplog.text


def test_a_lag_that_aliases_a_frequency_is_refused():
    noise = np.random.default_rng(0).normal(size=(4000, 1, 2, 2)) @ [1, 1j]
    series = scipy.signal.lfilter([1], [1, -np.exp((-1 + 22j) * 0.02)], noise, axis=0)
    rate = ModePairs.fit(series, 0.02, 0.1, 0.05, has_mean=False).rate
    assert_allclose(np.linalg.eigvals(rate).imag, 22, atol=0.5)
    with pytest.raises(ValueError, match="Shorten the lag to under 0.14"):
        ModePairs.fit(series, 0.02, 0.2, 0.05, has_mean=False)


def test_a_run_that_ends_as_it_blows_up_names_the_step():
    model = bda.models.TwoLayerQG(resolution=16, max_dt=0.1)
    with pytest.raises(ValueError, match="Lower max_dt"):
        model.path_cautions(np.outer([0.1, 1e20], np.ones(len(model.state_names))))
