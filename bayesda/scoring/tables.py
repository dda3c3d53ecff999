"""Stored scores as tables: one row for each method, and their ranking."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from .scores import DISTANCES, SKILL, jackknife_error

# Two methods count as told apart when their gap is this many paired errors.
RESOLVED = 2.5
_LEADING = [
    "kl",
    "kl_error",
    *DISTANCES[1:-1],
    "rmse",
    "spread",
    "coverage",
    "crps",
    "log_score",
    "diverged",
    "seconds",
]


def score_table(scores: xr.Dataset, estimates: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    index = pd.Index(list(estimates), name="method")
    value, error, floor = (
        pd.DataFrame(
            np.broadcast_to(scores.get(part, np.nan), (len(index), len(DISTANCES))), index, list(DISTANCES)
        )
        for part in ("value", "error", "floor")
    )
    runs = {
        "diverged": ["diverged_at" in estimate.attrs for estimate in estimates.values()],
        "seconds": [estimate.attrs["seconds"] for estimate in estimates.values()],
        "diverged_at": [estimate.attrs.get("diverged_at", np.nan) for estimate in estimates.values()],
    }
    skill = pd.DataFrame(scores["skill"].to_numpy(), index, scores["measure"].to_numpy())
    skill = skill.reindex(columns=list(SKILL))
    error, floor = error.add_suffix("_error"), floor.add_suffix("_floor")
    table = pd.concat([value, skill, pd.DataFrame(runs, index), error, floor], axis=1)
    return table[[*_LEADING, *table.columns.drop(_LEADING)]]


def ranking_score(table: pd.DataFrame) -> str:
    """The most telling score that tells the methods apart."""
    return next(
        (name for name in ("kl", "kl_marginal", "rmse_field", "rmse") if np.isfinite(table[name]).any()),
        "log_score",
    )


def ranking_table(scores: xr.Dataset, table: pd.DataFrame) -> pd.DataFrame:
    name = ranking_score(table)
    ordered = table[name].sort_values(ascending=name != "log_score", kind="stable")
    ranking = ordered.to_frame().assign(
        error=np.nan, gap=ordered.diff().abs(), gap_error=np.nan, tied_with_best=False
    )
    if name in DISTANCES:
        replicates = scores["replicate"].sel({"score": name, "method": list(ordered.index)}).to_numpy().T
        ranking["error"] = table[f"{name}_error"]
        # The same replicates are left out for every method, so the noise that they share cancels.
        with np.errstate(invalid="ignore"):
            gaps = np.diff(replicates, axis=1, prepend=np.nan)
        ranking["gap_error"] = jackknife_error(gaps, ranking["gap"].to_numpy())
        with np.errstate(invalid="ignore"):
            behind = (ordered - ordered.iloc[0]).to_numpy()
            ranking["tied_with_best"] = (
                behind <= RESOLVED * jackknife_error(replicates - replicates[:, :1], behind) + 1e-12
            )
    return ranking
