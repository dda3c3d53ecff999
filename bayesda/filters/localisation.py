"""Localisation: each point's neighbours, and their weights (Gaspari and Cohn 1999)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from ..core.coordinates import Coordinates
from ..core.errors import InputError
from ..core.flow import Flow
from ..core.memory import require_memory
from ..core.model import Model
from ..core.problem import Problem


class Neighbours(NamedTuple):
    """(point, neighbour), padded with weights of zero."""

    indices: Any
    weights: Any


def gaspari_cohn(z: Any) -> Any:
    """Of distance over the half-width: one at zero, and zero from two on."""
    near, far = z.clip(max=1), z.clip(1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    return (z <= 1) * inner + (z > 1) * (2 - far) ** 4 * (far**2 + 2 * far - 0.5) / (12 * far)


def moving_weights(flow: Any, t: Array, where: Coordinates, half_width: Any) -> Array:
    """From each tracer's last fix to every tracer's two components, and then to the state's points."""
    fixes = flow._history.at(t)[0].reshape(-1, 2)
    apart = fixes.T[:, :, None] - jnp.concatenate([fixes.repeat(2, axis=0), where.state]).T[:, None]
    if where.period is not None:
        period = jnp.broadcast_to(where.period, (2,))[:, None, None]
        apart -= period * jnp.round(apart / period)
    return gaspari_cohn(jnp.sqrt(apart[0] ** 2 + apart[1] ** 2) / half_width)


def checked_coordinates(problem: Problem, method: object) -> Coordinates:
    """The model's, as (count, dimension) and within the period. Tracers move, so they have no `obs`."""
    name, given = type(method).__name__, problem.model.coordinates
    if given is None:
        raise InputError(
            f"{name} localises by distance, and {problem.name} declares no `coordinates`. Return a "
            "bayesda.Coordinates from that property, or use ETKF(), or EAKF() with no localisation."
        )
    if not problem.has_independent_noise:
        raise InputError(f"{name} localises only independent observation noise. Use ETKF().")
    state, obs = _points(given.state, _point_count(problem), "state"), given.obs
    if is_moving := obs is None and isinstance(problem.model, Flow):
        obs = np.zeros((problem.obs_size, 2))
    if obs is None:
        if "" in problem.observed_names or type(problem.model).to_points is not Model.to_points:
            raise InputError(f"{problem.name} does not observe its variables directly. Give coordinates.obs.")
        index = {label: row for row, label in enumerate(problem.state_names)}
        obs = state[[index[label] for label in problem.observed_names]]
    obs = _points(obs, problem.obs_size, "obs")
    if obs.shape[1] != state.shape[1]:
        raise InputError("coordinates.state and coordinates.obs must have the same number of dimensions.")
    if given.period is None:
        return Coordinates(state, None if is_moving else obs)
    period = np.asarray(given.period, float)
    if period.shape not in ((), state.shape[1:]) or not (np.isfinite(period) & (period > 0)).all():
        raise InputError(f"coordinates.period must be positive, or one for each dimension; got {period}.")
    # A tiny negative number wraps to the period itself the first time.
    return Coordinates(state % period % period, None if is_moving else obs % period % period, period)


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
    if points.ndim not in (1, 2) or len(points) != count or not np.isfinite(points).all():
        raise InputError(f"coordinates.{part} must be {count} finite positions, got shape {points.shape}.")
    return points.reshape(count, -1)


def neighbours(
    centres: np.ndarray, others: np.ndarray, period: Any, half_width: float, members: int
) -> Neighbours:
    tree = KDTree(others, boxsize=period)
    reach = 2 * half_width * (1 - 1e-12)
    most = max(tree.query_ball_point(centres, reach, return_length=True).max(), 1)
    what = f"Localising {len(centres):,} points, with {most:,} neighbours each,"
    require_memory((3 * members + 4) * len(centres) * most, what, "Shorten the localisation.")
    distances, indices = tree.query(centres, np.arange(1, most + 1), distance_upper_bound=2 * half_width)
    return Neighbours(indices.clip(max=len(others) - 1), gaspari_cohn(distances / half_width))
