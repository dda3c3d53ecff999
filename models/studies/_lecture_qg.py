"""The lecture's last part, two-layer flow, and the study of tracers over topography."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesda as bda

from ._running import listed

# The whiteboard gives no numbers. These bands are from an independent prototype.
_TRACER_BANDS = {
    "upper layer's error": ("psi1", "relative", 0.36, 0.48),
    "lower layer's error": ("psi2", "relative", 0.75, 0.9),
    "upper layer's error over spread": ("psi1", "error/spread", 0.9, 1.3),
}
_QUICK = {"qg-tracers": {"data.duration": 0.8}, "qg-atmosphere": {"data.count": 150}}
_STOCHASTIC = ["msm1", "msm2", "spekf"]


def conduct(study: Any) -> None:
    atmosphere, ocean = (_barotropic(study, regime) for regime in ("atmosphere", "ocean"))
    for claim, rmse, other, low, high in (
        ("In the atmosphere SPEKF is comparable to the EAKF", atmosphere, "eakf", 1 / 1.5, 1.5),
        ("In the ocean SPEKF is far better than the EAKF", ocean, "eakf", 0, 0.8),
        ("In the ocean MSM1 is close to SPEKF", ocean, "msm1", 0.9, 1.1),
    ):
        holds, band = low <= rmse["spekf"] / rmse[other] <= high, f"a ratio from {low:.2g} to {high:.2g}"
        study.claim(claim, "yes", listed(rmse[["spekf", other]]), bool(holds), band, ours="flow and tunings")
    _superresolution(study)
    _tracers(study)


def _skill(study: Any, experiment: str) -> pd.DataFrame:
    """The rows of a comparison's tables, labelled like "psi1 full"."""

    def compute() -> pd.DataFrame:
        changes = _QUICK.get(experiment, {"data.count": 200}) if study.quick else {}
        tables = study.compare(experiment, experiment, changes).tables.values()
        return pd.concat([table.set_axis(table.index.map(" ".join)) for table in tables])

    study.table(experiment, (table := study.part(experiment, compute)).rename_axis("estimate"))
    return table


def _rows(table: pd.DataFrame, prefix: str, column: str) -> pd.Series:
    own = table.loc[table.index.str.startswith(f"{prefix} "), column]
    return own.fillna(np.inf).rename(lambda label: label.removeprefix(f"{prefix} "))


def _barotropic(study: Any, regime: str) -> pd.Series:
    rmse = _rows(_skill(study, f"qg-{regime}"), "psi_b", "rmse")
    holds = bool(rmse[_STOCHASTIC].max() < rmse["interpolation"])
    claim = f"In the QG {regime} the stochastic filters beat interpolation"
    study.claim(claim, "–", listed(rmse[[*_STOCHASTIC, "interpolation"]]), holds, "a lower RMSE")
    return rmse


def _superresolution(study: Any) -> None:
    table = _skill(study, "superresolution")
    field, flux = _rows(table, "psi1", "rmse"), _rows(table, "heat_flux", "rmse")
    holds = bool(field.idxmin() == "superresolution")
    study.claim("Super-resolution recovers the upper layer best", "–", listed(field), holds, "a lower RMSE")
    names = ["superresolution expectation", "superresolution at the mean", "interpolation at the mean"]
    holds = bool(flux[names[0]] < flux[names[2]])
    study.claim("Its heat flux beats interpolation's", "–", listed(flux[names]), holds, "a lower RMSE")
    for claim, column in (("share of the mean", "share"), ("correlation in time", "correlation")):
        study.claim(f"The heat flux's {claim}", "–", listed(_rows(table, "heat_flux", column)[names]), None)


def _tracers(study: Any) -> None:
    table = _skill(study, "qg-tracers")
    for name, (field, column, low, high) in _TRACER_BANDS.items():
        row = _rows(table, field, column)
        band = f"full from {low:g} to {high:g}, as in an independent prototype"
        study.claim(f"With 256 tracers, the {name}", "–", listed(row), bool(low <= row["full"] <= high), band)
    parts = study.part("qg-tracers-kl", partial(_block_diagonal_loss, study)).iloc[0]
    claim = "Joint KL from the full filter to the block-diagonal one, at the end"
    study.claim(claim, "–", listed(parts), None)


def _block_diagonal_loss(study: Any) -> pd.DataFrame:
    """The whole covariance is too large to keep at every time, so only the last step keeps it."""
    model, data, methods = study.set_up("qg-tracers", {"data.duration": 0.6 if study.quick else 1.0})
    ends = []
    for method in (methods["full"], methods["block-diagonal"]):
        before = bda.assimilate(model, data.isel(time=slice(-1)), method)
        end = bda.assimilate(model, data.isel(time=[-1]), method, start=before, covariance=True)
        ends += [end["mean"][0].to_numpy(), end["covariance"][0].to_numpy()]
    signal, dispersion = bda.metrics.kl_parts(*ends)
    row = {"signal": signal, "dispersion": dispersion, "variables": len(ends[0])}
    return pd.DataFrame([row], dtype=float)
