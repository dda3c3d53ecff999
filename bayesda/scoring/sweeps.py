"""A sweep's scores: gathering the cells into one Dataset, and summarising it over seeds."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

Cell = dict[str, np.ndarray]


def labels(values: list) -> list:
    if len({type(value) for value in values} - {int}) <= 1 and all(
        isinstance(value, int | float) for value in values
    ):
        return values
    return [value if isinstance(value, str) else json.dumps(value, default=str) for value in values]


class CellTable:
    def __init__(self, methods: list[str], size: int):
        self.size, self._methods = size, methods
        self._columns: dict[str, np.ndarray] = {"failure": np.full(size, "", object)}

    def put(self, index: int, outcome: Cell | str) -> None:
        for name, value in ({"failure": np.array(outcome)} if isinstance(outcome, str) else outcome).items():
            if name not in self._columns:
                blank: Any = np.nan if value.ndim else False if value.dtype == bool else ""
                self._columns.setdefault(
                    name, np.full((self.size, *value.shape), blank, object if blank == "" else None)
                )
            self._columns[name][index] = value if value.ndim else value.item()

    def dataset(self, axes: dict[str, list]) -> xr.Dataset:
        shape, result = tuple(map(len, axes.values())), xr.Dataset(coords={"method": self._methods})
        result = result.assign_coords({key: labels(values) for key, values in axes.items()})
        for name, values in sorted(self._columns.items(), key=lambda column: column[1].ndim == 1):
            result[name] = (
                (("method", *axes), values.T.reshape(-1, *shape))
                if values.ndim > 1
                else (tuple(axes), values.reshape(shape))
            )
        return result.assign(diverged=result["diverged"] == 1) if "diverged" in result else result


def tidy(result: xr.Dataset) -> pd.DataFrame:
    """One row for each method and cell."""
    return result.to_dataframe(dim_order=["method", *result["failure"].dims])


def shortfalls(result: xr.Dataset) -> list[str]:
    """What failed or is not certified, with the first cause of each kind."""
    failures, lines = result["failure"].to_numpy().ravel(), []
    if (failed := failures != "").any():
        lines.append(f"{failed.sum()} of {failed.size} cells failed. The first: {failures[failed][0]}")
    if "certified" in result:
        verdicts = result["verdict"].to_numpy().ravel()
        if (doubtful := ~result["certified"].to_numpy().ravel() & (verdicts != "")).any():
            lines.append(
                f"{doubtful.sum()} of {failed.size} cells are not certified. The "
                f"first: {verdicts[doubtful][0]}"
            )
    return lines


def main_scores(result: xr.Dataset) -> list[str]:
    """The best available distance from the posterior, and the best available measure of skill."""
    choices = (("kl", "kl_marginal"), ("rmse", "log_score"))
    found = ([name for name in names if name in result and result[name].notnull().any()] for names in choices)
    return [names[0] for names in found if names]


def over_seeds(result: xr.Dataset, score: str) -> xr.Dataset:
    """The median and quartiles. A diverged run counts as the worst, and a failed cell is left out."""
    values = result[score].where(~result["diverged"], -np.inf if score == "log_score" else np.inf)
    ordered, count = np.sort(values.to_numpy(), axis=-1), values.notnull().sum("seed").to_numpy()

    def quantile(level: float) -> tuple:
        # NumPy's own interpolation gives NaN beside an infinite value.
        rank = level * np.maximum(count - 1, 0)
        low, high = (
            np.take_along_axis(ordered, turn(rank)[..., None].astype(int), -1)[..., 0]
            for turn in (np.floor, np.ceil)
        )
        with np.errstate(invalid="ignore"):
            return values.dims[:-1], np.where(rank % 1 == 0, low, (1 - rank % 1) * low + rank % 1 * high)

    summary = xr.Dataset({"lower": quantile(0.25), "median": quantile(0.5), "upper": quantile(0.75)})
    return summary.assign(diverged=result["diverged"].sum("seed"), runs=(result["failure"] == "").sum("seed"))
