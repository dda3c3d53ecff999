import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayesda import metrics
from bayesda.mcmc.replicates import Moments, Replicates
from bayesda.scoring.scatter import method_scores
from bayesda.scoring.scores import Candidate, Scorer
from bayesda.scoring.skill import Skill, against_truth


def test_closed_forms():
    assert_allclose(metrics.hellinger2(0, 1, 1, 4), 0.1491945378)
    assert_allclose(metrics.kl_parts(0, 1, 1, 4), (1 / 8, np.log(2) - 3 / 8))


def test_high_dimension_and_singular_covariances():
    zero, eye = np.zeros(400), np.eye(400)
    assert_allclose(metrics.kl(zero, 0.01 * eye, zero, 0.02 * eye), 38.629436)
    root = np.random.default_rng(0).normal(size=(400, 399))
    for singular in (np.diag(np.arange(400.0)), root @ root.T):
        assert metrics.kl(zero, 0.01 * eye, zero, singular) == np.inf
        assert metrics.hellinger2(zero, 0.01 * eye, zero, singular) == 1


def test_a_shared_constant_counts_only_if_it_differs():
    P, Q = np.diag([1.0, 0]), np.diag([4.0, 0])
    assert_allclose(metrics.kl([0, 7], P, [1, 7], Q), metrics.kl(0, 1, 1, 4))
    assert metrics.kl([0, 7], P, [1, 8], Q) == np.inf


@given(st.integers(0, 2**32 - 1))
def test_distances_follow_the_textbook_formula_in_any_units(seed):
    rng = np.random.default_rng(seed)
    (P, Q), shift = scipy.stats.wishart(8, np.eye(4)).rvs(2, rng), rng.normal(size=4)
    ratio = np.linalg.solve(Q, P)
    expected = (np.trace(ratio) - 4 - np.linalg.slogdet(ratio)[1] + shift @ np.linalg.solve(Q, shift)) / 2
    unit = 10.0 ** rng.uniform(-20, 20, 4)
    p, q = (shift * unit, P * np.outer(unit, unit)), (0 * unit, Q * np.outer(unit, unit))
    assert_allclose(metrics.kl(*p, *q), expected, rtol=1e-9)
    assert_allclose(metrics.hellinger2(*p, *q), metrics.hellinger2(0 * unit, Q, shift, P), rtol=1e-9)


@pytest.mark.parametrize("cov", [[[1, 2], [2, 1]], [[1, 0], [0.5, 1]], [1, 1], [[1, 0], [0, np.nan]]])
def test_a_matrix_that_is_no_covariance_is_refused(cov):
    with pytest.raises(ValueError):
        metrics.kl([0, 0], cov, [0, 0], np.eye(2))


def hellinger2_by_quadrature(p, q):
    return 1 - scipy.integrate.quad(lambda x: np.sqrt(p.pdf(x) * q.pdf(x)), *p.ppf([1e-12, 1 - 1e-12]))[0]


def kl_to_gaussian(p, q):
    return -p.entropy() + (np.log(2 * np.pi * q.var()) + (p.var() + (p.mean() - q.mean()) ** 2) / q.var()) / 2


@pytest.mark.parametrize(
    ("p", "q"),
    [
        (scipy.stats.norm(0, 1), scipy.stats.norm(1, 2)),
        (scipy.stats.gamma(5), scipy.stats.norm(5, np.sqrt(5))),
        (scipy.stats.laplace(), scipy.stats.norm(0, np.sqrt(2))),
    ],
)
def test_density_distances_match_closed_forms(p, q):
    rng = np.random.default_rng(0)
    found = np.array([metrics.density_distances(p.rvs(100_000, rng), q.logpdf) for _ in range(8)])
    exact = np.array([kl_to_gaussian(p, q), hellinger2_by_quadrature(p, q)])
    # Beside Monte Carlo error, the kernel's smoothing hides some of the shape: the docs state up to 10%.
    assert np.all(abs(found.mean(axis=0) - exact) < 4 * found.std(axis=0) / np.sqrt(8) + 0.1 * exact)


def score_against_draws(law, rng, mean, variance, count, own_draws=None):
    draws = law.rvs((8, 1, count, 1), rng)
    variances = draws.var(axis=2)
    moments = Moments(draws.mean(axis=2), variances, variances[..., None])
    first = np.zeros(1, int)
    reference = Replicates(first, first, first, moments, np.zeros(1, bool), first, draws)
    own = Moments(np.full((1, 1), mean), np.full((1, 1), variance), np.full((1, 1, 1), variance))
    scorer, yes = Scorer(reference, ["x"], np.ones(1, bool)), np.ones(1, bool)
    scores = method_scores(
        [Candidate(own, np.zeros(1), own_draws)], False, scorer, Skill({}, yes, yes, False)
    )
    return scores.assign(floor=("score", scorer.floor))


def test_density_scores_show_what_moments_hide():
    p, q = scipy.stats.gamma(5), scipy.stats.norm(5, np.sqrt(5))
    scores = score_against_draws(p, np.random.default_rng(0), 5.0, 5.0, 20_000)
    assert scores["value"].sel(score="kl") < 1e-3
    for name, exact in (
        ("kl_density", kl_to_gaussian(p, q)),
        ("hellinger2_density", hellinger2_by_quadrature(p, q)),
    ):
        assert (
            abs(scores["value"].sel(score=name) - exact) < 4 * scores["error"].sel(score=name) + 0.1 * exact
        )


def test_a_correct_sampled_filter_scores_near_the_floor():
    rng = np.random.default_rng(0)
    draws = np.repeat(rng.normal(size=(1, 500, 1)), 4, axis=1)
    scores = score_against_draws(scipy.stats.norm(), rng, draws.mean(), draws.var(), 512, draws)
    # A kernel estimate from n draws resolves about ten bumps, and is off by 1 / 2n nats in each.
    assert 0 < scores["value"].sel(score="kl_density") < 3 * 10 / (2 * 500)


@pytest.mark.slow
def test_errors_and_floors_match_the_scatter_of_repeated_references():
    rng, repeats = np.random.default_rng(0), 100
    wrong, perfect = (
        [score_against_draws(scipy.stats.norm(), rng, mean, 1.0, 100).sel(score="kl") for _ in range(repeats)]
        for mean in (1.0, 0.0)
    )
    errors = np.sqrt(np.mean([score["error"] ** 2 for score in wrong]))
    assert_allclose(errors, np.std([score["value"] for score in wrong]), rtol=4 / np.sqrt(2 * repeats))
    # With 800 draws of one variable, a perfect filter scores an exponential variable of mean 1/800.
    for name in ("value", "floor"):
        assert_allclose(np.mean([score[name] for score in perfect]), 1 / 800, rtol=4 / np.sqrt(repeats))


def test_crps_is_the_integral_that_defines_it():
    cdf = scipy.stats.norm(1, 2).cdf
    exact = (
        scipy.integrate.quad(lambda x: cdf(x) ** 2, -30, 0)[0]
        + scipy.integrate.quad(lambda x: (1 - cdf(x)) ** 2, 0, 30)[0]
    )
    scores = against_truth(np.ones((1, 1)), np.full((1, 1), 4.0), np.zeros((1, 1)))
    assert scores == pytest.approx({"rmse": 1, "coverage": 1, "crps": exact})
