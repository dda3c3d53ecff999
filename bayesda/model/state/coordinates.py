"""Where a model's variables and observations lie in space, and how far apart they are."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...algebra.angles import checked_period, nearest
from ...runtime.errors import InputError, unknown_name
from .structure import Part


class _Sphere(NamedTuple):
    radius: float


class Coordinates(NamedTuple):
    """Positions, each (count,) or (count, dimension). They let ensemble filters localise, and label maps.

    Attributes:
        state: Of each variable, or of each value that the model's `to_points` gives. For a state of several
            parts it may be one grid, (*shape, dimension), that they share, or a dictionary with one for each.
            A part that is a single number and has no position is global.
        obs: Of each observed component. Not needed if each observes one variable directly, if the data have
            the input `position`, or for tracers.
        period: The size of the domain, if it is periodic. Infinity marks a dimension that is not.
    """

    state: Any
    obs: Any = None
    period: Any = None

    @staticmethod
    def on_sphere(state: Any, obs: Any = None, radius: float = 6371.0) -> "Coordinates":
        """Longitudes and latitudes in degrees. Distances follow great circles, by default in km."""
        if not isinstance(radius, numbers.Real) or not 0 < radius < math.inf:
            raise InputError(f"The sphere's radius must be a positive number, got {radius!r}.")
        return Coordinates(state, obs, _Sphere(float(radius)))


class Space(eqx.Module):
    """A plane, a torus with a `period`, or a sphere with a `radius`."""

    period: np.ndarray | None = None
    radius: float | None = None

    @staticmethod
    def of(coordinates: Coordinates, dimensions: int) -> "Space":
        if isinstance(period := coordinates.period, _Sphere):
            if dimensions != 2:
                raise InputError(
                    f"On a sphere a position is a longitude and a latitude, not {dimensions} number(s)."
                )
            return Space(radius=period.radius)
        return Space(
            None if period is None else np.array(checked_period(period, dimensions, "coordinates.period"))
        )

    def embedded(self, points: np.ndarray, label: str) -> np.ndarray:
        """Points whose straight distances rise with the true ones: wrapped, or in three dimensions."""
        if self.radius is not None:
            if (is_past_pole := abs(points[..., 1]) > 90).any():
                raise InputError(
                    f"{label} has the latitude {points[..., 1][is_past_pole][0]:g}. On a sphere, give the "
                    "longitude and then the latitude, in degrees."
                )
            east, north = np.radians(np.moveaxis(points, -1, 0))
            axes = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
            return self.radius * np.stack(axes, axis=-1)
        if self.period is None:
            return points
        size = np.where(np.isinf(self.period), 1.0, self.period)
        # A tiny negative number wraps to the period itself the first time.
        return np.where(np.isinf(self.period), points, points % size % size)

    def distances(self, first: Array, second: Array) -> Array:
        """Between embedded points, (m, dimension) and (n, dimension), as (m, n)."""
        apart = first.T[:, :, None] - second.T[:, None]
        if self.period is not None:
            apart = nearest(apart, 0.0, self.period[:, None, None])
        straight = jnp.sqrt(sum(axis**2 for axis in apart))
        if self.radius is None:
            return straight
        return 2 * self.radius * jnp.arcsin(jnp.minimum(straight / (2 * self.radius), 1))


def state_positions(given: Any, parts: tuple[Part, ...], parameters: Sequence[str] = ()) -> np.ndarray:
    """From `coordinates.state`, as (variable, dimension). Those of a global variable are NaN.

    The last parts are these `parameters`, which are global unless a dictionary places them.
    """
    if parameters and isinstance(given, Mapping):
        given = dict.fromkeys(parameters) | dict(given)
    elif parameters:
        own = state_positions(given, parts[: -len(parameters)])
        return with_globals(own, sum(part.size for part in parts) - len(own))
    count, known = sum(part.size for part in parts), [part.name for part in parts]
    if not isinstance(given, Mapping):
        shape = np.shape(given)
        if (len(shape) in (1, 2) and shape[0] == count) or (len(parts) == 1 and len(parts[0].shape) < 2):
            return positions(given, count, "state")
        given = {part.name: given for part in parts if part.shape}
    for name in (name for name in given if name not in known):
        raise InputError(unknown_name("part in coordinates.state", name, known))
    for part in (part for part in parts if part.shape and part.name not in given):
        raise InputError(
            f"coordinates.state has no positions for {part.name!r}. Give some, or None if it is global."
        )
    found = {part: _on_part(given[part.name], part) for part in parts if given.get(part.name) is not None}
    if len(dimensions := {own.shape[1] for own in found.values()}) != 1:
        raise InputError(
            "coordinates.state must place some part, and give all the same number of dimensions."
        )
    (width,) = dimensions
    return np.concatenate([found.get(part, np.full((part.size, width), np.nan)) for part in parts])


def with_globals(points: np.ndarray, count: int) -> np.ndarray:
    return np.vstack([points, np.full((count, points.shape[1]), np.nan)])


def _on_part(given: Any, part: Part) -> np.ndarray:
    """A grid may leave out the part's first axes, as one that layers share does."""
    points = np.asarray(given, float)
    for own in (points[..., None], points):
        grid = own.shape[:-1]
        if grid == part.shape[len(part.shape) - len(grid) :] and (grid or not part.shape):
            points = np.broadcast_to(own, (*part.shape, own.shape[-1])).reshape(part.size, -1)
            break
    return positions(points, part.size, f"state of {part.name!r}, whose shape is {part.shape},")


def positions(values: Any, count: int, label: str) -> np.ndarray:
    points = np.asarray(values, float)
    if points.ndim not in (1, 2) or len(points) != count:
        raise InputError(f"coordinates.{label} must be {count} finite positions, got shape {points.shape}.")
    for row in np.argwhere(~np.isfinite(points))[:1, 0]:
        raise InputError(
            f"coordinates.{label}[{row}] is {points[row]}, and a position must not be NaN or infinite. "
            "Give it one; for an instrument that never reports, any will do."
        )
    return points.reshape(count, -1)
