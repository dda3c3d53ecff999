"""The rough cost of a run, from trials on the start of the record."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..filters import Filter, driver
from ..filters.driver import Outputs, Schedule
from ..mcmc.populations.simulator import Simulator
from ..problem.problem import Problem
from ..runtime.errors import InputError

_TRIAL_TIMES, _BLACK_BOX_TIMES = 16, 2
# A batch grows until it takes this long, since a call for all members has costs that do not grow with them.
_BATCHES, _LONG_ENOUGH = (2, 32, 512), 0.02


def timed(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the seconds of compiling, and the seconds of running."""
    began = time.perf_counter()
    jax.block_until_ready(function())
    middle = time.perf_counter()
    result = jax.block_until_ready(function())
    seconds = time.perf_counter() - middle
    return result, max(middle - began - seconds, 0), seconds


def trial(method: Filter, problem: Problem, runs: float = 1) -> tuple[float, bool]:
    """The seconds that runs over the whole record would take, and whether the filter diverged."""
    count = min(len(problem.record.times), _BLACK_BOX_TIMES if any(problem.black_boxes) else _TRIAL_TIMES)
    schedule = jax.tree.map(lambda leaf: leaf[:count], Schedule.of(problem.record, problem.model))
    arguments = (jax.random.key(0), method, problem.model, schedule, Outputs())
    track, compiling, seconds = timed(lambda: driver.run(*arguments)[0])
    if track.failure:
        raise InputError(driver.failure_in(track, problem, schedule))
    done = problem.steps.done
    share = (done[count - 1] + count) / (done[-1] + len(done))
    if problem.black_boxes.step and done[-1]:
        share = done[count - 1] / done[-1]
    return compiling + runs * seconds / share, bool(track.diverged[-1])


def seconds_a_state(problem: Problem) -> float:
    """What one state's run over the whole record takes, among many."""
    simulator, count = Simulator(problem, np.random.default_rng(0)), len(problem.record.times)
    seen = int((~np.isnan(problem.aligned.y)).any(axis=1).argmax())

    def cycle(size: int) -> float:
        noise, seeds = (
            simulator.rng.normal(size=(1, size, simulator.sources.size)),
            simulator.seeds((1, size)),
        )
        states, _, seconds = timed(lambda: simulator.initial(noise, seeds))
        seconds += count * timed(lambda: simulator.log_likelihoods(states, seen))[2]
        if count > 1:
            seconds += (
                timed(lambda: simulator.cross(states, 1))[2] * problem.steps.done[-1] / problem.steps.done[1]
            )
        return seconds

    for size in _BATCHES:
        if (seconds := cycle(size)) > _LONG_ENOUGH * count:
            break
    return seconds / size


def duration(seconds: float) -> str:
    """To one digit, as no more is known."""
    size, unit = next(pair for pair in ((3600, "h"), (60, "min"), (1, "s")) if max(seconds, 2) >= 2 * pair[0])
    return f"{float(f'{np.maximum(seconds / size, 1):.1g}'):g} {unit}"
