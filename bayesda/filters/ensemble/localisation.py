"""Localisation: each point's neighbours, and their weights (Gaspari and Cohn 1999)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from ...algebra.angles import checked_period, nearest
from ...model.contract import Model
from ...model.flow import Flow
from ...model.inputs.history import last_fixes
from ...model.state.coordinates import Coordinates
from ...problem.problem import Problem
from ...runtime.errors import InputError
from ...runtime.memory import require_memory


class Neighbours(NamedTuple):
    """(point, neighbour), padded with weights of zero."""

    indices: Any
    weights: Any


class Neighbourhoods(NamedTuple):
    """The neighbours for each way in which the observations lie, and the way at each of the `times`."""

    each: Neighbours
    times: Any
    ways: Any

    def at(self, t: Array) -> Neighbours:
        way = jnp.asarray(self.ways)[jnp.searchsorted(self.times, t)] if len(self.each.weights) > 1 else 0
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[way], self.each)


def gaspari_cohn(z: Any) -> Any:
    """Of distance over the half-width: one at zero, and zero from two on."""
    near, far = z.clip(max=1), z.clip(1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    return (z <= 1) * inner + (z > 1) * (2 - far) ** 4 * (far**2 + 2 * far - 0.5) / (12 * far)


def moving_weights(flow: Any, t: Array, where: Coordinates, half_width: Any) -> Array:
    """From each tracer's last fix to every tracer's two components, and then to the state's points."""
    fixes = last_fixes(flow).at(t)[0].reshape(-1, 2)
    apart = fixes.T[:, :, None] - jnp.concatenate([fixes.repeat(2, axis=0), where.state]).T[:, None]
    if where.period is not None:
        apart = nearest(apart, 0.0, jnp.broadcast_to(where.period, (2,))[:, None, None])
    return gaspari_cohn(jnp.sqrt(apart[0] ** 2 + apart[1] ** 2) / half_width)


def checked_coordinates(problem: Problem, method: object) -> Coordinates:
    """The model's, within the period: `state` as (count, dimension), and `obs` with the time first.

    Observations that stay in place have a single time. Tracers follow their own fixes, so they have no `obs`.
    """
    name, given = type(method).__name__, problem.model.coordinates
    if given is None:
        raise InputError(
            f"{name} localises by distance, and {problem.name} declares no `coordinates`. Return a "
            "bayesda.Coordinates from that property, or use ETKF(), or EAKF() with no localisation."
        )
    if not problem.has_independent_noise:
        raise InputError(f"{name} localises only independent observation noise. Use ETKF().")
    state = _points(given.state, _point_count(problem), "state")
    obs = None if given.obs is None and isinstance(problem.model, Flow) else _observed(problem, given, state)
    if (2 if obs is None else obs.shape[-1]) != state.shape[1]:
        raise InputError("coordinates.state and coordinates.obs must have the same number of dimensions.")
    if given.period is None:
        return Coordinates(state, obs)
    period = np.array(checked_period(given.period, state.shape[1], "coordinates.period"))
    size = np.where(np.isinf(period), 1.0, period)

    def wrapped(points: np.ndarray) -> np.ndarray:
        # A tiny negative number wraps to the period itself the first time.
        return np.where(np.isinf(period), points, points % size % size)

    return Coordinates(wrapped(state), None if obs is None else wrapped(obs), period)


def _observed(problem: Problem, given: Coordinates, state: np.ndarray) -> np.ndarray:
    """An observation of one variable lies where that variable does, which may change with the time."""
    declared = None if given.obs is None else _points(given.obs, problem.obs_size, "obs")[None]
    is_gridded = type(problem.model).to_points is Model.to_points
    if declared is None and not (is_gridded and problem.observes_directly):
        raise InputError(f"{problem.name} does not observe its variables directly. Give coordinates.obs.")
    if declared is not None and (not is_gridded or len(problem.observed_sources) == 1):
        return declared
    sources = problem.observed_sources
    if declared is None and (sources < 0).any():
        time, component = np.argwhere(sources < 0)[0]
        raise InputError(
            f"At time {problem.record.times[time]:g}, component {component} of {problem.name}'s observation "
            "mixes several variables, so its position is not known. Give coordinates.obs, or use ETKF()."
        )
    if declared is None or declared.shape[-1] != state.shape[1]:
        return state[sources] if declared is None else declared
    usual = sources.max(axis=0)
    is_moving = (sources >= 0) & (np.where(sources >= 0, sources, usual) != usual).any(axis=0)
    return np.where(is_moving[..., None], state[sources.clip(0)], declared)


def _point_count(problem: Problem) -> int:
    model, x = problem.model, jnp.cos(jnp.arange(problem.state_size))
    if type(model).to_points is Model.to_points and type(model).from_points is Model.from_points:
        return problem.state_size
    points, back = jax.jit(lambda x: (points := model.to_points(x), model.from_points(points)))(x)
    if points.ndim != 1 or back.shape != x.shape or not np.allclose(back, x, atol=1e-8):
        raise InputError(
            f"{problem.name}.to_points must give a vector, which from_points turns back into the state."
        )
    return points.size


def _points(values: Any, count: int, part: str) -> np.ndarray:
    points = np.asarray(values, float)
    if points.ndim not in (1, 2) or len(points) != count:
        raise InputError(f"coordinates.{part} must be {count} finite positions, got shape {points.shape}.")
    for row in np.argwhere(~np.isfinite(points))[:1, 0]:
        raise InputError(
            f"coordinates.{part}[{row}] is {points[row]}, and a position must not be NaN or infinite. "
            "Give it one; for an instrument that never reports, any will do."
        )
    return points.reshape(count, -1)


def neighbourhoods(
    problem: Problem,
    where: Coordinates,
    pair: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    half_width: float,
    members: int,
) -> Neighbourhoods:
    """From the observations' positions, `pair` gives the points, and those that may be their neighbours."""
    layouts, ways = np.unique(where.obs, axis=0, return_inverse=True)
    # To the tree, a period of zero means none.
    period = None if where.period is None else np.where(np.isinf(where.period), 0.0, where.period)
    searches = [(centres, KDTree(others, boxsize=period)) for centres, others in map(pair, layouts)]
    reach, count = 2 * half_width * (1 - 1e-12), len(searches[0][0])
    in_reach = (tree.query_ball_point(centres, reach, return_length=True) for centres, tree in searches)
    most = max(1, *(counts.max() for counts in in_reach))
    what = f"Localising {count:,} points, with {most:,} neighbours each,"
    require_memory((3 * members + 4 * len(layouts)) * count * most, what, "Shorten the localisation.")
    ranks = np.arange(1, most + 1)
    found = (tree.query(centres, ranks, distance_upper_bound=2 * half_width) for centres, tree in searches)
    distances, indices = map(np.stack, zip(*found, strict=True))
    each = Neighbours(indices.clip(max=searches[0][1].n - 1), gaspari_cohn(distances / half_width))
    return Neighbourhoods(each, problem.record.times[: len(ways)], ways)
