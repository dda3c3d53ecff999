"""The lecture's SPEKF filters, and the exactly solvable models that it cites."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ._running import errors, listed, over_seeds

SWITCHING = {"unforced": {"model.f_amp": 0.0}, "known": {}, "withheld": {"model.forcing_known": False}}
ROSSBY = {
    "unforced": {"model.forcing": 0.0, "model.obs_variance": 0.2},
    "known": {"model.forcing_known": True, "model.obs_variance": 0.3},
    "withheld": {},
}
PUBLISHED = pd.DataFrame(
    {
        "perfect": (0.35, 0.39, 0.45),
        "msm": (0.39, 0.48, 0.73),
        "msm-unforced": (np.nan, np.nan, 1.17),
        "spekf-c": (0.38, 0.44, 0.59),
        "spekf-m": (0.36, 0.42, 0.79),
        "spekf-a": (0.39, 0.46, 0.60),
    },
    list(ROSSBY),
)
# MSM's error depends most on the bursts that are drawn.
FACTORS = {"perfect": 1.04, "spekf": 1.12, "msm": 1.3}
_TUNING = "tuning of SPEKF"


def conduct(study: Any) -> None:
    switching = _runs(study, "switching", SWITCHING, 2000, 100)
    rossby = _runs(study, "rossby", ROSSBY, 1000, 50)
    for case, runs in switching.items():
        claim = f"One switching mode, {_label(case)}: SPEKF beats MSM, and is near the perfect filter"
        holds = np.column_stack([runs["spekf-c"] < runs["msm"], runs["spekf-c"] < 1.5 * runs["perfect"]])
        band = "below MSM, and within 1.5 times the perfect filter"
        study.claim(claim, "yes", listed(runs[["perfect", "spekf-c", "msm"]].mean()), holds, band)
    for case, runs in rossby.items():
        for method, published in PUBLISHED.loc[case].dropna().items():
            family = method.partition("-")[0]
            claim = f"Rossby waves, {_label(case)}: RMSE of {method}"
            ours = _TUNING if family == "spekf" else ""
            study.number(claim, f"{published:.2f}", runs[method], FACTORS[family], ours=ours)
    pair = rossby["withheld"][["spekf-c", "spekf-a"]]
    claim = "With the forcing withheld, SPEKF-C is ahead of SPEKF-A"
    holds = pair["spekf-c"] < pair["spekf-a"]
    study.claim(claim, "yes", listed(pair.mean()), holds, "a lower RMSE", ours=_TUNING)
    study.figure("rossby", _figure(_means(rossby).T))
    for name in () if study.quick else ("slow-fast", "turbulent-tracer"):
        scores = study.part(name, partial(_scored, study, name))
        if not scores["certified"].all():
            study.doubts.append(f"The posterior of {name} is not certified.")
        measured = listed(scores["kl"].sort_values())
        study.claim(f"KL from the posterior in the {name} model", "–", measured, None)


def _label(case: str) -> str:
    return case if case == "unforced" else f"forcing {case}"


def _means(runs: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.DataFrame({case: scores.mean() for case, scores in runs.items()})


def _runs(study: Any, name: str, cases: dict, cycles: int, dropped: int) -> dict[str, pd.DataFrame]:
    def run(case: str, seed: int) -> dict[str, float]:
        changes = cases[case] | {"seed": seed, "data.count": cycles // (2 if study.quick else 1)}
        model, data, methods = study.set_up(name, changes)
        return errors(model, data, methods, dropped, seed)

    seeds = 3 if study.quick else 24
    runs = {case: over_seeds(study, f"{name}-{case}", seeds, partial(run, case)) for case in cases}
    study.table(name, _means(runs).rename_axis("method"))
    return runs


def _scored(study: Any, name: str) -> pd.DataFrame:
    comparison = study.compare(name, name, {})
    return comparison.scores[["kl"]].assign(certified=comparison.certified)


def _figure(measured: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for ax, case in zip(figure.subplots(1, 3, sharey=True), ROSSBY, strict=True):
        published = PUBLISHED.loc[case]
        ax.plot(published, PUBLISHED.columns, "o", mfc="none", color="black", ms=7, label="published")
        ax.plot(measured.loc[case].where(published.notna()), measured.columns, "o", ms=4, label="measured")
        ax.set(title=_label(case), xlabel="RMS error of the Rossby waves")
    figure.axes[0].invert_yaxis()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
