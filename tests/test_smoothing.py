"""Smoothers, forecasts and innovations, against batch conditioning and naive loops."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from systems import Counts, Pendulum, Walk, condition_in_one_batch, random_linear

import bayesda as bda
from bayesda import filters

MEMBERS = 20_000


@pytest.fixture(scope="module")
def linear():
    model = random_linear(np.random.default_rng(0), 3, 2)
    data = bda.simulate(model, np.arange(6))
    data["y"][2], data["y"][4, 0] = np.nan, np.nan
    return model, data, *condition_in_one_batch(model, data["y"].to_numpy())[:2]


@pytest.mark.parametrize(
    "method",
    [
        filters.UKF(),
        filters.ETKF(MEMBERS),
        filters.EnKF(MEMBERS, smoothing_lag=5),
        filters.EAKF(MEMBERS, smoothing_lag=9),
    ],
    ids=["ukf", "regression", "lag", "long lag"],
)
def test_smoothers_match_batch_conditioning(linear, method):
    model, data, mean, cov = linear
    estimate, sd = bda.smooth(model, data, method), np.sqrt(np.einsum("tii->ti", cov))
    # Each of the six analyses adds its own Monte Carlo error.
    error = 4 * np.sqrt(6 / MEMBERS) if hasattr(method, "members") else 1e-9
    assert (abs(estimate["mean"] - mean) < error * sd).all()
    assert (abs(estimate["covariance"] - cov) < error * sd[:, None] * sd[..., None]).all()


@pytest.mark.slow
def test_a_fixed_lag_uses_that_many_later_times_and_rotates_the_past_too(linear):
    model, data, *_ = linear
    lagged = bda.smooth(model, data, filters.ETKF(8, rotate=True, smoothing_lag=2))
    whole = bda.smooth(model, data.isel(time=slice(4)), filters.ETKF(8, rotate=True, smoothing_lag=3))
    assert_allclose(lagged["mean"][1], whole["mean"][1], atol=1e-12)
    # With no noise in the step, the past is the present run backwards, whatever was rotated.
    still = Walk(q=0)
    estimate = bda.smooth(
        still, bda.simulate(still, np.arange(4)), filters.ETKF(5, rotate=True, smoothing_lag=3)
    )
    assert_allclose(estimate["mean"], np.full((4, 1), estimate["mean"][-1]), atol=1e-12)
    with pytest.raises(ValueError, match="only in smoothing"):
        bda.assimilate(model, data, filters.ETKF(smoothing_lag=2))


def test_an_inflated_ensemble_smooths_as_if_inflation_were_noise():
    model, data = Walk(q=0), bda.observations([0, 1], [np.nan, 2.0])
    data["y"][0] = 1.0
    ensemble = bda.smooth(model, data, filters.ETKF(MEMBERS, inflation=1.2))
    gaussian = bda.smooth(model, data, filters.EKF(covariance_inflation=1.44))
    assert_allclose(ensemble["mean"], gaussian["mean"], atol=4 / np.sqrt(MEMBERS))


def test_a_localised_smoother_improves_on_its_filter():
    model = bda.models.Lorenz96()
    data, method = (
        bda.simulate(model, 0.05 * np.arange(300)),
        filters.LETKF(8, inflation=1.04, localisation=7.0),
    )
    smoothed, filtered = bda.smooth(model, data, method), bda.assimilate(model, data, method)
    late, early = (float(((e["mean"] - data["truth"])[100:] ** 2).mean()) for e in (smoothed, filtered))
    assert smoothed.attrs["smoothing_lag"] == 10 and late < 0.7 * early


@pytest.mark.slow
def test_smoothers_are_scored_against_mcmc_at_every_time():
    data = bda.simulate(model := Walk(), np.arange(8))
    methods = {"kalman": filters.Kalman(), "wrong": filters.Kalman(model=Walk(q=5.0))}
    sampled = bda.compare(
        model, data, methods, smoothing=True, gold_standard=bda.GoldStandard(reference="mcmc")
    )
    exact = bda.compare(model, data, methods, smoothing=True)
    assert sampled.certified and len(sampled.times) == 8 and exact.scores["kl"]["kalman"] < 1e-12
    assert sampled.scores["kl"]["kalman"] < 5 * sampled.scores["kl_floor"]["kalman"] + 1e-3
    assert abs(sampled.scores["kl"] - exact.scores["kl"])["wrong"] < 4 * sampled.scores["kl_error"]["wrong"]


def test_a_forecast_is_the_filter_with_nothing_observed():
    days = pd.date_range("2024-03-01", periods=3)
    data, later = bda.observations(days, [1, 2, 3], time_unit="hour"), ["2024-03-03 06:00", "2024-03-05"]
    for estimate in (bda.assimilate(Walk(), data, filters.Kalman()), bda.smooth(Walk(), data, filters.UKF())):
        ahead = bda.forecast(Walk(), estimate, later, filters.Kalman())
        assert_allclose(ahead["lead_time"], [6, 48])
        assert_allclose(ahead["mean"], np.full((2, 1), estimate["mean"][-1]))
        assert_allclose(ahead["y_variance"][:, 0], estimate["variance"][-1, 0].item() + np.array([7, 49]))
        assert ahead["time"][-1] == np.datetime64("2024-03-05")
    with pytest.raises(ValueError, match="does not fit this ETKF"):
        bda.forecast(Walk(), estimate, later, filters.ETKF())
    with pytest.raises(ValueError, match="only later"):
        bda.forecast(Walk(), estimate, days, filters.Kalman())


def test_skill_by_lead_equals_a_loop_of_forecasts():
    data, method = bda.simulate(model := Pendulum(), 0.2 * np.arange(6)), filters.EKF()
    skill = bda.metrics.forecast_skill(model, data, {"ekf": method}, leads=2).sel({"method": "ekf"})
    errors = []
    for start in range(4):
        estimate = bda.assimilate(
            model, data.assign(y=data["y"].where(data["time"] <= data["time"][start])), method
        )
        errors.append((estimate["mean"] - data["truth"])[start + 1 : start + 3])
    assert_allclose(skill["rmse"], np.sqrt(np.mean(np.square(errors), axis=(0, 2))))
    y = data["y"].to_numpy()
    assert_allclose(skill["persistence"][1], np.sqrt(np.mean((y[2:] - y[:4]) ** 2)))
    assert_allclose(skill["lead_time"], [0.2, 0.4])


def test_innovations_of_the_random_walk():
    checks = bda.metrics.innovations(Walk(), pd.Series([1.0, 2, 3]), filters.Kalman()).squeeze("obs")
    assert_allclose(checks["innovation"], [1, 1.5, 1.6])
    assert_allclose(checks["y_variance"], [2, 2.5, 2.6])
    assert_allclose(checks["pit"], scipy.stats.norm.cdf(checks["standardised"]), atol=4 * 0.5 / np.sqrt(500))


@pytest.mark.slow
def test_the_pit_of_counts_is_uniform_only_under_the_right_model():
    data = bda.simulate(Counts(), np.arange(600))
    right, wrong = (
        bda.metrics.innovations(model, data, filters.Particle(2000))["pit"].squeeze()
        for model in (Counts(), Counts(memory=0.0, noise=0.1))
    )
    assert scipy.stats.kstest(right, "uniform").pvalue > 1e-3 > scipy.stats.kstest(wrong, "uniform").pvalue
