"""`bayesda posterior`. The tests give it prior draws in place of a sampler's."""

import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from test_cli import HOSTILE, bayesda
from test_trees import with_draws

import bayesda as bda
from bayesda.experiments import sampling, settings
from bayesda.mcmc import posterior as mcmc
from bayesda.runtime.execution import OutOfTime

MODEL = """
from systems import Walk

class Pushed(Walk):
    def drift(self, x, t):
        return 0 * x + self.input("push", t)
"""
EXPERIMENT = """
title = "<script>alert(1)</script>"
model = { class = "pushed.py:Pushed", q = { prior = "LogNormal", loc = -2, scale = 0.3 } }
data = { path = "levels.csv", inputs = ["push"], time_unit = "week" }
"""
PUSH = ("--set", "forecast.inputs={push=[10, 0]}")


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sampled")
    shutil.copy(Path(__file__).parent / "systems.py", folder)
    (folder / "pushed.py").write_text(MODEL)
    weeks = pd.date_range("2024-01-07", periods=5, freq="W")
    table = pd.DataFrame({"date": weeks, HOSTILE: [0.1, np.nan, 0.5, 0.2, 0.9], "push": [0, 0, 0, 1, 2]})
    table.to_csv(folder / "levels.csv", index=False)
    (folder / "walk.toml").write_text(EXPERIMENT)
    return folder / "walk.toml"


@pytest.fixture
def calls(monkeypatch):
    """The options of each call of `posterior`."""

    def given(model, data, seed, **options):
        calls.append(options)
        rng, count = np.random.default_rng(seed), options["gold_standard"].window or data.sizes["time"]
        draws = rng.normal(size=(4, 300, count, 1)), {"q": rng.lognormal(-2, 0.3, (4, 300))}
        return with_draws(model, data, *draws, certified=seed != 1, **options)

    calls = []
    monkeypatch.setattr(sampling, "posterior", given)
    return calls


@pytest.mark.slow
def test_it_writes_its_files_keeps_them_and_finishes_a_killed_run(experiment, calls, tmp_path):
    command = ("posterior", experiment, "--out", tmp_path, "--ahead", 2, "--pointwise", "component", *PUSH)
    assert (result := bayesda(*command)).exit_code == 0, result.output
    tree, ahead = bda.load(tmp_path), xr.load_dataset(tmp_path / "forecast.nc")
    assert tree["observed_data"]["y"].size == 4
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="quantity")
    assert len(summary) == 6 and summary.loc["q", "mean"] == pytest.approx(
        tree["posterior"]["q"].mean().item()
    )
    table = pd.read_csv(tmp_path / "forecast.csv").set_index("name")
    assert table.loc[f"'{HOSTILE}", "time"].tolist() == ["2024-02-11", "2024-02-18"]
    assert_allclose(table.loc[f"'{HOSTILE}", "q95"], ahead["y"].quantile(0.95, ("chain", "draw"))[:, 0])
    assert (abs(table.loc["x0", "mean"] - [2, 12]) < 4 * table.loc["x0", "sd"] / np.sqrt(1200)).all()
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page and "<h2>Forecast</h2>" in page and "Predictive checks" in page
    assert "already holds" in bayesda(*command).output
    (tmp_path / "report.html").unlink()
    assert bayesda(*command).exit_code == 0 and len(calls) == 1
    assert (tmp_path / "report.html").read_text() == page


@pytest.mark.slow
def test_a_held_out_forecast_takes_the_datas_inputs_and_failures_set_the_status(experiment, calls, tmp_path):
    command = ("posterior", experiment, "--out", tmp_path, "--overwrite")
    result = bayesda(
        *command, "--at", "2024-01-28,2024-02-04", "--set", "gold_standard.window=3", "--seed", 1
    )
    assert result.exit_code == 3 and "no use of the 2 later observations" in result.output
    assert (
        bayesda("report", tmp_path).exit_code == 3
        and "<h2>Forecast" in (tmp_path / "report.html").read_text()
    )
    assert "Not used, as only `run` scores methods: leads" in bayesda(*command, "--set", "leads=2").output
    assert not (tmp_path / "forecast.nc").exists()


def test_no_draws_leave_a_page_that_says_so(experiment, tmp_path, monkeypatch):
    def cut():
        raise OutOfTime("Warming up")

    monkeypatch.setattr(mcmc, "_prepared", lambda *_: cut)
    assert bayesda("posterior", experiment, "--out", tmp_path, "--ahead", 2, *PUSH).exit_code == 3
    assert "Raise max_minutes" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["posterior", "--ahead", 2], "forecast.inputs"),
        (["posterior", "--ahead", 3, *PUSH], "each of the 3 times"),
        (["posterior", "--at", "2024-01-01,2024-05-01", *PUSH], "only later ones"),
        (["posterior", "--at", "1", "--ahead", 2], "Give one of them"),
        (["posterior", *PUSH], "one of forecast.ahead and forecast.times"),
        (["posterior", "--set", "forecast.ahaed=2"], "Did you mean 'forecast.ahead'"),
        (["posterior", "--pointwise", "each"], "pointwise = 'each'"),
        (["run"], "needs a method"),
        (["run", "--set", "pointwise=time"], "pointwise has no use"),
        (["sweep", "--vary", "forecast.ahead=1,2"], "forecast has no use"),
    ],
)
def test_bad_settings_are_refused_before_any_sampling(experiment, calls, tmp_path, arguments, message):
    result = bayesda(arguments[0], experiment, "--out", tmp_path, *arguments[1:])
    assert result.exit_code == 2 and message in result.output and not calls


def test_report_takes_any_arviz_file(tmp_path):
    az.from_dict({"posterior": {"a": np.random.default_rng(0).normal(size=(2, 500))}}).to_netcdf(
        tmp_path / "a.nc"
    )
    assert bayesda("report", tmp_path / "a.nc").exit_code == 0 and (tmp_path / "a-report.html").exists()


def test_an_interval_counts_in_the_models_unit_and_a_file_gives_the_inputs(experiment, calls, tmp_path):
    (tmp_path / "later.csv").write_text("date,push\n2024-02-18,3\n2024-02-25,8\n2024-03-03,4\n")
    changes = {
        "forecast": {"ahead": 2, "interval": 2.0, "inputs_from": {"path": str(tmp_path / "later.csv")}}
    }
    ahead = sampling.sample(settings.load(experiment, changes), tmp_path / "chains", None).forecast
    assert ahead["lead_time"].values.tolist() == [2, 4]
    assert (abs(ahead["mean"][:, 0] - [4, 10]) < 4 * np.sqrt(ahead["variance"][:, 0] / 1200)).all()
