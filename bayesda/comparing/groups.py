"""Labelled groups of the results, so that the report can be drawn without the model."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..algebra.linalg import LARGE
from ..diagnostics.innovations import of_prepared
from ..filters.quantities import quantity_names, quantity_values
from ..inference.predicting import can_predict
from ..mcmc.predictive import WINDOW, posterior_groups, prior_groups
from ..mcmc.replicates import Replicates
from ..model.flow import Flow, grid, velocity_basis
from ..problem.problem import Problem
from ..references.base import ReferenceRun
from ..runtime.execution import parallel_map
from .contest import Contest

_FLOW_GRID = 48


def reference_group(reference: Replicates, data: xr.Dataset, problem: Problem) -> xr.Dataset:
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


def flow_group(problem: Problem, names: list[str]) -> dict[str, xr.Dataset]:
    """The gridded velocity that each scored variable stands for, if it is linear and steady."""
    if not isinstance(flow := problem.model, Flow):
        return {}
    points, (first, last) = grid(flow, _FLOW_GRID), problem.record.times[[0, -1]]
    scored = np.flatnonzero(is_scored := np.isin(problem.state_names, names))
    names = [problem.state_names[index] for index in scored]
    basis = np.asarray(velocity_basis(flow, problem.state_size, scored, points, first))
    offset, probe = np.zeros(problem.state_size), is_scored * np.cos(np.arange(problem.state_size))
    background, moved = (
        np.reshape(
            flow.velocity(jnp.asarray(x), jnp.asarray(points.reshape(-1, 2)), jnp.asarray(t)), points.shape
        )
        for x, t in ((offset, first), (probe, last))
    )
    if not np.allclose(moved, background + basis @ probe[scored], rtol=0, atol=1e-9 * abs(moved).max()):
        return {}
    group = xr.Dataset(
        {
            "basis": (("y", "x", "component", "variable"), basis),
            "background": (("y", "x", "component"), background),
        },
        {"x": points[0, :, 0], "y": points[:, 0, 1], "component": ["u", "v"], "variable": names},
    )
    return {
        "flow": group.assign_attrs(domain=np.array(flow.domain), is_whole=int(names == problem.state_names))
    }


def physical_groups(
    problem: Problem, groups: dict[str, xr.Dataset], estimates: dict[str, xr.Dataset]
) -> dict[str, xr.Dataset]:
    """The model's wavenumbers and climate, its true quantities, and its fields at the last scored time."""
    model, names, time = problem.model, problem.state_names, groups["scores"]["time"].to_numpy()[-1]
    found = {}
    if model.state_wavenumbers is not None:
        found["spectral"] = xr.Dataset(
            {"wavenumber": ("state", np.asarray(model.state_wavenumbers))}, {"state": names}
        )
    if (climate := model.climatology()) is not None:
        found["climate"] = climate
    truth = groups["data"].get("truth")
    if truth is not None and (derived := quantity_names(model, problem.state_size)):
        path = truth.reindex(state=names).transpose("time", "state").to_numpy()
        values = np.asarray(jax.jit(jax.vmap(lambda x: quantity_values(model, x)))(path))
        found["quantities"] = xr.Dataset(
            {"truth": (("time", "quantity"), values)}, {"time": truth["time"], "quantity": derived}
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


def model_check_groups(contest: Contest, gold: ReferenceRun) -> dict[str, xr.Dataset]:
    """What stands in for the scores against a truth. Tracers have the hold-out test instead."""
    problem, data, seed = contest.plan.problem, contest.data, contest.seed
    if problem.model.observes_next:
        return {}
    able = {name: entrant for name, entrant in contest.entrants.items() if can_predict(*entrant)}
    # A run of their own keeps these draws out of each method's `seconds`.
    each = parallel_map(lambda entrant: of_prepared(entrant, data, seed), able.values())
    groups = {"innovations": xr.concat(each, "method").assign_coords(method=list(able))} if able else {}
    if problem.state_size < LARGE:
        groups |= prior_groups(seed, problem.model, problem.record, data)
    if gold.posterior is not None:
        window = problem.record.first(gold.posterior.sampler.times[-1] + 1)
        given_draws = posterior_groups(seed, problem.model, window, data, gold.posterior.draws)
        # ArviZ would take groups at the root to cover all the data.
        prefix = "" if len(window.times) == len(problem.record.times) else f"{WINDOW}/"
        groups |= {prefix + name: group for name, group in given_draws.items()}
    return groups
