import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import Walk

import bayesda as bda
from bayesda.filters import EAKF, EKF, ETKF, LETKF, Ensemble, IEnKS, OptimalInterpolation, RegularisedParticle
from bayesda.filters.ensemble import letkf
from bayesda.filters.ensemble.localisation import gaspari_cohn
from bayesda.model.data import Record
from bayesda.model.observation import Observation
from bayesda.models import Lorenz63, Lorenz96, OrnsteinUhlenbeck
from bayesda.problem.problem import Problem

RING, KEY = Lorenz96(size=12, observe_every=2, obs_variance=0.5), jax.random.key(0)
RNG = np.random.default_rng(0)
MEMBERS, Y = RNG.normal(size=(5, 12)), np.where(np.arange(6) == 2, np.nan, RNG.normal(size=6))
SEEN = np.flatnonzero(~np.isnan(Y))
TAPER = gaspari_cohn(abs((np.arange(12)[:, None] - 2 * np.arange(6) + 6) % 12 - 6) / 1.7)


def analysed(method):
    method = method.prepare(Problem(RING, Record(np.zeros(1), Y[None])))
    return np.asarray(
        eqx.filter_jit(method.update)(KEY, RING, Ensemble(MEMBERS), Observation.of(0.0, Y))[0].members
    )


@given(st.floats(1, 2))
def test_the_taper_is_the_papers_polynomial(z):
    printed = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    assert_allclose(gaspari_cohn(np.array([z, 0, 1, z + 1])), [printed, 1, 5 / 24, 0], atol=1e-14)


@pytest.mark.parametrize("tile", [12, 5])
def test_the_letkf_equals_a_naive_loop(tile, monkeypatch):
    monkeypatch.setattr(letkf, "_PATCH", tile)
    monkeypatch.setattr(letkf, "_TILE_NUMBERS", 25 * tile)
    mean, A, expected = MEMBERS.mean(axis=0), MEMBERS - MEMBERS.mean(axis=0), np.empty((5, 12))
    for i in range(12):
        C = A[:, 2 * SEEN] * TAPER[i, SEEN] / 0.5
        P = np.linalg.inv(4 * np.eye(5) + C @ A[:, 2 * SEEN].T)
        expected[:, i] = mean[i] + (P @ C @ (Y[SEEN] - mean[2 * SEEN]) + scipy.linalg.sqrtm(4 * P)) @ A[:, i]
    assert_allclose(analysed(LETKF(members=5, localisation=1.7)), expected, atol=1e-12)


def test_the_eakf_equals_a_naive_loop():
    x = MEMBERS.copy()
    for j in SEEN:
        y, s = x[:, 2 * j].copy(), x[:, 2 * j].var(ddof=1)
        shrunk = 1 / (1 / s + 1 / 0.5)
        change = shrunk * (y.mean() / s + Y[j] / 0.5) + np.sqrt(shrunk / s) * (y - y.mean()) - y
        x += np.outer(change, TAPER[:, j] * np.cov(x.T)[2 * j] / s)
    assert_allclose(analysed(EAKF(members=5, localisation=1.7)), x, atol=1e-12)


def test_a_rotated_serial_filter_has_the_kalman_moments():
    members, P, H = analysed(EAKF(members=5, rotate=True)), np.cov(MEMBERS.T), np.eye(12)[2 * SEEN]
    gain, mean = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.5 * np.eye(5)), MEMBERS.mean(axis=0)
    assert_allclose(members.mean(axis=0), mean + gain @ (Y[SEEN] - H @ mean), atol=1e-12)
    assert_allclose(np.cov(members.T), P - gain @ H @ P, atol=1e-12)
    assert abs(members - analysed(EAKF(members=5))).max() > 0.1


class Decay(bda.Model):
    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.ones(2), 1.0))

    def step(self, x, t, dt):
        return jnp.array([jnp.exp(-dt) * x[0] + dt * x[1], jnp.exp(0.1 * dt) * x[1]])

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[:1], 0.3))


def test_the_iterative_smoother_is_the_etkf_on_a_linear_model():
    data = bda.observations([0, 0.5, 0.7, 1.5, 2.0, 2.2], [1, 2, np.nan, 0, 1, 2])
    iterated, plain = (bda.assimilate(Decay(), data, m) for m in (IEnKS(members=4, lag=2), ETKF(members=4)))
    for name in ("mean", "covariance", "log_likelihood"):
        assert_allclose(iterated[name], plain[name], atol=1e-11)


def test_lyapunov_exponents():
    assert_allclose(bda.metrics.lyapunov_exponents(Decay(), 200, 0.5), [0.1, -1], atol=1e-9)
    exponents = bda.metrics.lyapunov_exponents(Lorenz63(), 1000, 0.25)
    assert_allclose(exponents.sum(), -41 / 3, atol=1e-3)
    assert_allclose(exponents[:2], [0.9056, 0], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "interval", "method", "published"),
    [
        (Lorenz96(), 0.05, LETKF(members=7, inflation=1.04, localisation=7.28, rotate=True), 0.22),
        (Lorenz96(), 0.05, EKF(covariance_inflation=1.122), 0.24),
        (Lorenz63(), 0.25, RegularisedParticle(particles=800), 0.28),
        (Lorenz63(), 0.25, IEnKS(members=10, inflation=1.02, rotate=True), 0.31),
    ],
)
def test_dappers_scores(model, interval, method, published):
    def score(seed):
        data = bda.simulate(model, interval * np.arange(2400), seed)
        error = bda.assimilate(model, data, method, seed)["mean"] - data["truth"]
        return np.sqrt((error[400:] ** 2).mean("state")).mean()

    assert np.median([score(seed) for seed in range(3)]) < 1.1 * published


def test_adaptive_inflation_makes_up_for_missing_noise():
    data = bda.simulate(Walk(q=0.25), np.arange(3000.0))
    estimate = bda.assimilate(Walk(q=0.0), data, ETKF(members=10, adaptive_inflation=0.1))
    # The exact filter's forecast variance is 0.64, and 1.64 times its analysis variance.
    assert 1.4 < estimate["covariance_inflation"][1000:].mean() < 1.9
    assert ((estimate["mean"] - data["truth"])[1000:] ** 2).mean() < 1.15 * 0.39


def test_optimal_interpolation_starts_from_the_climate():
    model = OrnsteinUhlenbeck(real=True, omega=0, mean=3.0, obs_variance=1.0)
    estimate = bda.assimilate(model, bda.observations([0, 2], [5.0, 1.0]), OptimalInterpolation())
    # The free run has 3,600 independent values.
    assert_allclose(estimate["mean"][:, 0], [4, 2], atol=4 / 60)
    assert_allclose(estimate["variance"], 0.5, atol=np.sqrt(2) / 60)


def test_catastrophic_divergence_is_named():
    data = bda.observations(0.05 * np.arange(40), np.zeros((40, 6)))
    estimate = bda.assimilate(RING, data, ETKF(members=20, inflation=10.0))
    assert estimate["diverged"][-1] and "catastrophic" in estimate.attrs["hint"]


def test_what_does_not_fit_is_refused():
    data = bda.observations([0, 1], [0.0, 1.0])
    for method, message in ((LETKF(localisation=1), "no `coordinates`"), (IEnKS(), "no noise")):
        with pytest.raises(ValueError, match=message):
            bda.assimilate(Walk(), data, method)
    with pytest.raises(ValueError, match="at least 2 members"):
        EAKF(members=1)
    with pytest.raises(ValueError, match="must divide"):
        Lorenz96(observe_every=3)


@given(st.integers(1, 3000), st.integers(2, 200), st.integers(1, 3000))
def test_the_letkfs_patches_take_every_point_at_its_own_place(count, members, places):
    state = np.random.default_rng(count).integers(places, size=(count + 1, 1)).astype(float)
    state[-1] = np.nan
    patches = letkf.Patches.of(state, members)
    assert np.append(patches.points, patches.globals)[patches.order].tolist() == list(range(count + 1))
    assert (state[patches.points] == patches.places[..., None, :]).all()
