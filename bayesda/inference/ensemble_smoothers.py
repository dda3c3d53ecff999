"""Smoothing with any ensemble filter: by regression backwards, or by updating the recent past.

The first (Raanes 2016) suffers no spurious correlations with distant times, but must estimate a matrix
the size of the state. The second (Evensen and van Leeuwen 2000) works with few members, and is localised as
the filter is.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..algebra.gaussian import Affine
from ..algebra.linalg import cholesky, solve_factored
from ..filters import driver
from ..filters.base import Filter
from ..filters.driver import Cycle, Outputs, Schedule, Track
from ..filters.ensemble.base import Ensemble, EnsembleFilter, Gain, Remembering
from ..filters.learning.own_units import own_points
from ..model.contract import Model
from ..model.observation import Observation
from ..model.timeline import Gap
from ..problem.problem import Problem
from ..runtime.errors import InputError

_DEFAULT_LAG = 10


def fixed_lag(method: Filter, problem: Problem) -> int | None:
    """The lag of an ensemble that cannot regress backwards, or was told not to. Otherwise None."""
    if not isinstance(method, EnsembleFilter):
        return None
    is_local = getattr(method, "localisation", None) is not None
    if method.smoothing_lag is None and not is_local and method.members > 2 * problem.state_size:
        return None
    if type(method).analyse is EnsembleFilter.analyse:
        raise InputError(
            f"{type(method).__name__} smooths only with no smoothing_lag, and over twice as many members as "
            "variables. Use ETKF()."
        )
    return min(method.smoothing_lag or _DEFAULT_LAG, len(problem.record.times))


class Regression(eqx.Module):
    """A probe: the law of the members before each forecast, given the members after it.

    Inflation stands for noise that the members lack, so it weakens the regression as that noise would.
    """

    follows_update: Any

    @staticmethod
    def of(schedule: Schedule) -> "Regression":
        seen = schedule.observation.seen.any(axis=1)
        return Regression(seen if schedule.delay else np.append(False, seen[:-1]))

    def __call__(self, method: EnsembleFilter, model: Model, cycle: Cycle) -> Affine:
        before, after = cycle.before_forecast, cycle.after_forecast
        early, late = ((part.members - part.mean) / np.sqrt(method.members - 1) for part in (before, after))
        slope = solve_factored(cholesky(late.T @ late), late.T @ early).T
        explained = late @ slope.T
        widening = jnp.where(self.follows_update[cycle.position], method.inflation**2, 1.0)
        if method.adaptive_inflation is not None:
            widening *= jnp.where(cycle.observation.seen.any(), after.diagnostics["covariance_inflation"], 1)
        cov = (early - explained).T @ (early - explained) + (1 - widening**-2) * explained.T @ explained
        return Affine(slope / widening, before.mean - slope @ after.mean / widening, cov)


class _Trail(Remembering):
    """The ensemble, and the members at the last few times, newest first."""

    past: Array


class _WithPast(Filter):
    """The past takes the same analysis and rotation as the present, but no inflation."""

    method: Any
    lag: int

    def initialise(self, key: Array, model: Model) -> _Trail:
        now = self.method.initialise(key, model)
        return _Trail(now, jnp.broadcast_to(now.members, (self.lag, *now.members.shape)))

    def forecast(self, key: Array, model: Model, state: _Trail, gap: Gap) -> _Trail:
        past = jnp.concatenate([state.members[None], state.past[:-1]])
        return _Trail(self.method.forecast(key, model, state.now, gap), past)

    def update(self, key: Array, model: Model, state: _Trail, observation: Observation) -> tuple[Any, Array]:
        method = self.method
        gain = Gain(model, method.adapted(model, state.now, observation).members, observation)
        past = jax.vmap(lambda old: method.mixed(key, method.analyse(key, Ensemble(old), gain), 1.0))
        now, log_likelihood = method.update(key, model, state.now, observation)
        return _Trail(now, past(state.past)), log_likelihood


class _Oldest(eqx.Module):
    kept: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, method: Filter, model: Model, cycle: Cycle) -> tuple[Array, Array, Array]:
        return self.moments(model, cycle.state.past[-1])

    def moments(self, model: Model, members: Array) -> tuple[Array, Array, Array]:
        ensemble = Ensemble(own_points(model, members))
        return ensemble.mean, ensemble.variance, ensemble.covariance(np.array(self.kept, int))


def run_with_lag(
    key: Array, method: Filter, model: Model, schedule: Schedule, lag: int, kept: tuple[int, ...]
) -> tuple[Track, Ensemble, tuple[np.ndarray, ...]]:
    """The filter's track and last state, and the smoothed means, variances and covariances of `kept`."""
    probe = _Oldest(kept)
    track, trail = driver.run(key, _WithPast(method=method, lag=lag), model, schedule, Outputs(probe=probe))
    recent = jax.vmap(lambda members: probe.moments(model, members))(
        jnp.concatenate([trail.members[None], trail.past[:-1]])[::-1]
    )
    moments = (np.concatenate([early[lag:], late]) for early, late in zip(track.probed, recent, strict=True))
    return track, trail.now, tuple(moments)
