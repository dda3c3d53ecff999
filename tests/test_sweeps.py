"""Sweeps, workers and checkpoints. Every cluster here is the test's own, on loopback."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from systems import Pendulum, Walk
from test_cli import bayesda

import bayesda as bda
from bayesda.scoring.sweeps import over_seeds

NO_GOLD = {"gold_standard.reference": "none"}
VARY = {"filter_model.q": [0.1, 1.0, 1e300], "model.r": [1.0, -1.0]}
EXPERIMENT = """
model = { class = "own.py:Own" }
data = { interval = 1.0, count = 20 }
methods = { ekf = { class = "EKF" }, "=etkf" = { class = "ETKF", members = 5 } }
"""


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    shutil.copy(Path(__file__).parent / "systems.py", folder / "neighbour.py")
    (folder / "own.py").write_text("from neighbour import Walk\n\nclass Own(Walk):\n    pass\n")
    (folder / "own.toml").write_text(EXPERIMENT)
    return folder / "own.toml"


def assert_same(first, second):
    xr.testing.assert_equal(first.drop_vars("seconds"), second.drop_vars("seconds"))


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.npz")}


def wait_for_pieces(folder, count):
    deadline = time.monotonic() + 200
    while len(stamps(folder)) < count:
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_each_cell_is_the_comparison_of_its_settings_and_seed(experiment):
    result = bda.sweep(experiment, VARY, seeds=2, settings=NO_GOLD | {"seed": 5})
    assert result["rmse"].dims == ("method", *VARY, "seed")
    methods = {"ekf": bda.filters.EKF(model=Walk(q=0.1)), "=etkf": bda.filters.ETKF(5, model=Walk(q=0.1))}
    data = bda.simulate(Walk(), range(20), 6)
    scores = bda.compare(Walk(), data, methods, 6, gold_standard=bda.GoldStandard(reference="none")).scores
    for name in ("rmse", "spread", "crps", "log_score", "e_obs"):
        assert_allclose(result[name].sel(seed=6)[:, 0, 0], scores[name])
    assert result["diverged"][0, :, 0, 0].values.tolist() == [False, False, True]
    assert (result["failure"][:, 0] == "").all() and result["failure"][:, 1].str.contains(
        "invalid scale"
    ).all()
    assert result["rmse"][:, :, 1].isnull().all()


@pytest.mark.slow
def test_with_a_gold_standard_from_the_command_line(experiment, tmp_path):
    arguments = ("sweep", experiment, "--vary", "filter_model.q=.1,1,1e300", "--seeds", 2, "--out", tmp_path)
    assert bayesda(*arguments).exit_code == 0
    table = pd.read_csv(tmp_path / "scores.csv")
    assert list(table.columns[:4]) == ["method", "filter_model.q", "seed", "kl"] and len(table) == 12
    assert table["certified"].all() and set(table["method"]) == {"ekf", "'=etkf"}
    kl = xr.load_dataset(tmp_path / "results.nc")["kl"][0]
    assert (kl[0] > 0.1).all() and (abs(kl[1]) < 1e-12).all() and np.isinf(kl[2]).all()
    page = (tmp_path / "report.html").read_text()
    assert "2 diverged" in page and "certified in every cell" in page
    assert bayesda("report", tmp_path).exit_code == 0 and (tmp_path / "report.html").read_text() == page
    refused = bayesda(*arguments, "--set", "model.r=2")
    assert refused.exit_code == 2 and "model.r was unset and is now 2" in refused.output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary", "model.qq=1,2"], "Did you mean 'q'"),
        (["--vary", "methods.ekf.members=1,2"], "Unknown EKF setting"),
        (["--vary", "model.q=1,1"], "twice"),
        (["--vary", "data.count=-1,-2"], "data.count"),
        (["--seeds", "0"], "at least 1"),
    ],
)
def test_bad_sweeps_are_refused(arguments, message, experiment, tmp_path):
    result = bayesda("sweep", experiment, *arguments, "--out", tmp_path / "out")
    assert result.exit_code == 2 and message in result.output and not (tmp_path / "out").exists()


def test_medians_count_a_diverged_run_as_the_worst():
    rmse, failure = [[3.0, 1, np.nan, 2, np.nan]], ["", "", "", "", "failed"]
    result = xr.Dataset({"rmse": (("method", "seed"), rmse), "failure": ("seed", failure)})
    summary = over_seeds(result.assign(diverged=result["rmse"].isnull() & (result["failure"] == "")), "rmse")
    assert [summary[name].item() for name in ("lower", "median", "upper", "diverged", "runs")] == [
        1.75,
        2.5,
        np.inf,
        1,
        4,
    ]


def killed_then_resumed(command, pieces, count):
    """Kill the command part-way, damage one piece, and run it again. Returns the first piece's name."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            wait_for_pieces(pieces, count)
        finally:
            process.send_signal(signal.SIGKILL)
    before = stamps(pieces)
    damaged = pieces / min(before)
    damaged.write_bytes(damaged.read_bytes()[:100])
    del before[damaged.name]
    return before, damaged


@pytest.mark.slow
def test_a_killed_sweep_resumes(experiment, tmp_path):
    arguments = ["sweep", str(experiment), "--seeds", "100", "--no-gold-standard", "--out", str(tmp_path)]
    command = [sys.executable, "-c", "from bayesda.cli import app; app()", *arguments]
    before, damaged = killed_then_resumed(command, tmp_path / "cells", 10)
    assert len(before) < 99 and bayesda(*arguments).exit_code == 0
    assert before.items() <= stamps(tmp_path / "cells").items() and damaged.stat().st_size > 100
    assert_same(bda.load(tmp_path), bda.sweep(experiment, seeds=100, settings=NO_GOLD))


CHAIN = "bda.posterior(Pendulum(), bda.observations([0, 0.1, 0.2], [0.9, 1.0, 0.8]), checkpoint=folder)"


@pytest.mark.slow
def test_a_killed_chain_resumes(tmp_path):
    imports = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); from systems import *"
    command = [sys.executable, "-c", f"{imports}; folder = {str(tmp_path)!r}; {CHAIN}"]
    before, damaged = killed_then_resumed(command, tmp_path, 8)
    resumed, unbroken = (
        eval(CHAIN, {"bda": bda, "Pendulum": Pendulum, "folder": folder}) for folder in (tmp_path, None)
    )
    assert before.items() < stamps(tmp_path).items() and len(stamps(tmp_path)) > len(before) + 1
    assert damaged.stat().st_size > 100
    xr.testing.assert_identical(resumed, unbroken)
    with pytest.raises(ValueError, match="model.damping was 0.3 and is now 0.4"):
        bda.posterior(Pendulum(0.4), bda.observations([0, 0.1, 0.2], [0.9, 1.0, 0.8]), checkpoint=tmp_path)


@pytest.fixture(scope="module")
def cluster():
    options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    # As on a cluster started elsewhere, the workers do not inherit float64.
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("JAX_ENABLE_X64")
        with distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", **options
        ) as local:
            yield local


@pytest.mark.slow
def test_workers_give_the_in_process_numbers_when_one_is_killed(experiment, cluster, tmp_path):
    victim = next(iter(cluster.workers.values())).pid

    def kill():
        wait_for_pieces(tmp_path / "cells", 5)
        os.kill(victim, signal.SIGKILL)
        done_at_the_kill.append(len(stamps(tmp_path / "cells")))

    done_at_the_kill, killer = [], threading.Thread(target=kill)
    killer.start()
    remote = bda.sweep(
        experiment, seeds=100, settings=NO_GOLD, out=tmp_path, scheduler=cluster.scheduler_address
    )
    killer.join()
    assert done_at_the_kill[0] < 100 and (remote["failure"] == "").all()
    assert_same(remote, bda.sweep(experiment, seeds=100, settings=NO_GOLD))


@pytest.mark.slow
def test_chains_on_workers_give_the_in_process_draws(experiment, cluster, tmp_path):
    for name, options in (("here", []), ("there", ["--scheduler", cluster.scheduler_address])):
        changes = ("--set", "gold_standard.sampler=hmc", "--set", "data.count=3")
        assert bayesda("run", experiment, *changes, *options, "--out", tmp_path / name).exit_code == 0
    here, there = (bda.load(tmp_path / name).group("posterior") for name in ("here", "there"))
    xr.testing.assert_identical(here, there)
    assert not (tmp_path / "there" / "chains").exists()


def test_an_edited_model_file_is_run_afresh(tmp_path):
    (tmp_path / "own.toml").write_text(EXPERIMENT)
    for r in (1.0, 9.0):
        (tmp_path / "own.py").write_text(
            f"from systems import Walk\n\nclass Own(Walk):\n    r: float = {r}\n"
        )
        result = bda.sweep(
            tmp_path / "own.toml", settings=NO_GOLD | {"data.count": 1, "methods": {"ekf": {"class": "EKF"}}}
        )
        assert_allclose(result["spread"], np.sqrt(r / (1 + r)))


@pytest.mark.slow
def test_guided_chains_on_workers_give_the_in_process_numbers(cluster):
    model = bda.models.Lorenz96(size=13, noise=0.5, initial_mean="attractor", initial_variance=0.1)
    data = bda.simulate(model, [0, 0.05, 0.1])
    options = {"times": [0.05, 0.1], "gold_standard": bda.GoldStandard(reference="guided")}
    with distributed.Client(cluster) as client, distributed.get_task_stream(client) as tasks:
        remote = bda.reference(model, data, client=client, **options)
    assert remote.certified and len({task["worker"] for task in tasks.data}) == 2
    xr.testing.assert_allclose(remote.moments, bda.reference(model, data, **options).moments, rtol=1e-9)
