"""Localisation: the taper of Gaspari and Cohn (1999), and lists of what lies within its reach."""

import logging
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from ...model.series import Series
from ...model.state.coordinates import Space
from ...problem.problem import Problem
from .positions import Positions

_log = logging.getLogger(__name__)
# Finding one neighbour takes as long as this many multiplications in an analysis.
_SEARCH_COST = 200
_MOST_LISTED = 2**26


def gaspari_cohn(z: Any) -> Any:
    """Of distance over the half-width: one at zero, and zero from two on."""
    near, far = z.clip(max=1), z.clip(1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    return (z <= 1) * inner + (z > 1) * (2 - far) ** 4 * (far**2 + 2 * far - 0.5) / (12 * far)


class Localiser(eqx.Module):
    """The positions of the observations at each time, and which of some points are near which others.

    Attributes:
        points: The positions of the state's points.
        ways: For each time, its row of `obs` and `lists`. Times with the same positions share one.
        lists: Over (way, centre, neighbour), padded with -1. They only save time: None means every point.
    """

    space: Space
    half_width: Any
    points: Any
    ways: Series
    obs: Any
    lists: Any

    @staticmethod
    def of(
        problem: Problem,
        where: Positions,
        method: Any,
        pair: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        cost: int,
        margins: np.ndarray | float = 0.0,
    ) -> "Localiser":
        """From the observations' positions, `pair` gives the centres, and the points that may be near them.

        Args:
            method: It has the half-width, as `localisation`.
            cost: How many multiplications the analysis spends on each centre and neighbour. With zero,
                no lists are made.
            margins: How far each centre lies from the furthest point that it stands for.
        """
        half_width, firsts = float(method.localisation), dict[bytes, int]()
        reach = 2 * max(half_width, 0.0 if method._widest is None else float(method._widest)) + margins
        rows = np.array([firsts.setdefault(own.tobytes(), row) for row, own in enumerate(where.obs)])
        kept, ways = np.unique(rows, return_inverse=True)
        obs, times = where.obs[kept], problem.record.times
        is_global = np.isnan(where.obs).any(axis=2) & ~np.isnan(problem.aligned.y)
        _warn_if_out_of_reach(where, obs, 2 * half_width)
        uses = cost * len(times) / len(kept)
        lists = None if is_global.any() or not cost else _lists(where.space, [*map(pair, obs)], reach, uses)
        return Localiser(
            where.space, np.asarray(half_width), where.state, Series(times[: len(ways)], ways), obs, lists
        )

    def at(self, t: Array) -> tuple[Array, Array | None]:
        """The positions of the observations, and the lists."""
        way = self.ways.at(t) if len(self.obs) > 1 else 0
        return jnp.asarray(self.obs)[way], None if self.lists is None else jnp.asarray(self.lists)[way]

    def weights(self, centres: Array, points: Array, listed: Array | None) -> Array:
        """Between each centre and each point, or each listed one. What has no position is not tapered."""
        distances = self.space.distances(centres, points if listed is None else points[listed])
        weights = gaspari_cohn(jnp.where(jnp.isnan(distances), 0.0, distances) / self.half_width)
        return weights if listed is None else weights * (listed >= 0)


def _warn_if_out_of_reach(where: Positions, obs: np.ndarray, reach: float) -> None:
    points, state = (own[~np.isnan(own).any(axis=-1)] for own in (obs, where.state))
    tree, some = KDTree(state, boxsize=_box(where.space)), points[:: max(len(points) // 1000, 1)]
    if len(points) and all(
        np.isinf(tree.query(own, distance_upper_bound=reach)[0]).all() for own in (some, points)
    ):
        _log.warning(
            "No observation lies within twice the localisation, %g, of any variable, so none will correct "
            "the fields. Check the positions' units and their order: longitude goes before latitude.",
            reach,
        )


def _box(space: Space) -> np.ndarray | None:
    """To a tree, a period of zero means none."""
    return None if space.period is None else np.where(np.isinf(space.period), 0.0, space.period)


def _lists(
    space: Space, pairs: list[tuple[np.ndarray, np.ndarray]], reach: Any, uses: float
) -> np.ndarray | None:
    """None if they would not fit in memory, or would take longer to find than their `uses` save."""
    (count, _), total, most = pairs[0][0].shape, len(pairs[0][1]), 1
    searches = []
    for centres, points in pairs:
        is_placed = ~np.isnan(points).any(axis=1)
        tree, rows = (
            KDTree(points[is_placed], boxsize=_box(space)),
            np.flatnonzero(~np.isnan(centres).any(axis=1)),
        )
        reaches = np.broadcast_to(reach, count)[rows]
        most = max(most, tree.query_ball_point(centres[rows], reaches, return_length=True).max(initial=0))
        if most * _SEARCH_COST > (total - most) * uses or len(pairs) * count * most > _MOST_LISTED:
            return None
        searches.append((tree, np.append(np.flatnonzero(is_placed), -1), centres[rows], rows))
    lists = np.full((len(pairs), count, most), -1, np.int32)
    for own, (tree, places, centres, rows) in zip(lists, searches, strict=True):
        own[rows] = places[tree.query(centres, np.arange(1, most + 1), distance_upper_bound=np.max(reach))[1]]
    return lists
