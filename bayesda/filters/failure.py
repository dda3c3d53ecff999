"""Why a filter diverged, in words."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from ..algebra.linalg import LARGE
from ..problem.black_boxes import has_black_box
from ..problem.domain import REMEDY, domain_fault
from ..problem.problem import Problem
from . import driver
from .base import Filter
from .driver import Outputs, Schedule, Track
from .ensemble.base import EnsembleFilter


def general_hint(problem: Problem, method: Filter) -> str:
    step = problem.model.max_dt and problem.is_deterministic and f"max_dt = {problem.model.max_dt / 4:.3g}"
    if isinstance(method, EnsembleFilter):
        remedies = f"{step}, " * bool(step) + "more members, localisation or less inflation"
        return f"Its members overflowed, which is catastrophic divergence. Try {remedies}."
    return f"If the solver blew up, try {step}." if step else ""


def cause(
    track: Track,
    key: Array,
    method: Filter,
    problem: Problem,
    schedule: Schedule,
    outputs: Outputs,
    start: Any = None,
) -> str:
    """Of the divergence in the track that `driver.run` gave with these arguments, if any is found."""
    if not np.any(track.diverged):
        return ""
    if track.failure:
        return driver.failure_in(track, problem, schedule)
    model, index = problem.model, int(np.argmax(track.diverged))
    gap = jax.tree.map(lambda leaf: leaf[index], schedule.gap)
    time = float(gap.t + gap.dt)
    # With the rest of the record blank, the same compiled loop stops just before the failure.
    is_before = np.arange(len(schedule.position)) < index
    blanked = dataclasses.replace(
        schedule,
        gap=jax.tree.map(lambda leaf: leaf * is_before, schedule.gap),
        observation=schedule.observation._replace(seen=schedule.observation.seen & is_before[:, None]),
    )
    state = fault = None
    # A second run would double a black box's calls.
    if not has_black_box(model):
        state = driver.run(key, method, model, blanked, outputs, start)[1]
        observed_at = float(schedule.observation.t[index])
        fault = domain_fault(model, _points(state), (gap.t, gap.dt, gap.count), observed_at)
    if track.log_likelihood[index] == -np.inf:
        reason = f" For some of them, {fault[0]}." if fault else ""
        return (
            f"Its likelihood is zero, as no particle can explain time {time:g}.{reason} Check that "
            "observation, widen the noise or give it tails, or use more particles."
        )
    if fault is None:
        return ""
    is_updated = fault[1] and index > 0 and schedule.observation.seen[index - 1].any()
    who = f"The update at time {gap.t:g}" if is_updated else f"By time {time:g}, the state"
    left = "left the state's support" if is_updated else "left its support"
    other = "" if hasattr(state, "ess") else " Particle() stays within a support."
    return f"{who} {left}: {fault[0]}. {REMEDY}{other}"


def _points(state: Any) -> np.ndarray:
    """The members, or the mean and the points beside it at which an unscented filter would run the model."""
    if hasattr(state, "members"):
        return np.asarray(state.members)
    mean = np.asarray(state.mean)
    if mean.size >= LARGE:
        return mean[None]
    axes = np.diag(np.sqrt(max(mean.size, 3) * abs(np.asarray(state.variance))))
    return mean + np.vstack([0 * mean, axes, -axes])
