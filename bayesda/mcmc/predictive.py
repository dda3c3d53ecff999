"""ArviZ's groups for model checking: pointwise log likelihoods, and prior and posterior predictions."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array, lax

from ..model.contract import Model
from ..model.data import Record
from ..model.inputs.history import aligned, can_redraw
from ..model.inputs.reading import undefined
from ..model.observation import Observation, draw_observations
from ..model.priors import can_draw, unknowns, with_values
from ..model.timeline import Steps
from ..problem.simulation import prior_draws
from ..runtime.compiling import jit_for_one_core
from ..runtime.keys import key_for
from .samplers.base import Draws

# In a comparison, the parent of the groups that cover only the first times of the data.
WINDOW = "window"
_PRIOR_DRAWS = 200
# Past this many numbers the groups would outweigh the draws' usefulness.
_MOST_NUMBERS = 2**24


def parameter_variables(parameters: dict[str, np.ndarray]) -> dict[str, tuple]:
    """Arrays that lead with (chain, draw), under ArviZ's names for their other axes."""
    return {
        name: (("chain", "draw", *(f"{name}_dim_{axis}" for axis in range(value.ndim - 2))), value)
        for name, value in parameters.items()
    }


def prior_groups(seed: int, model: Model, record: Record, data: xr.Dataset) -> dict[str, xr.Dataset]:
    """`prior` and `prior_predictive`, over the record's times, if the priors can be drawn from."""
    if not all(map(can_draw, unknowns(model).values())):
        return {}
    if not can_redraw(model) or _PRIOR_DRAWS * record.y.size > _MOST_NUMBERS:
        return {}
    keys = jax.random.split(key_for(seed, "prior"), _PRIOR_DRAWS)
    drawn = prior_draws(keys, model, record.times, Steps.between(record.times, model.max_dt))
    parameters, _, y = jax.tree.map(lambda leaf: np.asarray(leaf)[None], drawn)
    groups = {"prior_predictive": _labelled(y, record, data)}
    if parameters:
        groups["prior"] = xr.Dataset(parameter_variables(parameters), _numbered(y))
    return groups


def posterior_groups(
    seed: int, model: Model, record: Record, data: xr.Dataset, draws: Draws
) -> dict[str, xr.Dataset]:
    """`log_likelihood` and `posterior_predictive`, if the draws hold the path at all the record's times."""
    leading = draws.path.shape[:2]
    if draws.path.shape[2] != len(record.times) or np.prod(leading) * record.y.size > _MOST_NUMBERS:
        return {}
    model, record = aligned(model, record)
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), (draws.path, draws.parameters))
    outputs = _given_paths(key_for(seed, "predictive"), model, Observation.of(record.times, record.y), *flat)
    terms, replicas = (np.asarray(leaf).reshape(*leading, *leaf.shape[1:]) for leaf in outputs)
    # A time with nothing observed is no data point, and ArviZ's cross-validation fails on a constant.
    used = np.flatnonzero(~np.isnan(record.y).all(axis=1))
    coords = _numbered(terms) | {"time": data["time"].to_numpy()[used + record.delay]}
    groups = {"log_likelihood": xr.Dataset({"y": (("chain", "draw", "time"), terms[..., used])}, coords)}
    return (
        groups | {"posterior_predictive": _labelled(replicas, record, data)} if can_redraw(model) else groups
    )


@jit_for_one_core
def _given_paths(key: Array, model: Model, observations: Observation, paths: Array, values: dict) -> tuple:
    def one(inputs: tuple) -> tuple[Array, Array]:
        key, path, own = inputs[0], inputs[1], with_values(model, inputs[2])
        terms = jax.vmap(lambda observation, x: observation.log_prob(own, x))(observations, path)
        return terms, draw_observations(key, own, path, observations.t)

    return lax.map(one, (jax.random.split(key, len(paths)), paths, values))


def _numbered(values: np.ndarray) -> dict[str, Any]:
    return {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}


def _labelled(y: np.ndarray, record: Record, data: xr.Dataset) -> xr.Dataset:
    y = np.where(undefined(record), np.nan, y)
    labels = {"time": data["time"].to_numpy()[: y.shape[2]], "obs": data["obs"].to_numpy()}
    return xr.Dataset({"y": (("chain", "draw", "time", "obs"), y)}, _numbered(y) | labels)
