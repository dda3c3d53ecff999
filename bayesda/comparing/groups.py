"""Labelled groups of the results, so that the report can be drawn without the model."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..algebra.linalg import LARGE
from ..diagnostics.innovations import of_prepared
from ..filters.driver import Prepared
from ..filters.quantities import quantity_names, quantity_values
from ..inference.predicting import can_predict
from ..mcmc.posterior import Posterior
from ..mcmc.trees.predictive import WINDOW, posterior_groups, prior_groups
from ..model.flow import Flow, grid, velocity_basis
from ..model.inputs.history import can_redraw
from ..model.instruments import site_coordinate
from ..model.state.parameters import carried_by
from ..problem.problem import Problem
from ..runtime.execution import parallel_map, progress
from .reference import Reference

_FLOW_GRID = 48


def model_groups(problem: Problem, data: xr.Dataset, scope: xr.Dataset) -> dict[str, xr.Dataset]:
    """The data, the model's wavenumbers and climate, its true quantities, and its flow."""
    model, names = problem.model, problem.state_names
    coords = {"observes": ("obs", problem.observed_names)} | site_coordinate(problem.obs_sites)
    found = {"data": data.assign_coords(coords)}
    if model.state_wavenumbers is not None:
        found["spectral"] = xr.Dataset(
            {"wavenumber": ("state", np.asarray(model.state_wavenumbers))}, {"state": names}
        )
    if (climate := model.climatology()) is not None:
        found["climate"] = climate
    if "truth" in data and (derived := quantity_names(model, problem.state_size)):
        path = data["truth"].reindex(state=names).transpose("time", "state").to_numpy()
        if carried := carried_by(model):
            path = np.hstack([path[:, : -carried.size], jax.vmap(carried.free)(path[:, -carried.size :])])
        values = np.asarray(jax.jit(jax.vmap(lambda x: quantity_values(model, x)))(path))
        found["quantities"] = xr.Dataset(
            {"truth": (("time", "quantity"), values)}, {"time": data["time"], "quantity": derived}
        )
    return found | _flow_group(problem, scope["variable"].to_numpy().tolist())


def labelled(groups: dict[str, xr.Dataset], problem: Problem) -> dict[str, xr.Dataset]:
    """The groups, each carrying the layout of the state."""
    return {path: problem.layout.label(group) for path, group in groups.items()}


def _flow_group(problem: Problem, names: list[str]) -> dict[str, xr.Dataset]:
    """The gridded velocity that each scored variable stands for, if it is linear and steady."""
    if not isinstance(flow := problem.model, Flow):
        return {}
    # Traced, a trial state's parameters need not be valid.
    velocity = jax.jit(flow.velocity) if problem.parameters else flow.velocity
    points, (first, last) = grid(flow, _FLOW_GRID), problem.record.times[[0, -1]]
    scored = np.flatnonzero(is_scored := np.isin(problem.state_names, names))
    names = [problem.state_names[index] for index in scored]
    basis = np.asarray(velocity_basis(flow, problem.state_size, scored, points, first))
    offset, probe = np.zeros(problem.state_size), is_scored * np.cos(np.arange(problem.state_size))
    background, moved = (
        np.reshape(velocity(jnp.asarray(x), jnp.asarray(points.reshape(-1, 2)), jnp.asarray(t)), points.shape)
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


def field_groups(
    problem: Problem, reference: Reference, estimates: dict[str, xr.Dataset]
) -> dict[str, xr.Dataset]:
    """The physical fields at the last scored time, if the model has any."""
    model, found = problem.model, {}
    if model.physical_fields(np.zeros(problem.state_size)) is None:
        return {}

    def fields(series: xr.DataArray) -> xr.Dataset:
        absent = np.nan if model.state_wavenumbers is None else 0.0
        state = series.sel(time=reference.times[-1]).reindex(state=problem.state_names, fill_value=absent)
        return model.physical_fields(state.to_numpy())  # type: ignore[return-value]

    if "truth" in reference.data:
        found["fields/truth"] = fields(reference.data["truth"])
    if "reference" in reference.results.children:
        found["fields/posterior"] = fields(reference.moments["mean"])
    each = [fields(estimate["mean"]) for estimate in estimates.values()]
    return found | {"fields/methods": xr.concat(each, "method").assign_coords(method=list(estimates))}


def predictive_groups(
    problem: Problem, data: xr.Dataset, seed: int, posterior: Posterior | None
) -> dict[str, xr.Dataset]:
    """With the innovations, they stand in for the scores against a truth. Tracers have the hold-out test."""
    if not can_redraw(problem.model):
        return {}
    is_cheap = problem.state_size < LARGE and not any(problem.black_boxes)
    groups = prior_groups(seed, problem.model, problem.record, data) if is_cheap else {}
    if posterior is not None:
        window = problem.record.first(posterior.sampler.times[-1] + 1)
        given_draws = posterior_groups(seed, problem.model, window, data, posterior.draws)
        # ArviZ would take groups at the root to cover all the data.
        prefix = "" if len(window.times) == len(problem.record.times) else f"{WINDOW}/"
        groups |= {prefix + name: group for name, group in given_draws.items()}
    return groups


def innovation_groups(filters: Mapping[str, Prepared], data: xr.Dataset, seed: int) -> dict[str, xr.Dataset]:
    able = {name: own for name, own in filters.items() if can_predict(*own) and can_redraw(own.problem.model)}
    if "truth" in data or not able:
        return {}
    # A run of their own keeps these draws out of each method's `seconds`.
    with progress("Innovations", None):
        each = parallel_map(lambda own: of_prepared(own, data, seed), able.values())
    return {"innovations": xr.concat(each, "method").assign_coords(method=list(able))}


def with_methods(groups: dict[str, xr.Dataset], added: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The groups with those of some more methods. A new study of the parameters replaces theirs."""
    merged = dict(groups)
    for path, own in added.items():
        if (before := groups.get(path)) is not None and "method" in own.dims and path != "parameters":
            own = xr.concat(
                [before, own],
                "method",
                data_vars="minimal",
                coords="minimal",
                compat="override",
                join="override",
            )
        merged[path] = own
    return merged
