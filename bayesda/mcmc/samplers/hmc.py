"""Hamiltonian Monte Carlo split about a Gaussian (Shahbaba, Lan, Johnson and Neal 2014).

The Gaussian part of the dynamics is an exact rotation, so the step is limited only by what is not Gaussian,
and not by the dimension. That Gaussian is the Laplace approximation, or is fitted to a collapsed target.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ...problem.laplace import Laplace
from ...problem.mode import Mode
from ...problem.window import Window
from ...runtime.compiling import jit_for_one_core
from ..control_variates import Controls
from ..targets import FreeCoordinates, Target
from .base import Draws, Hamiltonian, State
from .low_rank import LowRank
from .nuts import NO_START, NoDensityError, starts
from .pacing import WHOLE, Turn
from .pcn import Base

_MAX_STEPS, _DIVERGENCE, _FIRST_STEP, _LONGEST_STEP = 512, 1000.0, 0.4, 2.0
# A state begins with its key, its step size and its point.
_MOVING = 6
_LEAST_WARMUP_TO_FIT = 60
# A potential maps z to minus the log density, and to whatever is to be kept with the draw.
Potential = Callable[[Array], tuple[Array, Array]]


class _Point(NamedTuple):
    """`excess` is the potential less |z|² / 2."""

    z: Array
    excess: Array
    slope: Array
    path: Array


def _transition(
    key: Array, potential: Potential, point: _Point, step_size: Array, is_due: Array
) -> tuple[_Point, dict]:
    """A step size of zero only evaluates the point. A transition that is not due does nothing."""
    momentum_key, angle_key, accept_key = jax.random.split(key, 3)
    # A quarter turn makes a Gaussian's draws independent. Varying it avoids resonances.
    angle = np.pi / 2 * jax.random.uniform(angle_key, minval=0.85, maxval=1.15)
    count = jnp.where(step_size > 0, jnp.clip(jnp.ceil(angle / step_size), 1, _MAX_STEPS), 1).astype(int)
    h = jnp.minimum(angle / count, step_size)

    def energy(point: _Point, p: Array) -> Array:
        return point.excess + (point.z @ point.z + p @ p) / 2

    def leap(_: Array, carry: tuple[_Point, Array]) -> tuple[_Point, Array]:
        z, p = carry[0].z, carry[1] - h / 2 * carry[0].slope
        z, p = jnp.cos(h) * z + jnp.sin(h) * p, jnp.cos(h) * p - jnp.sin(h) * z
        (value, path), gradient = jax.value_and_grad(potential, has_aux=True)(z)
        return _Point(z, value - z @ z / 2, gradient - z, path), p - h / 2 * (gradient - z)

    momentum = jax.random.normal(momentum_key, point.z.shape)
    proposal, last_momentum = lax.fori_loop(0, count * is_due, leap, (point, momentum))
    before, after = energy(point, momentum), energy(proposal, last_momentum)
    rise = jnp.nan_to_num(after - before, nan=jnp.inf)
    accept = (rise < jax.random.exponential(accept_key)) | (step_size == 0)
    point = jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposal, point)
    return point, {
        "lp": -point.excess - point.z @ point.z / 2,
        "energy": jnp.where(accept, after, before),
        "diverging": rise > _DIVERGENCE,
        "n_steps": count,
        "acceptance_rate": jnp.exp(-jnp.maximum(rise, 0)),
        "step_size": h,
    }


@jit_for_one_core
def _transitions(
    potential: Potential, state: list, gains: Array, acceptance: Array, turn: Turn = WHOLE
) -> tuple:
    """One transition for each gain, as far as the turn includes it.

    A gain above zero tunes the step, and a gain of NaN leaves the chain in place.
    """

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (old_key, old_size, point, spent), (index, gain) = carry, inputs
        (key, used), is_idle, is_due = jax.random.split(old_key), jnp.isnan(gain), turn.includes(index, spent)
        point, stats = _transition(used, potential, point, jnp.where(is_idle, 0.0, old_size), is_due)
        change = jnp.where(is_idle, 0.0, gain * (stats["acceptance_rate"] - acceptance))
        size = jnp.where(is_due, jnp.minimum(old_size * jnp.exp(change), _LONGEST_STEP), old_size)
        work = stats["n_steps"] * is_due
        return (jnp.where(is_due, key, old_key), size, point, spent + work), ((point, stats, size), work)

    start = (jax.random.wrap_key_data(state[0]), state[1], _Point(*state[2:]), jnp.zeros(()))
    (key, size, point, _), (outputs, work) = lax.scan(step, start, (jnp.arange(len(gains)), gains))
    return [jax.random.key_data(key), size, *point], outputs, work


class _Split(Hamiltonian):
    first_draws = 500
    acceptances = (0.85, 0.95, 0.99, 0.999)
    _key: Array

    def warm_up(self, chain: int, previous: State | None, advance: Callable[[float], None]) -> State:
        key = jax.random.fold_in(jax.random.fold_in(self._key, chain), self._attempt)
        state = self._warmed(key, previous, advance)
        # A short warm-up seldom meets the rare divergences, so each retry also shortens the step.
        state[1] = np.asarray(state[1] * np.exp(-0.4 * self._attempt))
        return state

    def _warmed(self, key: Array, previous: State | None, advance: Callable[[float], None]) -> State:
        raise NotImplementedError

    def _tuned(self, state: State, count: int, advance: Callable[[float], None]) -> tuple[State, Any]:
        """The state after this many transitions that tune the step, and the points on the way."""
        gains, chunks = 2 / (np.arange(count) + 3) ** 0.6, []
        for part in np.pad(gains, (0, -count % self.chunk), constant_values=np.nan).reshape(-1, self.chunk):
            state, (points, _, sizes) = self._run(state, part)
            chunks.append((points, sizes))
            advance(np.isfinite(part).sum())
        points, sizes = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)
        state[1] = np.asarray(np.exp(np.log(sizes[count // 2 :]).mean()))
        return state, points

    def _potential(self, state: State) -> Potential:
        raise NotImplementedError

    def _run(self, state: State, gains: np.ndarray) -> tuple[State, Any]:
        def kernel(moving: State, turn: Turn) -> tuple:
            return _transitions(self._potential(state), moving, gains, self.acceptance, turn)

        moved, outputs = self._pace.run(kernel, state[:_MOVING], len(gains))
        return [*moved, *state[_MOVING:]], outputs


class _AboutMode(eqx.Module):
    window: Window
    base: Base

    def __call__(self, z: Array) -> tuple[Array, Array]:
        noise = self.base.centre + self.base.factor @ z
        path = self.window.path(noise)
        return noise @ noise / 2 - self.window.log_likelihoods(path).sum(), path


class SplitHMC(_Split):
    name, chunk, warmup = "HMC split about the Laplace approximation", 10, 30
    mode: Mode

    def __init__(self, key: Array, window: Window, laplace: Laplace, times: np.ndarray):
        self.mode, self.times, self.response = laplace.mode, times, laplace.response
        base = Base(jnp.asarray(laplace.mode.noise), jnp.asarray(laplace.factor))
        self._key, self._about_mode = key, _AboutMode(window, base)

    def _potential(self, state: State) -> Potential:
        return self._about_mode

    def _warmed(self, key: Array, previous: State | None, advance: Callable[[float], None]) -> State:
        # At the mode the gradient is zero, and the first move is a draw from about the Laplace Gaussian.
        origin = np.zeros_like(self.mode.noise)
        parts = (jax.random.key_data(key), _FIRST_STEP, origin, self.mode.cost, origin, self.mode.path)
        return self._tuned([np.asarray(part) for part in parts], self.warmup, advance)[0]

    def advance(self, state: State) -> tuple[Draws, State]:
        state, (points, stats, _) = self._run(state, np.zeros(self.chunk))
        extras = {"z": points.z, "gradient": points.z + points.slope}
        return Draws(points.path[:, self.times], {}, stats, extras), state

    def controls(self, draws: Draws, position: int) -> Controls:
        assert self.response is not None
        response = self.response[:, position]
        return Controls(
            draws.path[:, :, position], None, draws.extras["z"], draws.extras["gradient"], response
        )


class _Collapsed(eqx.Module):
    target: Target
    like: FreeCoordinates
    base: LowRank

    def free(self, z: Array) -> FreeCoordinates:
        return ravel_pytree(self.like)[1](self.base.coloured(z))

    def __call__(self, z: Array) -> tuple[Array, Array]:
        return -self.target.log_density(self.free(z)), jnp.zeros(0)


@jit_for_one_core
def _paths(key: Array, potential: _Collapsed, draws: Array) -> Array:
    keys = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(key), 2**31), len(draws))
    return lax.map(lambda own: potential.target.values(own[0], potential.free(own[1]))[0], (keys, draws))


class CollapsedHMC(_Split):
    """For a collapsed target whose coordinates all have standard normal priors.

    Warm-up begins about the prior, and then fits each chain its own Gaussian, which ends the chain's state.
    """

    name, chunk, warmup = "Collapsed HMC", 50, 150
    # In many dimensions, the most effective draws for each gradient come at about 0.7.
    acceptances = (0.7, 0.9, 0.99, 0.999)

    def __init__(self, key: Array, target: Target):
        self._key, self.times = key, np.arange(len(target.steps.done))
        self._target, self._like = target, target.origin()

    def _potential(self, state: State) -> _Collapsed:
        return _Collapsed(self._target, self._like, LowRank(*state[_MOVING:]))

    def _warmed(self, key: Array, previous: State | None, advance: Callable[[float], None]) -> State:
        last = self.warmup // 3 * (self.warmup >= _LEAST_WARMUP_TO_FIT)
        state, points = self._tuned(self._start(key, previous), self.warmup - last, advance)
        if not last:
            return state
        base = LowRank.fitted(points.z[last // 2 :], points.slope[last // 2 :])
        return self._tuned(self._placed(state[0], state[2], base), last, advance)[0]

    def _start(self, key: Array, previous: State | None) -> State:
        lines = (np.hstack([part.ravel() for part in line]) for line in starts(key, self._target))
        for z in [self._potential(previous).base.coloured(previous[2])] if previous else lines:
            state = self._placed(jax.random.key_data(key), z, LowRank.prior(len(z)))
            if np.isfinite(state[3] + state[4].sum()):
                return state
        raise NoDensityError(NO_START)

    def _placed(self, key: Any, z: np.ndarray, base: LowRank) -> State:
        parts = (key, _FIRST_STEP, base.whitened(z), 0.0, 0 * z, np.zeros(0), *base)
        return self._run([np.asarray(part) for part in parts], np.full(self.chunk, np.nan))[0]

    def advance(self, state: State) -> tuple[Draws, State]:
        state, (points, stats, _) = self._run(state, np.zeros(self.chunk))
        return Draws(np.asarray(_paths(state[0], self._potential(state), points.z)), {}, stats, {}), state
