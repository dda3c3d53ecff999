import html
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from typer.testing import CliRunner

import bayesda as bda
from bayesda.cli import app
from bayesda.experiments import building, catalogue, running, settings

HOSTILE = "=1+$x_$/<b>"
EXPERIMENT = f"""
title = "<script>alert(1)</script>"
model = {{ class = "systems.py:Walk", q = 0.5 }}
data = {{ interval = 1.0, count = 12 }}
[methods]
kalman = {{ class = "Kalman" }}
"{HOSTILE}" = {{ class = "EKF", model = {{ q = 5.0 }} }}
explodes = {{ class = "EKF", model = {{ q = 1e300 }} }}
"""
SCORES = (
    "kl kl_error signal dispersion hellinger2 kl_marginal kl_density hellinger2_density e_mean e_variance "
    "rmse spread coverage crps log_score diverged seconds"
)


def bayesda(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(running, "use_compilation_cache", lambda: None)
        return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    shutil.copy(Path(__file__).parent / "systems.py", folder)
    (folder / "walk.toml").write_text(EXPERIMENT)
    return folder / "walk.toml"


@pytest.fixture(scope="module")
def out(experiment):
    result = bayesda("run", experiment, "--seed", 2, "--out", experiment.parent / "out")
    assert result.exit_code == 0 and "kalman is nearest" in result.output and HOSTILE in result.output
    assert "explodes diverged at time 1" in result.output
    return experiment.parent / "out"


def test_check_reports_each_topic_and_fails_on_a_method_that_does_not_apply(experiment):
    changes = ["--set", "model.q={prior='LogNormal'}", "--set", "fit=kalman"]
    result = bayesda("check", experiment, *changes)
    assert (
        result.exit_code == 0 and "Unknown: q." in result.output and "Kalman filter, checked" in result.output
    )
    result = bayesda("check", experiment, *changes, "--set", "methods.kalman.class=IEnKS")
    assert result.exit_code == 2 and re.search("method kalman +failed +IEnKS needs", result.output)


@pytest.mark.slow
def test_a_doubtful_fit_is_called_so_in_the_verdict(experiment):
    changes = ["model.r={prior='Uniform', low=50, high=60}", "fit=kalman", "score_parameters=false"]
    changes += ["gold_standard.reference=none"]
    path = experiment.with_name("doubtful.toml")
    path.write_text(EXPERIMENT.replace("{ interval = 1.0, count = 12 }", "{ path = 'still.csv' }"))
    path.with_name("still.csv").write_text("time,y\n" + "".join(f"{time},0\n" for time in range(12)))
    options = [part for change in changes for part in ("--set", change)]
    result = bayesda("run", path, *options, "--out", path.with_suffix(""))
    assert "This fit by Kalman is not to be trusted" in " ".join(result.output.split())


def test_help_and_list_import_no_jax():
    code = "import sys; from bayesda.cli import app\n"
    code += "for a in ['--help', 'list']: app([a], standalone_mode=False)\n"
    output = subprocess.check_output([sys.executable, "-c", code + "print('jax' in sys.modules)"], text=True)
    assert "spekf-2" in output and output.endswith("False\n")


CALIBRATED = ("qg-", "superresolution")


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * n.startswith(CALIBRATED)) for n in catalogue.installed()],
)
def test_built_in_experiments_show_and_build(name):
    experiment = settings.load(catalogue.locate(name))
    methods = building.build_methods(experiment, building.build_model(experiment.model))
    shown = tomllib.loads(bayesda("show", name).output)["methods"]
    # The perfect filter is built only once there is a simulation.
    assert list(methods) == [method for method in shown if method != "perfect"]


def test_scores_file(out):
    table = pd.read_csv(out / "scores.csv")
    assert list(table.columns[:18]) == ["method", *SCORES.split()]
    assert list(table["method"]) == ["kalman", "'" + HOSTILE, "explodes"]
    assert list(table["diverged"]) == [False, False, True] and table["kl"][2] == np.inf
    assert abs(table["kl"][0]) < 1e-12 < table["kl"][1]


def test_report_is_self_contained_and_keeps_text_as_text(out):
    page = (out / "report.html").read_text()
    assert "<script" not in page and "<b>" not in page and html.escape(HOSTILE) in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert page.index("The reference is certified") < page.index("<img")


def test_results_open_with_xarray_arviz_and_bayesda(out):
    tree = xr.load_datatree(out / "results.nc")
    assert tree.attrs["format_version"] == 2 and az.rhat(tree)["x"].max() < 1.05
    comparison = bda.load(out)
    assert np.allclose(comparison.scores["rmse"], pd.read_csv(out / "scores.csv")["rmse"], equal_nan=True)
    assert (
        isinstance(comparison.figure("bands", times=slice(2, 6)), Figure)
        and "<table" in comparison._repr_html_()
    )
    with pytest.raises(ValueError, match="overwrite=True"):
        comparison.save(out)


def test_report_is_rebuilt_and_the_stored_experiment_repeats_the_run(out, tmp_path):
    page = (out / "report.html").read_bytes()
    (out / "report.html").unlink()
    assert bayesda("report", out).exit_code == 0 and (out / "report.html").read_bytes() == page
    again = running.run(settings.load(Path(shutil.copy(out / "experiment.toml", tmp_path))))
    pd.testing.assert_frame_equal(
        again.scores.drop(columns="seconds"), bda.load(out).scores.drop(columns="seconds")
    )


def test_results_are_not_overwritten_unasked(experiment, out):
    before = (out / "results.nc").read_bytes()
    result = bayesda("run", experiment, "--out", out)
    assert (
        result.exit_code == 2
        and "--overwrite" in result.output
        and (out / "results.nc").read_bytes() == before
    )


@pytest.mark.slow
def test_a_starved_sampler_on_real_data_gives_status_3(experiment, tmp_path):
    days = pd.date_range("2024-01-01", periods=12, name="date")
    pd.Series(np.sin(np.arange(12)), days, name="level").to_csv(tmp_path / "data.csv")
    changes = ("--set", "gold_standard.reference=particles", "--set", "gold_standard.max_particles=10")
    result = bayesda("run", experiment, "--data", tmp_path / "data.csv", *changes, "--out", tmp_path / "out")
    assert (
        result.exit_code == 3
        and "12 of 12 times starved" in result.output
        and "max_particles" in result.output
    )
    assert "NOT certified" in (tmp_path / "out" / "report.html").read_text()
    assert bda.load(tmp_path / "out").scores["rmse"].isna().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "spekf-9"], "Unknown experiment"),
        (["run", "absent.toml"], "Cannot read"),
        (["run", "mjo"], "--data FILE"),
        (["run", "mjo", "--data", "absent.txt"], "Cannot read"),
        (["run", "spekf-2", "--set", "model.omeag=1"], "Did you mean 'omega'"),
        (["run", "spekf-2", "--set", "omega=1"], "model.omega"),
        (["run", "spekf-2", "--set", "model.obs_variance=-1"], "non-negative"),
        (["run", "spekf-2", "--set", "filter_model.d_gamma=0"], "positive"),
        (["run", "spekf-2", "--set", "methods.gcf.members=4"], "Unknown GCF setting"),
        (["run", "spekf-2", "--set", "methods.gfc.affine=true"], "Did you mean 'gcf'"),
        (["run", "spekf-2", "--set", "data.count=many"], "data.count"),
        (["run", "spekf-2", "--set", "data.columns=[1]"], "data.columns"),
        (["run", "spekf-2", "--set", "seed"], "KEY=VALUE"),
        (["run", "navier-stokes-chaotic", "--set", "data.interval=0.0125"], "2.5 of them"),
        (["run", "navier-stokes-chaotic", "--set", "data.duration=0.25"], "12.5 intervals"),
        (["run", "navier-stokes-chaotic", "--set", "model.resolution=512"], "GB, and this machine has"),
        (["report", "absent"], "no results"),
    ],
)
def test_bad_input_gives_status_2_and_one_message(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = bayesda(*arguments)
    assert result.exit_code == 2 and message in result.output and result.output.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_experiment_can_list_the_times_to_score(experiment, tmp_path):
    assert bayesda("run", experiment, "--set", "times=[3, 7.0]", "--out", tmp_path / "two").exit_code == 0
    assert bda.load(tmp_path / "two" / "results.nc").reference.times.to_numpy().tolist() == [3, 7]
    both = bayesda("run", experiment, "--set", "times=[3]", "--set", "spin_up=2", "--out", tmp_path / "both")
    assert both.exit_code and "both times and spin_up" in " ".join(both.output.split())
