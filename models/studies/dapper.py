"""The benchmark scores that DAPPER publishes (Raanes, Chen and Grudzien 2024), with its tunings.

A score is the time mean of the spatial RMS error of the analysis, which is below the `rmse` of a comparison.
"""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayesda as bda

from ._running import over_seeds

PUBLISHED = {
    "lorenz96": {
        "etkf": 0.18,
        "etkf, inflation 1.02": 0.18,
        "enkf": 0.22,
        "letkf": 0.22,
        "eakf": 0.23,
        "ekf": 0.24,
        "3dvar": 0.41,
        "interpolation": 0.95,
        "climatology": 3.6,
    },
    "lorenz63": {
        "particles": 0.28,
        "ienks": 0.31,
        "enkf": 0.56,
        "etkf": 0.60,
        "3dvar": 1.04,
        "interpolation": 1.25,
    },
}
RETUNED = "etkf, inflation 1.02"
CYCLES, SPIN_UP = {"lorenz96": 10_000, "lorenz63": 4000}, {"lorenz96": 20, "lorenz63": 16}


def conduct(study: Any) -> None:
    """DAPPER's benchmarks: ensemble filters on the Lorenz models."""
    figure = Figure(figsize=(9, 3), layout="constrained")
    for ax, (name, published) in zip(figure.subplots(1, 2), PUBLISHED.items(), strict=True):
        scores = over_seeds(study, name, 3 if study.quick else 5, partial(_scores, study, name))
        table = scores.quantile([0, 0.5, 1]).T.set_axis(["least", "median", "greatest"], axis=1)
        study.table(name, table.assign(published=pd.Series(published)).rename_axis("method"))
        title = name.replace("lorenz", "Lorenz-")
        for row, (method, score) in enumerate(published.items()):
            ours = "inflation" if method == RETUNED else ""
            # DAPPER prints two decimals, except for the climatology.
            printed = f"{score:.1f}" if method == "climatology" else f"{score:.2f}"
            study.number(f"{title}: {method}", printed, scores[method], 1.1, ours=ours)
            ax.plot(scores[method] / score, [row] * len(scores), "o", color="#0072b2", alpha=0.5, ms=4)
        ax.axvline(1, color="black", linewidth=0.7)
        ax.set(title=title, xlabel="each seed's score / the published one")
        ax.set_yticks(range(len(published)), list(published))
        ax.invert_yaxis()
    study.figure("scores", figure)


def _scores(study: Any, name: str, seed: int) -> dict[str, float]:
    changes = {"seed": seed, "data.count": CYCLES[name] // (5 if study.quick else 1)}
    model, data, methods = study.set_up(name, changes)
    # DAPPER's 1.013 is so near the edge that long runs often lose the truth.
    methods[RETUNED] = dataclasses.replace(methods["etkf"], inflation=1.02)
    scores: dict[str, float] = {}
    for method in PUBLISHED[name]:
        estimate = bda.assimilate(model, data, methods[method], seed, covariance=False)
        error = (estimate["mean"] - data["truth"]).sel(time=slice(SPIN_UP[name], None)).to_numpy()
        scores[method] = np.nan_to_num(np.sqrt(np.mean(error**2, axis=1)).mean(), nan=np.inf)
    return scores
