"""A random filter's own scatter, ties, and the energy distance."""

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from systems import QUICK_CHECK, Walk, random_linear

import bayesda as bda
from bayesda import filters
from bayesda.mcmc.replicates import Moments, Replicates
from bayesda.report.misfit import misfits
from bayesda.report.verdict import with_error
from bayesda.scoring.scores import Candidate, Scorer

DATA = bda.simulate(Walk(), np.arange(40))


@pytest.fixture(scope="module")
def reference():
    return bda.reference(Walk(), DATA, gold_standard=QUICK_CHECK)


def run(method, seed):
    return bda.assimilate(Walk(), DATA, method, seed)


def test_a_score_is_the_mean_over_seeds_with_its_standard_error(reference):
    comparison = bda.compare(
        Walk(), DATA, {"enkf": filters.EnKF(10), "ekf": filters.EKF()}, 3, reference=reference
    )
    scores, by_run = comparison.scores, comparison.group("scores")["by_run"].sel({"method": "enkf"})
    assert list(scores["runs"]) == [8, 1] and scores["kl_error"]["ekf"] == scores["rmse_error"]["ekf"] == 0
    first, p = run(filters.EnKF(10), 3), reference.moments
    assert_allclose(comparison.estimates["enkf"]["mean"], first["mean"])
    assert_allclose(
        by_run.sel(column="kl")[0],
        bda.metrics.kl(p["mean"], p["covariance"], first["mean"], first["covariance"]).mean(),
    )
    for name in ("kl", "rmse", "energy_distance"):
        values = by_run.sel(column=name).to_numpy()
        assert len(set(values)) == 8
        assert_allclose(
            scores.loc["enkf", [name, f"{name}_error"]].astype(float),
            [values.mean(), scipy.stats.sem(values)],
        )
    assert comparison.ranking["resolved"]["enkf"] and "means over 8 runs" in repr(comparison)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [1, 3])
def test_runs_of_one_filter_tie_and_a_larger_ensemble_wins(reference, runs):
    seeds, alike, unlike, pairs = iter(range(10**6)), 0, 0, 40 // runs
    for _ in range(pairs):
        sizes = {"a": 10, "b": 10, "large": 100}
        ranking = bda.score(
            reference,
            {
                name: [run(filters.EnKF(size), next(seeds)) for _ in range(runs)]
                for name, size in sizes.items()
            },
        ).ranking
        assert ranking.index[0] == "large"
        alike, unlike = alike + ranking["resolved"].iloc[2], unlike + (not ranking["tied_with_best"]["a"])
    # The rule errs in 5% of pairs, and should find the larger ensemble in 90%.
    assert alike <= scipy.stats.binom(pairs, 0.05).ppf(0.999)
    assert unlike >= scipy.stats.binom(pairs, 0.9).ppf(0.001)


def shifted(reference, shifts):
    p = reference.moments
    return [
        bda.estimate(p["time"], mean=p["mean"] + shift * p["variance"] ** 0.5, variance=p["variance"])
        for shift in shifts
    ]


def test_one_wild_run_does_not_make_a_tie_and_two_runs_prove_little(reference):
    wild = bda.score(
        reference,
        {"near": shifted(reference, [0.5]), "wild": shifted(reference, [*np.linspace(1, 2, 7), 12])},
    )
    assert (
        wild.ranking["gap"]["wild"] < 2.5 * wild.ranking["gap_error"]["wild"]
        and wild.ranking["resolved"]["wild"]
    )
    two = bda.score(reference, {"near": shifted(reference, [0.5]), "two": shifted(reference, [1, 1.3])})
    assert (
        two.ranking["gap"]["two"] > 3 * two.ranking["gap_error"]["two"] and not two.ranking["resolved"]["two"]
    )
    assert "near and two tie" in repr(two)


def test_a_single_run_at_a_single_time_has_no_known_error(reference):
    methods = {"a": run(filters.EnKF(10), 0), "b": run(filters.EnKF(10), 1)}
    comparison = bda.compare(Walk(), DATA, methods, times=[39], reference=reference)
    assert comparison.scores["kl_error"].isna().all() and comparison.ranking["tied_with_best"].all()
    assert "with errors unknown" in repr(comparison)
    lost = methods["b"].assign(mean=methods["b"]["mean"] + 30)
    assert bda.score(reference, {"a": methods["a"], "lost": lost}, times=[39]).ranking["resolved"]["lost"]


@pytest.mark.slow
def test_an_ensemble_smaller_than_the_state_is_ranked_by_the_marginal_kl():
    model = random_linear(np.random.default_rng(0), 8, 4)
    methods = {"small": filters.ETKF(6), "overconfident": filters.Kalman(model=with_tiny_noise(model))}
    comparison = bda.compare(model, bda.simulate(model, np.arange(10)), methods, gold_standard=QUICK_CHECK)
    row = comparison.scores.loc["small"]
    assert row["kl"] == np.inf and 0 < row["energy_distance_error"] < row["energy_distance"] < np.inf
    assert (
        list(comparison.ranking.index) == ["small", "overconfident"]
        and comparison.ranking.columns[0] == "kl_marginal"
    )
    assert "infinite for small" in repr(comparison) and "uses the marginal KL" in repr(comparison)


def with_tiny_noise(model):
    return type(model)(P=1e-4 * model.P, F=model.F, Q=1e-4 * model.Q, H=model.H, R=model.R)


def energy_by_quadrature(p, q):
    return 2 * scipy.integrate.quad(lambda x: (p(x) - q(x)) ** 2, -15, 15, points=[0], limit=200)[0]


def test_the_energy_distance_is_its_integral_for_an_ensemble_of_any_size(reference):
    p, rng, law = reference.moments, np.random.default_rng(0), scipy.stats.norm(0.7, 1.5)
    mean, sd = p["mean"].to_numpy(), np.sqrt(p["variance"].to_numpy())

    def ensembles(size):
        return [
            bda.estimate(p["time"], ensemble=mean[:, None] + sd[:, None] * law.rvs((40, size, 1), rng))
            for _ in range(30)
        ]

    gaussian = bda.estimate(p["time"], mean=mean + 0.7 * sd, variance=(1.5 * sd) ** 2)
    scores = bda.score(reference, {"3": ensembles(3), "300": ensembles(300), "gaussian": gaussian}).scores
    exact = energy_by_quadrature(scipy.stats.norm.cdf, law.cdf)
    assert (abs(scores["energy_distance"] - exact) < 4 * scores["energy_distance_error"]).all()
    assert (scores["energy_distance_error"] < 0.1 * exact).all()


def test_weights_that_are_nearly_equal_give_nearly_the_same_energy_distance(reference):
    p, rng = reference.moments, np.random.default_rng(0)
    mean, sd = (part.to_numpy()[:, None] for part in (p["mean"], np.sqrt(p["variance"])))
    members = mean + sd * rng.normal(1, 1, (40, 10, 1))
    weights = {
        "equal": None,
        "nearly": 1 + 1e-6 * rng.random((40, 10)),
        "collapsed": np.tile(1e-3 ** np.arange(10), (40, 1)),
    }
    estimates = {
        name: bda.estimate(p["time"], ensemble=members, weights=own) for name, own in weights.items()
    }
    found = bda.score(reference, estimates).scores["energy_distance"]
    # Resampling leaves an error of about 1 / sqrt(40 * 300), and counting the copies would add 0.11.
    assert abs(found["nearly"] - found["equal"]) < 4 * 0.009 and found["collapsed"] > 2 * found["equal"]


def sampled(draws):
    """A scorer for draws over (replicate, snapshot, draw, variable)."""
    centred = draws - draws.mean(axis=2, keepdims=True)
    moments = Moments(
        draws.mean(axis=2), draws.var(axis=2), centred.swapaxes(2, 3) @ centred / draws.shape[2]
    )
    times, variables = np.arange(draws.shape[1]), np.arange(draws.shape[3])
    replicates = Replicates(times, variables, variables, moments, times < 0, times, draws)
    return Scorer(replicates, [f"x{i}" for i in variables], variables >= 0), replicates.pooled()


def test_the_energy_distance_sees_shape_and_its_floor_is_that_of_a_perfect_filter():
    rng, units = np.random.default_rng(0), np.array([[1e3, 0], [5.0, 1e-2]])

    def two_modes(*shape):
        modes = 0.95 * rng.choice([-1, 1], shape) + np.sqrt(1 - 0.95**2) * rng.normal(size=shape)
        return np.stack([modes, rng.normal(size=shape)], axis=-1)

    scorer, pooled = sampled(two_modes(8, 180, 8) @ units.T)
    perfect = scorer.score(Candidate(pooled, np.zeros(180), members=two_modes(180, 200) @ units.T))
    errors = np.hypot(np.sqrt(7 * perfect.left_out[:, -1].var()), perfect.noise[-1])
    assert abs(perfect.value[-1] - scorer.floor[-1]) < 4 * errors < 0.6 * scorer.floor[-1]

    scorer, pooled = sampled(two_modes(8, 10, 512) @ units.T)
    gaussian = scorer.score(Candidate(pooled, np.zeros(10)))
    x, y = two_modes(2, 10**6), rng.normal(size=(2, 10**6, 2))
    terms = np.linalg.norm([x[0] - y[0], x[1] - y[1], x[0] - x[1], y[0] - y[1]], axis=-1).T @ [1, 1, -1, -1]
    error = np.linalg.norm(
        [scipy.stats.sem(terms), np.sqrt(7 * gaussian.left_out[:, -1].var()), gaussian.noise[-1]]
    )
    assert (
        gaussian.value[0] < 1e-12
        and abs(gaussian.value[-1] - scorer.floor[-1] - terms.mean()) < 4 * error < terms.mean() / 2
    )


@pytest.mark.parametrize(
    "text", ["0.58 ± 0.15", "2.3 ± 1.5", "43 ± 15", "0.00 ± 0.15", "0.0409 ± 0.0039", "4.38 ± 0.02"]
)
def test_a_value_has_the_digits_of_its_error(text):
    value, error = map(float, text.split("±"))
    assert with_error(value - error / 100, error) == text


def faults(scores):
    """Of normal scores over (time, obs)."""
    pit = (("method", "time", "obs"), scipy.stats.norm.cdf(scores)[None])
    return misfits(xr.Dataset({"pit": pit}, {"method": ["mine"]})).get("mine", [])


def test_white_innovations_fit_though_the_components_move_together_and_each_fault_is_named():
    rng = np.random.default_rng(0)
    records = rng.normal(size=(300, 30, 1)).repeat(10, axis=2)
    # At a rate of 1 in 1,000, four false alarms have a chance of 3 in 10,000.
    assert sum(bool(faults(own)) for own in records) < 4
    white = rng.normal(size=(400, 1))
    assert [faults(own) for own in (1.5 * white, white / 2)] == [["too large"], ["too small"]]
    assert faults(0.9 * white + 0.4) == ["biased"]
    assert faults((white[1:] + white[:-1]) / np.sqrt(2)) == ["autocorrelated"]


def test_the_verdict_says_when_the_model_does_not_fit():
    for scale, words in ((1, "no clear misfit"), (4, "does NOT fit")):
        data = DATA.drop_vars("truth").assign(y=scale * DATA["y"])
        none = bda.GoldStandard(reference="none")
        assert words in repr(bda.compare(Walk(), data, {"kalman": filters.Kalman()}, gold_standard=none))
