"""Labelled groups of the results, so that the report can be drawn without the model."""

import numpy as np
import xarray as xr

from ..core.problem import Problem
from ..samplers.reference import Reference


def reference_group(reference: Reference, data: xr.Dataset, problem: Problem) -> xr.Dataset:
    pooled, times, names = (
        reference.pooled(),
        data["time"].to_numpy()[reference.times],
        np.array(problem.state_names),
    )
    group = xr.Dataset(
        {
            "mean": (("time", "state"), pooled.mean),
            "variance": (("time", "state"), pooled.variance),
            "starved": ("time", reference.starved),
        },
        coords={"time": times, "state": names, "variable": names[reference.scored]},
    )
    if pooled.covariance is not None:
        group["covariance"] = (("time", "state_row", "state_column"), pooled.covariance)
        group = group.assign_coords(state_row=names[reference.joint], state_column=names[reference.joint])
    if reference.ess is not None:
        group["ess"] = ("time", reference.ess)
    if reference.draws is not None:
        group["draws"] = (("snapshot", "sample", "variable"), np.concatenate(list(reference.draws), axis=1))
        group = group.assign_coords(snapshot=times[reference.snapshots])
    return group


def physical_groups(
    problem: Problem, groups: dict[str, xr.Dataset], estimates: dict[str, xr.Dataset]
) -> dict[str, xr.Dataset]:
    """The model's wavenumbers, and its fields at the last scored time."""
    model, names, time = problem.model, problem.state_names, groups["scores"]["time"].to_numpy()[-1]
    found = {}
    if model.state_wavenumbers is not None:
        found["spectral"] = xr.Dataset(
            {"wavenumber": ("state", np.asarray(model.state_wavenumbers))}, {"state": names}
        )
    if model.physical_fields(np.zeros(problem.state_size)) is None:
        return found

    def fields(series: xr.DataArray) -> xr.Dataset:
        state = (
            series.sel(time=time)
            .reindex(state=names, fill_value=np.nan if model.state_wavenumbers is None else 0.0)
            .to_numpy()
        )
        return model.physical_fields(state)  # type: ignore[return-value]

    if "truth" in groups["data"]:
        found["fields/truth"] = fields(groups["data"]["truth"])
    if "reference" in groups:
        found["fields/posterior"] = fields(groups["reference"]["mean"])
    each = [fields(estimate["mean"]) for estimate in estimates.values()]
    return found | {"fields/methods": xr.concat(each, "method").assign_coords(method=list(estimates))}
