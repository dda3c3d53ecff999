import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from systems import Linear, Pendulum, Walk, assert_draws_match, condition_in_one_batch

import bayesda as bda
from bayesda import filters
from bayesda.mcmc.certificate import Mixing
from bayesda.mcmc.samplers import hmc, pcn
from bayesda.models import OrnsteinUhlenbeck
from bayesda.references.check import Marginals, agreement_check


@pytest.mark.slow
def test_everything_agrees_with_kalman_on_an_ornstein_uhlenbeck_mode():
    model, size = OrnsteinUhlenbeck(), 4000
    data = bda.simulate(model, np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 12)))
    data["y"][3, 0] = data["y"][5] = np.nan
    exact = ["Kalman", "EKF", "UKF", "GCF", "DMF", "SDMF", "TEKF", "ExactMoments"]
    methods = {name: getattr(filters, name)() for name in exact}
    methods |= {name: getattr(filters, name)(size) for name in ("EnKF", "ETKF", "Particle")}
    comparison = bda.compare(model, data, methods)
    assert comparison.certified
    assert (comparison.scores["kl"][exact].abs() < 1e-11).all()
    # With N good draws of two variables KL is near 2.5 / N; the weights leave a tenth at worst.
    assert comparison.scores["kl"].drop(exact).between(1e-6, 25 / size).all()
    smoothed = bda.smooth(model, data, filters.Kalman())
    assert_draws_match(
        comparison.group("posterior")["x"], smoothed["mean"].values, np.sqrt(smoothed["variance"].values)
    )


@pytest.mark.slow
def test_collapsed_nuts_samples_an_unknown_parameter_and_the_path():
    data, one = bda.simulate(Walk(q=2), np.arange(8)), np.eye(1)
    grid = np.exp(np.linspace(-4, 4, 400))
    means, covs, evidence = zip(
        *(condition_in_one_batch(Linear(one, one, q * one, one, one), data["y"].values) for q in grid),
        strict=True,
    )
    weights = np.exp(evidence) * scipy.stats.norm.pdf(np.log(grid), 0, 0.5)
    tree = bda.posterior(Walk(q=dist.LogNormal(0, 0.5)), data)
    assert tree.attrs["certified"] and tree["posterior"]["x"].dims == ("chain", "draw", "time", "state")
    for draws, value, variance in (
        (np.log(tree["posterior"]["q"]), np.log(grid), 0),
        (tree["posterior"]["x"], np.array(means), np.array(covs)[..., 0]),
    ):
        mean = np.average(value, 0, weights)
        assert_draws_match(draws, mean, np.sqrt(np.average((value - mean) ** 2 + variance, 0, weights)))


@pytest.mark.slow
def test_separate_modes_and_constrained_noise_get_their_right_weights():
    class TwoModes(bda.Model):
        def initial(self):
            return numpyro.sample("x", dist.Normal(0.3, 1.0))

        def step(self, x, t, dt):
            return x * numpyro.sample("growth", dist.Gamma(30.0, 30.0))

        def observe(self, x, t):
            return numpyro.sample("y", dist.Normal(x**2, 0.2))

    x, growth = np.meshgrid(np.linspace(-3, 3, 1200), np.linspace(0.2, 2.2, 600))
    weights = scipy.stats.norm.pdf(x, 0.3) * scipy.stats.gamma.pdf(growth, 30, scale=1 / 30)
    weights *= scipy.stats.norm.pdf(2.0, x**2, 0.2) * scipy.stats.norm.pdf(2.5, (x * growth) ** 2, 0.2)
    tree = bda.posterior(TwoModes(), bda.observations([0, 1], [2.0, 2.5]))
    path = tree["posterior"]["x"].values[..., 0]
    for draws, value in ((path[..., 0], x), (path[..., 1] / path[..., 0], growth)):
        mean = np.average(value, weights=weights)
        assert_draws_match(draws, mean, np.sqrt(np.average((value - mean) ** 2, weights=weights)))


@pytest.fixture(scope="module")
def swings():
    return bda.simulate(Pendulum(), 0.1 * np.arange(30))


@pytest.mark.slow
def test_a_users_model_is_certified(swings):
    comparison = bda.compare(Pendulum(), swings, {"ekf": filters.EKF()}, times=slice(1.0, None))
    assert comparison.certified and len(comparison.times) == 20
    reference, estimate = comparison.group("reference"), comparison.estimates["ekf"]
    over_time = bda.metrics.kl(
        reference["mean"], reference["covariance"], estimate["mean"], estimate["covariance"]
    )
    row = comparison.scores.loc["ekf"]
    assert_allclose(row["kl"], over_time[10:].mean())
    assert 0 < row["kl_floor"] < row["kl"] and 0 < row["kl_error"] < row["kl"]


@pytest.mark.slow
def test_mcmc_is_a_reference_at_the_windows_end_and_never_past_it(swings):
    mcmc, methods = bda.GoldStandard(reference="mcmc", window=25), {"ekf": filters.EKF()}
    assert list(bda.compare(Pendulum(), swings, methods, gold_standard=mcmc).times) == [swings["time"][24]]
    with pytest.raises(ValueError, match="Choose times there"):
        bda.compare(Pendulum(), swings, methods, times=swings["time"][25:26], gold_standard=mcmc)


@pytest.mark.slow
def test_starved_particles_and_short_chains_end_the_certificate(swings, caplog):
    budget = bda.GoldStandard(max_particles=20, max_draws=20)
    comparison = bda.compare(Pendulum(), swings, {"ekf": filters.EKF()}, gold_standard=budget)
    assert not comparison.certified and "NOT certified" in repr(comparison) and "NOT certified" in caplog.text
    assert {"Particles", "ESS"} <= {check.name for check in comparison.certificate.checks if not check.passed}


@pytest.mark.slow
def test_particles_are_added_only_where_they_starve():
    y = np.zeros(64)
    y[40] = 5.5
    gold_standard = bda.GoldStandard(reference="particles", particles=500, max_particles=32_000, window=2)
    comparison = bda.compare(
        Walk(), bda.observations(range(64), y), {"exact": filters.Kalman()}, gold_standard=gold_standard
    )
    ess = comparison.group("reference")["ess"]
    assert comparison.certified and ess.min() >= 400 and ess[:32].max() <= 4000 < ess[32:40].max()
    assert comparison.group("scores")["signal"].max() < 4**2 / (2 * 400)


def test_chains_that_never_move_fail_but_a_constant_is_set_aside():
    moving, still = np.random.default_rng(0).normal(size=(4, 500, 1)), np.ones((4, 500, 1))
    with_constant = Mixing.of(np.concatenate([moving, still], axis=-1), ["lp", "constant"])
    assert all(check.passed for check in with_constant.checks())
    for stuck in (still, still * np.arange(4)[:, None, None]):
        assert not any(check.passed for check in Mixing.of(stuck, ["lp"]).checks())


@pytest.mark.parametrize(("mean", "sd", "agree"), [(0, 1, True), (0.2, 1, False), (0, 1.2, False)])
def test_references_that_disagree_fail(mean, sd, agree):
    reference = Marginals(*np.array([[mean], [sd], [3], [0], [0]], float))
    assert (
        agreement_check(np.random.default_rng(0).normal(size=(4, 500, 1)), reference, ["x"]).passed == agree
    )


class Bent(bda.Model):
    """Deterministic, with a skewed posterior."""

    bend: float = 0.25

    def initial(self):
        return numpyro.sample("x", dist.Normal(np.zeros(2)))

    def step(self, x, t, dt):
        return x + self.bend * jnp.array([jnp.sin(2 * x[1]), jnp.sin(x[0])])

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[:1], 0.7))


# At the larger bend the tails are too wide for independent proposals from the Laplace Gaussian.
@pytest.mark.parametrize(
    ("sampler", "bend"),
    [("pcn", 0.25), ("hmc", 0.25), ("auto", 0.25), ("laplace-pcn", 0.1), ("importance", 0.1)],
)
def test_samplers_and_control_variates_match_quadrature_on_a_nonlinear_model(sampler, bend):
    y, x = [0.5, 1.0, 0.2], np.stack(np.meshgrid(*[np.linspace(-6, 6, 500)] * 2)).reshape(2, -1)
    weights, path = scipy.stats.norm.pdf(x).prod(axis=0), []
    for value in y:
        weights, path = weights * scipy.stats.norm.pdf(value, x[0], 0.7), [*path, x]
        x = x + bend * np.sin([2 * x[1], x[0]])
    mean = np.average(path, -1, weights)
    variance = np.average((path - mean[..., None]) ** 2, -1, weights)
    settings = bda.GoldStandard(sampler=sampler, chains=16, draws=1000)
    tree = bda.posterior(Bent(bend), bda.observations(range(3), y), gold_standard=settings)
    assert tree.attrs["certified"] and (sampler != "auto" or "HMC" in tree.attrs["verdict"])
    assert_draws_match(tree["posterior"]["x"], mean, np.sqrt(variance))
    for name, exact in (("mean", mean), ("variance", variance)):
        error = tree["moments"][f"{name}_error"]
        assert (error < 0.04).all() and (abs(tree["moments"][name] - exact[[0, -1]]) < 5 * error).all()


def test_early_rejection_changes_nothing_but_the_work(monkeypatch):
    data, settings = bda.observations(range(3), [3.0, 3, 3]), bda.GoldStandard(sampler="pcn", max_draws=100)
    early = bda.posterior(Bent(), data, gold_standard=settings)
    monkeypatch.setattr(pcn, "misfit_floors", lambda window: np.full(3, -np.inf))
    late = bda.posterior(Bent(), data, gold_standard=settings)
    assert (early["posterior"]["x"] == late["posterior"]["x"]).all()
    assert early["sample_stats"]["times_solved"].mean() < late["sample_stats"]["times_solved"].mean() == 3


@pytest.mark.slow
def test_a_deterministic_model_with_two_modes_is_not_left_to_one_gaussian():
    class Squared(bda.Model):
        def initial(self):
            return numpyro.sample("x", dist.Normal(0.3))

        def step(self, x, t, dt):
            return x

        def observe(self, x, t):
            return numpyro.sample("y", dist.Normal(x**2, 0.2))

    x = np.linspace(-3, 3, 2000)
    weights = scipy.stats.norm.pdf(x, 0.3) * scipy.stats.norm.pdf(2, x**2, 0.2)
    tree, mean = bda.posterior(Squared(), bda.observations([0], [2.0])), np.average(x, weights=weights)
    assert "more than one mode" in tree.attrs["verdict"]
    chosen = bda.posterior(
        Squared(), bda.observations([0], [2.0]), gold_standard=bda.GoldStandard(sampler="hmc")
    )
    assert not chosen.attrs["certified"] and "Modes: several found" in chosen.attrs["verdict"]
    assert_draws_match(tree["posterior"]["x"], mean, np.sqrt(np.average((x - mean) ** 2, weights=weights)))


def test_control_variates_are_dropped_where_the_density_jumps():
    class Jump(Walk):
        def step(self, x, t, dt):
            return x

        def observe(self, x, t):
            return super().observe(jnp.where(x > 0.5, x + 1, x), t)

    x = np.linspace(-6, 6, 12000)
    mean = np.average(x, weights=scipy.stats.norm.pdf(x) * scipy.stats.norm.pdf(0.5, x + (x > 0.5)) ** 2)
    settings = bda.GoldStandard(sampler="hmc")
    moments = bda.posterior(Jump(), bda.observations([0, 1], [0.5, 0.5]), gold_standard=settings)["moments"]
    assert abs(moments["mean"][0, 0] - mean) < 5 * moments["mean_error"][0, 0] < 0.1


def test_smoothed_weights_have_the_right_sign_and_see_a_heavy_tail():
    z = np.random.default_rng(0).normal(size=20_000)
    log_weights, k = pcn.smoothed(z)
    weights = np.exp(log_weights)
    assert k < 0.5 and abs(weights @ z - 1) < 4 * np.sqrt(weights**2 @ (z - 1) ** 2)
    assert pcn.smoothed(0.6 * z**2)[1] > 0.7


class SplitWalk(bda.Model):
    conditioning_sites = ("push",)

    def initial(self):
        return jnp.stack([numpyro.sample("push", dist.Normal()), numpyro.sample("level", dist.Normal())])

    def step(self, x, t, dt):
        return self.initial() + jnp.array([0.5 * x[0], x.sum()])

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[1:], 1.0))


@pytest.mark.parametrize("warmup", [10, None])
@pytest.mark.slow
def test_collapsed_hmc_is_exact_with_and_without_its_fitted_gaussian(warmup):
    model, settings = SplitWalk(), bda.GoldStandard(sampler="collapsed-hmc", warmup=warmup)
    data = bda.simulate(model, np.arange(6.0))
    tree, exact = (
        bda.posterior(model, data, gold_standard=settings),
        bda.smooth(model, data, filters.Kalman()),
    )
    assert tree.attrs["certified"]
    assert_draws_match(tree["posterior"]["x"], exact["mean"].values, np.sqrt(exact["variance"].values))


@pytest.mark.slow
def test_collapsed_hmc_gives_way_to_nuts_when_it_hardly_mixes(monkeypatch):
    # Steps this short move a chain by a hundredth of its range, with no divergence.
    monkeypatch.setattr(hmc, "_LONGEST_STEP", 0.01)
    monkeypatch.setattr(hmc.Potential, "most_steps", 1)
    model = SplitWalk()
    data = bda.simulate(model, np.arange(3.0))
    tree, exact = bda.posterior(model, data), bda.smooth(model, data, filters.Kalman())
    assert tree.attrs["certified"] and "Collapsed NUTS" in tree.attrs["verdict"]
    assert "hardly mixed" in tree.attrs["verdict"]
    assert_draws_match(tree["posterior"]["x"], exact["mean"].values, np.sqrt(exact["variance"].values))
