"""The generator of hard problems: its answers are exact, and they are the answers of its models."""

import hard_problems as hard
import numpy as np
import pytest
from systems import Linear, condition_in_one_batch

import bayesda as bda
from bayesda import filters


def test_the_grid_filter_is_the_kalman_filter_in_a_linear_limit_far_into_the_tails():
    # The outlier has a probability near exp(-400), and the shift calls on tails left many times before.
    y = np.random.default_rng(0).normal(size=40) + np.repeat([0, 8], 20)
    y[10] += 30
    core = hard.Core(hard.sine_drift, hard.direct_sensor, (0.98, 0.0), 0.0, 1.0, 0.05, 1.0)
    mean, variance, log_evidence = hard.grid_filter(core, y, hard.Grid(-10, 15, 0.04))
    exact = hard.kalman_filters(y, 0.98, 0.05, 1.0, 1.0)
    np.testing.assert_allclose([mean, variance], exact[:2], rtol=1e-7)
    assert log_evidence == pytest.approx(exact[2, -1], abs=1e-7)


def test_the_scalar_kalman_filter_matches_the_joint_gaussian():
    y = np.random.default_rng(0).normal(size=8)
    model = Linear(*np.reshape([1.5**2, 0.8, 0.3**2, 1.0, 0.6**2], (5, 1, 1)))
    mean, cov, log_evidence = condition_in_one_batch(model, y[:, None])
    last = hard.kalman_filters(y, 0.8, 0.3, 0.6, 1.5)[:, -1]
    np.testing.assert_allclose(last, [mean[-1, 0], cov[-1, 0, 0], log_evidence])


def test_the_double_well_ends_in_the_other_well():
    problem = hard.NAMED["double well"]()
    assert problem.log_evidence == pytest.approx(-162.9, abs=0.05)
    assert problem.mean[-1, 0] == pytest.approx(-1.0, abs=0.005)
    assert np.sqrt(problem.variance[-1, 0]) == pytest.approx(0.08, abs=0.005)


@pytest.mark.parametrize("n", range(10, 15), ids=hard.KINDS)
def test_a_doubled_grid_gives_the_same_answer(n):
    core, y, grid = hard.CASES[hard.kind_of(n)](np.random.default_rng(n))
    for coarse, fine in zip(*(hard.grid_filter(core, y, own) for own in (grid, grid.doubled())), strict=True):
        np.testing.assert_allclose(coarse, fine, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    "make",
    [lambda: hard.problem(1), lambda: hard.problem(5), hard.static_parameter],
    ids=["two modes", "wells, rotated", "static parameter"],
)
def test_particles_on_the_model_find_the_answer_before_the_trouble_starts(make):
    problem, count = make(), 5
    run = bda.assimilate(problem.model, problem.data.isel(time=slice(count)), filters.Particle(100_000))
    # Each weighting adds its error to those before it.
    error, variance = np.sqrt(np.cumsum(1 / run["ess"].to_numpy()))[:, None], problem.variance[:count]
    assert error.max() < 0.04, "too few effective particles"
    assert np.all(abs(run["mean"].to_numpy() - problem.mean[:count]) < 5 * error * np.sqrt(variance))
    assert np.all(abs(np.log(run["variance"].to_numpy() / variance)) < 5 * np.sqrt(2) * error)
    assert problem.mean.shape == problem.variance.shape == (problem.data.sizes["time"], run.sizes["state"])


def test_a_rotated_problem_adds_the_evidence_of_its_linear_variables():
    # With a linear core, the Kalman filter on the rotated model gives the whole answer.
    rng = np.random.default_rng(0)
    core = hard.Core(lambda xp, x, t, c: -c[0] * x, hard.direct_sensor, (0.4,), 1.0, 0.5, 0.6, 0.3, 0.5, 5)
    case = hard.Case(core, core.simulate(rng, 12)[1], hard.Grid(-6, 6, 0.05))
    problem = hard.rotated(hard.solved("linear", case), rng)
    estimate = bda.assimilate(problem.model, problem.data, filters.Kalman())
    np.testing.assert_allclose(estimate["mean"], problem.mean, atol=1e-9)
    np.testing.assert_allclose(estimate["variance"], problem.variance, rtol=1e-9)
    assert float(estimate["log_likelihood"].sum()) == pytest.approx(problem.log_evidence, abs=1e-8)
