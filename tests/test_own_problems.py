"""Unknown parameters, inputs, checks of a model, and limits."""

import html

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from systems import Counts, Pendulum, Walk

import bayesda as bda
from bayesda import filters
from bayesda.experiments import running
from bayesda.problem.description import described

HOSTILE = "=1+$x_$/<b>"


def grid_posterior(log_likelihood, prior):
    grid = np.exp(np.linspace(-5, 4, 300))
    log_mass = np.array([log_likelihood(q) for q in grid]) + np.asarray(prior.log_prob(grid)) + np.log(grid)
    mass = scipy.special.softmax(log_mass)
    logs = np.log(grid)
    free = (mass @ logs, mass @ logs**2 - (mass @ logs) ** 2)
    return mass @ grid, np.sqrt(mass @ grid**2 - (mass @ grid) ** 2), free


def walk_likelihood(y, q, inflation=1.0):
    mean, variance, total = 0.0, 1.0, 0.0
    for value in y:
        total += scipy.stats.norm.logpdf(value, mean, np.sqrt(variance + 1))
        mean, variance = mean + variance / (variance + 1) * (value - mean), variance / (variance + 1)
        variance = inflation * variance + q
    return total


@pytest.mark.slow
def test_a_report_on_real_data_with_an_unknown_parameter(tmp_path):
    y, prior = bda.simulate(Walk(), np.arange(20))["y"].to_numpy()[:, 0], dist.LogNormal(0.0, 0.7)
    table = pd.DataFrame({HOSTILE: y}, pd.date_range("2024-01-01", periods=20))
    methods = {"kalman": filters.Kalman(), HOSTILE: filters.EKF(covariance_inflation=10.0)}
    comparison = bda.compare(Walk(), table, methods, priors=Walk(q=prior), leads=3, title=HOSTILE)
    assert comparison.certified
    found, free = comparison.tables["parameters"].loc["q"], {}
    for name, inflation in (("(exact)", 1), ("kalman", 1), (HOSTILE, 10)):
        mean, sd, free[name] = grid_posterior(
            lambda q, inflation=inflation: walk_likelihood(y, q, inflation), prior
        )
        assert found["ess"][name] > 400 and abs(found["mean"][name] - mean) < 4 * sd / np.sqrt(
            found["ess"][name]
        )
    # The root of twice a small KL is a distance in deviations, whose error is that of the means.
    expected, error = bda.metrics.kl(*free["(exact)"], *free[HOSTILE]), found["shift_error"][HOSTILE]
    assert abs(np.sqrt(2 * found["kl"][HOSTILE]) - np.sqrt(2 * expected)) < 4 * error

    x = comparison.results["posterior"]["x"].to_numpy()[..., 0]
    assert_allclose(comparison.results["log_likelihood"]["y"], scipy.stats.norm.logpdf(y, x))
    noise = comparison.results["posterior_predictive"]["y"].to_numpy()[..., 0] - x
    assert abs(noise.std() - 1) < 4 / np.sqrt(2 * noise.size)
    assert_allclose(comparison.results["prior_predictive"]["y"][0, :, -1].std(), np.sqrt(21), rtol=4 / 20)

    comparison.results.attrs["experiment"] = ""
    running.write(comparison, tmp_path, overwrite=False)
    page = (tmp_path / "report.html").read_text()
    assert "<b>" not in page and html.escape(HOSTILE) in page
    assert all(title in page for title in ("Innovations and PIT", "Predictive checks", "Skill by lead time"))
    for name in ("scores", "parameters", "leads", "innovations"):
        cells = pd.read_csv(tmp_path / f"{name}.csv")["method"]
        assert f"'{HOSTILE}" in set(cells) and not cells.str.startswith("=").any()
    label = bda.load(tmp_path).figure("predictive").axes[0].yaxis.label
    assert not label._preprocess_math(label.get_text())[1]


@pytest.mark.slow
def test_arviz_cross_validates_a_posterior_with_a_missing_time():
    data = bda.simulate(Counts(), np.arange(10))
    data["y"][3] = np.nan
    tree = bda.posterior(Counts(memory=dist.Uniform(0, 1)), data)
    assert tree["log_likelihood"]["y"].sizes["time"] == 9 and tree["prior"]["memory"].shape == (1, 200)
    with pytest.warns(UserWarning, match="Pareto"):
        assert -30 < az.loo(tree).elpd < 0


@pytest.mark.slow
def test_calibration_passes_the_sampler_on_a_nonlinear_model_with_an_unknown_parameter():
    ranks = bda.calibrate(Pendulum(damping=dist.LogNormal(-1, 0.5)), 0.3 * np.arange(8), 200)
    assert ranks.calibrated and ranks["rank"].shape == (200, 4)


@pytest.mark.parametrize(("noise", "is_right"), [(1.0, True), (0.4, False)])
def test_calibration_catches_a_sampler_that_trusts_the_data_too_much(noise, is_right):
    def sampler(model, data, seed):
        variance = 1 / (1 + 1 / noise)
        draws = np.random.default_rng(seed).normal(variance * data["y"].item() / noise, variance**0.5, 100)
        return az.from_dict({"posterior": {"x": draws.reshape(1, -1, 1, 1)}})

    assert bda.calibrate(Walk(), [0.0], 200, sampler=sampler).calibrated == is_right


class Driven(Walk):
    push: bda.TimeSeries = None
    noise: bda.TimeSeries = None

    def drift(self, x, t):
        return self.push(t) + 0 * x

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, self.noise(t)))


def test_inputs_and_noise_levels_that_vary_in_time():
    days = pd.date_range("2024-01-01", periods=3)
    data = bda.observations(days, [1, 2 + 5, 3 + 12])
    push = bda.TimeSeries(
        days - pd.Timedelta(days=1) + pd.to_timedelta([0, 1, 2], "D"), [3, 7, 11], clock=data
    )
    model = Driven(push=push, noise=bda.TimeSeries([0, 1, 2], [1, 10, 0.1], hold=True))
    means = bda.assimilate(model, data, filters.Kalman())["mean"][:, 0]
    assert_allclose(means - [0, 5, 12], [0.5, 0.5221675, 2.9900402], atol=1e-7)
    with pytest.raises(ValueError, match="Driven.noise is known from time 0 to 2"):
        bda.simulate(model, [0, 2.5])
    with pytest.raises(ValueError, match="clock="):
        bda.TimeSeries(days, [1, 2, 3])


class Decay(Walk):
    rate: float = 1.0

    def drift(self, x, t):
        return -self.rate * x


class Misdeclared(Decay):
    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(jnp.exp(-2 * dt) * x, jnp.sqrt(dt)))


class Kinked(Pendulum):
    def step(self, x, t, dt):
        return super().step(x + jnp.sqrt(x - x), t, dt)


def outcomes(review):
    return {(topic, outcome) for topic, outcome, _ in review.findings if outcome != "ok"}


def test_check_finds_a_coarse_step_and_wrong_moments():
    data = bda.observations(np.arange(5), np.ones(5))
    review = bda.check(Decay(rate=1.9), data, {"ekf": filters.EKF(), "cg": filters.ConditionalGaussian()})
    # Decay inherits the random walk's moments.
    assert outcomes(review) == {("step", "warning"), ("structure", "failed"), ("method cg", "failed")}
    assert "`moments` disagrees" in repr(review) and "Kalman, EKF" in repr(review) and not review.passed
    assert outcomes(bda.check(Walk(max_dt=0.5), data)) == set()
    assert outcomes(bda.check(Walk(), bda.observations([0], [[1, 2]]))) == {("shapes", "failed")}


@pytest.mark.slow
def test_check_finds_false_declarations_and_bad_gradients():
    data = bda.observations(0.1 * np.arange(5), np.ones(5))
    text = repr(bda.check(Misdeclared(), data))
    assert "`drift` disagrees" in text and "`diffusion` agrees" in text
    assert ("gradients", "failed") in outcomes(bda.check(Kinked(), data))
    assert bda.check(bda.models.SPEKF(), bda.observations(0.1 * np.arange(5), np.ones((5, 2)))).passed


@pytest.mark.parametrize(
    ("size", "times", "verb", "message"),
    [
        (10_001, [0, 0.05], lambda *given: bda.assimilate(*given, filters.EKF()), "10,000.*LowRankEKF"),
        (4, [0, 1e7], lambda *given: bda.assimilate(*given, filters.EKF()), "limit is 1e.08.*max_dt"),
        (
            40,
            0.05 * np.arange(400),
            lambda *given: bda.posterior(*given, gold_standard=bda.GoldStandard(sampler="nuts", draws=10**4)),
            "limit of 2 GB.*bayesda.smooth",
        ),
    ],
    ids=["dense", "sub-steps", "draws"],
)
def test_limits_are_refused_at_once_with_an_alternative(size, times, verb, message):
    data = bda.observations(times, np.zeros((len(times), size)))
    with pytest.raises(ValueError, match=message):
        verb(bda.models.Lorenz96(size=size), data)


@pytest.mark.slow
def test_a_fit_to_the_mjo_predicts_later_years(mjo_file):
    data = bda.read(mjo_file, time=[0, 1, 2], columns=[4, 5])
    rates = dict.fromkeys(("gamma_hat", "d_gamma", "gamma_b", "sigma_b"), dist.LogNormal(-2.3, 1.0))
    turns = dict.fromkeys(("omega", "omega_b"), dist.Normal(0.05, 0.3))
    turns["omega_b"] = dist.Normal(-0.05, 0.3)
    fixed = {"sigma_u": 0.0, "f_amp": 0.0, "obs_variance": 0.001, "quadrature_nodes": 6}
    model = bda.models.SPEKF(sigma_gamma=dist.LogNormal(-3.5, 1.0), **rates, **turns, **fixed)
    fitted = bda.fit(model, data.sel(time=slice("2011", "2020")), filters.ExactMoments())
    later = bda.assimilate(fitted, data.sel(time=slice("2021", "2025")), filters.ExactMoments())
    print(later["log_likelihood"].mean().item(), described(fitted))
    assert later["log_likelihood"].mean() >= 2.7
