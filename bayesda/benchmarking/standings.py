"""A task's stored scores as a table, and the part of a comparison that joins them."""

import functools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..comparing.comparison import Comparison
from ..comparing.preparing import Methods
from ..diagnostics.evaluations import evaluations as counted
from ..experiments.spelling import changed_settings, spelt
from ..model.contract import Model
from ..scoring.stored import joined
from ..scoring.tables import lacks_joint_kl, ranking_table, score_table
from .tasks import Task

SHOWN = ("kl", "kl_marginal", "kl_density", "energy_distance", "rmse", "coverage")


class Standings:
    """The stored scores of a task, with any `own` ones as `standings` gives them.

    Attributes:
        definition: The `Task`.
        scores: The group `scores` of all the methods, from which ties are judged.
        rows: For each method, its settings, its cost and its runs.
        versions: Those of the libraries that the stored scores were made with.
    """

    def __init__(self, task: Task, own: tuple[xr.Dataset, dict] | None):
        stored = xr.load_dataset(task.stored("leaderboard"), engine="h5netcdf")
        self.task: str = task.name
        self.left_out: dict[str, str] = json.loads(stored.attrs["left_out"])
        self.definition, self.rows = task, json.loads(stored.attrs["rows"])
        self.versions, self.scores = json.loads(stored.attrs["versions"]), stored
        # The signal and the dispersion of the user's methods. The stored ones keep neither.
        self._splits: dict[str, np.ndarray] = {}
        if own is not None:
            names = {name: f"{name} (yours)" if name in self.rows else name for name in own[1]}
            self.rows |= {names[name]: row | {"yours": True} for name, row in own[1].items()}
            table = score_table(own[0], {name: xr.Dataset(attrs=own[1][name]["run"]) for name in names})
            self._splits = {
                names[name]: table[["signal", "dispersion"]].loc[name].to_numpy(float) for name in names
            }
            self.scores = joined([own[0].assign_coords(method=list(names.values())), stored])
        self.scores = self.scores.sel({"method": list(self.rows)})

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method, best first.

        The first column is the ranking score. It is followed by its `error`, by whether the gap to the row
        above is `resolved`, by other scores with their errors, by the cost in `evaluations` of the model for
        each step of the record, by the method's `settings`, and by whether it is `yours`.
        """
        rows = pd.DataFrame.from_dict(self.rows, orient="index").reindex(
            columns=["evaluations", "settings", "yours"]
        )
        ranking = ranking_table(self.scores, self._all_scores, self.score)
        others = [name + part for name in SHOWN if name != self.score for part in ("", "_error")]
        parts = [
            ranking[[self.score, "error", "resolved"]],
            self._all_scores[[*others, "runs", "diverged"]],
            rows,
        ]
        return pd.concat(parts, axis=1).assign(yours=rows["yours"].notna()).rename_axis("method")

    @functools.cached_property
    def score(self) -> str:
        """The ranking score: the task's own, or the marginal KL if one of your methods has no joint KL."""
        yours = self._all_scores.loc[[name for name, row in self.rows.items() if "yours" in row]]
        return "kl_marginal" if lacks_joint_kl(yours).any() else self.definition.score

    @property
    def floor(self) -> float:
        """What a perfect filter would score against the stored reference."""
        return float(self.scores["floor"].sel(score=self.score))

    @functools.cached_property
    def _all_scores(self) -> pd.DataFrame:
        runs = {name: xr.Dataset(attrs=row["run"]) for name, row in self.rows.items()}
        return score_table(self.scores, runs).astype({"diverged": bool})


def standings(
    comparison: Comparison, model: Model, data: xr.Dataset, methods: Mapping[str, Any]
) -> tuple[xr.Dataset, dict[str, dict]]:
    """What a leaderboard keeps of a comparison: its scores with no series, and a row for each method."""
    filters, rows = Methods.of(model, data, methods, False).filters, {}
    for name, estimate in comparison.estimates.items():
        run = {
            key: float(estimate.attrs[key]) for key in ("seconds", "diverged_runs") if key in estimate.attrs
        }
        cost = counted(filters[name]) if name in filters else np.nan
        rows[name] = {
            "run": run,
            "evaluations": cost,
            "settings": spelt(changed_settings(methods[name])) if name in filters else "",
        }
    return comparison.group("scores").drop_dims(["time", "variable"]).drop_attrs(), rows
