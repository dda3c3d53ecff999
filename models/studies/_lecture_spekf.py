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


def conduct(study: Any) -> None:
    switching, rossby = (
        _table(study, "switching", SWITCHING, 2000, 100),
        _table(study, "rossby", ROSSBY, 1000, 50),
    )
    for case, row in switching[["perfect", "spekf-c", "msm"]].iterrows():
        holds = bool(row["spekf-c"] < min(row["msm"], 1.5 * row["perfect"]))
        text = f"One switching mode, forcing {case}: SPEKF beats MSM, and is near the perfect filter"
        study.claim(
            text.replace("forcing unforced", "unforced"), "yes", listed(row), holds, "within 1.5 times"
        )
    for case in ROSSBY:
        for method, published in PUBLISHED.loc[case].dropna().items():
            share = {"msm": 0.3, "spe": 0.12}.get(method[:3])
            measured, margin = rossby.loc[case, method], share * published if share else 0.015
            study.claim(
                f"Rossby waves, {case if case == 'unforced' else f'forcing {case}'}: RMSE of {method}",
                f"{published:.2f}",
                f"{measured:.3f}",
                bool(abs(measured - published) <= margin),
                f"within {share:.0%}" if share else "within 0.015",
            )
    pair = rossby.loc["withheld", ["spekf-c", "spekf-a"]]
    holds = bool(pair["spekf-c"] < pair["spekf-a"])
    study.claim(
        "With the forcing withheld, SPEKF-C is ahead of SPEKF-A", "yes", listed(pair), holds, "a lower RMSE"
    )
    study.figure("rossby", _figure(rossby))
    for name in () if study.quick else ("slow-fast", "turbulent-tracer"):
        scores = study.part(name, partial(_scored, study, name))
        if not scores["certified"].all():
            study.doubts.append(f"The posterior of {name} is not certified.")
        study.claim(
            f"KL from the posterior in the {name} model", "–", listed(scores["kl"].sort_values()), None
        )


def _table(study: Any, name: str, cases: dict, cycles: int, dropped: int) -> pd.DataFrame:
    def run(case: str, seed: int) -> dict[str, float]:
        changes = cases[case] | {"seed": seed, "data.count": cycles // (2 if study.quick else 1)}
        model, data, methods = study.set_up(name, changes)
        return errors(model, data, methods, dropped, seed)

    seeds = 3 if study.quick else 24
    table = pd.DataFrame(
        {case: over_seeds(study, f"{name}-{case}", seeds, partial(run, case)).mean() for case in cases}
    )
    study.table(name, table.rename_axis("method"))
    return table.T


def _scored(study: Any, name: str) -> pd.DataFrame:
    comparison = study.compare(name, name, {})
    return comparison.scores[["kl"]].assign(certified=comparison.certified)


def _figure(measured: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for ax, case in zip(figure.subplots(1, 3, sharey=True), ROSSBY, strict=True):
        ax.plot(
            PUBLISHED.loc[case], PUBLISHED.columns, "o", mfc="none", color="black", ms=7, label="published"
        )
        ax.plot(
            measured.loc[case].where(PUBLISHED.loc[case].notna()),
            measured.columns,
            "o",
            ms=4,
            label="measured",
        )
        ax.set(
            title=case if case == "unforced" else f"forcing {case}", xlabel="RMS error of the Rossby waves"
        )
    figure.axes[0].invert_yaxis()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
