"""The joint posterior of the state and the parameters, its evidence, and the choice between models."""

import dataclasses

import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from typer.testing import CliRunner
from unknown import AR, UNKNOWN_SWITCH, ar_by_quadrature, switch_by_enumeration

import bayesda as bda
from bayesda.cli import app
from bayesda.filters import ETKF, UKF
from bayesda.mcmc.particles.proposal import Proposal
from bayesda.model.data import Record
from bayesda.problem.problem import Problem
from bayesda.references.base import Scope
from bayesda.references.choice import choose

UNKNOWN = AR(a=dist.Uniform(-1.0, 1.0))
DATA = bda.simulate(AR(), np.arange(40.0), 1)
DATA["y"][[7, 20]] = np.nan


def assert_matches(reference, exact):
    moments = reference.moments
    assert reference.certified and len(reference.times) == len(exact.mean)
    assert moments["ess"].min() > 400
    error = 1 / np.sqrt(moments["ess"].values[:, None])
    assert (abs(moments["mean"].values - exact.mean) < 4.5 * error * exact.sd).all()
    # A product of two standardised variables has a deviation of up to four here, for the rarest bit.
    scales = exact.sd[:, :, None] * exact.sd[:, None]
    assert (abs(moments["covariance"].values - exact.cov) < 4.5 * 4 * error[..., None] * scales).all()
    gaps = abs(moments["running_log_evidence"].values - exact.log_evidence)
    assert (gaps < 4.5 * moments["running_log_evidence_error"].values).all()
    assert abs(reference.log_evidence - exact.log_evidence[-1]) < 4 * reference.log_evidence_error < 0.2


@pytest.fixture(scope="module")
def comparison():
    return bda.compare(UNKNOWN, DATA, {"ukf": UKF(), "etkf": ETKF(4)}, repeats=2)


@pytest.mark.slow
def test_an_unknown_coefficient_agrees_with_quadrature_at_every_time(comparison):
    assert_matches(comparison.reference, ar_by_quadrature(DATA["y"].values[:, 0]))
    assert comparison.variables == comparison.reference.moments["state"].values.tolist() == ["x0", "a"]
    assert abs(comparison.reference.moments["draws"].sel(variable="a")).max() < 1
    assert comparison.ranking.index[0] == "ukf"


@pytest.mark.slow
def test_the_report_sets_each_estimate_against_the_band_and_a_stored_reference_knows_its_prior(
    comparison, tmp_path
):
    exact, stored = ar_by_quadrature(DATA["y"].values[:, 0]), bda.load(comparison.save(tmp_path))
    gaps = abs(stored.estimates["etkf"]["mean"].sel(state="a").values - exact.mean[:, 1]) / exact.sd[:, 1]
    assert (gaps < 1.9).mean() <= stored.tables["learning"]["inside"]["etkf", "a"] <= (gaps < 2.1).mean()
    assert "The unknown parameters over time" in stored.report(tmp_path).read_text()
    assert "The unknown parameters over time" in stored.reference.report(tmp_path).read_text()
    again = bda.compare(UNKNOWN, DATA, {"ukf": UKF()}, reference=stored.reference)
    assert again.scores["kl"]["ukf"] == pytest.approx(comparison.scores["kl"]["ukf"])
    with pytest.raises(bda.InputError, match="another model"):
        bda.compare(AR(a=dist.Uniform(0.0, 1.0)), DATA, {"ukf": UKF()}, reference=stored.reference)


@pytest.mark.slow
def test_models_are_ranked_by_their_evidence_and_their_later_predictions(comparison, tmp_path):
    y, exact = DATA["y"].values[:, 0], ar_by_quadrature(DATA["y"].values[:, 0]).log_evidence
    white = bda.reference(AR(a=0.0), DATA)
    table = bda.compare_models({"white": white, "ar": comparison}, after=9)
    terms = np.nan_to_num(scipy.stats.norm.logpdf(y, 0, np.sqrt(0.5)))[10:]
    assert table.index.tolist() == ["ar", "white"] and table.attrs["after"] == 9
    assert table["lfo"]["white"] == pytest.approx(terms.sum()) and table["lfo_error"]["white"] == 0
    assert abs(table["lfo"]["ar"] - (exact[-1] - exact[9])) < 4 * table["lfo_error"]["ar"] < 0.2
    scatter = np.sqrt(30) * np.std(terms - np.diff(exact)[9:], ddof=1)
    assert_allclose(table["lfo_difference_se"]["white"], scatter, rtol=0.02)
    paths = [f"ar={comparison.save(tmp_path)}", f"white={white.save(tmp_path)}"]
    result = CliRunner().invoke(app, ["compare-models", *paths, "--after", "9"], catch_exceptions=False)
    assert result.exit_code == 0 and f"{terms.sum():.2f}" in result.output
    with pytest.raises(bda.InputError, match="not the last"):
        bda.compare_models({"ar": comparison}, after=39)
    shorter = bda.reference(AR(), DATA.head(time=9), gold_standard=bda.GoldStandard(reference="none"))
    with pytest.raises(bda.InputError, match="other data"):
        bda.compare_models({"ar": comparison, "shorter": shorter})


@pytest.mark.slow
def test_a_discrete_model_agrees_with_enumeration():
    y = np.array([0, 1, 6, 4, 7, 1, 0, 5])
    reference = bda.reference(UNKNOWN_SWITCH, bda.observations(np.arange(8.0), y))
    assert_matches(reference, switch_by_enumeration(y)[0])
    assert "MCMC check: Particle MCMC" in reference.certificate.description


def calibration_p_value(records):
    """Of the ranks of the truth, at two times, among the draws of the importance samplers alone."""
    levels, times, rng = [], np.arange(8.0), np.random.default_rng(0)
    data = bda.simulate(UNKNOWN, times)
    problem = Problem(UNKNOWN, Record.of(data))
    plan, scored = choose(problem, bda.GoldStandard(), 0), np.array([2, 7])
    for seed in range(records):
        a, x = rng.uniform(-1, 1), [rng.normal()]
        for _ in range(7):
            x.append(a * x[-1] + 0.5 * rng.normal())
        y = (x + 0.5 * rng.normal(size=8))[:, None]
        schedule = plan.likelihood.schedule
        schedule = dataclasses.replace(schedule, observation=schedule.observation._replace(y=y))
        own = dataclasses.replace(
            plan, seed=seed, likelihood=dataclasses.replace(plan.likelihood, schedule=schedule)
        )
        draws = own.runs(Scope(scored, np.arange(2), scored, np.arange(0))).replicates.draws
        levels.append((draws < np.array([[[x[2], a]], [[x[7], a]]])).mean(axis=(0, 2)).ravel())
    squares = (scipy.stats.norm.ppf(np.clip(levels, 1e-4, 1 - 1e-4)) ** 2).sum(axis=0)
    spread = 2 * np.minimum(*(side(squares, records) for side in (scipy.stats.chi2.cdf, scipy.stats.chi2.sf)))
    return 8 * min(spread.min(), scipy.stats.ks_1samp(levels, scipy.stats.uniform.cdf).pvalue.min())


@pytest.mark.slow
def test_calibration_passes_and_fails_once_the_weights_are_broken(monkeypatch):
    monkeypatch.setattr("bayesda.references.joint.reference._MOST_GOAL", 100)
    assert calibration_p_value(100) > 0.01
    monkeypatch.setattr("bayesda.references.joint.reference._MOST_DRAWS", 256)
    monkeypatch.setattr(Proposal, "log_density", lambda self, free, log_start: -3 * log_start)
    assert calibration_p_value(40) < 0.01
