"""The claims in the text of Chen and Majda (2016). Each is judged seed by seed, and shown as medians."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from ._running import beats, listed, rising

IMPERFECT = ["full", "diagonal", "reduced"]

# By Rossby number and swept setting: the scores, with a row for each value of the setting and each seed.
Runs = dict[tuple[float, str], pd.DataFrame]


def _along(sweep: pd.DataFrame, score: str) -> pd.DataFrame:
    """A score by seed and swept value, for the seeds that were run at every value."""
    table = sweep[score].unstack(0)
    return table[sweep.groupby(level=1).size() == table.shape[1]]


def _of(runs: pd.DataFrame, measure: str, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame({name: runs[f"{measure} {name}"] for name in names})


def _numbers(values: Any) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def uncoupled(study: Any, runs: Runs) -> None:
    usual = runs[1.0, "coupling"].loc[0.0]
    rmse, share = _of(usual, "rmse", IMPERFECT), usual["signal reduced"] / usual["kl reduced"]
    claim = "At ε = 1 the reduced filter fails, and the diagonal one stays near the full one"
    holds = np.column_stack([rmse["reduced"] > 1.5 * rmse["full"], rmse["diagonal"] < 1.25 * rmse["full"]])
    band = "over 1.5 and under 1.25 times the full filter's"
    study.claim(claim, "yes", f"RMSE {listed(rmse.median(), '.2g')}", holds, band)
    claim = "The signal dominates the reduced filter's KL"
    study.claim(claim, "yes", f"{share.median():.0%}", share > 0.8, "over 80%")
    ratio = usual["variance_ratio diagonal"]
    study.number("The full filter's variance over the diagonal one's, ε = 1", "1.6", ratio, 1.15)
    study.number("Inflation by 1.6 cuts the diagonal filter's KL, in %", "40", 100 * usual["cut 1.6"], 1.25)
    before, after = usual["dispersion diagonal"], usual["dispersion 1.6"]
    measured = f"{before.median():.2g} to {after.median():.2g}"
    study.claim("It nearly removes the dispersion", "yes", measured, after < before / 4, "to under a quarter")
    _sweeps(study, runs)


def _sweeps(study: Any, runs: Runs) -> None:
    for name, method, rises, text in (
        ("tracers", "full", False, "The full filter's error falls with more tracers"),
        ("tracer_noise", "full", True, "The full filter's error falls with less tracer noise"),
        ("tracer_noise", "reduced", False, "The reduced filter's error rises with less tracer noise"),
        ("wave_energy", "reduced", True, "The reduced filter's error rises with the waves' energy"),
    ):
        errors = _along(runs[1.0, name], f"rmse {method}")
        measured = f"{_numbers(errors.median())} at {_numbers(errors.columns)}"
        holds = rising(errors.iloc[:, [0, -1] if rises else [-1, 0]], 1.1)
        study.claim(f"{text}, ε = 1", "yes", measured, holds, "by over 10% between the ends")
    cases = itertools.product(("tracers", "tracer_noise", "wave_energy"), ("kl reduced", "kl diagonal"))
    less = np.hstack([_along(runs[0.1, name], kl) < _along(runs[1.0, name], kl) for name, kl in cases])
    claim = "Both imperfect filters lose less information at ε = 0.1 than at ε = 1"
    measured = f"in most runs of {(less.mean(axis=0) > 0.5).sum()} of {less.shape[1]} cases"
    study.claim(claim, "yes", measured, less, "in every case")
    even, gathered = (runs[rossby, "tracers"].loc[20]["spacing"] for rossby in (0.1, 1.0))
    claim = "Twenty tracers cluster at ε = 1, and stay nearly uniform at ε = 0.1"
    measured = f"nearest-neighbour distance {gathered.median():.2f} and {even.median():.2f} of uniform"
    study.claim(claim, "yes", measured, np.column_stack([gathered < 0.9, even > 0.9]), "under and over 0.9")


def coupled(study: Any, runs: Runs, posterior: pd.Series) -> None:
    fast, slow = runs[0.1, "coupling"], runs[1.0, "coupling"]
    ratios = np.hstack([_along(fast, f"rmse {name}") / _along(fast, "rmse idealised") for name in IMPERFECT])
    claim = "At ε = 0.1 every filter is near the idealised one, up to γ = 5"
    measured = f"RMSE at most {np.median(ratios, axis=0).max():.2f} times"
    study.claim(claim, "yes", measured, ratios < 1.25, "under 1.25")
    waves = _along(fast, "wave")
    claim = "At ε = 0.1 the error of a wave hardly depends on γ"
    measured = f"{_numbers(waves.median())} at γ = {_numbers(waves.columns)}"
    study.claim(claim, "yes", measured, waves.max(axis=1) < 1.25 * waves.min(axis=1), "within 25%")
    for name in IMPERFECT:
        errors = _along(slow, f"rmse {name}")
        claim = f"At ε = 1 the {name} filter's error grows steadily with γ"
        study.claim(claim, "yes", _numbers(errors.median()), rising(errors, 1.02), "by over 2% at each step")
    density, proxy = (_of(slow.loc[2.0], measure, IMPERFECT) for measure in ("time_averaged", "proxy"))
    claim = "At ε = 1, γ = 2 the diagonal filter has the worst time-averaged density"
    band = "the largest KL between Gaussian fits"
    study.claim(claim, "yes", listed(density.median(), ".2g"), beats(-density, "diagonal"), band)
    claim = "There, by KL from the idealised filter, full < diagonal < reduced"
    study.claim(claim, "yes", listed(proxy.median(), ".2g"), rising(proxy), "that order")
    kl = pd.Series({name: posterior[f"kl {name}"] for name in ("ekf", *IMPERFECT)})
    study.claim("There, KL from the posterior itself", "–", listed(kl, ".2g"), None)
    measured = f"{posterior['proxy posterior']:.2g}"
    study.claim("There, the posterior's own KL from the idealised filter", "–", measured, None)
    measured = _numbers([posterior["rmse posterior"], slow.loc[0.0]["rmse full"].median()])
    study.claim("There, RMSE of the posterior mean, and without coupling", "–", measured, None)
