"""Flows that are observed through the tracers that they carry."""

import dataclasses
from typing import Annotated, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jax import Array

from ..runtime.errors import InputError
from .contract import Model
from .fields import Positive, TimeLimit


class Flow(Model):
    """A two-dimensional flow, observed by tracers with dX = velocity dt + tracer_noise dW.

    Write `initial`, `step` and `velocity`. The data hold the positions, as x and y of each tracer in turn,
    wrapped into the domain or not. Each moves by one Euler step from one fix to the next.

    Attributes:
        tracers: How many there are. In a simulation they start uniformly.
        tracer_noise: The deviation of their own motion, per unit of √time.
        max_gap: The longest time over which a tracer's displacement is used although it missed some times,
            as unsynchronised tracers do. By default such a tracer starts afresh at its next fix.
    """

    _: dataclasses.KW_ONLY
    tracers: Annotated[int, "positive"] = 5
    tracer_noise: Positive = 0.2
    max_gap: TimeLimit = None

    fix_size: ClassVar[int | None] = 2

    @property
    def domain(self) -> tuple[float, float]:
        """The width and height of the periodic box, which is centred on the origin."""
        return 2 * np.pi, 2 * np.pi

    def velocity(self, x: Array, positions: Array, t: Array) -> Array:
        """The velocities (point, 2) at the positions (point, 2), given the state x."""
        raise InputError(f"{type(self).__name__} needs a `velocity(self, x, positions, t)` method.")

    @property
    def obs_period(self) -> np.ndarray | None:
        return np.tile(self.domain, self.tracers)

    @property
    def obs_names(self) -> list[str]:
        return [f"{axis}{tracer}" for tracer in range(self.tracers) for axis in "xy"]

    def first_observation(self) -> Array:
        half = np.tile(self.domain, self.tracers) / 2
        return numpyro.sample("positions", dist.Uniform(-half, half))

    def observe_next(self, x: Array, y: Array, t: Array, dt: Array) -> Array:
        moved = y + dt * self.velocity(x, y.reshape(-1, 2), t).ravel()
        return numpyro.sample("positions", dist.Normal(moved, self.tracer_noise * jnp.sqrt(dt)))


def tracer_names(data: xr.Dataset) -> list[str]:
    """What the names of each tracer's x and y share, or else its number."""
    x, y = np.array(data["obs"], str).reshape(-1, 2).T.tolist()
    shared = [a[1:].lstrip("_") for a, b in zip(x, y, strict=True) if a[1:] and a[1:] == b[1:]]
    return shared if len(set(shared)) == len(x) else [str(number) for number in range(len(x))]


def grid(flow: Flow, count: int) -> np.ndarray:
    """The centres of count × count equal cells of the domain, as (y, x, 2)."""
    return np.stack(np.meshgrid(*[(np.arange(count) + 0.5) / count - 0.5] * 2), axis=-1) * flow.domain


def velocity_basis(flow: Flow, size: int, indices: np.ndarray, positions: np.ndarray, t: float) -> Array:
    """The velocity's derivative in some variables at a zero state: (..., 2, index) at positions (..., 2)."""
    points = jnp.asarray(positions).reshape(-1, 2)

    def column(index: Array) -> Array:
        push = jnp.zeros(size).at[index].set(1.0)
        return jax.jvp(lambda x: flow.velocity(x, points, jnp.asarray(t)), (jnp.zeros(size),), (push,))[1]

    columns = jax.jit(lambda indices: jax.lax.map(column, indices, batch_size=64))(indices)
    return jnp.moveaxis(columns, 0, -1).reshape(*positions.shape, len(indices))
