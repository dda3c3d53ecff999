"""`smooth`: the state given all the data, and paths drawn from that law."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax

from ..core.data import Record
from ..core.errors import InputError
from ..core.gaussian import Gaussian
from ..core.keys import key_for
from ..core.linalg import cholesky
from ..core.memory import require_memory
from ..core.model import Model, require_known
from ..core.problem import Problem
from . import driver
from .base import Filter, WindowMethod
from .driver import Keep, Schedule
from .estimates import announced, as_estimate, over_window, stored_coordinates


def smooth(
    model: Model,
    data: xr.Dataset,
    method: Filter,
    seed: int = 0,
    *,
    covariance: bool | None = None,
    draws: int = 0,
) -> xr.Dataset:
    """Estimate the state at each time from all the data: `Kalman`, `ConditionalGaussian`, `EKF` or 4DVAR.

    The arguments and the result are those of `assimilate`. `log_likelihood` is the forward filter's. With
    `draws`, the result also has that many independent `paths(draw, time, state)`, which are exact if the
    filter is.
    """
    require_known(model, "smooth")
    if isinstance(draws, bool) or not isinstance(draws, numbers.Integral) or draws < 0:
        raise InputError(f"draws is how many paths to draw, got {draws!r}.")
    method, problem = driver.prepare(Problem(model, Record.of(data)), method, data)
    keep = Keep(stored_coordinates(problem, covariance))
    problem.warn()
    if isinstance(method, WindowMethod) and not draws:
        return announced(over_window(method, problem, data, keep))
    if not hasattr(method, "backward"):
        raise InputError(
            f"{type(method).__name__} has no smoother{' that draws paths' * bool(draws)}. Use Kalman(), "
            "ConditionalGaussian(), EKF() or bayesda.posterior."
        )
    size, count = problem.state_size, len(problem.record.times)
    what = f"Smoothing {size:,} variables over {count:,} times"
    require_memory(4 * count * size * (size + draws), what, "Shorten the record, or draw fewer paths.")
    schedule, everything = Schedule.of(problem.record, problem.model), Keep(tuple(range(size)))
    track, _ = driver.run(key_for(seed, "filter"), method, problem.model, schedule, everything)
    filtered = Gaussian(track.mean, track.covariance)
    (mean, cov), paths = jax.device_get(
        _sweep_back(key_for(seed, "paths"), method, problem.model, filtered, schedule, int(draws))
    )
    # A divergence at any time spoils the smoother at every time.
    track = track._replace(
        diverged=np.isnan(mean).any(axis=1),
        mean=mean,
        variance=np.diagonal(cov, axis1=1, axis2=2).copy(),
        covariance=cov,
    )
    estimate = as_estimate(track, data, problem, method, keep)
    if draws:
        estimate["paths"] = (("draw", "time", "state"), np.array(paths.swapaxes(0, 1)))
    return announced(estimate)


@eqx.filter_jit
def _sweep_back(
    key: Array, method: Any, model: Model, filtered: Gaussian, schedule: Schedule, draws: int
) -> tuple[Gaussian, Array]:
    def scatter(position: Array | int, cov: Array) -> Array:
        noise = jax.random.normal(jax.random.fold_in(key, position), (draws, len(cov)))
        return noise @ cholesky(cov).T if draws else noise

    def step(later: tuple[Gaussian, Array], inputs: tuple) -> tuple[tuple, tuple]:
        state, (position, gap, observation) = inputs
        if model.observes_next:
            # The observation after the gap tells of this state, and the filter's output lacks it.
            state = method.update(key, model, state, observation)[0]
        law = method.backward(model, state, gap)
        return (law.push(later[0]), later[1] @ law.matrix.T + law.offset + scatter(position, law.cov)), later

    last = jax.tree.map(lambda leaf: leaf[-1], filtered)
    inputs = (jax.tree.map(lambda leaf: leaf[:-1], filtered), jax.tree.map(lambda leaf: leaf[1:], schedule))
    first, rest = lax.scan(step, (last, last.mean + scatter(0, last.cov)), inputs, reverse=True)
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)
