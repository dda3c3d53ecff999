"""Skill against the truth in each field of a spectral model, and in each quantity that a model derives."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..model.state.names import field_of


class FieldEstimate(NamedTuple):
    """Anomalies from the climate's mean over (time, mode), and the variance of the modes that are `kept`."""

    field: str
    method: str
    names: np.ndarray
    kept: np.ndarray
    truth: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def by_field(climate: xr.Dataset) -> dict[str, np.ndarray]:
    names = climate["state"].to_numpy()
    fields = np.array([field_of(name) for name in names])
    return {field: names[fields == field] for field in dict.fromkeys(fields.tolist())}


def field_estimates(
    truth: xr.DataArray, estimates: Mapping[str, xr.Dataset], climate: xr.Dataset
) -> Iterator[FieldEstimate]:
    for field, names in by_field(climate).items():
        centre = climate["mean"].sel(state=names).to_numpy()
        actual = truth.reindex(state=names).transpose("time", "state").to_numpy() - centre
        for method, estimate in estimates.items():
            if (kept := np.isin(names, estimate["state"])).any():
                own, mean = (
                    estimate[["mean", "variance"]].sel(time=truth["time"], state=names[kept]),
                    np.zeros_like(actual),
                )
                mean[:, kept] = own["mean"].to_numpy() - centre[kept]
                yield FieldEstimate(field, method, names, kept, actual, mean, own["variance"].to_numpy())


def field_table(
    truth: xr.DataArray, estimates: Mapping[str, xr.Dataset], climate: xr.Dataset
) -> pd.DataFrame:
    rows = {}
    with np.errstate(all="ignore"):
        for field, method, _, kept, actual, mean, variance in field_estimates(truth, estimates, climate):
            squares, sizes = (mean - actual) ** 2, np.linalg.norm([mean, actual], axis=-1)
            rows[field, method] = {
                "rmse": np.sqrt(squares.sum(axis=1).mean()),
                "relative": np.sqrt(squares.sum() / (actual**2).sum()),
                "correlation": np.mean((mean * actual).sum(axis=1) / sizes.prod(axis=0)).clip(-1, 1),
                "error/spread": np.sqrt(squares[:, kept].sum() / (variance.sum() or np.nan)),
                "seconds": estimates[method].attrs.get("seconds", np.nan),
            }
    return _table(rows, ["field", "method"])


def quantity_table(truth: xr.DataArray, estimates: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    rows = {}
    for name in truth["quantity"].to_numpy().tolist():
        actual = truth.sel(quantity=name).to_numpy()
        for method, estimate in estimates.items():
            if name not in estimate.get("quantity", np.array([])):
                continue
            mean, variance, at_mean = (
                estimate[f"quantity_{part}"].sel(time=truth["time"], quantity=name).to_numpy()
                for part in ("mean", "variance", "at_mean")
            )
            if variance.any():
                is_inside = np.where(np.isnan(mean), np.nan, (mean - actual) ** 2 <= 1.96**2 * variance)
                rows[name, method, "expectation"] = _skill(mean, actual) | {"coverage": is_inside.mean()}
            rows[name, method, "at the mean"] = _skill(at_mean, actual) | {"coverage": np.nan}
    return _table(rows, ["quantity", "method", "estimate"])


def _skill(values: np.ndarray, actual: np.ndarray) -> dict[str, float]:
    with np.errstate(all="ignore"):
        a, b = values - values.mean(), actual - actual.mean()
        return {
            "mean": values.mean(),
            "share": values.mean() / actual.mean(),
            "rmse": np.sqrt(np.mean((values - actual) ** 2)),
            "correlation": np.clip(a @ b / np.sqrt((a @ a) * (b @ b)), -1, 1),
        }


def _table(rows: dict, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=names))
