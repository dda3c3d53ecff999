"""ArviZ's groups for model checking: pointwise log likelihoods, and prior and posterior predictions."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array, lax

from ...model.contract import Model
from ...model.data import Record
from ...model.inputs.history import aligned, can_redraw
from ...model.inputs.reading import undefined
from ...model.observation import Observation, draw_observations
from ...model.priors import can_draw, unknowns, with_values
from ...model.timeline import Steps
from ...problem.simulation import prior_draws
from ...runtime.compiling import jit_for_one_core
from ...runtime.keys import key_for
from ..samplers.base import Draws

# In a comparison, the parent of the groups that cover only the first times of the data.
WINDOW = "window"
PRIOR_DRAWS = 200
# Past this many numbers the groups would outweigh a comparison's other results.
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
    if not can_redraw(model) or PRIOR_DRAWS * record.y.size > _MOST_NUMBERS:
        return {}
    draws, predictive = from_prior(seed, model, record, data, PRIOR_DRAWS)
    groups = {"prior_predictive": predictive}
    if draws.parameters:
        groups["prior"] = xr.Dataset(parameter_variables(draws.parameters), numbered(draws.path))
    return groups


def posterior_groups(
    seed: int, model: Model, record: Record, data: xr.Dataset, draws: Draws
) -> dict[str, xr.Dataset]:
    """`log_likelihood` and `posterior_predictive`, if the draws hold the path at all the record's times."""
    leading = draws.path.shape[:2]
    if draws.path.shape[2] != len(record.times) or np.prod(leading) * record.y.size > _MOST_NUMBERS:
        return {}
    groups = {"log_likelihood": log_likelihood(model, record, data, draws)}
    if can_redraw(model):
        groups["posterior_predictive"] = replicas(seed, model, record, data, draws)
    return groups


def from_prior(
    seed: int, model: Model, record: Record, data: xr.Dataset, count: int
) -> tuple[Draws, xr.Dataset]:
    """One chain of simulations: their parameters and paths, and their observations as a group."""
    keys = jax.random.split(key_for(seed, "prior"), count)
    drawn = prior_draws(keys, model, record.times, Steps.between(record.times, model.max_dt))
    parameters, path, y = jax.tree.map(lambda leaf: np.asarray(leaf)[None], drawn)
    return Draws(path, parameters, {}, {}), _labelled(y, record, data)


def log_likelihood(
    model: Model, record: Record, data: xr.Dataset, draws: Draws, *, by_component: bool = False
) -> xr.Dataset:
    """The density of what was observed given each draw's state, over `time` or over `observation`."""
    model, record = aligned(model, record)
    terms = for_each_draw(_terms, draws, model, Observation.of(record.times, record.y), by_component)
    # What was not observed is no data point, and ArviZ's cross-validation fails on a constant.
    is_seen, times = ~np.isnan(record.y), data["time"].to_numpy()
    if not by_component:
        used = np.flatnonzero(is_seen.any(axis=1))
        coords = numbered(terms) | {"time": times[used + record.delay]}
        return xr.Dataset({"y": (("chain", "draw", "time"), terms[..., used])}, coords)
    rows, columns = np.nonzero(is_seen)
    coords = numbered(terms) | {
        "observation": np.arange(len(rows)),
        "time": ("observation", times[rows + record.delay]),
        "obs": ("observation", data["obs"].to_numpy()[columns]),
    }
    return xr.Dataset({"y": (("chain", "draw", "observation"), terms[..., rows, columns])}, coords)


def replicas(
    seed: int, model: Model, record: Record, data: xr.Dataset, draws: Draws, stride: int = 1
) -> xr.Dataset:
    """New observations of the path of every `stride`-th draw."""
    path, parameters = jax.tree.map(lambda leaf: leaf[:, ::stride], (draws.path, draws.parameters))
    kept = Draws(path, parameters, {}, {})
    y = for_each_draw(_replicas, kept, key_for(seed, "predictive"), model, record.times)
    return _labelled(y, record, data).assign_coords(draw=stride * np.arange(y.shape[1]))


def for_each_draw(kernel: Any, draws: Draws, *args: Any) -> Any:
    """`kernel(*args, paths, parameters)` takes and gives one axis of draws, in place of (chain, draw)."""
    leading, path = draws.path.shape[:2], np.asarray(draws.path, float)
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), (path, draws.parameters))
    return jax.tree.map(
        lambda leaf: np.asarray(leaf).reshape(*leading, *leaf.shape[1:]), kernel(*args, *flat)
    )


@jit_for_one_core
def _terms(model: Model, observations: Observation, by_component: bool, paths: Array, values: dict) -> Array:
    log_prob = Observation.log_probs if by_component else Observation.log_prob

    def one(inputs: tuple) -> Array:
        own = with_values(model, inputs[1])
        return jax.vmap(lambda observation, x: log_prob(observation, own, x))(observations, inputs[0])

    return lax.map(one, (paths, values))


@jit_for_one_core
def _replicas(key: Array, model: Model, times: Array, paths: Array, values: dict) -> Array:
    def one(inputs: tuple) -> Array:
        return draw_observations(inputs[0], with_values(model, inputs[2]), inputs[1], times)

    return lax.map(one, (jax.random.split(key, len(paths)), paths, values))


def numbered(values: np.ndarray) -> dict[str, Any]:
    return {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}


def _labelled(y: np.ndarray, record: Record, data: xr.Dataset) -> xr.Dataset:
    y = np.where(undefined(record), np.nan, y)
    labels = {"time": data["time"].to_numpy()[: y.shape[2]], "obs": data["obs"].to_numpy()}
    return xr.Dataset({"y": (("chain", "draw", "time", "obs"), y)}, numbered(y) | labels)
