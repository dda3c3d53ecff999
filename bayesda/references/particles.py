"""Replicated particle filters as a reference, with more particles wherever they starve."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..filters import Filter, Particle, RaoBlackwellised, driver
from ..filters.blockwise import Blockwise, block_problem, can_split
from ..filters.driver import Keep, Schedule, Track
from ..mcmc.certificate import MIN_ESS, Certificate, starvation_check
from ..mcmc.remedies import has_step_length, one_of
from ..mcmc.replicates import DRAWS_PER_REPLICATE, Moments, Replicates
from ..mcmc.settings import GoldStandard
from ..model.contract import Model
from ..problem.problem import Problem
from ..runtime.compiling import jit_for_one_use
from ..runtime.execution import check_in, parallel_map, progress
from ..runtime.memory import require_memory

_STRETCH = 8
_GROWTH = 4
_FIRST_PARTICLES = 4000
_MOST_SITES = 4


@jit_for_one_use
def _initial(key: Array, method: Filter, model: Model) -> Any:
    return driver.initial_state(key, method, model)


@eqx.filter_jit
def _resampled(key: Array, state: Any, count: int) -> Any:
    return state.resampled(key, count)


def stretch_of(schedule: Schedule, index: int, length: int) -> Schedule:
    """One of the equal stretches. Zeros pad the last with times that have no gap and no observation."""

    def cut(leaf: np.ndarray) -> np.ndarray:
        piece = leaf[index * length : (index + 1) * length]
        return np.concatenate([piece, np.zeros_like(leaf, shape=(length - len(piece), *leaf.shape[1:]))])

    return jax.tree.map(cut, schedule)


def possible_conditioning_sites(problem: Problem) -> tuple[str, ...] | None:
    """Sites that the model could declare, so that particles need not carry some linear-Gaussian variable."""
    hidden = problem.sites[:-1]
    names = list(dict.fromkeys(site.name for site in hidden))
    gaussian = [name for name in names if all(site.is_gaussian for site in hidden if site.name == name)]
    # One variable's noise is one site, or one each of `initial` and `step`.
    for linear in itertools.chain(*(itertools.combinations(gaussian[:_MOST_SITES], size) for size in (2, 1))):
        sites = tuple(name for name in names if name not in linear)
        if sites and (split := problem.split_given(sites)) and split.linear:
            return sites
    return None


def effective_sizes(tracks: Track, scored: np.ndarray) -> np.ndarray:
    """Of the pooled runs at each time, by the weights or by the runs' scatter, whichever is worse.

    Resampling resets the weights, so only the scatter shows particles that descend from a few ancestors.
    With few runs it is a noisy measure, so it is given a margin of four.
    """
    runs, means = len(tracks.mean), tracks.mean[..., scored]
    with np.errstate(all="ignore"):
        by_weights = runs**2 / (1 / tracks.ess).sum(axis=0)
        scatter = means.var(axis=0, ddof=1)
        is_constant = scatter <= (1e-12 * abs(means).max(axis=0)) ** 2
        ratio = np.where(is_constant, np.inf, (tracks.variance[..., scored].mean(axis=0) + scatter) / scatter)
    return np.nan_to_num(np.minimum(by_weights, 4 * runs * ratio.min(axis=-1)), nan=0.0)


class ParticleRuns:
    """Runs that advance together, a stretch of times at once.

    Particles starve in bursts. A stretch in which they do is redone, with the one before it, with more
    particles; the number falls back once fewer would do.
    """

    def __init__(self, key: Array, problem: Problem, settings: GoldStandard):
        self._key, self._problem, self._runs = key, problem, settings.runs
        first, most = settings.first_and_most("particles", _FIRST_PARTICLES)
        self._sizes = [first]
        while self._sizes[-1] < most:
            self._sizes.append(min(_GROWTH * self._sizes[-1], most))
        self._is_split = can_split(problem)
        own = block_problem(problem, self) if self._is_split else problem
        method = (Particle if own.conditional_split is None else RaoBlackwellised)(particles=first)
        self._method = method.prepare(own)
        what = f"A reference of {self._runs} runs of {most:,} particles"
        require_memory(4 * self._runs * most * problem.state_size, what, "Lower max_particles.")
        kind = "bootstrap" if own.conditional_split is None else "Rao-Blackwellised"
        self.name = f"{self._runs} {'blockwise ' * self._is_split}{kind} particle filters"

    def method(self, level: int) -> Filter:
        method = dataclasses.replace(self._method, particles=self._sizes[level])
        return Blockwise(_method=method) if self._is_split else method

    def reference(
        self, count: int, scored: np.ndarray, joint: np.ndarray, snapshots: np.ndarray
    ) -> tuple[Replicates, list[int]]:
        """The reference at the first `count` times, and the particles used in each stretch."""
        schedule = Schedule.of(self._problem.record.first(count), self._problem.model)
        # A long record has short gaps, so trouble in it builds up over more times.
        length = _STRETCH * max(int(count) // 1000, 1)
        stretches = -(-count // length)
        starts: dict[int, list] = {0: [None] * self._runs}
        tracks: dict[int, Track] = {}
        used: dict[int, int] = {}
        index = level = furthest = 0
        with progress(self.name, stretches) as advance:
            while index < stretches:
                kept = np.isin(index * length + np.arange(length), snapshots)
                keep = Keep(
                    tuple(joint.tolist()), DRAWS_PER_REPLICATE, length, np.where(kept, np.arange(length), -1)
                )
                track, starts[index + 1] = self._stretch(schedule, index, level, starts[index], keep)
                tracks[index], used[index] = (
                    track._replace(draws=track.draws[:, kept][..., scored]),
                    self._sizes[level],
                )
                lowest = effective_sizes(track, scored)[: count - index * length].min()
                if lowest < MIN_ESS and level + 1 < len(self._sizes):
                    level, index = level + 1, max(furthest - 1, 0)
                    advance(0)
                    continue
                advance(index == furthest)
                if index == furthest:
                    furthest += 1
                    starts.pop(index - 1, None)
                    level -= bool(level and lowest > 2 * _GROWTH * MIN_ESS)
                index += 1
        whole = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *tracks.values())
        draws, whole = whole.draws, jax.tree.map(lambda leaf: leaf[:, :count], whole._replace(draws=None))
        ess = effective_sizes(whole, scored)
        moments = Moments(whole.mean, whole.variance, whole.covariance)
        return Replicates(
            np.arange(count), scored, joint, moments, ess < MIN_ESS, snapshots, draws, ess
        ), list(used.values())

    def certificate(
        self,
        reference: Replicates,
        used: list[int],
        scored_times: np.ndarray,
        others: Callable[[], list[str]],
    ) -> Certificate:
        """`others` gives the remedies beside more particles."""
        assert reference.ess is not None
        sizes = f"{min(used)}" if min(used) == max(used) else f"{min(used)} to {max(used)}"
        check = starvation_check(reference.starved[scored_times], reference.ess[scored_times].min())
        if not check.passed:
            model, more = self._problem.model, "raise max_particles"
            if np.isfinite(reference.replicates.mean).all():
                remedy = f"Up to {max(used)} particles a run were tried. {one_of([more, *others()])}"
            else:
                shorter = "lower max_dt" * has_step_length(model)
                options = one_of([shorter, more, "check that the model can produce these data"])
                remedy = f"The particles overflowed, or none could explain an observation. {options}"
            check = check._replace(remedy=remedy)
        return Certificate(f"{self.name} of {sizes} particles.", (check,))

    def _stretch(
        self, schedule: Schedule, index: int, level: int, states: list, keep: Keep
    ) -> tuple[Track, list]:
        size, model, method = self._sizes[level], self._problem.model, self.method(level)
        piece = stretch_of(schedule, index, keep.snapshots)

        def run(number: int) -> tuple[Track, Any]:
            check_in()
            key, state = jax.random.fold_in(self._key, number * len(self._sizes) + level), states[number]
            if state is None:
                state = _initial(key, method, model)
            elif state.log_weights.shape[-1] != size:
                state = _resampled(jax.random.fold_in(key, 2**31 + index), state, size)
            track, state = driver.run(key, method, model, piece, keep, state)
            return jax.device_get(track), state

        tracks, ends = zip(*parallel_map(run, range(self._runs)), strict=True)
        return jax.tree.map(lambda *parts: np.stack(parts), *tracks), list(ends)
