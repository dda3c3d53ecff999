"""What the studies share."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayesda as bda


def over_seeds(study: Any, name: str, count: int, run: Callable[[int], Mapping[str, float]]) -> pd.DataFrame:
    def compute() -> pd.DataFrame:
        with ThreadPoolExecutor(2) as pool:
            return pd.DataFrame(pool.map(run, range(count)))

    return study.part(name, compute)


def errors(model: bda.Model, data: xr.Dataset, methods: Mapping, dropped: int, seed: int) -> dict[str, float]:
    """Each method's RMS error after the first cycles: of the field, or of the complex mode u."""
    names, scores = list(model.scored_names or ("u_re", "u_im")), {}
    for name, method in methods.items():
        error = bda.assimilate(model, data, method, seed, covariance=False)["mean"] - data["truth"]
        squares = error.sel(state=names).to_numpy()[dropped:] ** 2
        scores[name] = np.nan_to_num(np.sqrt(squares.sum(axis=1).mean()), nan=np.inf)
    return scores


def listed(row: pd.Series, style: str = ".3g") -> str:
    return ", ".join(f"{name} {value:{style}}" for name, value in row.items())


def rising(runs: pd.DataFrame, ratio: float = 1.0) -> np.ndarray:
    """For each run, whether each column is above `ratio` times the column before it."""
    values = runs.fillna(np.inf).to_numpy()
    return values[:, 1:] > ratio * values[:, :-1]


def beats(runs: pd.DataFrame, name: str) -> pd.DataFrame:
    """For each run, whether this column is below each of the others."""
    return runs.drop(columns=name).gt(runs[name], axis=0)
