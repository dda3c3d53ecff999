"""One run of a filter for each of many values of the parameters. Its likelihood is exact or unbiased."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...algebra import weights
from ...algebra.gaussian import Gaussian, draw
from ...filters import Filter, Particle, RaoBlackwellised, driver
from ...filters.driver import Cycle, Outputs, Schedule
from ...filters.ensemble.base import forecast_members
from ...filters.gaussian.conditional_gaussian import exact_filter
from ...filters.particle.bootstrap import Particles, rejuvenate
from ...model.contract import Model
from ...model.data import Record
from ...model.observation import Observation
from ...model.priors import with_values
from ...model.timeline import Gap, Steps
from ...problem.black_boxes import watched
from ...problem.problem import Problem
from ...programs.driving import Driven
from ...programs.readings import Run, sample_initial
from ...runtime.compiling import jit_for_one_core, jit_for_one_use
from ...runtime.execution import check_in, parallel_map
from ...runtime.outside.watch import Watch
from .space import Space

# One call of the kernel has at most this many rows, this much work, and this many numbers in its result.
_ROWS, _WORK, _NUMBERS = 128, 2**23, 2**21


class Evaluated(NamedTuple):
    """Arrays that lead with one row for each point.

    Attributes:
        totals: The log likelihood of the record up to each time. It is -inf from where the filter failed.
        lost: At each time, the share of the particles' weight that the step to it lost by failing.
        states: Over (time, state): a path, or else a draw from the filter at each time.
        moments: Without a path: the filter's means, variances and covariances.
    """

    values: Any
    log_prior: Any
    log_start: Any
    totals: Any
    lost: Any
    states: Any
    moments: Any


@dataclasses.dataclass
class Failures:
    """How many members the black boxes were run on, how many of those failed, and the words for the first."""

    calls: int = 0
    count: int = 0
    cause: str = ""


class Likelihood(eqx.Module):
    """`joint` lists the variables whose covariance is kept. If it is None, a path is kept and no moments."""

    space: Space
    model: Model
    method: Filter
    schedule: Schedule
    joint: tuple[int, ...] | None = eqx.field(static=True)
    state_size: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    is_exact: bool = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, record: Record, particles: int, joint: tuple[int, ...] | None) -> "Likelihood":
        """For a problem `with_unknowns`. The record is its own, or the first times of that."""
        space, method = Space.of(problem), Filter()
        is_known = bool(space.noise) or all(site.method == "observe" for site in problem.sites)
        if joint is not None and problem.linear_split is not None and not is_known:
            method, is_known = exact_filter(problem)[0], True
        elif joint is not None and not is_known and problem.conditional_split is not None:
            method = RaoBlackwellised(particles=particles).prepare(problem)
        else:
            method = _Lineages(particles=1 if is_known else particles)
        steps = len(Steps.between(record.times, problem.model.max_dt).t) + 1
        schedule = jax.tree.map(
            lambda leaf: leaf[: len(record.times)], Schedule.of(problem.record, problem.model)
        )
        return Likelihood(space, problem.model, method, schedule, joint, problem.state_size, steps, is_known)

    @property
    def particles(self) -> int:
        return getattr(self.method, "particles", 0)

    @property
    def work(self) -> int:
        """Of one run, in steps of one variable of one particle."""
        size = self.state_size
        is_dense = not isinstance(self.method, Particle)
        return self.steps * max(self.particles, 4) * size * (max(size**2 // 16, 2) if is_dense else 1)

    @property
    def rows(self) -> int:
        numbers = len(self.schedule.position) * (3 * self.state_size + len(self.joint or ()) ** 2)
        return 2 ** int(np.log2(np.clip(min(_WORK / self.work, _NUMBERS / numbers), 1, _ROWS)))

    def with_particles(self, count: int) -> "Likelihood":
        return dataclasses.replace(self, method=dataclasses.replace(self.method, particles=count))  # type: ignore[call-arg]

    def starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws from the priors, as (point, coordinate)."""
        seeds = rng.integers(2**62, size=(-(-count // _ROWS), _ROWS))
        drawn = [np.asarray(_starts(self.space, own)) for own in seeds]
        return np.concatenate([np.zeros((0, self.space.size)), *drawn])[:count]

    def at(self, rng: np.random.Generator, free: np.ndarray, failures: Failures) -> Evaluated:
        """On every core. Each point gets particles of its own."""
        seeds, rows = rng.integers(2**62, size=len(free)), self.rows

        def part(first: int) -> Evaluated:
            check_in()
            own = free[first : first + rows]
            padded = np.vstack([own, np.zeros((rows - len(own), own.shape[1]))])
            # A negative seed marks a row that only pads.
            keys = np.pad(seeds[first : first + rows], (0, rows - len(own)), constant_values=-1)
            watch = Watch(is_strict=False)
            found, fault = watched(self.model, lambda: _evaluated(self, keys, padded), watch)
            failures.calls += watch.calls
            failures.count += sum(len(each.members) for each in watch.faults)
            failures.cause = failures.cause or (fault.described("for some parameters") if fault else "")
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(own)], found)

        if len(free) <= rows:
            return part(0)
        return jax.tree.map(lambda *own: np.concatenate(own), *parallel_map(part, range(0, len(free), rows)))


class _Descendants(NamedTuple):
    now: Particles
    parents: Array

    @property
    def mean(self) -> Array:
        return self.now.mean

    @property
    def variance(self) -> Array:
        return self.now.variance

    def covariance(self, indices: np.ndarray) -> Array:
        return self.now.covariance(indices)

    def sample(self, key: Array, count: int) -> Array:
        return self.now.sample(key, count)


class _Lineages(Particle):
    """The bootstrap filter, which also remembers each particle's parent."""

    def initialise(self, key: Array, model: Model) -> Any:
        return self.started(sample_initial(key, model.initial, self.particles))

    def started(self, members: Array) -> _Descendants:
        return _Descendants(_living(members, weights.equal(self.particles)), jnp.arange(self.particles))

    def forecast(self, key: Array, model: Model, state: Any, gap: Gap) -> Any:
        resample_key, key = jax.random.split(key)
        parents, log_weights = rejuvenate(resample_key, jnp.arange(self.particles), state.now.log_weights)
        # A black box passes over NaN.
        members = jnp.where(log_weights[:, None] > -jnp.inf, state.now.members[parents], jnp.nan)
        return _Descendants(_living(forecast_members(key, model, members, gap), log_weights), parents)

    def update(self, key: Array, model: Model, state: Any, observation: Observation) -> tuple[Any, Array]:
        now, evidence = super().update(key, model, state.now, observation)
        return state._replace(now=now), evidence


def _living(members: Array, log_weights: Array) -> Particles:
    alive = jnp.isfinite(members).all(axis=1)
    return Particles(jnp.where(alive[:, None], members, 0.0), jnp.where(alive, log_weights, -jnp.inf))


def _lost(cycle: Cycle) -> Array:
    if not isinstance(cycle.state, _Descendants):
        return jnp.zeros(())
    return jnp.nan_to_num(1 - jnp.exp(cycle.after_forecast.now.log_weights).sum(), nan=1.0)


def _ancestry(method: Filter, model: Model, cycle: Cycle) -> tuple[Array, Any]:
    return _lost(cycle), (cycle.state.now.members, cycle.state.parents)


def _one_draw(method: Filter, model: Model, cycle: Cycle) -> tuple[Array, Array]:
    if hasattr(state := cycle.state, "sample"):
        return _lost(cycle), state.sample(cycle.key, 1)[0]
    return _lost(cycle), draw(cycle.key, Gaussian(state.mean, state.covariance(np.arange(state.mean.size))))


def _traced_back(key: Array, last: _Descendants, members: Array, parents: Array) -> Array:
    def earlier(index: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        return own[1][index].astype(index.dtype), own[0][index]

    chosen = weights.resample(key, last.now.log_weights, 1)[0]
    return lax.scan(earlier, chosen, (members, parents), reverse=True)[1]


@jit_for_one_use
def _starts(space: Space, seeds: Array) -> Array:
    return jax.vmap(lambda seed: space.drawn(jax.random.key(seed)))(seeds)


@jit_for_one_core
def _evaluated(own: Likelihood, seeds: Array, free: Array) -> Evaluated:
    def filtered(seed: Array, values: dict[str, Array], noise: Array, is_wanted: Array) -> tuple:
        (key, path_key), model = jax.random.split(jax.random.key(seed)), with_values(own.model, values)
        method: Any = own.method
        start = None
        if own.particles == 1 and own.is_exact:
            start = method.started(
                jnp.where(is_wanted, Run(Driven(noise), model.initial).state, jnp.nan)[None]
            )
        outputs = Outputs(own.joint or (), probe=_ancestry if own.joint is None else _one_draw)
        track, last = driver.scan_record(key, method, model, own.schedule, outputs, start)
        totals = jnp.cumsum(jnp.where(track.diverged, -jnp.inf, track.log_likelihood))
        lost, states = jnp.nan_to_num(track.probed[0], nan=1.0), track.probed[1]
        if own.joint is None:
            return totals, lost, _traced_back(path_key, last, *states), None
        return totals, lost, states, (track.mean, track.variance, track.covariance)

    def one(inputs: tuple[Array, Array]) -> Evaluated:
        seed, (values, noise, log_prior, log_start) = inputs[0], own.space.read(inputs[1])
        arguments = (seed, values, noise, (seed >= 0) & jnp.isfinite(log_prior))
        shapes = jax.eval_shape(filtered, *arguments)
        blank = jax.tree.map(lambda shape: jnp.full(shape.shape, -jnp.inf), shapes)
        return Evaluated(
            values, log_prior, log_start, *lax.cond(arguments[3], lambda: filtered(*arguments), lambda: blank)
        )

    # A lone particle leaves nothing else to vectorise.
    return jax.vmap(one)((seeds, free)) if own.particles == 1 else lax.map(one, (seeds, free))
