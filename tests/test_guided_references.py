"""References and posteriors that rest on the guide, against exact answers."""

import hard_problems
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.special
from systems import Linear, assert_draws_match, condition_in_one_batch, random_linear

import bayesda as bda

pytestmark = pytest.mark.slow
GUIDED = bda.GoldStandard(reference="guided")


def ring(size, **fields):
    return bda.models.Lorenz96(size=size, initial_mean="attractor", initial_variance=1.0, **fields)


def test_forced_onto_forty_linear_variables_it_gives_the_kalman_filter(tmp_path):
    rng, one = np.random.default_rng(0), np.eye(40)
    model = Linear(one, 1.05 * np.linalg.qr(rng.normal(size=(40, 40)))[0], 0.1 * one, one[::2], one[:20, :20])
    data = bda.simulate(model, np.arange(8))
    options = {"times": [3, 7], "gold_standard": GUIDED, "checkpoint": tmp_path}
    reference = bda.reference(model, data, **options)
    assert reference.certified
    for time in (3, 7):
        mean, covariance, log_likelihood = condition_in_one_batch(model, data["y"].to_numpy()[: time + 1])
        np.testing.assert_allclose(reference.moments["mean"].sel(time=time), mean[-1], atol=1e-8)
        # The control variates leave only the square of the error of 3,200 draws' mean. Allow five.
        deviations = np.sqrt(np.diag(covariance[-1]))
        gaps = reference.moments["covariance"].sel(time=time).to_numpy() - covariance[-1]
        assert np.all(abs(gaps) < 5**2 / 3200 * np.outer(deviations, deviations))
    assert reference.log_evidence == pytest.approx(log_likelihood, abs=1e-7)
    pieces = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}
    assert {path.name.split("-")[0] for path in pieces} == {"end3", "end7"}
    assert bda.reference(model, data, **options).moments.equals(reference.moments)
    assert pieces == {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}


def test_forced_onto_a_small_state_it_gives_the_evidence_though_plain_particles_are_sound():
    model = random_linear(np.random.default_rng(0), 2, 1)
    data = bda.simulate(model, np.arange(6))
    reference = bda.reference(model, data, times=[2, 5], gold_standard=GUIDED)
    exact = condition_in_one_batch(model, data["y"].to_numpy())[2]
    assert abs(reference.log_evidence - exact) < 5 * reference.log_evidence_error < 0.1


def test_a_large_noisy_state_gets_the_guide_and_agrees_with_nuts(tmp_path):
    model = ring(20, noise=0.5, obs_variance=0.25)
    data = bda.simulate(model, 0.05 * np.arange(24))
    comparison = bda.compare(model, data, {"ekf": bda.filters.EKF()})
    assert comparison.certified
    assert "Guided HMC at 20 times" in comparison.certificate.description
    assert comparison.reference.times[-1] == data["time"][-1]
    comparison.report(tmp_path / "report.html")
    time = comparison.reference.times[3]
    moments, start = comparison.reference.moments.sel(time=time), data.sel(time=slice(time))
    for settings, name in ((bda.GoldStandard(sampler="nuts"), "NUTS"), (None, "Guided HMC")):
        tree = bda.posterior(model, start, gold_standard=settings)
        assert name in tree.attrs["verdict"]
        last = tree["posterior"]["x"].isel(time=-1)
        assert_draws_match(last, moments["mean"].to_numpy(), np.sqrt(moments["variance"].to_numpy()))


def test_the_guided_sampler_is_calibrated_on_a_small_noisy_ring():
    result = bda.calibrate(ring(5, noise=0.5), 0.05 * np.arange(12), 60, sampler="guided")
    assert result.attrs["calibrated"], result.attrs["verdict"]


def test_a_model_with_no_noise_is_scored_at_every_time_of_a_short_record():
    model = hard_problems.Core(
        hard_problems.well_drift, hard_problems.direct_sensor, (1.0,), 0.6, 0.1, 0, 0.1
    )

    class Still(bda.Model):
        def initial(self):
            return model.model().initial()

        def step(self, x, t, dt):
            return x + 0.3 * (x - x**3)

        def observe(self, x, t):
            return model.model().observe(x, t)

    y = np.array([0.5, 0.7, 0.75, 0.9])
    data = bda.observations(np.arange(4.0), y)
    x = np.linspace(-0.2, 1.4, 4001)
    log_mass, exact = hard_problems.log_normal(x, 0.6, 0.1), []
    for value in y:
        log_mass = log_mass + hard_problems.log_normal(value, x, 0.1)
        mass = scipy.special.softmax(log_mass)
        exact.append((mass @ x, mass @ (x - mass @ x) ** 2))
        x = x + 0.3 * (x - x**3)
    mean, variance = np.transpose(exact)[..., None]
    evidence = scipy.special.logsumexp(log_mass) + np.log(1.6 / 4000)
    problem = hard_problems.Problem("still", Still(), data, mean, variance, evidence)
    mcmc = {"times": [1, 3], "gold_standard": bda.GoldStandard(reference="mcmc")}
    for options, count in (({}, 4), (mcmc, 2)):
        reference = bda.reference(Still(), data, **options)
        assert reference.certified
        assert len(reference.times) == count
        assert max(hard_problems.errors(problem, reference)[:2]) < 0.1
        assert not hard_problems.is_wrong(problem, reference)


class Folded(bda.Model):
    """Only the second variable is seen, so the posterior of the first state lies along a parabola."""

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(2), 1.0))

    def step(self, x, t, dt):
        return x.at[1].add(0.1 * x[0] ** 2)

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[1:], 0.02))


def test_a_thin_curved_posterior_agrees_with_quadrature_and_a_short_budget_is_named():
    data = bda.observations([0, 1], [np.nan, 0.5])
    a, b = np.meshgrid(np.linspace(-8, 8, 801), np.linspace(0.3, 0.7, 201))
    log_normal = hard_problems.log_normal
    log_mass = log_normal(a, 0, 1) + log_normal(b - 0.1 * a**2, 0, 1) + log_normal(0.5, b, 0.02)
    mass, evidence = scipy.special.softmax(log_mass), scipy.special.logsumexp(log_mass) + np.log(0.02 * 0.002)
    mean = np.array([(mass * a).sum(), (mass * b).sum()])
    deviation = np.sqrt([(mass * a**2).sum(), (mass * b**2).sum()] - mean**2)
    reference = bda.reference(Folded(), data, times=[1])
    assert reference.certified and "Guided HMC" in reference.certificate.description
    assert_draws_match(reference.results["posterior"]["x"].isel(time=-1), mean, deviation)
    assert abs(reference.log_evidence - evidence) < 5 * reference.log_evidence_error < 0.05
    short = bda.GoldStandard(reference="guided", chains=2, max_draws=16)
    failures = bda.reference(Folded(), data, gold_standard=short).certificate.failures
    assert "the first to fail is t = 0" in failures[0] and "compare_with_noise" in failures[0]


def test_small_noise_gives_the_closed_form_at_each_level():
    one = np.eye(1)
    still, data = Linear(one, one, 1e-14 * one, one, one), bda.observations([0, 1], [0.0, 0.0])
    table = bda.compare_with_noise(still, data, {"kalman": bda.filters.Kalman()}, [1.0, 0.3], times=[1])
    for level in (1.0, 0.3):
        ratio = 3 / (1 / (0.5 + level**2) + 1)
        row = table.loc[(level, "kalman")]
        assert row["certified"]
        assert abs(row["kl"] - (ratio - 1 - np.log(ratio)) / 2) < 5 * row["kl_error"] + row["kl_floor"]
    with pytest.raises(bda.InputError, match="levels must list"):
        bda.compare_with_noise(still, data, {"kalman": bda.filters.Kalman()}, 0.1)


@pytest.mark.parametrize(
    ("name", "times"),
    [("outlier of 20", None), ("shift of level", [60, 99]), ("sharp observation", [50, 99])],
)
def test_starved_particles_are_mended(name, times):
    problem = hard_problems.NAMED[name]()
    reference = bda.reference(problem.model, problem.data, times=times)
    assert reference.certified
    assert len(reference.times) == len(times or problem.mean)
    assert not hard_problems.is_wrong(problem, reference)


@pytest.mark.parametrize("number", [8, 12, 21, 81])
def test_seeded_hard_problems_are_certified_and_right(number):
    problem = hard_problems.problem(number)
    reference = bda.reference(problem.model, problem.data)
    assert reference.certified and not hard_problems.is_wrong(problem, reference)


def test_a_jump_that_particles_lag_behind_is_right_wherever_it_is_scored():
    # Just after the jump their stray weight looks like a second mode, so a time or two may stay unsettled.
    problem = hard_problems.problem(40)
    reference = bda.reference(problem.model, problem.data)
    assert not hard_problems.is_wrong(problem, reference)
    assert len(reference.times) >= len(problem.mean) - 2
    assert reference.certified == (len(reference.times) == len(problem.mean))


def test_particles_that_integrate_a_linear_part_out_are_challenged_too():
    well = hard_problems.NAMED["double well"]()

    class Beside(bda.Model):
        max_dt: float = 0.1
        conditioning_sites = ("x",)

        def initial(self):
            return jnp.append(well.model.initial(), numpyro.sample("linear", dist.Normal()))

        def step(self, x, t, dt):
            linear = numpyro.sample("linear", dist.Normal(0.9 * x[1], 0.3))
            return jnp.append(well.model.step(x[:1], t, dt), linear)

        def observe(self, x, t):
            return well.model.observe(x[:1], t)

    reference = bda.reference(Beside(), well.data, times=[20.0, 49.5])
    assert reference.certified and "Rao-Blackwellised" in reference.certificate.description
    np.testing.assert_allclose(
        reference.moments["mean"].sel(time=[20, 49.5])[:, 0], well.mean[[40, 99], 0], atol=0.02
    )


def test_the_double_well_ends_in_the_well_that_the_particles_miss():
    problem = hard_problems.NAMED["double well"]()
    reference = bda.reference(problem.model, problem.data, times=[20.0, 41.5, 42.0, 49.5])
    assert reference.certified
    assert reference.moments["mean"].sel(time=49.5).item() == pytest.approx(-1.0, abs=0.02)
    assert abs(reference.log_evidence + 162.9) < 5 * reference.log_evidence_error + 0.05
    assert not hard_problems.is_wrong(problem, reference)
    tree = bda.posterior(problem.model, problem.data)
    assert tree["posterior"]["x"].isel(time=-1).mean() == pytest.approx(-1.0, abs=0.02)
