"""NUTS with a dense metric, for the few unknowns of an ODE or of a linear-Gaussian state-space model.

The metric is fitted to the warm-up's draws and their gradients together, so that it is exact for a Gaussian
as soon as there are more draws than unknowns. It sets only the speed of a chain, and never its law.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc_util import build_tree

from ...model.observation import Observation
from ...model.priors import can_draw, parameter_program, unknowns, with_values
from ...model.rollout import roll_out
from ...model.timeline import Gap
from ...programs.readings import Run, SampledCoordinates, Unconstrained
from ...runtime.compiling import jit_for_one_core
from ...runtime.unstable import row_major
from ..request import NoDensityError
from ..targets import FreeCoordinates, Target
from .base import Advance, Draws, Sampler
from .nuts import NO_START, NoUTurn, starts
from .pacing import Turn

MOST_COORDINATES = 32
# The shares of the warm-up after which the metric is fitted again.
_REFITS = (0.05, 0.1, 0.175, 0.275, 0.425, 0.75)
# Until a metric has been fitted, long trajectories cost much and teach little.
_DEPTH, _FIRST_DEPTH = 10, 6
_JUMP_EVERY, _CANDIDATES, _STORED_NUMBERS, _START_TRIES = 4, 256, 2**22, 10


class Tuning(NamedTuple):
    """The dual averaging of the log step size (Hoffman and Gelman 2014)."""

    log_step: Any
    average: Any
    centre: Any
    error: Any
    number: Any

    @staticmethod
    def at(log_step: Any) -> "Tuning":
        return Tuning(*map(np.asarray, (log_step, log_step, log_step + np.log(2), 0.0, 0.0)))

    def after(self, shortfall: Array) -> "Tuning":
        number = self.number + 1
        error = self.error + (shortfall - self.error) / (number + 10)
        log_step = self.centre - 20 * jnp.sqrt(number) * error
        average = self.average + number**-0.75 * (log_step - self.average)
        return Tuning(log_step, average, self.centre, error, number)


class State(NamedTuple):
    """One chain. The metric's inverse is `factor @ factor.T`. A gradient of NaN is yet to be computed."""

    key: Any
    position: Any
    potential: Any
    gradient: Any
    factor: Any
    tuning: Tuning


def fitted_factor(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray | None:
    """A factor of the Σ with Σ Cov(gradient) Σ = Cov(position), or None if the points do not fix even scales.

    That Σ minimises the Fisher divergence from a Gaussian. With too few points it is kept diagonal.
    """
    distinct, size = len(np.unique(positions[:, 0])), positions.shape[1]
    if distinct < 3:
        return None
    with np.errstate(all="ignore"):
        scales = np.sqrt(positions.std(axis=0) / gradients.std(axis=0))
        if not np.isfinite(np.log(scales)).all():
            return None
        if distinct < size + 3:
            return np.diag(scales)
        # With the gradients' covariance as RᵀR, Σ = R⁻¹ (R Cov(position) Rᵀ)^½ R⁻ᵀ.
        upper = np.linalg.qr((gradients - gradients.mean(axis=0)) * scales, mode="r")
        centred = (positions - positions.mean(axis=0)) / scales
        _, values, vectors = np.linalg.svd(centred @ upper.T, full_matrices=False)
        if not values[-1] > 1e-8 * values[0]:
            return np.diag(scales)
        return scales[:, None] * np.linalg.solve(upper, vectors.T * np.sqrt(values))


def _free(target: Target, position: Array) -> FreeCoordinates:
    """The parameters come first, and the rest belongs to `initial`."""
    first = target.parameter_size
    return FreeCoordinates(position[:first], position[first:], jnp.zeros((len(target.steps.t), 0)))


def candidates(keys: Array, target: Target) -> tuple[Array, Array]:
    """A draw of the prior for each key, as (draw, coordinate), and the log likelihoods of their paths."""

    def begin(key: Array) -> tuple[Array, dict, Array]:
        recorder = SampledCoordinates(key)
        Run(recorder, parameter_program(target.model))
        model = target.model_at(recorder.coordinates)[0]
        x = Run(recorder, model.initial).state
        return recorder.coordinates, {name: getattr(model, name) for name in unknowns(target.model)}, x

    def step(values: dict, x: Array, gap: Gap) -> Array:
        model = with_values(target.model, values)
        return Run(Unconstrained(jnp.zeros(0)), model.step, x, gap.t, gap.dt).state

    def log_likelihood(values: dict, x: Array, observation: Observation) -> Array:
        return observation.log_prob(with_values(target.model, values), x)

    # With the draws along the last axis, the arithmetic of a small model vectorises.
    positions, values, first = jax.vmap(begin, out_axes=(0, -1, -1))(keys)
    steps, scores = jax.vmap(step, (-1, -1, None), -1), jax.vmap(log_likelihood, (-1, -1, None))
    gaps, done = target.steps.gaps, target.steps.done
    path = roll_out(
        lambda x, gap, _: (row_major(steps(values, x, gap)), None), first, gaps, even_dt=target.even_dt
    ).path
    each = lax.map(lambda own: scores(values, path[own[0]], own[1]), (done, target.observations))
    return positions, jnp.where(jnp.isfinite(positions).all(axis=1), each.sum(axis=0), -jnp.inf)


def _jump(key: Array, target: Target, position: Array, potential: Array) -> tuple[Array, Array]:
    """A choice by likelihood among the current point and fresh draws of the prior, and whether it is new.

    This is the conditional particle move of plain NUTS, for a model whose steps have no noise to resample.
    """
    free = _free(target, position)
    model, log_prior = target.model_at(free.parameters)
    size = Run(reading := Unconstrained(free.initial), model.initial).state.size
    count = max(1, min(_CANDIDATES, _STORED_NUMBERS // (size * (len(target.steps.t) + 1))))
    keys = jax.random.split(key, count + 1)
    positions, scores = candidates(keys[1:], target)
    scores = jnp.append(-potential - log_prior - reading.log_density, scores)
    chosen = jax.random.categorical(keys[0], jnp.where(jnp.isfinite(scores), scores, -jnp.inf))
    return jnp.where(chosen > 0, positions[chosen - 1], position), chosen > 0


def _transition(
    key: Array, target: Target, state: State, may_jump: Array, depth: Array
) -> tuple[State, dict]:
    jump_key, momentum_key, tree_key = jax.random.split(key, 3)
    evaluated = jax.value_and_grad(lambda position: -target.log_density(_free(target, position)))
    position, is_stale, factor = state.position, jnp.isnan(state.gradient[0]), state.factor
    if target.split is None:
        position, has_jumped = lax.cond(
            may_jump, lambda: _jump(jump_key, target, position, state.potential), lambda: (position, False)
        )
        is_stale |= has_jumped
    here = lax.cond(is_stale, evaluated, lambda _: (state.potential, state.gradient), position)

    # The momentum is that of the whitened coordinates. Sums of products keep the loop free of library calls.
    def leap(step: Array, _: Array, point: tuple) -> tuple:
        position, momentum, _, gradient = point
        momentum = momentum - step / 2 * (factor * gradient[:, None]).sum(axis=0)
        position = position + step * (factor * momentum).sum(axis=1)
        potential, gradient = evaluated(position)
        return position, momentum - step / 2 * (factor * gradient[:, None]).sum(axis=0), potential, gradient

    start, step = (
        (position, jax.random.normal(momentum_key, position.shape), *here),
        jnp.exp(state.tuning.log_step),
    )
    unit = jnp.ones_like(position)
    tree = build_tree(
        leap, lambda _, p: (p**2).sum() / 2, start, unit, step, tree_key, max_tree_depth=(depth, _DEPTH)
    )
    stats = {
        "lp": -tree.z_proposal_pe,
        "energy": tree.z_proposal_energy,
        "diverging": tree.diverging,
        "n_steps": tree.num_proposals,
        "acceptance_rate": tree.sum_accept_probs / tree.num_proposals,
        "step_size": step,
    }
    moved = state._replace(
        position=tree.z_proposal, potential=tree.z_proposal_pe, gradient=tree.z_proposal_grad
    )
    return moved, stats


@jit_for_one_core
def _advance(target: Target, state: State, count: Array, goal: Array, depth: Array, turn: Turn) -> tuple:
    """The turn's part of `count` transitions. They tune the step unless the acceptance `goal` is NaN."""

    def make(state: State, index: Array) -> tuple[State, tuple]:
        key, move_key, path_key = jax.random.split(jax.random.wrap_key_data(state.key), 3)
        state, stats = _transition(move_key, target, state, index % _JUMP_EVERY == 0, depth)
        tuned = state.tuning.after(goal - stats["acceptance_rate"])
        tuning = jax.tree.map(lambda old, new: jnp.where(jnp.isnan(goal), old, new), state.tuning, tuned)
        path, parameters, _ = target.values(path_key, _free(target, state.position))
        outputs = ((path, parameters, stats), state.position, state.gradient)
        return state._replace(key=jax.random.key_data(key), tuning=tuning), (outputs, 1.0 + stats["n_steps"])

    # A jit keeps its trace, so that the shapes cost no second one.
    made = jax.jit(make)

    def step(carry: tuple) -> tuple:
        index, state, rows = carry
        state, row = made(state, index)
        return index + 1, state, jax.tree.map(lambda rows, row: rows.at[index].set(row), rows, row)

    def is_due(carry: tuple) -> Array:
        return (carry[0] < count) & turn.includes(carry[0], carry[2][1].sum())

    shapes = made.eval_shape(state, turn.first)[1]
    blank = jax.tree.map(lambda own: jnp.zeros((Sampler.chunk, *own.shape), own.dtype), shapes)
    _, state, (outputs, work) = lax.while_loop(is_due, step, (turn.first, state, blank))
    return state, outputs, work


@dataclass(frozen=True, kw_only=True)
class DenseNUTS(Sampler[State]):
    """It has the target, the jumps and the checks of the plain NUTS that it stands in for."""

    acceptances, prefix = NoUTurn.acceptances, "dense-"
    target: Target
    size: int
    warmup: int = NoUTurn.warmup

    @classmethod
    def in_place_of(cls, plain: NoUTurn, state_size: int) -> Self | None:
        """None unless there are unknown parameters, few coordinates, and none of those in `step`."""
        target, priors = plain.target, unknowns(plain.target.model).values()
        if not priors or (target.split is None and not all(map(can_draw, priors))):
            return None
        initial, each_step = target.site_sizes(state_size)
        if each_step or not 0 < (size := target.parameter_size + initial) <= MOST_COORDINATES:
            return None
        name = plain.name + (" and" if target.split is None else " with") + " a dense metric"
        return cls(plain.key, plain.times, target=target, size=size, name=name)

    def restored(self, leaves: list[Any]) -> State:
        return State._make((*leaves[:5], Tuning(*leaves[5:])))

    def warm_up(self, chain: int, previous: State | None = None, advance: Advance = lambda _: None) -> State:
        state, depth, points = self._begin(chain, previous), _FIRST_DEPTH, []
        ends = np.unique(np.round(self.warmup * np.array([0, *_REFITS, 1])).astype(int))
        for start, end in itertools.pairwise(ends):
            for done in range(start, end, self.chunk):
                state, (_, *own) = self._run(
                    state, count := min(self.chunk, end - done), self.acceptance, depth
                )
                points.append(own)
                advance(count)
            # The earlier half of the points may still be on their way from the start.
            recent = np.concatenate(points, axis=1)[:, end // 2 :]
            if end < self.warmup and (factor := fitted_factor(*recent)) is not None:
                state, depth = state._replace(factor=factor, tuning=Tuning.at(np.log(0.5))), _DEPTH
        return state._replace(tuning=Tuning.at(state.tuning.average))

    def advance(self, state: State) -> tuple[Draws, State]:
        state, (draws, *_) = self._run(state, self.chunk, np.nan, _DEPTH)
        return Draws._make((*draws, {})), state

    def _run(self, state: State, count: int, goal: Any, depth: int) -> tuple[State, tuple]:
        settings = tuple(map(np.asarray, (count, goal, depth)))
        return self.pace.run(lambda state, turn: _advance(self.target, state, *settings, turn), state, count)

    def _begin(self, chain: int, previous: State | None) -> State:
        key = self.chain_key(chain)
        start_key, chain_key = jax.random.split(key)
        own = np.asarray(jax.random.key_data(chain_key))
        for position in [previous.position] if previous else self._starts(start_key):
            potential = previous.potential if previous else np.asarray(np.inf)
            state = State(
                own, position, potential, position * np.nan, np.eye(len(position)), Tuning.at(np.log(0.01))
            )
            state = self._run(state, 1, np.nan, 1)[0]
            if np.isfinite(state.potential + state.gradient.sum()):
                return state
            own = state.key
        raise NoDensityError(NO_START)

    def _starts(self, key: Array) -> Iterator[np.ndarray]:
        if self.target.split is not None:
            return (np.hstack(free[:2]) for free in starts(key, self.target))
        # The first jump leaves a point whose potential is infinite, for a draw of the prior.
        return itertools.repeat(np.zeros(self.size), _START_TRIES)
