"""The evidence of each kind of reference, against closed forms and quadrature."""

import dataclasses
import itertools

import numpy as np
import pytest
import scipy.stats
from scipy.special import logsumexp
from systems import Linear, Walk, condition_in_one_batch, random_linear
from test_gold_standards import Bent, SplitWalk
from test_tracers import Dyad

import bayesda as bda
from bayesda.mcmc.backend import Backend
from bayesda.model.data import Record
from bayesda.problem.problem import Problem
from bayesda.references import evidence, particles
from bayesda.references.base import Scope
from bayesda.references.check import NO_CHECK
from bayesda.references.choice import choose
from bayesda.runtime.execution import OutOfTime

ONE = np.eye(1)


def replicates_of(model, y, *, scored=None, smoothing=False, interval=1, **settings):
    """The reference at one time, by default its last, without the MCMC check that a filter is given."""
    problem = Problem(model, Record.of(bda.observations(interval * np.arange(len(y)), y)))
    reference = choose(problem, bda.GoldStandard(**settings), 0, smoothing)
    reference = dataclasses.replace(reference, check=NO_CHECK)
    times, first = reference.times[-1:] if scored is None else np.array([scored]), np.arange(1)
    return reference.run(Scope(times, first, times, first), Backend()).replicates


def assert_matches(replicates, exact, most_error):
    assert 0 < replicates.log_evidence_error < most_error
    # Eight runs give the error seven degrees of freedom, and then 5.4 errors are passed once in 1,000.
    assert abs(replicates.log_evidence - exact) < 5.4 * replicates.log_evidence_error


def is_unknown(replicates):
    return np.isnan(replicates.log_evidence) and np.isnan(replicates.log_evidence_error)


def with_gaps(model, count):
    y = bda.simulate(model, np.arange(count))["y"].values.copy()
    y[[0, 3, 4]] = np.nan
    return y


def walk_evidence(y):
    return condition_in_one_batch(Linear(ONE, ONE, ONE, ONE, ONE), y)[2]


@pytest.mark.parametrize("smoothing", [False, True])
def test_the_kalman_filter_gives_it_exactly(smoothing):
    model = random_linear(np.random.default_rng(0), 3, 2)
    y = with_gaps(model, 9)
    y[6, 0] = np.nan
    found = replicates_of(model, y, scored=2, smoothing=smoothing)
    assert abs(found.log_evidence - condition_in_one_batch(model, y)[2]) < 1e-9
    assert found.log_evidence_error == 0


@pytest.mark.slow
def test_particles_cover_the_whole_record_though_a_stretch_is_redone_after_the_scored_times():
    y = np.zeros((30, 1))
    y[[0, 3, 4]], y[20] = np.nan, 5.5
    found = replicates_of(Walk(), y, scored=2, reference="particles", particles=1000)
    assert len(found.times) == 3
    assert_matches(found, walk_evidence(y), 0.15)


@pytest.mark.parametrize("scored", [2, 29])
def test_starved_particles_give_none_unless_a_guide_mends_them(scored):
    y = np.zeros((30, 1))
    y[20] = 15.0
    settings = {"scored": scored, "reference": "particles", "particles": 1000}
    assert is_unknown(replicates_of(Walk(), y, **settings, max_particles=16_000))
    assert_matches(replicates_of(Walk(), y, **settings), walk_evidence(y), 0.05)


@pytest.mark.slow
def test_time_that_runs_out_after_the_scored_times_costs_only_the_evidence(monkeypatch):
    stretch = particles.ParticleRuns._stretch

    def first_only(self, schedule, index, *rest):
        if index:
            raise OutOfTime("The particles")
        return stretch(self, schedule, index, *rest)

    monkeypatch.setattr(particles.ParticleRuns, "_stretch", first_only)
    y, settings = np.zeros((30, 1)), {"reference": "particles", "particles": 1000, "max_particles": 1000}
    found = replicates_of(Walk(), y, scored=2, **settings)
    assert is_unknown(found) and np.isfinite(found.pooled().mean).all()
    assert replicates_of(Walk(), y, scored=8, **settings) is None


@pytest.mark.parametrize(
    "model", [SplitWalk(), pytest.param(bda.models.Advection(size=9, observed=3), marks=pytest.mark.slow)]
)
def test_so_do_rao_blackwellised_and_blockwise_particles(model):
    y = with_gaps(model, 12)
    exact = replicates_of(model, y).log_evidence
    assert_matches(replicates_of(model, y, reference="particles"), exact, 0.15)


def bent_evidence(y, bend):
    grid = np.linspace(-7, 7, 600)
    x = np.stack(np.meshgrid(grid, grid)).reshape(2, -1)
    log_density = scipy.stats.norm.logpdf(x).sum(axis=0)
    for value in y:
        log_density += 0 if np.isnan(value) else scipy.stats.norm.logpdf(value, x[0], 0.7)
        x = x + bend * np.sin([2 * x[1], x[0]])
    return logsumexp(log_density) + 2 * np.log(grid[1] - grid[0])


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "bend"), [("auto", 0.05), ("importance", 0.05), ("hmc", 0.25)])
def test_samplers_about_the_laplace_approximation_match_quadrature(sampler, bend):
    y = np.array([0.5, np.nan, 0.2])
    assert_matches(replicates_of(Bent(bend), y, sampler=sampler, chains=16), bent_evidence(y, bend), 0.02)


@pytest.mark.slow
def test_chains_give_none_for_part_of_the_record_or_without_their_certificate():
    y = np.array([0.5, np.nan, 0.2])
    assert is_unknown(replicates_of(Bent(), np.append(y, 0.0), sampler="hmc", window=3))
    assert is_unknown(replicates_of(Bent(), y, sampler="hmc", max_draws=20))
    assert is_unknown(replicates_of(Bent(), y, sampler="pcn", draws=500))


@pytest.mark.parametrize(("spread", "least_found"), [(0.3, 200), (1.0, 100), (2.0, 0), (4.0, 0), (12.0, 0)])
def test_each_estimator_has_an_honest_error_or_declines(spread, least_found):
    """Log-normal weights of mean one, so the log evidence is zero."""
    random = np.random.default_rng(0)

    def log_weights(size, sign=-1):
        return sign * spread**2 / 2 + spread * random.normal(size=size)

    for estimator in (
        lambda: evidence.running(spread * random.normal(size=(8, 100)) / 10 - spread**2 / 200)[-1],
        lambda: evidence.by_importance(log_weights(2000)),
        lambda: evidence.by_bridge(log_weights(2000), log_weights((4, 500), sign=1)),
    ):
        estimates, errors = np.transpose([estimator() for _ in range(200)])
        assert np.isfinite(estimates).sum() >= least_found
        # With seven degrees of freedom, four errors are passed once in 200.
        assert (abs(estimates) > 4 * errors).sum() <= 6


@pytest.mark.slow
def test_with_observe_next_it_is_conditional_on_the_first_fix():
    data = bda.simulate(Dyad(), 0.1 * np.arange(12))
    u, mean, variance, exact = data["y"].to_numpy()[:, 0], 0.0, 1.0, 0.0
    for now, later in itertools.pairwise(u):
        slope = 0.1 * now
        innovation, spread = later - now - slope * mean, slope**2 * variance + 0.009
        exact += scipy.stats.norm.logpdf(innovation, 0, np.sqrt(spread))
        mean, variance = mean + variance * slope * innovation / spread, variance * 0.009 / spread
        mean, variance = mean - 0.1 * (mean + now**2), 0.81 * variance + 0.1
    assert abs(replicates_of(Dyad(), u, interval=0.1).log_evidence - exact) < 1e-9
    assert_matches(
        replicates_of(Dyad(), u, interval=0.1, reference="mcmc", sampler="importance"), exact, 1e-3
    )
    assert_matches(replicates_of(Dyad(), u, interval=0.1, reference="particles"), exact, 0.05)
