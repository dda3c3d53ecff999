"""The rough cost of a run, from trials on the start of the record."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..filters import Filter, driver
from ..filters.driver import Outputs, Schedule
from ..problem.problem import Problem

_TRIAL_TIMES = 16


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
    count = min(len(problem.record.times), _TRIAL_TIMES)
    schedule = jax.tree.map(lambda leaf: leaf[:count], Schedule.of(problem.record, problem.model))
    arguments = (jax.random.key(0), method, problem.model, schedule, Outputs())
    track, compiling, seconds = timed(lambda: driver.run(*arguments)[0])
    done = problem.steps.done
    share = (done[count - 1] + count) / (done[-1] + len(done))
    return compiling + runs * seconds / share, bool(track.diverged[-1])


def duration(seconds: float) -> str:
    """To one digit, as no more is known."""
    size, unit = next(pair for pair in ((3600, "h"), (60, "min"), (1, "s")) if max(seconds, 2) >= 2 * pair[0])
    return f"{float(f'{np.maximum(seconds / size, 1):.1g}'):g} {unit}"
