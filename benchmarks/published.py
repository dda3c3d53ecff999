"""Five filters beside the scores that DAPPER publishes for them, and beside DAPPER's own code.

`python benchmarks/published.py [NAME ...]` prints the table of docs/filters.md. A score is the time mean of
the spatial RMS error, over five records. Both sides are timed on the first 500 cycles of the first record, in
turn, with compiling left out and DAPPER's statistics off. DAPPER's own score is from those cycles alone.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import numpyro
import numpyro.distributions as dist
from environments import HERE, python_of

import bayesda as bda
from bayesda import filters
from bayesda.models import Lorenz63, Lorenz96

SEEDS, TIMED = 5, 500


class LaplaceLorenz96(Lorenz96):
    def observe(self, x, t):
        return numpyro.sample("y", dist.Laplace(x[::2], 0.5**0.5))


class SetUp(NamedTuple):
    """`theirs` is DAPPER's set-up and its method, as `sides/published_by_dapper.py` names them."""

    model: bda.Model
    interval: float
    cycles: int
    method: filters.Filter
    published: float | None
    theirs: tuple[str, str, dict]


def enkf_n(certainty, published):
    theirs = ("Lorenz96.sakov2008", "EnKF_N", {"N": 24, "rot": True, "xN": certainty})
    return SetUp(
        Lorenz96(), 0.05, 5000, filters.EnKFN(24, rotate=True, certainty=certainty), published, theirs
    )


def cycling(lag, scale, published):
    theirs = ("Lorenz96.sakov2008", "Var4D", {"Lag": lag, "xB": scale, "nIter": 5})
    return SetUp(Lorenz96(), 0.2, 1500, filters.CyclingFourDVar(lag=lag, scale=scale), published, theirs)


def lnetf(members, rs, published):
    # DAPPER divides the innovations by Rs, and so the Laplace log density. It multiplies them by the root of
    # its taper, which is about that of a taper √2 times as wide.
    method = filters.LNETF(members, inflation=1.1, tempering=1 / rs, localisation=5 * 1.82 * 2**0.5)
    theirs = (
        "Lorenz96.todter2015",
        "LNETF",
        {"N": members, "rot": True, "infl": 1.1, "Rs": rs, "loc_rad": 5},
    )
    return SetUp(LaplaceLorenz96(size=80), 0.1, 2000, method, published, theirs)


SET_UPS = {
    "EnKFN": enkf_n(1.0, 0.21),
    "EnKFN, certainty 2": enkf_n(2.0, 0.18),
    # With the scales that it publishes, DAPPER misses its own scores, as the first of these rows shows.
    "CyclingFourDVar, lag 1, scale 0.2": cycling(1, 0.2, 0.46),
    "CyclingFourDVar, lag 1, scale 0.02": cycling(1, 0.02, 0.46),
    "CyclingFourDVar, lag 2, scale 0.01": cycling(2, 0.01, 0.39),
    "CyclingFourDVar, lag 4, scale 0.002": cycling(4, 0.002, 0.37),
    "LNETF, 40 members": lnetf(40, 2.5, 0.57),
    "LNETF, 80 members": lnetf(80, 1.6, 0.45),
    "RankHistogram": SetUp(
        Lorenz63(obs_variance=8.0),
        0.12,
        4000,
        # DAPPER's version widens its ensemble, which its inflation of 0.95 takes back. Ours does not, and
        # 1.02 was the best of five values on another record.
        filters.RankHistogram(50, inflation=1.02, rotate=True),
        0.94,
        ("Lorenz63.anderson2010rhf", "RHF", {"N": 50, "infl": 0.95, "rot": True}),
    ),
    "ESMDA": SetUp(
        Lorenz96(),
        0.05,
        2000,
        filters.ESMDA(40, inflation=1.06),
        None,
        ("Lorenz96.sakov2008", "iEnKS", {"upd_a": "PertObs", "N": 40, "MDA": True, "nIter": 4, "infl": 1.06}),
    ),
}


def row(name, own):
    scores, times = [], own.interval * np.arange(own.cycles + 1)
    records = [bda.simulate(own.model, times, seed) for seed in range(SEEDS)]
    for seed, data in enumerate(records):
        error = bda.assimilate(own.model, data, own.method, seed, covariance=False)["mean"] - data["truth"]
        scores.append(np.sqrt((error.sel(time=slice(20, None)).to_numpy() ** 2).mean(axis=1)).mean())
    short, seconds = records[0].isel(time=slice(TIMED + 1)), []
    for _ in range(4):
        began = time.perf_counter()
        bda.assimilate(own.model, short, own.method, covariance=False)
        seconds.append(time.perf_counter() - began)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            file := Path(folder) / "record.npz", y=short["y"], truth=short["truth"], interval=own.interval
        )
        command = [
            python_of("dapper"),
            HERE / "sides" / "published_by_dapper.py",
            file,
            json.dumps(own.theirs),
        ]
        theirs, their_score = map(float, subprocess.check_output(command, text=True).split()[-2:])
    mean, error = np.mean(scores), np.std(scores, ddof=1) / np.sqrt(SEEDS)
    is_missed = own.published is not None and not mean < 1.1 * own.published
    score = f"{mean:.3f} ± {error:.3f}" + ", missed" * is_missed
    return [
        name,
        own.published or "none",
        score,
        f"{their_score:.2f}",
        f"{min(seconds):.2g}; {theirs:.2g}",
        f"{theirs / min(seconds):.1f}",
    ]


if __name__ == "__main__":
    print("| Method | Published | Ours | DAPPER | Seconds | Ratio |\n" + "|---" * 6 + "|", flush=True)
    for name, own in SET_UPS.items():
        if not sys.argv[1:] or name.partition(",")[0] in sys.argv[1:]:
            print(f"| {' | '.join(map(str, row(name, own)))} |", flush=True)
