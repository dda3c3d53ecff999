"""The model contract, and the hard cases that it must hold."""

import itertools
import subprocess
import sys

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from systems import Linear, Pendulum, Walk, assert_draws_match, condition_in_one_batch, random_linear

import bayesda as bda
from bayesda import filters


def test_float_fields_are_traced_and_sizes_are_static():
    class Sized(Walk):
        size: int = 3
        weights: jax.Array = np.ones(2)
        max_dt = 0.25

    model = Sized(q=1)
    assert model.q.dtype == jnp.float64 and model.max_dt == 0.25
    assert len(jax.tree.leaves(model)) == 4
    assert jax.jit(lambda model: jnp.zeros(model.size))(model).shape == (3,)
    assert jax.grad(lambda model: model.q**2)(model).q == 2
    with pytest.raises(AttributeError):
        model.q = 2.0


@pytest.mark.parametrize("order", ["bayesda, jax.numpy", "jax.numpy, bayesda"])
def test_import_turns_on_float64(order):
    code = f"import os; del os.environ['JAX_ENABLE_X64']; import {order}; print(jax.numpy.ones(1).dtype)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "float64"


@pytest.mark.parametrize(("given", "expected"), [(None, "false"), ("true", "true")])
def test_import_leaves_room_on_a_gpu_unless_told_otherwise(given, expected, monkeypatch):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.setenv(name, given) if given else monkeypatch.delenv(name)
    code = f"import os, bayesda; print(os.environ[{name!r}])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == expected


def test_gaps_are_cut_into_equal_sub_steps():
    class Clock(Walk):
        def initial(self):
            return jnp.zeros(2)

        def step(self, x, t, dt):
            return jnp.array([x[0] + 1, t + dt])

        def observe(self, x, t):
            return super().observe(x[:1], t)

    times = [1.0, 1.3, 1.35, 1.76]
    data, expected = bda.simulate(Clock(max_dt=0.1), times), [[0, 0], [3, 1.3], [4, 1.35], [9, 1.76]]
    assert_allclose(data["truth"], expected)
    assert_allclose(bda.assimilate(Clock(max_dt=0.1), data, filters.EKF())["mean"], expected)


def test_simulate_keeps_its_noise_and_shares_none_with_a_filter():
    data = bda.simulate(Walk(q=4, max_dt=0.5), [0, 1, 1.5, 2.5], seed=7)
    assert_allclose(np.diff(data["truth"][:, 0]), np.nansum(data["step_noise"][1:], axis=(1, 2)) * np.sqrt(2))
    blind = bda.assimilate(
        Walk(q=4, max_dt=0.5), data.assign(y=data["y"] * np.nan), filters.Particle(1), seed=7
    )
    assert not np.isin(blind["mean"], data["truth"]).any()


def test_the_joint_program_marginalises_missing_components():
    model, y = random_linear(np.random.default_rng(0), 2, 2), np.array([[0.3, np.nan], [1.0, -1.0]])
    x = np.array([[0.1, 0.2], [0.5, -0.4]])
    normal = scipy.stats.multivariate_normal.logpdf
    expected = normal(x[0], cov=model.P) + normal(x[1], model.F @ x[0], model.Q)
    expected += normal(y[0, 0], model.H[0] @ x[0], model.R[0, 0]) + normal(y[1], model.H @ x[1], model.R)
    values = {"initial/x": jnp.asarray(x[0]), "step/x": jnp.asarray(x[1:])}
    assert_allclose(log_density(model, (bda.observations([0, 1], y),), {}, values)[0], expected)


@pytest.mark.slow
def test_plain_numpyro_samples_a_model():
    model = Linear([[1.0]], [[0.8]], [[0.5]], [[1.0]], [[0.3]])
    data = bda.observations(range(4), [1, np.nan, 0.5, -1])
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0), data)
    mean, cov, _ = condition_in_one_batch(model, data["y"].values)
    assert_draws_match(mcmc.get_samples(group_by_chain=True)["x"], mean, np.sqrt(cov[..., 0]))


def test_predictive_draws_parameters_and_observations():
    model, data = Walk(r=dist.Uniform(1.0, 3.0)), bda.observations([0, 1], [0, 0])
    draws = Predictive(model, num_samples=4000)(jax.random.key(0), data, observed=False)
    squares = draws["observe/y"][:, 1, 0] ** 2
    assert abs(squares.mean() - 4) < 4 * squares.std() / np.sqrt(4000)
    assert draws["r"].shape == (4000,)


@pytest.mark.parametrize(
    "bend",
    [
        lambda x, t, z: jnp.clip(x, -1e3, 1e3) + z,
        lambda x, t, z: jnp.where(t > 30, jnp.sin(x), x) + z,
        lambda x, t, z: x + 1e-9 * x**2 + z,
        lambda x, t, z: x + x * z,
    ],
)
def test_kalman_is_not_fooled_by_a_nearly_linear_model(bend):
    class Bent(Walk):
        def step(self, x, t, dt):
            return bend(x, t, numpyro.sample("z", dist.Normal()))

    with pytest.raises(ValueError, match="linear-Gaussian.*EKF"):
        bda.assimilate(Bent(), bda.observations(range(40), np.zeros(40)), filters.Kalman())


def test_a_false_declaration_is_refused():
    class Boastful(Pendulum):
        conditioning_sites = ("x0",)

    with pytest.raises(ValueError, match="not linear-Gaussian given"):
        bda.assimilate(Boastful(), bda.observations([0, 1], [0, 0]), filters.RaoBlackwellised())


class Switching(bda.Model):
    """A mode whose damping follows a two-state Markov chain."""

    state_names = ("u", "regime")
    conditioning_sites = ("regime",)

    def initial(self):
        return jnp.array([numpyro.sample("u", dist.Normal()), numpyro.sample("regime", dist.Bernoulli(0.5))])

    def step(self, x, t, dt):
        regime = numpyro.sample("regime", dist.Bernoulli(0.2 + 0.6 * x[1]))
        return jnp.array([numpyro.sample("u", dist.Normal((0.3 + regime) * x[0], 0.5)), regime])

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[:1], 0.5))


@pytest.mark.slow
def test_a_switching_damping_matches_the_sum_over_its_histories():
    y, weights, means = [1.0, 1.6, 0.9, 1.5], [], []
    for history in itertools.product([0, 1], repeat=len(y)):
        m, P, weight = 0.0, 1.0, 0.5
        for n, regime in enumerate(history):
            if n:
                weight *= 0.8 if regime == history[n - 1] else 0.2
                m, P = (0.3 + regime) * m, (0.3 + regime) ** 2 * P + 0.25
            weight *= scipy.stats.norm.pdf(y[n], m, np.sqrt(P + 0.25))
            m, P = m + P / (P + 0.25) * (y[n] - m), P * 0.25 / (P + 0.25)
        weights, means = [*weights, weight], [*means, (m, regime)]
    data = bda.observations(range(4), y)
    comparison = bda.compare(Switching(), data, {"small": filters.Kalman(model=OneMode())})
    assert comparison.certified and comparison.variables == ["u"]
    # Four errors of eight runs of 4,000 particles, if a quarter of them count; the spread is below 1/2.
    assert_allclose(comparison.group("reference")["mean"][-1], np.average(means, 0, weights), atol=0.023)
    tree = bda.posterior(Switching(), data)
    last = tree["posterior"]["x"].values[:, :, -1]
    assert tree.attrs["certified"]
    assert (abs(last.mean(axis=(0, 1)) - np.average(means, 0, weights)) < 4 * az.mcse(last)).all()


class OneMode(Walk):
    state_names = ("u",)


def test_tracers_in_the_state_give_the_conditional_gaussian_filter():
    class Tracer(bda.Model):
        def initial(self):
            return numpyro.sample("x", dist.Normal(jnp.zeros(2)))

        def step(self, x, t, dt):
            flow, position = x
            return numpyro.sample(
                "x", dist.Normal(jnp.array([0.9 * flow, position + flow * jnp.cos(position)]), 0.3)
            )

        def observe(self, x, t):
            return numpyro.sample("position", dist.Delta(x[1:]))

    data, m, P = bda.simulate(Tracer(), range(20)), 0.0, 1.0
    for before, after in itertools.pairwise(data["y"].values[:, 0]):
        gain = P * np.cos(before) / (P * np.cos(before) ** 2 + 0.09)
        m, P = (
            0.9 * (m + gain * (after - before - m * np.cos(before))),
            0.81 * P * (1 - gain * np.cos(before)) + 0.09,
        )
    estimate = bda.assimilate(Tracer(), data, filters.EKF())
    assert_allclose([estimate["mean"][-1, 0], estimate["variance"][-1, 0]], [m, P], atol=1e-10)


def test_a_cached_run_belongs_to_the_arrays_that_its_step_captured():
    def last_state(factor):
        matrix = factor * jnp.eye(80)

        class Shrinking(bda.Model):
            def initial(self):
                return jnp.ones(80)

            def step(self, x, t, dt):
                return jax.jit(lambda x: matrix @ x)(x)

            def observe(self, x, t):
                return numpyro.sample("y", dist.Normal(x[:1]))

        return float(bda.free_run(Shrinking(), 2.0, 1.0)[-1, 0])

    assert_allclose([last_state(0.5), last_state(0.9)], [0.25, 0.81])
