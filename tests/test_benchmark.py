"""The benchmark's stored tasks, their leaderboards and their command."""

import hashlib
import json
import runpy
from pathlib import Path

import from_export
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayesda as bda
from bayesda import filters
from bayesda.benchmarking import entries, references
from bayesda.benchmarking.tasks import Task
from bayesda.cli import app
from bayesda.comparing.matching import require_same_model
from bayesda.comparing.preparing import Methods
from bayesda.diagnostics.evaluations import evaluations
from bayesda.experiments import catalogue
from bayesda.experiments.spelling import method_settings
from bayesda.model.data import Record
from bayesda.problem.problem import Problem

TASKS = list(catalogue.tasks())
# A released task's data never change. Add a line for a new task, and edit none.
DIGESTS = json.loads((Path(__file__).parent / "data" / "task-digests.json").read_text())


def command(*arguments):
    return CliRunner().invoke(app, ["benchmark", *map(str, arguments)], catch_exceptions=False)


def digest(data):
    return hashlib.sha256(
        b"".join(data[name].to_numpy().astype("<f8").tobytes() for name in ("time", "y", "truth"))
    ).hexdigest()[:16]


def test_the_tasks_are_small_enough_to_ship_and_each_says_what_it_tests():
    folder = Task.named(TASKS[0]).folder
    assert len(TASKS) >= 10 and sum(file.stat().st_size for file in folder.glob("*.*")) <= 12e6
    listed = command().output
    assert all(Task.named(name).tests[:30] in listed for name in TASKS) and sorted(DIGESTS) == TASKS


@pytest.mark.parametrize("name", TASKS)
def test_a_task_has_its_pinned_data_and_certified_references(name):
    records = [bda.benchmark(name, tuning=tuning) for tuning in (False, True)]
    assert [digest(own.data) for own in records] == DIGESTS[name] and len(set(DIGESTS[name])) == 2
    assert all(own.reference.certified for own in records)
    board = bda.leaderboard(name)
    assert {*board.table.index, *board.left_out} == set(entries.entries(Task.named(name)))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "ricker")) for name in TASKS]
)
def test_the_model_has_not_drifted_from_its_task(name):
    model, data, reference = bda.benchmark(name)
    require_same_model(reference, model, Problem(model, Record.of(data)))


def test_a_model_that_has_drifted_is_noticed():
    model, data, reference = bda.benchmark("ricker")
    drifted = type(
        "Ricker", (type(model),), {"step": lambda self, x, t, dt: 1.000001 * type(model).step(self, x, t, dt)}
    )
    with pytest.raises(bda.InputError, match="its `step` gave other results"):
        bda.compare(drifted(), data, {"own": filters.Particle()}, reference=reference)


def on_a_grid(name, y):
    """The filtering means and variances by quadrature, in x or in log N."""
    normal = scipy.stats.norm
    if name == "two-modes":
        x = np.linspace(-45, 45, 900)
        mass, likelihood = normal(0, 5**0.5).pdf(x), normal(x**2 / 20).pdf
        moves = (
            normal(x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t), 10**0.5).pdf(x[:, None])
            for t in range(len(y))
        )
    else:
        x = np.exp(z := np.arange(-70, 5, 0.02))
        mass, likelihood = normal.pdf(z), scipy.stats.poisson(10 * x).pmf
        moves = iter([normal(z + 3.8 - x, 0.3).pdf(z[:, None])] * len(y))
    for value in y:
        mass = (own := mass * likelihood(value)) / own.sum()
        yield mass @ x, mass @ (x - mass @ x) ** 2
        mass = next(moves) @ mass


@pytest.mark.parametrize("name", ["two-modes", "ricker"])
def test_a_stored_reference_agrees_with_quadrature(name):
    _, data, reference = bda.benchmark(name)
    mean, variance = np.array([*on_a_grid(name, data["y"].to_numpy()[:, 0])]).T
    exact = bda.estimate(data["time"], mean=mean[:, None], variance=variance[:, None])
    scores = bda.score(reference, {"exact": exact}).scores.loc["exact"]
    # The floor is what the exact posterior should score.
    assert scores["kl"] < scores["kl_floor"] + 4 * scores["kl_error"] < 0.01


@pytest.mark.slow
def test_rebuilding_keeps_the_data_and_gives_the_stored_reference(tmp_path):
    task = Task.named("tracers")
    copy = task.model_copy(update={"folder": tmp_path, "tuning": {"seed": 77}})
    copy.stored("tuning").write_bytes(task.stored("tuning").read_bytes())
    references.store(copy, references.computed(copy, tuning=True), tuning=True)
    before, after = task.loaded(tuning=True), copy.loaded(tuning=True)
    assert digest(after.data) == digest(before.data)
    assert_allclose(after.reference.moments["covariance"], before.reference.moments["covariance"], atol=1e-10)


def test_costs_are_counted_from_the_methods_own_steps():
    model = bda.models.Lorenz96(size=10, max_dt=0.01)
    methods = [
        filters.ETKF(7),
        filters.EKF(),
        filters.UKF(),
        filters.IEnKS(7, iterations=3),
        filters.FourDVar(),
    ]
    ready = Methods.of(model, bda.simulate(model, [0, 0.05]), {repr(own): own for own in methods}, False)
    # The IEnKS has a forecast, its iterations, and a last run to the observation.
    assert_allclose([evaluations(own) for own in ready.filters.values()], [7, 11, 21, 7 * 5, np.nan])


@pytest.mark.parametrize(("is_returned", "cost"), [(True, 2 * 3 + 1), (False, 4 * 3 + 1)])
def test_the_cost_of_the_ukf_is_the_number_of_calls_that_a_solver_gets(is_returned, cost):
    calls = []

    def solve(x, t, dt):
        calls.append(float(t))
        return 0.9 * x

    class Counted(bda.Model):
        def initial(self):
            return numpyro.sample("x0", dist.Normal(np.zeros(3)))

        def step(self, x, t, dt):
            moved = bda.external(solve, x, t, dt)
            if is_returned:
                return numpyro.sample("x", dist.Normal(moved))
            return moved + numpyro.sample("noise", dist.Normal(np.zeros(3)))

        def observe(self, x, t):
            return numpyro.sample("y", dist.Normal(x))

    data = bda.observations(np.arange(3.0), np.zeros((3, 3)))
    bda.assimilate(Counted(), data, filters.UKF())
    prepared = Methods.of(Counted(), data, {"ukf": filters.UKF()}, False).filters["ukf"]
    assert calls.count(1.0) == evaluations(prepared) == cost


def test_a_pattern_gives_the_runs_of_one_filter_which_leads_the_page(tmp_path):
    exact = bda.benchmark("two-modes").reference.moments[["mean", "variance"]]
    for seed, shift in enumerate([1, -1]):
        exact.assign(mean=exact["mean"] + shift * exact["variance"] ** 0.5).to_netcdf(
            tmp_path / f"run{seed}.nc"
        )
    output = command("two-modes", "--estimate", tmp_path / "run*.nc", "--out", tmp_path / "out").output
    assert pd.read_csv(tmp_path / "out" / "scores.csv", index_col=0)["runs"]["run"] == 2
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert '"headline">run is in place' in page and "The stored scores were made with bayesda" in page
    for text in (output, page):
        assert "0.500 nats are due to a wrong mean" in text and "bayesda report" in text


def test_an_export_says_what_each_column_observes(tmp_path):
    command("lorenz96-half", "--export", tmp_path)
    text = (tmp_path / "README.md").read_text(encoding="utf-8")
    assert "`y1` observes `x2`" in text and "`y19` observes `x38`" in text and ".to_netcdf(" in text


def test_a_method_and_a_file_take_their_places_on_the_leaderboard(tmp_path):
    model, data, _ = bda.benchmark("two-modes")
    (tmp_path / "mine.py").write_text("import bayesda\n\n\nclass Mine(bayesda.filters.UKF):\n    pass\n")
    bda.assimilate(model, data, filters.UKF())[["mean", "variance"]].to_netcdf(tmp_path / "ukf.nc")
    files = [
        "--estimate",
        tmp_path / "ukf.nc",
        "--estimate",
        f"=<b>={tmp_path}/ukf.nc",
        "--evaluations",
        "ukf=3",
        "--evaluations",
        "=<b>=3",
    ]
    result = command("two-modes", "--method", f"{tmp_path}/mine.py:Mine", *files, "--out", tmp_path / "out")
    assert result.exit_code == 0 and "Mine is in place" in result.output
    table = pd.read_csv(tmp_path / "out" / "scores.csv", index_col=0)
    yours = table[table["yours"]]
    assert sorted(yours.index) == ["'=<b>", "Mine", "ukf (yours)"] and table["kl"].is_monotonic_increasing
    assert_allclose(yours[["kl", "evaluations"]], table.loc[["ukf"] * 3, ["kl", "evaluations"]], rtol=1e-6)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "=&lt;b&gt;" in page and "<b>" not in page
    assert len(bda.load(tmp_path / "out").scores) == 3


def test_a_method_with_no_joint_kl_is_ranked_by_the_marginal_one():
    exact = bda.benchmark("tracers").reference.moments
    estimate = bda.estimate(
        exact["time"], mean=exact["mean"].to_numpy(), variance=2 * exact["variance"].to_numpy()
    )
    board = bda.leaderboard("tracers", {"wide": estimate})
    assert_allclose(board.table.loc["wide", board.score], (np.log(2) - 0.5) / 2)
    assert board.score == "kl_marginal" and "at a disadvantage" in repr(board)


def test_an_export_holds_the_observations_to_the_last_bit_and_no_truth(tmp_path):
    assert command("ricker", "--export", tmp_path).exit_code == 0
    for folder, tuning in ((tmp_path, False), (tmp_path / "tuning", True)):
        y, stored = (
            bda.benchmark("ricker", tuning=tuning).data["y"],
            xr.load_dataset(folder / "observations.nc"),
        )
        assert (np.loadtxt(folder / "observations.csv", delimiter=",", skiprows=1)[:, 1:] == y).all()
        assert (stored["y"].to_numpy() == y).all() and ("truth" in stored) == tuning
    assert "already holds" in command("ricker", "--export", tmp_path).output


@pytest.mark.slow
@pytest.mark.parametrize("name", TASKS)
def test_the_exported_equations_give_the_model(name, tmp_path):
    command(name, "--export", tmp_path)
    for own, exported in from_export.checked(tmp_path).values():
        assert_allclose(own, exported, rtol=1e-10, atol=1e-14)


@pytest.mark.slow
def test_filters_written_from_the_export_alone_get_the_leaderboards_scores(tmp_path):
    command("lorenz96-noisy", "--export", tmp_path)
    stored = bda.leaderboard("lorenz96-noisy").table["settings"]
    ekf, letkf = (
        {k: v for k, v in method_settings(stored[name]).items() if k != "class"} for name in ("ekf", "letkf")
    )
    runs = [from_export.letkf(tmp_path, seed, **letkf) for seed in range(8)]
    table = bda.leaderboard("lorenz96-noisy", {"ekf": from_export.ekf(tmp_path, **ekf), "letkf": runs}).table
    assert_allclose(table["kl_marginal"]["ekf (yours)"], table["kl_marginal"]["ekf"], rtol=1e-6)
    pair = table.loc[["letkf", "letkf (yours)"]]
    assert np.ptp(pair["kl_marginal"].to_numpy()) < 3 * np.hypot(*pair["error"]) < 0.01


@pytest.mark.slow
def test_an_estimate_is_scored_on_its_own_record_and_refused_on_the_other(tmp_path):
    exact = bda.benchmark("lorenz96-half", tuning=True).reference.moments
    exact[["mean", "variance"]].drop_vars("state").to_netcdf(file := tmp_path / "mine.nc")
    arguments = ["lorenz96-half", "--estimate", file, "--out", tmp_path / "out"]
    assert "follows the tuning record" in command(*arguments).output
    assert command(*arguments, "--tuning").exit_code == 0 and (tmp_path / "out" / "report.html").exists()
    assert bda.load(tmp_path / "out").scores["kl_marginal"]["mine"] < 1e-12


def test_the_manual_has_todays_leaderboards():
    script = runpy.run_path(str((root := Path(__file__).parents[1]) / "benchmarks" / "leaderboards_page.py"))
    assert script["text"]() == (root / "docs" / "leaderboards.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["riker"], "Did you mean 'ricker'"),
        (["ricker", "--estimate", "seed0.nc", "seed1.nc"], "pattern in quotes"),
        (["--method", "EKF"], "Name a task"),
        (["ricker", "--method", "ETKF(40)"], "settings by name"),
        (["ricker", "--method", "ETKF(member=40)"], "Did you mean 'members'"),
        (["ricker", "--evaluations", "4"], "one --estimate"),
        (["ricker", "--estimate", "a.nc", "--evaluations", "4", "--evaluations", "5"], "once"),
        (["ricker", "--tuning"], "has no leaderboard"),
        (["ricker", "--export", "x", "--method", "EKF"], "scores nothing"),
        (["ricker", "spekf", "--estimate", "a.nc"], "{task}"),
        (["spekf", "--method", "FourDVar"], "needs all 5 variables at all 100"),
    ],
)
def test_bad_input_is_named(arguments, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = command(*arguments)
    assert result.exit_code == 2 and words in result.output
