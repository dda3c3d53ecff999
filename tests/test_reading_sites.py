"""Each site is read as NumPyro defines it, wherever it stands and whatever its family."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpyro import handlers
from numpyro.distributions.transforms import AffineTransform, ExpTransform

import bayesda as bda
from bayesda import filters
from bayesda.programs import supports
from bayesda.programs.sites import Site

UNSEEN = bda.observations([0, 1], np.full((2, 2), np.nan))


def kick(x):
    return x + numpyro.sample("kick", dist.Normal(jnp.zeros_like(x), 1.0))


def loop_body(_, x):
    return kick(x)


compiled_kick = jax.jit(kick)


def kicked(move):
    class Kicked(bda.Model):
        def initial(self):
            return jnp.zeros(2)

        def step(self, x, t, dt):
            return move(x)

        def observe(self, x, t):
            return numpyro.sample("y", dist.Normal(x, 1.0))

    return Kicked()


@pytest.mark.parametrize(
    ("move", "variance"),
    [
        (compiled_kick, 1),
        (lambda x: jax.lax.fori_loop(0, 10, loop_body, x), 10),
        (lambda x: jax.lax.scan(lambda x, _: (compiled_kick(x), None), x, length=3)[0], 3),
        (lambda x: compiled_kick(x + 2 * numpyro.sample("first", dist.Normal().expand([2]))), 5),
    ],
)
def test_a_site_in_a_helper_or_a_loop_is_drawn_each_time_that_it_runs(move, variance):
    # JAX keeps this trace of the helper, in which a draw stands for the site.
    handlers.seed(compiled_kick, 0)(jnp.zeros(2))
    estimate = bda.assimilate(kicked(move), UNSEEN, filters.Kalman())
    np.testing.assert_allclose(estimate["covariance"][1], variance * np.eye(2), atol=1e-12)


@pytest.mark.slow
def test_a_looped_site_is_simulated_and_checked():
    model = kicked(lambda x: jax.lax.fori_loop(0, 10, loop_body, x))
    data = bda.simulate(model, np.arange(2001))
    assert abs(np.diff(data["truth"], axis=0).var() - 10) < 4 * 10 * np.sqrt(2 / 4000)
    assert bda.check(model, data.head(time=5)).passed
    with pytest.raises(bda.InputError, match="NumPyro's own tools"):
        handlers.seed(model, 0)(data)


@pytest.mark.parametrize(
    "move",
    [
        jax.vmap(kick),
        jax.jit(jax.vmap(kick)),
        lambda x: jax.lax.cond(x[0] > -1, kick, lambda x: x, x),
        lambda x: jax.lax.while_loop(lambda x: x[0] < 1, kick, x),
        lambda x: jax.lax.fori_loop(0, 10**7, loop_body, x),
    ],
)
def test_a_site_that_cannot_be_seen_whole_is_refused(move):
    with pytest.raises(bda.InputError, match="'kick' is sampled inside.*Sample its noise first"):
        bda.assimilate(kicked(move), UNSEEN, filters.EKF())
    assert not bda.check(kicked(move), UNSEEN).passed


def test_a_value_substituted_inside_a_step_is_honoured():
    model = kicked(handlers.substitute(kick, {"kick": jnp.array([3.0, 4.0])}))
    estimate = bda.assimilate(model, UNSEEN, filters.Kalman())
    assert estimate["mean"][1].values.tolist() == [3, 4] and not estimate["variance"].any()


def test_an_outer_value_for_a_param_is_refused_and_its_own_is_used():
    model = kicked(lambda x: kick(x + numpyro.param("push", 2.0)))
    with handlers.trace():
        assert bda.assimilate(model, UNSEEN, filters.EKF())["mean"][1].values.tolist() == [2, 2]
    with handlers.substitute(data={"push": 5.0}), pytest.raises(bda.InputError, match="'push'.*field"):
        bda.assimilate(model, UNSEEN, filters.EKF())


def test_a_subclass_of_normal_is_not_taken_for_one():
    class Folded(dist.Normal):
        def sample(self, key, sample_shape=()):
            return abs(super().sample(key, sample_shape))

    model = kicked(lambda x: x + numpyro.sample("up", Folded(jnp.zeros(2), 1.0)))
    assert (np.diff(bda.simulate(model, np.arange(30))["truth"], axis=0) >= 0).all()


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (
            dist.TransformedDistribution(dist.Uniform(), AffineTransform(0.8, 0.2)),
            scipy.stats.uniform(0.8, 0.2),
        ),
        (
            dist.TransformedDistribution(dist.HalfNormal(), AffineTransform(1.0, 2.0)),
            scipy.stats.halfnorm(1, 2),
        ),
        (
            dist.TransformedDistribution(dist.Normal(), [ExpTransform(), AffineTransform(0.5, 1.0)]),
            scipy.stats.lognorm(1, loc=0.5),
        ),
        (
            dist.TransformedDistribution(dist.Poisson(2.0), AffineTransform(1.0, 1.0)),
            scipy.stats.poisson(2, loc=1),
        ),
        (dist.FoldedDistribution(dist.Uniform(0.7, 2.2)), scipy.stats.uniform(0.7, 1.5)),
    ],
)
def test_a_density_is_zero_outside_the_true_support(law, exact):
    y = np.array([-1.0, 0.2, 0.9, 1.5, 3.0])
    found = jax.jit(jax.vmap(lambda y: Site("y", law).log_prob(y[None], jnp.ones(1, bool))))(y)
    np.testing.assert_allclose(
        found, getattr(exact, "logpdf", None)(y) if hasattr(exact, "pdf") else exact.logpmf(y)
    )


class Ratchet(bda.Model):
    def initial(self):
        return jnp.zeros(1)

    def step(self, x, t, dt):
        return numpyro.sample(
            "x", dist.TransformedDistribution(dist.HalfNormal(1.0), AffineTransform(x, 1.0))
        )

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, 1.0))


@pytest.mark.slow
def test_a_shifted_half_normal_never_steps_down():
    import arviz as az

    tree = bda.posterior(Ratchet(), bda.observations([0, 1], [0.0, -2.0]))
    x = tree.posterior["x"].values[:, :, 1, 0]
    exact = scipy.stats.truncnorm(np.sqrt(2), np.inf, -1, np.sqrt(0.5))
    assert x.min() >= 0 and abs(x.mean() - exact.mean()) < 4 * az.mcse(x) < 0.2 * exact.std()


@pytest.mark.parametrize(
    "law",
    [
        lambda x: dist.Dirichlet(jnp.exp(x)),
        lambda x: dist.TransformedDistribution(dist.MultivariateNormal(x, jnp.eye(2)), ExpTransform()),
        lambda x: dist.Multinomial(5, logits=x),
        lambda x: dist.TransformedDistribution(dist.Normal(x), [ExpTransform(), AffineTransform(5.0, 1.0)]),
    ],
)
def test_a_missing_row_adds_nothing_to_the_density_or_its_gradient(law):
    def log_prob(x):
        return Site("y", law(x)).log_prob(jnp.zeros(2), jnp.zeros(2, bool))

    value, gradient = jax.jit(jax.value_and_grad(log_prob))(jnp.array([0.3, -0.2]))
    assert value == 0 and not np.any(gradient)


def test_invalid_parameters_give_no_density():
    with numpyro.validation_enabled(False):
        laws = [dist.Poisson(-jnp.ones(1)), dist.Bernoulli(jnp.full(1, -0.5))]
    for law in laws:
        assert not supports.in_domain(law).any()
        assert Site("y", law).log_prob(jnp.zeros(1), jnp.ones(1, bool)) == -np.inf


def test_a_multinomial_keeps_its_count():
    model = kicked(lambda x: numpyro.sample("shares", dist.Multinomial(5, jax.nn.softmax(x))))
    assert (bda.simulate(model, np.arange(4))["truth"][1:].sum("state") == 5).all()


def test_noise_that_is_no_site_is_refused():
    model = kicked(lambda x: x + np.random.default_rng().normal(size=2))
    with pytest.raises(bda.InputError, match="numpy.random.*numpyro.sample"):
        bda.assimilate(model, UNSEEN, filters.EKF())
