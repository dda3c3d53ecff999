"""`tune`, its search, and sweeps of Python objects."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import QUICK_CHECK, Walk
from typer.testing import CliRunner

import bayesda as bda
from bayesda import filters
from bayesda.cli import app
from bayesda.comparing.search import Range, search
from bayesda.experiments.spelling import method_settings, spelt


class Guessing(filters.GaussianFilter):
    """The Kalman filter of a walk whose step has the variance q. It blows up past q = 5."""

    q: bda.Positive = 1.0

    def forecast(self, key, model, state, gap):
        return state._replace(cov=state.cov + jnp.where(self.q > 5, jnp.nan, self.q))


@pytest.fixture(scope="module")
def walk():
    data = bda.simulate(model := Walk(q=0.7), np.arange(30))
    return model, data, bda.reference(model, data, gold_standard=QUICK_CHECK)


def kalman(y, q):
    mean, variance, rows = 0.0, 1.0 - q, []
    for value in y:
        total = variance + q + 1
        score = -((value - mean) ** 2 / total + np.log(2 * np.pi * total)) / 2
        mean, variance = mean + (value - mean) * (total - 1) / total, (total - 1) / total
        rows.append((mean, variance, score))
    return np.array(rows).T


@given(st.floats(0, 1), st.floats(0, 1), st.floats(0.05, 1))
def test_the_search_finds_a_minimum_beside_a_region_that_diverges(first, second, margin):
    tried = {}

    def loss(values):
        x, y = values["x"], np.log10(values["y"]) / 2
        assert 0 <= x <= 1 and 0 <= y <= 1 and (x, y) not in tried
        tried[x, y] = np.inf if x > first + margin else (x - first) ** 2 + (y - second) ** 2
        return tried[x, y]

    search(loss, {"x": Range(0, 1, False), "y": Range(1, 100, False)}, 40)
    assert len(tried) <= 40 and min(tried.values()) < 0.06**2


def test_tuning_for_kl_finds_the_exact_filter_and_survives_divergence(walk):
    model, data, reference = walk
    found = bda.tune(model, data, Guessing(), {"q": (0.05, 20.0)}, reference=reference)
    assert found.score == "kl" and found.method.q == found.settings["q"] == pytest.approx(0.7, rel=0.03)
    trials, y = found.trials, data["y"].to_numpy()[:, 0]
    assert (trials["diverged"] == (trials["q"] > 5)).all() and trials["diverged"].any()

    def kl(q):
        (m, v, _), (mean, variance, _) = kalman(y, 0.7), kalman(y, q)
        return (((m - mean) ** 2 + v) / variance - 1 + np.log(variance / v)) / 2

    sound = trials[trials["diverged"] == 0]
    assert_allclose(sound["kl"], [kl(q)[:20].mean() for q in sound["q"]], atol=1e-10)
    assert_allclose(found.held_out, kl(found.settings["q"])[20:].mean(), atol=1e-10)


@pytest.mark.parametrize("score", ["rmse", "log_score"])
def test_with_no_reference_it_uses_the_truth_or_the_predictions(walk, score):
    model, data, _ = walk
    y, truth, choices = data["y"].to_numpy()[:, 0], data["truth"].to_numpy()[:, 0], [0.1, 0.5, 4.0]
    found = bda.tune(model, data if score == "rmse" else data[["y"]], Guessing(), {"q": choices})
    runs = [kalman(y, q)[:, :20] for q in choices]
    exact = [
        np.sqrt(np.mean((own[0] - truth[:20]) ** 2)) if score == "rmse" else own[2].mean() for own in runs
    ]
    assert_allclose(found.trials[score], exact)
    assert found.settings["q"] == choices[(np.argmin if score == "rmse" else np.argmax)(exact)]


def test_a_random_method_has_common_seeds_and_is_scored_on_others(walk):
    model, data, reference = walk
    found = bda.tune(model, data, filters.EnKF(5), {"inflation": [1.1, 1.1, 3.0]}, reference=reference)
    assert found.trials["kl"][0] == found.trials["kl"][1]
    by_run = bda.compare(model, data, {"own": found.method}, reference=reference, repeats=12).results[
        "scores"
    ]
    each = by_run["by_run"].sel(column="kl").to_numpy()[0]
    assert_allclose([found.trials["kl"].min(), found.held_out], [each[:4].mean(), each[4:].mean()])


@pytest.mark.slow
def test_a_search_of_the_localisation_compiles_its_loop_once():
    model, compiled = bda.models.Lorenz96(size=400), []
    data = bda.simulate(model, 0.05 * np.arange(8))

    def listen(event, seconds, fun_name="", **_):
        compiled.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        settings = {"inflation": (1.0, 1.2), "localisation": (1.0, 9.0)}
        found = bda.tune(model, data, filters.LETKF(10), settings, trials=8, repeats=1)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert sum("_scan_once" in name for name in compiled) == 1
    error = (bda.assimilate(model, data, found.method)["mean"] - data["truth"]).to_numpy()
    assert_allclose(found.trials["rmse"].min(), np.sqrt(np.mean(error**2)))


@pytest.mark.parametrize(
    ("settings", "options", "words"),
    [
        ({}, {}, "one or more"),
        ({"inflaton": (1, 2)}, {}, "Did you mean 'inflation'"),
        ({"inflation": (2, 1)}, {}, "low < high"),
        ({"inflation": 1.1}, {}, "needs a range"),
        ({"inflation": (0, 2)}, {}, "must be positive"),
        ({"inflation": (1, 2)}, {"trials": 2}, "at least 3 trials"),
        ({"inflation": (1, 2)}, {"trials": 10**6}, "the limit is"),
        ({"inflation": (1, 2)}, {"score": "kl"}, "needs a reference"),
        ({"inflation": (1, 2)}, {"score": "crps"}, "Choose from"),
    ],
)
def test_a_bad_search_is_refused(walk, settings, options, words):
    with pytest.raises(bda.InputError, match=words):
        bda.tune(*walk[:2], filters.ETKF(5), settings, **options)


def test_a_search_in_which_everything_diverges_says_so(walk):
    with pytest.raises(bda.InputError, match="In all 4 trials"):
        bda.tune(*walk[:2], Guessing(), {"q": (6.0, 9.0)}, trials=5)


@given(st.dictionaries(st.sampled_from(["a", "b_c"]), st.booleans() | st.floats(-9, 9) | st.text(max_size=4)))
def test_a_method_that_is_printed_can_be_typed(settings):
    settings = {"class": "my files (2)/mine.py:Mine"} | settings
    assert method_settings(spelt(settings)) == settings


def test_the_command_tunes_on_a_task(tmp_path):
    arguments = [
        "tune",
        "two-modes",
        "--method",
        "EKF",
        "--vary",
        "covariance_inflation=1:50",
        "--trials",
        "5",
    ]
    result = CliRunner().invoke(
        app, [*arguments, "--out", str(tmp_path / "trials.csv")], catch_exceptions=False
    )
    trials = pd.read_csv(tmp_path / "trials.csv")
    best = trials["covariance_inflation"][trials["kl"].idxmin()]
    assert result.exit_code == 0 and result.output.endswith(f"EKF(covariance_inflation={best})\n")


def test_a_sweep_takes_objects_and_does_not_resume_over_other_ones(walk, tmp_path):
    model, data, reference = walk
    y, vary = data["y"].to_numpy()[:, 0], {"methods.own.q": [0.7, 2.0]}
    given = {"data": data, "methods": {"own": Guessing()}, "reference": reference, "out": tmp_path}
    result = bda.sweep(model, vary, **given).squeeze()
    assert_allclose(result["log_score"], [kalman(y, q)[2].mean() for q in (0.7, 2.0)])
    assert result["kl"][0] < 1e-12 < result["kl"][1] and result["certified"].all()
    assert bda.sweep(model, vary, **given).squeeze()["seconds"].equals(result["seconds"])

    def forecast(self, key, model, state, gap):
        return state._replace(cov=state.cov + 2 * self.q)

    edited = type("Guessing", (Guessing,), {"forecast": forecast})
    for change in ({"methods": {"own": edited()}}, {"data": data.assign(y=data["y"] + 1)}):
        with pytest.raises(bda.InputError, match="other"):
            bda.sweep(model, vary, **given | change)


def test_a_sweep_of_a_model_simulates_each_seed():
    methods, times = {"ekf": filters.EKF(model=Walk(r=3.0))}, np.arange(12.0)
    settings = {"gold_standard.reference": "none"}
    result = bda.sweep(Walk(), {"model.q": [0.5, 2.0]}, 2, data=times, methods=methods, settings=settings)
    data = bda.simulate(model := dataclasses.replace(Walk(), q=2.0), times, seed=1)
    error = (bda.assimilate(model, data, methods["ekf"])["mean"] - data["truth"]).to_numpy()
    assert_allclose(result["rmse"][0, 1, 1], np.sqrt(np.mean(error**2)))
