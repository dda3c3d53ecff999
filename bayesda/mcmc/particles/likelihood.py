"""One run of a filter for each of many values of the parameters. Its likelihood is exact or unbiased."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...algebra.gaussian import Gaussian, draw
from ...filters import Filter, RaoBlackwellised, driver
from ...filters.driver import Cycle, Outputs, Schedule
from ...filters.gaussian.conditional_gaussian import exact_filter
from ...model.contract import Model
from ...model.priors import with_values
from ...problem.black_boxes import watched
from ...problem.problem import Problem
from ...programs.driving import Driven
from ...programs.readings import Run, sample_initial
from ...runtime.compiling import jit_for_one_core, jit_for_one_use
from ...runtime.execution import check_in, parallel_map
from ...runtime.outside.watch import Watch
from .filtering import Course, filtered
from .lookahead import Lookahead
from .space import Space

# One call of the kernel has at most this many rows, this much work, and this many numbers in its result.
_ROWS, _WORK, _NUMBERS = 128, 2**23, 2**21
# A lookahead serves this many variables, and this many over all the steps. It learns from this many paths.
_MOST_AHEAD, _MOST_AHEAD_NUMBERS, _LEAST_PATHS = 12, 20_000, 32


class Evaluated(NamedTuple):
    """Arrays that lead with one row for each point.

    Attributes:
        totals: The log likelihood of the record up to each time. It is -inf from where the filter failed.
        lost: At each time, the share of the particles' weight that the step to it lost by failing.
        states: Over (time, state): a path, or else a draw from the filter at each time.
        moments: Without a path: the filter's means, variances and covariances.
        lessons: From a trial, at every step: the path less the filter's mean, and the filter's covariance.
    """

    values: Any
    log_prior: Any
    log_start: Any
    totals: Any
    lost: Any
    states: Any
    moments: Any
    lessons: Any


@dataclasses.dataclass
class Failures:
    """How many members the black boxes were run on, how many of those failed, and the words for the first."""

    calls: int = 0
    count: int = 0
    cause: str = ""


class Likelihood(eqx.Module):
    """A filter for any values of the parameters.

    Attributes:
        method: A Kalman or Rao-Blackwellised filter, or None for plain `particles` with any `lookahead`.
        joint: The variables whose covariance is kept. If it is None, a path is kept and no moments.
        is_exact: Whether the likelihood has no noise.
    """

    space: Space
    model: Model
    method: Filter | None
    schedule: Schedule
    course: Course
    lookahead: Lookahead | None
    particles: int = eqx.field(static=True)
    joint: tuple[int, ...] | None = eqx.field(static=True)
    state_size: int = eqx.field(static=True)
    is_exact: bool = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, count: int, particles: int, joint: tuple[int, ...] | None) -> "Likelihood":
        """For the first `count` times of a problem `with_unknowns`."""
        space, course, size = Space.of(problem), Course.of(problem, count), problem.state_size
        is_exact = bool(space.noise) or all(site.method == "observe" for site in problem.sites)
        method: Filter | None = None
        lookahead = None
        if is_exact:
            particles = 1
        elif joint is not None and problem.linear_split is not None:
            method, particles, is_exact = exact_filter(problem)[0], 0, True
        elif joint is not None and problem.conditional_split is not None:
            method = RaoBlackwellised().prepare(problem)
        elif size <= _MOST_AHEAD and size * len(course.t) <= _MOST_AHEAD_NUMBERS:
            lookahead = Lookahead.none(len(course.t), size, space.size)
        schedule = jax.tree.map(lambda leaf: leaf[:count], Schedule.of(problem.record, problem.model))
        return Likelihood(
            space, problem.model, method, schedule, course, lookahead, particles, joint, size, is_exact
        )

    @property
    def work(self) -> int:
        """Of one run, in steps of one variable of one particle."""
        dense = max(self.state_size**2 // 16, 2) if self.method else 1
        return len(self.course.t) * max(self.particles, 4) * self.state_size * dense

    @property
    def rows(self) -> int:
        size = self.state_size
        numbers = len(self.course.done) * (3 * size + len(self.joint or ()) ** 2)
        numbers += len(self.course.t) * size * (size + 1) if self.lookahead else 0
        return 2 ** int(np.log2(np.clip(min(_WORK / self.work, _NUMBERS / numbers), 1, _ROWS)))

    def starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws from the priors, as (point, coordinate)."""
        seeds = rng.integers(2**62, size=(-(-count // _ROWS), _ROWS))
        drawn = [np.asarray(_starts(self.space, own)) for own in seeds]
        return np.concatenate([np.zeros((0, self.space.size)), *drawn])[:count]

    def at(
        self, rng: np.random.Generator, free: np.ndarray, failures: Failures, trial: int | None = None
    ) -> Evaluated:
        """On every core. A `trial` covers only that many times, and gives what a lookahead learns from."""
        seeds, rows = rng.integers(2**62, size=len(free)), self.rows
        ending = np.asarray(self.course.done[(trial or 0) - 1]), np.asarray(trial is not None)

        def part(first: int) -> Evaluated:
            check_in()
            own = free[first : first + rows]
            padded = np.vstack([own, np.zeros((rows - len(own), own.shape[1]))])
            # A negative seed marks a row that only pads.
            keys = np.pad(seeds[first : first + rows], (0, rows - len(own)), constant_values=-1)
            watch = Watch(is_strict=False)
            found, fault = watched(self.model, lambda: _evaluated(self, keys, padded, *ending), watch)
            failures.calls += watch.calls
            failures.count += sum(len(each.members) for each in watch.faults)
            failures.cause = failures.cause or (fault.described("for some parameters") if fault else "")
            found = found if trial else found._replace(lessons=None)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(own)], found)

        if len(free) <= rows:
            return part(0)
        return jax.tree.map(lambda *own: np.concatenate(own), *parallel_map(part, range(0, len(free), rows)))

    def looking_ahead(self, free: np.ndarray, found: Evaluated, trial: int) -> "Likelihood":
        """With the lookahead that a trial at these points teaches."""
        offsets, covariances = found.lessons
        is_sound = np.isfinite(found.totals[:, trial - 1] + covariances.sum(axis=(1, 2, 3)))
        if is_sound.sum() < _LEAST_PATHS:
            return self
        is_learnt = (np.arange(len(self.course.t)) < self.course.done[trial - 1])[:, None, None]
        fitted = Lookahead.fitted(
            free[is_sound], offsets[is_sound], covariances[is_sound].mean(axis=0) * is_learnt
        )
        return dataclasses.replace(self, lookahead=fitted)


def _one_draw(method: Filter, model: Model, cycle: Cycle) -> Array:
    if hasattr(state := cycle.state, "sample"):
        return state.sample(cycle.key, 1)[0]
    return draw(cycle.key, Gaussian(state.mean, state.covariance(np.arange(state.mean.size))))


def _by_method(key: Array, own: Likelihood, model: Model) -> tuple:
    method: Any = own.method
    method = dataclasses.replace(method, particles=own.particles) if own.particles else method
    track = driver.scan_record(key, method, model, own.schedule, Outputs(own.joint or (), probe=_one_draw))[0]
    totals = jnp.cumsum(jnp.where(track.diverged, -jnp.inf, track.log_likelihood))
    return totals, jnp.zeros_like(totals), track.probed, (track.mean, track.variance, track.covariance), None


def _by_particles(
    key: Array, own: Likelihood, model: Model, first: Array, free: Array, ending: tuple
) -> tuple:
    (last, is_trial), course, joint = ending, own.course, np.array(own.joint or (), int)
    guess = own.lookahead and (own.lookahead, free)
    described = jnp.full(len(course.t), is_trial & bool(guess)).at[course.done].max(own.joint is not None)
    columns = tuple(range(own.state_size)) if guess else own.joint or ()
    run: Any = filtered(
        key,
        model,
        course,
        first,
        guess,
        described,
        last,
        columns,
        keeps_path=bool(guess) or own.joint is None,
    )
    lessons = guess and (run.path - run.mean, run.covariance)
    lost, run = (
        jnp.diff(run.lost.cumsum()[course.done], prepend=0.0),
        jax.tree.map(lambda leaf: leaf[course.done], run),
    )
    if own.joint is None:
        return run.total, lost, run.path, None, lessons
    covariance = run.covariance[:, joint][:, :, joint] if guess else run.covariance
    return run.total, lost, run.draw, (run.mean, run.variance, covariance), lessons


@jit_for_one_use
def _starts(space: Space, seeds: Array) -> Array:
    return jax.vmap(lambda seed: space.drawn(jax.random.key(seed)))(seeds)


@jit_for_one_core
def _evaluated(own: Likelihood, seeds: Array, points: Array, *ending: Array) -> Evaluated:
    is_lone = own.is_exact and not own.method

    def one(inputs: tuple[Array, Array]) -> Evaluated:
        (seed, free), point = inputs, own.space.read(inputs[1])
        first_key, key = jax.random.split(jax.random.key(seed))
        is_wanted = (seed >= 0) & jnp.isfinite(point.log_prior)

        def run() -> tuple:
            model = with_values(own.model, point.values)
            if own.method:
                return _by_method(key, own, model)
            if is_lone:
                first = jnp.where(is_wanted, Run(Driven(point.noise), model.initial).state, jnp.nan)[:, None]
            else:
                first = sample_initial(first_key, model.initial, own.particles).T
            return _by_particles(key, own, model, first, free, ending)

        def nothing() -> tuple:
            return jax.tree.map(lambda shape: jnp.full(shape.shape, -jnp.inf), jax.eval_shape(run))

        totals, lost, *rest = run() if is_lone else lax.cond(is_wanted, run, nothing)
        return Evaluated(point.values, point.log_prior, point.log_start, totals, lost.clip(0, 1), *rest)

    # A lone particle leaves nothing else to vectorise.
    return jax.vmap(one)((seeds, points)) if is_lone else lax.map(one, (seeds, points))
