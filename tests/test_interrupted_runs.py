"""Runs that meet in one folder, and runs that are killed. Every process and cluster is the test's own."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr
from systems import Walk
from test_cli import bayesda
from test_sweeps import stamps, wait_for_pieces

import bayesda as bda
from bayesda.experiments import cluster, running, study, sweeping
from bayesda.mcmc.backend import Backend
from bayesda.report import page
from bayesda.runtime.checkpoints import Checkpoints

EXPERIMENT = """
model = { class = "systems.py:Walk" }
data = { interval = 1.0, count = 3 }
methods = { ekf = { class = "EKF" } }
"""
WRITTEN = {"results.nc", "experiment.toml", "scores.csv", "report.html"}


@pytest.fixture
def experiment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parent / "systems.py", tmp_path)
    (tmp_path / "walk.toml").write_text(EXPERIMENT)
    return tmp_path / "walk.toml"


@pytest.fixture(scope="module")
def stored():
    return bda.load(Path(__file__).parent / "data" / "comparison-v1.nc").results


@pytest.fixture
def computed(stored, monkeypatch):
    """Stored numbers and one chunk of a chain stand in for the work. Gives the seeds that were run."""
    seeds = []

    def run(experiment, checkpoint, client):
        seeds.append(experiment.seed)
        Checkpoints(checkpoint, {"seed": experiment.seed}).save("chunk", {"path": [1.0]})
        comparison = bda.Comparison(stored.copy())
        comparison.results.attrs["experiment"] = experiment.to_toml()
        return comparison

    monkeypatch.setattr(running, "run", run)
    monkeypatch.setattr(page, "page", lambda comparison: comparison.results.attrs["experiment"])
    return seeds


def meanwhile(monkeypatch, owner, name, other):
    """Call `other` in the middle of the first call of a function. Returns a list that gets its result."""
    original, outcomes = getattr(owner, name), []

    def interrupted(*args, **kwargs):
        monkeypatch.setattr(owner, name, original)
        outcomes.append(other())
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, interrupted)
    return outcomes


def assert_refused(result):
    assert result.exit_code == 2 and "in use by another run" in result.output
    assert result.output.count("\n") == 1


def test_a_second_run_in_a_folder_is_refused_and_the_first_finishes(experiment, computed, monkeypatch):
    commands = (
        ["run", experiment, "--out", "out"],
        ["run", experiment, "--out", "out/../out", "--overwrite"],
        ["sweep", experiment, "--out", "out"],
        ["reproduce", "dapper", "--out", "out"],
        ["report", "out"],
    )
    monkeypatch.setattr(sweeping, "run_cell", lambda _: pytest.fail("the sweep began"))
    monkeypatch.setattr(study, "Study", lambda *_: pytest.fail("the study began"))
    seconds = meanwhile(monkeypatch, running, "run", lambda: [bayesda(*command) for command in commands])
    assert bayesda(*commands[0]).exit_code == 3 and computed == [0]
    for second in seconds[0]:
        assert_refused(second)
    assert set(os.listdir("out")) == WRITTEN


def test_two_runs_with_the_default_folder_get_one_each(experiment, computed, monkeypatch):
    meanwhile(monkeypatch, running, "run", lambda: bayesda("run", experiment, "--seed", 5))
    bayesda("run", experiment)
    assert "seed = 0" in Path("results/walk/report.html").read_text()
    assert "seed = 5" in Path("results/walk.2/report.html").read_text()


@pytest.mark.parametrize("call", ["posterior", "compare", "sweep"])
def test_a_folder_is_held_in_python_too_and_freed_by_an_error(call, experiment, monkeypatch):
    data = bda.observations([0, 1], [0.0, 1.0])
    start = {
        "posterior": lambda: bda.posterior(Walk(), data, checkpoint="shared"),
        "compare": lambda: bda.compare(Walk(), data, {"ekf": bda.filters.EKF()}, checkpoint="shared"),
        "sweep": lambda: bda.sweep(experiment, out="shared"),
    }[call]

    def second(*_):
        monkeypatch.setattr(*place, lambda *_: pytest.fail("the second call began"))
        with pytest.raises(bda.InputError, match="in use by another run"):
            start()
        raise KeyboardInterrupt

    place = (cluster, "connect") if call == "sweep" else (Backend, "of")
    for _ in range(2):
        monkeypatch.setattr(*place, second)
        with pytest.raises(KeyboardInterrupt):
            start()


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--overwrite"]])
def test_a_run_that_is_killed_at_any_moment_is_finished(options, experiment, computed, tmp_path, monkeypatch):
    out, moments, done = tmp_path / "out", [], "seed = 7"
    if options:
        bayesda("run", experiment, "--out", out)

    def copying(change):
        # A kill leaves the folder as it is, so a copy before each change stands for a kill at that moment.
        def copy_first(*args, **kwargs):
            moments.append(shutil.copytree(out, tmp_path / f"moment{len(moments)}"))
            return change(*args, **kwargs)

        return copy_first

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(os, name, copying(getattr(os, name)))
        bayesda("run", experiment, "--seed", 7, "--out", out, *options)
    unfinished = 0
    for folder in moments:
        if (report := folder / "report.html").exists():
            assert report.read_text() == bda.load(folder).results.attrs["experiment"]
        if not report.exists() or done not in report.read_text():
            unfinished += 1
            assert bayesda("run", experiment, "--seed", 7, "--out", folder, *options).exit_code == 3
            assert done in report.read_text() and set(os.listdir(folder)) == WRITTEN
    assert unfinished >= 8


def test_stored_numbers_are_finished_only_by_the_run_that_made_them(experiment, computed):
    bayesda("run", experiment)
    (report := Path("results/walk/report.html")).unlink()
    assert bayesda("run", experiment).exit_code == 3 and report.exists() and computed == [0]
    report.unlink()
    assert "--overwrite" in bayesda("run", experiment, "--seed", 1, "--out", report.parent).output
    Path("systems.py").write_text(Path("systems.py").read_text().replace("q: float = 1.0", "q: float = 2.0"))
    assert "--overwrite" in bayesda("run", experiment, "--out", report.parent).output and computed == [0]


def test_a_failure_in_a_figure_keeps_the_new_numbers_and_no_old_report(experiment, computed, monkeypatch):
    bayesda("run", experiment, "--out", "out")
    monkeypatch.setattr(page, "page", lambda comparison: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        bayesda("run", experiment, "--seed", 7, "--out", "out", "--overwrite")
    assert "seed = 7" in bda.load("out").results.attrs["experiment"]
    assert set(os.listdir("out")) == WRITTEN - {"report.html"}


WAITS_BEFORE_THE_REPORT = """
import sys
from bayesda import Comparison, cli

Comparison.report = lambda *args, **kwargs: (print("waiting", flush=True), sys.stdin.read())
cli.app()
"""


@pytest.mark.slow
def test_another_process_holds_its_folder_until_it_is_killed(experiment):
    arguments = ["run", str(experiment), "--out", "out", "--set", "gold_standard.reference=none"]
    command = [sys.executable, "-c", WAITS_BEFORE_THE_REPORT, *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as first:
        try:
            assert first.stdout.readline() == "waiting\n"
            assert_refused(bayesda(*arguments))
        finally:
            first.send_signal(signal.SIGKILL)
    numbers = Path("out/results.nc").read_bytes()
    assert bayesda(*arguments).exit_code == 0 and set(os.listdir("out")) == WRITTEN
    assert Path("out/results.nc").read_bytes() == numbers


@pytest.mark.slow
def test_a_run_finishes_with_the_same_draws_when_its_worker_is_killed(experiment, monkeypatch):
    connect, workers, connected = cluster.connect, [], threading.Event()

    @contextlib.contextmanager
    def noting_the_workers(*args):
        with connect(*args) as client:
            workers.extend(client.run(os.getpid).values() if client else ())
            connected.set()
            yield client

    def kill():
        assert connected.wait(200)
        wait_for_pieces(Path("there/chains"), 2)
        os.kill(workers[0], signal.SIGKILL)
        return len(stamps(Path("there/chains")))

    monkeypatch.setattr(cluster, "connect", noting_the_workers)
    arguments = ("run", experiment, "--set", "gold_standard.sampler=hmc", "--out")
    with ThreadPoolExecutor() as pool:
        done_at_the_kill = pool.submit(kill)
        assert bayesda(*arguments, "there", "--workers", 1).exit_code == 0
    assert done_at_the_kill.result() < 8
    assert bayesda(*arguments, "here").exit_code == 0
    xr.testing.assert_identical(*(bda.load(name).group("posterior") for name in ("here", "there")))
