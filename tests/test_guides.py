"""The guide and its parts, against closed forms and finite differences."""

import hard_problems
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import condition_in_one_batch, random_linear

import bayesda as bda
from bayesda.guides.bending import bent, quadratics
from bayesda.guides.particles import Mixture
from bayesda.guides.search import Search, end_of
from bayesda.guides.sweeps import cost_gradient, follow
from bayesda.mcmc.replicates import Moments, Replicates, joined
from bayesda.model.data import Record
from bayesda.problem.problem import Problem
from bayesda.programs.driving import Driven
from bayesda.programs.readings import Run
from bayesda.references.contest import winner
from bayesda.runtime.keys import key_for


class Awkward(bda.Model):
    """Singular, heavy-tailed and state-dependent noise, sub-steps, and counts."""

    max_dt: float = 0.5

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(2), 0.5))

    def step(self, x, t, dt):
        kick = numpyro.sample("kick", dist.StudentT(8.0, 0.0, 0.3 * jnp.sqrt(dt * (1 + x[0] ** 2 / 4))))
        return x + dt * jnp.array([x[1], -jnp.sin(x[0]) - x[1]]) + jnp.array([0.0, kick])

    def observe(self, x, t):
        return numpyro.sample("y", dist.Poisson(5 * jnp.exp(x[:1])))


def search_of(model, y):
    problem = Problem(model, Record.of(bda.observations(np.arange(len(y)), y)))
    return Search.of(problem, jax.random.key(0))


def test_the_guide_of_a_linear_model_is_exact_at_every_end_across_gaps():
    rng = np.random.default_rng(0)
    model, y = random_linear(rng, 3, 2), rng.normal(size=(6, 2))
    y[2], y[4, 0] = np.nan, np.nan
    search = search_of(model, y)
    for position in (0, 2, 5):
        system, (guide,), tails = search.guides(position)
        mean, covariance, log_likelihood = condition_in_one_batch(model, y[: position + 1])
        assert not tails
        assert guide.log_evidence == pytest.approx(log_likelihood, abs=1e-8)
        np.testing.assert_allclose(end_of(guide, system)[1], covariance[-1], atol=1e-9)
        z = rng.normal(size=(system.size, 4)) * (np.arange(system.size) < 3 * (position + 1))[:, None]
        z[:, 0] = 0
        paths = follow(*jax.device_put((system, guide)), jnp.asarray(z))
        np.testing.assert_allclose(paths.states[position, :, 0], mean[-1], atol=1e-9)
        assert np.ptp(paths.cost - (z**2).sum(axis=0) / 2) < 1e-8


@pytest.mark.slow
def test_the_adjoint_gives_the_gradient_of_an_awkward_model():
    system, found, _ = search_of(Awkward(), np.array([4.0, 9.0, np.nan, 2.0, 5.0])).guides(3)
    system, guide = jax.device_put((system, found[0]))
    z, direction = np.random.default_rng(0).normal(size=(2, system.size, 1))
    paths = follow(system, guide, jnp.hstack([z, z + 1e-6 * direction, z - 1e-6 * direction]))
    slope = cost_gradient(system, guide, paths)[:, 0] @ direction[:, 0]
    np.testing.assert_allclose(slope, (paths.cost[1] - paths.cost[2]) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (dist.StudentT(3.0, 1.0, 2.0), scipy.stats.t(3, 1, 2)),
        (dist.Laplace(1.0, 2.0), scipy.stats.laplace(1, 2)),
        (dist.Cauchy(1.0, 2.0), scipy.stats.cauchy(1, 2)),
        (dist.Gumbel(1.0, 2.0), scipy.stats.gumbel_r(1, 2)),
        (dist.Logistic(1.0, 2.0), scipy.stats.logistic(1, 2)),
        (dist.LogNormal(0.0, 0.5), scipy.stats.lognorm(0.5)),
        (dist.Uniform(1.0, 3.0), scipy.stats.uniform(1, 2)),
        (dist.Exponential(2.0), scipy.stats.expon(scale=0.5)),
        (dist.InverseGamma(3.0, 2.0), scipy.stats.invgamma(3, scale=2)),
        (dist.Beta(0.5, 3.0), scipy.stats.beta(0.5, 3)),
    ],
)
def test_normal_noise_drives_a_site_with_its_own_law(law, exact):
    noise = np.random.default_rng(0).normal(size=(20_000, 2))
    values = jax.vmap(lambda w: Run(Driven(w), lambda: numpyro.sample("x", law)).state)(noise)
    assert scipy.stats.kstest(np.ravel(values), exact.cdf).pvalue > 1e-4


@jax.jit
@jax.value_and_grad
def log_gamma(given):
    return jnp.log(Run(Driven(given[1:]), lambda: numpyro.sample("x", dist.Gamma(given[0], 2.0))).state[0])


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.floats(-1, 4), st.floats(-8, 20))
def test_gamma_noise_has_scipys_quantiles_and_their_slopes_far_into_the_tails(log_shape, w):
    def exact(shape, w):
        law, tail = scipy.stats.gamma(shape, scale=0.5), scipy.stats.norm.sf(abs(w))
        return np.log(law.ppf(tail) if w < 0 else law.isf(tail))

    value, slopes = log_gamma(point := np.array([10**log_shape, w]))
    steps = 1e-5 * np.diag([point[0], 1])
    differences = [(exact(*point + step) - exact(*point - step)) / (2 * step.sum()) for step in steps]
    assert value == pytest.approx(exact(*point), abs=1e-8)
    np.testing.assert_allclose(slopes, differences, rtol=1e-4)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_bending_flattens_a_quadratic_sheet_and_keeps_volumes(seed):
    rng = np.random.default_rng(seed)
    form, (z, slope) = rng.normal(size=(2, 2)) / 10, rng.normal(size=(2, 3, 1))

    def cost(z):
        return (z[:2] @ z[:2] + (z[2] - z[:2] @ form @ z[:2]) ** 2) / 2

    found = quadratics(lambda columns: np.asarray(jax.vmap(jax.grad(cost), 1, 1)(columns)), 3)
    # The finite differences leave an error of their step times the fourth derivatives.
    np.testing.assert_allclose(found[2, :2, :2], (form + form.T) / 2, atol=1e-9)
    assert float(cost(bent(found, z)[0][:, 0])) == pytest.approx((z**2).sum() / 2, rel=0.02)
    jacobian = jax.jacfwd(lambda z: bent(found, z[:, None])[0][:, 0])(z[:, 0])
    assert np.linalg.det(jacobian) == pytest.approx(1)
    np.testing.assert_allclose(bent(found, z)[1](slope), jacobian.T @ slope)


def one_time(time, samples, log_evidence=0.0, starved=False):
    """From samples over (replicate, draw)."""
    mean, variance = samples.mean(axis=1)[:, None, None], samples.var(axis=1)[:, None, None]
    first, moments = np.arange(1), Moments(mean, variance, variance[..., None])
    parts = (moments, np.array([starved]), first, samples[:, None, :, None])
    return Replicates(np.array([time]), first, first, *parts).with_evidence(log_evidence, 0.01)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.permutations(range(4)), st.lists(st.sampled_from([8, 16, 24]), min_size=4, max_size=4))
def test_joined_times_keep_their_own_moments_and_draws(times, sizes):
    rng = np.random.default_rng(0)
    samples = {t: rng.normal(100 * t, 1 + t, (size, 30)) for t, size in zip(times, sizes, strict=True)}
    samples[4] = rng.normal(400, 5, (8, 20))
    whole = joined([one_time(*item) for item in samples.items()])
    np.testing.assert_allclose(whole.pooled().mean[:, 0], [samples[t].mean() for t in range(5)])
    np.testing.assert_allclose(whole.pooled().covariance[:, 0, 0], [samples[t].var() for t in range(5)])
    for t in range(5):
        assert np.isin(whole.at([t]).draws, samples[t]).all()


def test_the_evidence_decides_between_samples_that_disagree():
    rng = np.random.default_rng(0)
    here, again, there = rng.normal(size=(3, 8, 1000)) + np.array([0, 0, 20])[:, None, None]
    plain = one_time(0, here)
    assert winner(plain, one_time(0, again)) is plain
    assert winner(plain, heavier := one_time(0, there, 30.0)) is heavier
    assert winner(plain, one_time(0, there, -30.0)) is plain
    # Each has found half of the posterior.
    assert winner(plain, one_time(0, there)) is None
    assert winner(plain, one_time(0, there, 30.0, starved=True)) is None
    # Starved runs have found a second mode nearby, which counts unless their evidence is far lower.
    both = again + 4 * (np.arange(1000) % 2)
    assert winner(plain, one_time(0, both, -1.0, starved=True)) is None
    assert winner(plain, one_time(0, both, -5.0, starved=True)) is plain
    assert winner(plain, one_time(0, 2.5 + again / 2, starved=True)) is plain


def test_a_rough_sample_gives_way_to_a_precise_one_unless_it_has_found_far_weight():
    rng = np.random.default_rng(0)
    few, many, far = rng.normal(size=(8, 20)), rng.normal(size=(8, 5000)), rng.normal(size=(8, 5000))
    far[0, :4] = 80
    precise, few = one_time(0, many), few / few.std()
    assert winner(one_time(0, few), precise) is precise
    assert winner(wider := one_time(0, far), precise) is wider
    rare = many.copy()
    rare[:5, 0] = 60
    assert winner(precise, wider := one_time(0, rare)) is wider
    # One run is wider by weight within the other's own range.
    near = np.vstack([np.where(np.arange(5000) < 3000, 3.0, many[0]), many[1:]])
    assert winner(one_time(0, near), precise) is precise
    # Every run has found the far weight, though they disagree on its weight.
    far[:, :2] = 80
    assert winner(precise, one_time(0, far, starved=True)._replace(ess=np.array([5000]))) is None
    # A few runs of a starved sample suffice, but one does not.
    for runs, expected in ((3, None), (1, precise)):
        (rare := many.copy())[:runs, :4] = 80
        assert winner(precise, one_time(0, rare, starved=True)._replace(ess=np.array([80]))) is expected


def test_particles_that_missed_an_earlier_jump_are_not_kept_for_their_width():
    rng = np.random.default_rng(0)
    precise, stray, lagging = one_time(0, rng.normal(size=(8, 5000))), *rng.normal(size=(2, 8, 5000))
    stray[0, :100] = 15
    assert winner(one_time(0, stray, -3.0), precise) is precise
    lagging = 1.3 * lagging + rng.normal(0.5, 0.1, (8, 1))
    assert winner(one_time(0, lagging), precise) is precise


@pytest.mark.slow
def test_the_unguided_share_is_spread_along_a_jump_that_every_heavy_guide_has_made():
    problem = hard_problems.problem(25)
    search = Search.of(Problem(problem.model, Record.of(problem.data)), key_for(0, "posterior"))
    row, across_wells = Mixture.of(search.guides(59)).line[0], problem.model.rotation[:, 0]
    assert abs(row @ across_wells) > 0.99 * np.linalg.norm(row)


def test_a_site_that_normal_noise_cannot_drive_is_named():
    class Jumps(Awkward):
        def step(self, x, t, dt):
            return x + numpyro.sample("jump", dist.Bernoulli(0.1))

    with pytest.raises(bda.InputError, match="site 'jump' has no known map"):
        bda.reference(
            Jumps(), bda.observations([0, 1], [1, 2]), gold_standard=bda.GoldStandard(reference="guided")
        )
