"""Stored scores as tables: one row for each method, and their ranking."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from .scatter import gap
from .scores import DISTANCES
from .skill import SKILL

_LEADING = [
    "kl",
    "kl_error",
    *DISTANCES[1:-2],
    "rmse",
    "spread",
    "coverage",
    "crps",
    "log_score",
    "diverged",
    "seconds",
]
# Columns that format 1 lacked come last, so that a script may read the others by position.
_TRAILING = [
    *(f"energy_distance{part}" for part in ("", "_error", "_floor")),
    *(f"{name}_error" for name in SKILL),
    "runs",
]


def score_table(scores: xr.Dataset, estimates: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """A column that the stored scores lack is NaN."""
    index = pd.Index(list(estimates), name="method")

    def columns(part: str, names: tuple[str, ...], suffix: str = "") -> pd.DataFrame:
        stored = scores[part].get_index(scores[part].dims[-1]) if part in scores else pd.Index(names)
        values = np.broadcast_to(scores.get(part, np.nan), (len(index), len(stored)))
        return pd.DataFrame(values, index, stored.to_numpy()).reindex(columns=list(names)).add_suffix(suffix)

    attributes = [estimate.attrs for estimate in estimates.values()]
    runs = {
        "diverged": ["diverged_at" in attrs or "diverged_runs" in attrs for attrs in attributes],
        "seconds": [attrs["seconds"] for attrs in attributes],
        "diverged_at": [attrs.get("diverged_at", np.nan) for attrs in attributes],
        "runs": scores["runs"].to_numpy() if "runs" in scores else 1,
    }
    parts = [columns("value", DISTANCES), columns("skill", SKILL), pd.DataFrame(runs, index)]
    parts += [columns("error", DISTANCES, "_error"), columns("skill_error", SKILL, "_error")]
    table = pd.concat([*parts, columns("floor", DISTANCES, "_floor")], axis=1)
    return table[[*_LEADING, *table.columns.drop([*_LEADING, *_TRAILING]), *_TRAILING]]


def lacks_joint_kl(table: pd.DataFrame) -> pd.Series:
    """The methods that only the marginal KL can place, as their covariance is singular or not known."""
    return np.isfinite(table["kl_marginal"]) & ~np.isfinite(table["kl"])


def ranking_score(table: pd.DataFrame) -> str:
    """The most telling score that is fair to all the methods."""
    names = ["kl"] * (not lacks_joint_kl(table).any()) + ["kl_marginal", "rmse_field", "rmse"]
    return next((name for name in names if np.isfinite(table[name]).any()), "log_score")


def ranking_table(scores: xr.Dataset, table: pd.DataFrame, name: str | None = None) -> pd.DataFrame:
    name = name or ranking_score(table)
    ordered = table[name].sort_values(ascending=name != "log_score", kind="stable")
    methods, values = list(ordered.index), ordered.tolist()
    to_above, to_best = (
        [gap(scores, name, methods[i], methods[j], (values[i], values[j])) for i, j in pairs]
        for pairs in ([(j - 1, j) for j in range(1, len(methods))], [(0, j) for j in range(1, len(methods))])
    )
    is_finite = np.isfinite(values)
    return ordered.to_frame().assign(
        error=table[f"{name}_error"],
        gap=[np.nan, *(each.size for each in to_above)],
        gap_error=[np.nan, *(each.error for each in to_above)],
        tied_with_best=is_finite & [True, *(not each.is_resolved for each in to_best)],
        resolved=[False, *(each.is_resolved for each in to_above)],
    )
