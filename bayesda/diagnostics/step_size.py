"""Whether halving a model's step changes what it predicts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax import Array

from ..filters.ensemble.base import forecast_members
from ..model.contract import Model
from ..model.observation import draw_observations
from ..model.timeline import Gap, substep_counts
from ..problem.problem import Problem
from ..programs.readings import sample
from ..runtime.compiling import jit, jit_for_one_use
from .finding import Finding

_GAPS, _FEWEST, _DRAWS, _WORK = 3, 100, 2000, 4e6
# In deviations. Two normal laws one deviation apart differ by about 0.4 in Kolmogorov's distance.
_NOTICEABLE, _PER_DEVIATION = 0.1, 0.4


def sensitivity(problem: Problem, starts: np.ndarray, gap: float, most_paths: float = np.inf) -> Finding:
    """Compare the observations a few gaps after each of these states. Any distribution can be compared so.

    `most_paths` is how many paths across one gap can be afforded.
    """
    model, t = problem.model, problem.record.times[0]
    count = int(substep_counts(np.array([gap]), model.max_dt)[0])
    gaps = int(np.clip((problem.record.times[-1] - t) / gap, 1, _GAPS))
    if _ignores_length(model, starts[0], np.asarray(t), np.asarray(gap / count)):
        if np.ptp(np.diff(problem.record.times)) < 1e-6 * gap:
            return Finding("step", "ok", "`step` ignores dt, so it is a map with no step to converge.")
        text = "`step` ignores dt, but the gaps differ in length. Use dt, or add the missing times as NaN."
        return Finding("step", "warning", text)
    paths = int(np.clip(_WORK / (problem.state_size * count * gaps), _FEWEST, _DRAWS))
    # All or the fewest, so that the result does not follow the jitter of a timing.
    paths = (
        1 if problem.is_deterministic else paths if 4 * gaps * len(starts) * paths <= most_paths else _FEWEST
    )
    if 4 * gaps * len(starts) * (_DRAWS / gaps if problem.black_boxes.observe else paths) > most_paths:
        return Finding("step", "warning", "Halving the step was not tried, as the black box is too slow.")

    def observed(seed: int, steps: int) -> np.ndarray:
        own = dataclasses.replace(model, max_dt=gap / count)
        span = Gap(*map(np.asarray, (t, gaps * gap, gaps * steps)), True)  # type: ignore[arg-type,call-arg]
        return np.stack([_observed(jax.random.key(seed), own, x, span, paths) for x in starts])

    usual, again, finer = observed(0, count), observed(1, count), observed(2, 2 * count)
    floor, distance = (
        scipy.stats.ks_2samp(usual, other, axis=1, method="asymp").statistic.mean(axis=0).max()
        for other in (again, finer)
    )
    shift = np.sqrt(np.maximum(distance**2 - floor**2, 0)) / _PER_DEVIATION
    found = f"Halving the step of {gap / count:.3g} moves the observations {gaps} gaps ahead"
    if shift <= _NOTICEABLE or distance <= 1.5 * floor:
        bound = max(_NOTICEABLE, 3 * floor)
        caveat = " Too few runs were affordable to show a smaller change." * bool(bound > 1.5 * _NOTICEABLE)
        return Finding("step", "ok", f"{found} by under {bound:.1g} of their deviation.{caveat}")
    remedy = f"The posterior is that of this coarse step. Try max_dt = {gap / count / 4:.3g}."
    return Finding("step", "warning", f"{found} by about {shift:.1g} of their deviation. {remedy}")


@jit_for_one_use
def _ignores_length(model: Model, x: Array, t: Array, dt: Array) -> Array:
    whole, half = (sample(jax.random.key(0), model.step, x, t, own).state for own in (dt, dt / 2))
    again = sample(jax.random.key(1), model.step, x, t, dt).state
    # A jump process may happen not to move at all, whatever the length.
    return (whole == half).all() & ((whole != x) | (again != x)).any()


@jit
def _observed(key: Array, model: Model, x: Array, span: Gap, paths: int) -> Array:
    ends = forecast_members(key, model, jnp.broadcast_to(x, (paths, x.size)), span)
    ends = jnp.broadcast_to(ends, (paths if paths > 1 else _DRAWS, x.size))
    # Observation noise is shared between runs, which sharpens the comparison.
    return draw_observations(jax.random.key(3), model, ends, span.t + span.dt)
