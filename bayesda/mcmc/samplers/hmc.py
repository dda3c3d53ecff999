"""Hamiltonian Monte Carlo split about a Gaussian (Shahbaba, Lan, Johnson and Neal 2014).

The Gaussian part of the dynamics is an exact rotation, so the step is limited only by what is not Gaussian,
and not by the dimension. That Gaussian is the Laplace approximation, or is fitted to a collapsed target.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ...problem.window import Window
from ...runtime.compiling import jit_for_one_core
from ..control_variates import Controls
from ..peak import Base, Peak, find_peak, require_peak
from ..request import NoDensityError, Request
from ..targets import FreeCoordinates, Target
from .base import Advance, Draws, Sampler
from .low_rank import LowRank
from .nuts import NO_START, starts
from .pacing import WHOLE, Turn

_DIVERGENCE, FIRST_STEP, _LONGEST_STEP = 1000.0, 0.4, 2.0
_LEAST_WARMUP_TO_FIT = 60


class Point(NamedTuple):
    """`excess` is the potential less |z|² / 2. Chains that move together lie along a last axis."""

    z: Any
    excess: Any
    slope: Any
    path: Any


def _square(z: Array) -> Array:
    return z @ z if z.ndim == 1 else (z**2).sum(axis=0)


class Potential(eqx.Module):
    """A call gives minus the log density of z, and whatever is to be kept with the draw."""

    most_steps: ClassVar[int] = 512

    def __call__(self, z: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def point(self, z: Array) -> Point:
        (value, path), gradient = jax.value_and_grad(self, has_aux=True)(z)
        return Point(z, value - z @ z / 2, gradient - z, path)

    def recorded(self, point: Point) -> Any:
        return point


class State(NamedTuple):
    """One chain. `base` is the Gaussian that it has fitted to a collapsed target."""

    key: Any
    step_size: Any
    point: Point
    base: Any = None


def _transition(
    key: Array, potential: Potential, point: Point, step_size: Array, is_due: Array
) -> tuple[Point, dict]:
    """A step size of zero only evaluates the point. A transition that is not due does nothing."""
    momentum_key, angle_key, accept_key = jax.random.split(key, 3)
    # A quarter turn makes a Gaussian's draws independent. Varying it avoids resonances.
    angle = np.pi / 2 * jax.random.uniform(angle_key, minval=0.85, maxval=1.15)
    count = jnp.clip(jnp.ceil(angle / step_size), 1, potential.most_steps)
    count = jnp.where(step_size > 0, count, 1).astype(int)
    h = jnp.minimum(angle / count, step_size)

    def energy(point: Point, p: Array) -> Array:
        return point.excess + (_square(point.z) + _square(p)) / 2

    def leap(_: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        z, p = carry[0].z, carry[1] - h / 2 * carry[0].slope
        z, p = jnp.cos(h) * z + jnp.sin(h) * p, jnp.cos(h) * p - jnp.sin(h) * z
        point = potential.point(z)
        return point, p - h / 2 * point.slope

    momentum = jax.random.normal(momentum_key, point.z.shape)
    proposal, last_momentum = lax.fori_loop(0, count * is_due, leap, (point, momentum))
    before, after = energy(point, momentum), energy(proposal, last_momentum)
    rise = jnp.nan_to_num(after - before, nan=jnp.inf)
    accept = (rise < jax.random.exponential(accept_key, rise.shape)) | (step_size == 0)
    point = jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposal, point)
    return point, {
        "lp": -point.excess - _square(point.z) / 2,
        "energy": jnp.where(accept, after, before),
        "diverging": rise > _DIVERGENCE,
        "n_steps": count,
        "acceptance_rate": jnp.exp(-jnp.maximum(rise, 0)),
        "step_size": h,
    }


@jit_for_one_core
def _transitions(potential: Potential, state: State, gains: Array, goal: Array, turn: Turn = WHOLE) -> tuple:
    """Make a transition for each entry of `gains`, as far as the turn includes it.

    A gain is the rate at which the step size is tuned towards an acceptance of `goal`: zero for a draw, and
    positive in warm-up. A gain of NaN pads a chunk, and leaves the chain where it is.
    """

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (old_key, old_size, point, spent), (index, gain) = carry, inputs
        (key, used), is_idle, is_due = jax.random.split(old_key), jnp.isnan(gain), turn.includes(index, spent)
        point, stats = _transition(used, potential, point, jnp.where(is_idle, 0.0, old_size), is_due)
        change = jnp.where(is_idle, 0.0, gain * (stats["acceptance_rate"].mean() - goal))
        size = jnp.where(is_due, jnp.minimum(old_size * jnp.exp(change), _LONGEST_STEP), old_size)
        work = stats["n_steps"] * is_due
        outputs = (potential.recorded(point), stats, size)
        return (jnp.where(is_due, key, old_key), size, point, spent + work), (outputs, work)

    start = (jax.random.wrap_key_data(state.key), state.step_size, state.point, jnp.zeros(()))
    (key, size, point, _), (outputs, work) = lax.scan(step, start, (jnp.arange(len(gains)), gains))
    return State(jax.random.key_data(key), size, point, state.base), outputs, work


class Split(Sampler[State]):
    """What these samplers share: the tuning of the step."""

    def warm_up(self, chain: int, previous: State | None = None, advance: Advance = lambda _: None) -> State:
        key = self.chain_key(chain)
        state = self._warmed(key, previous, advance)
        # A short warm-up seldom meets the rare divergences, so each retry also shortens the step.
        return state._replace(step_size=np.asarray(state.step_size * np.exp(-0.4 * self.attempt)))

    def restored(self, leaves: list[Any]) -> State:
        return State(leaves[0], leaves[1], Point(*leaves[2:6]), LowRank(*leaves[6:]) if leaves[6:] else None)

    def _warmed(self, key: Array, previous: State | None, advance: Advance) -> State:
        raise NotImplementedError

    def _tuned(self, state: State, count: int, advance: Advance) -> tuple[State, Any]:
        """The state after this many transitions that tune the step, and the points on the way."""
        gains, chunks = 2 / (np.arange(count) + 3) ** 0.6, []
        for part in np.pad(gains, (0, -count % self.chunk), constant_values=np.nan).reshape(-1, self.chunk):
            state, (points, _, sizes) = self._run(state, part)
            chunks.append((points, sizes))
            advance(np.isfinite(part).sum())
        points, sizes = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)
        return state._replace(step_size=np.asarray(np.exp(np.log(sizes[count // 2 :]).mean()))), points

    def _potential(self, state: State) -> Potential:
        raise NotImplementedError

    def _evaluated(self, state: State) -> State:
        """The state with its point filled in from z, by the kernel that is compiled anyway."""
        idle, once = np.full(self.chunk, np.nan), Turn(np.asarray(0), np.asarray(1.0))
        state = jax.tree.map(np.asarray, state)
        return jax.device_get(_transitions(self._potential(state), state, idle, self.acceptance, once)[0])

    def _run(self, state: State, gains: np.ndarray) -> tuple[State, Any]:
        potential, goal = self._potential(state), self.acceptance
        return self.pace.run(lambda s, turn: _transitions(potential, s, gains, goal, turn), state, len(gains))


class _AboutMode(Potential):
    window: Window
    base: Base

    def __call__(self, z: Array) -> tuple[Array, Array]:
        noise = self.base.centre + self.base.factor @ z
        path = self.window.path(noise)
        return noise @ noise / 2 - self.window.log_likelihoods(path).sum(), path


@dataclass(frozen=True, kw_only=True)
class SplitHMC(Split):
    """For Gaussian noise and a single mode."""

    chunk, acceptances = 10, (0.85, 0.95, 0.99, 0.999)
    peak: Peak
    name: str = "HMC split about the Laplace approximation"
    warmup: int = 30

    @classmethod
    def prepare(cls, request: Request) -> None:
        require_peak(request, with_laplace=True)

    @classmethod
    def build(cls, request: Request) -> Self:
        peak = find_peak(request).with_laplace()
        return cls(request.key, peak.times, peak=peak)

    def _potential(self, state: State) -> Potential:
        return _AboutMode(self.peak.window, self.peak.base)

    def _warmed(self, key: Array, previous: State | None, advance: Advance) -> State:
        # At the mode the gradient is zero, and the first move is a draw from about the Laplace Gaussian.
        mode, origin = self.peak.mode, np.zeros(self.peak.window.size)
        state = State(jax.random.key_data(key), FIRST_STEP, Point(origin, mode.cost, origin, mode.path))
        return self._tuned(jax.tree.map(np.asarray, state), self.warmup, advance)[0]

    def advance(self, state: State) -> tuple[Draws, State]:
        state, (points, stats, _) = self._run(state, np.zeros(self.chunk))
        extras = {"z": points.z, "gradient": points.z + points.slope}
        return Draws(points.path[:, self.times], {}, stats, extras), state

    def controls(self, draws: Draws, position: int) -> Controls:
        z, gradient = draws.extras["z"], draws.extras["gradient"]
        return Controls(draws.path[:, :, position], None, z, gradient, self.peak.response[:, position])


class _Collapsed(Potential):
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


@dataclass(frozen=True, kw_only=True)
class CollapsedHMC(Split):
    """For a collapsed target whose coordinates all have standard normal priors.

    Warm-up begins about the prior, and then fits each chain its own Gaussian.
    """

    # In many dimensions, the most effective draws for each gradient come at about 0.7.
    acceptances = (0.7, 0.9, 0.99, 0.999)
    target: Target
    origin: FreeCoordinates
    name: str = "Collapsed HMC"
    warmup: int = 150

    @classmethod
    def prepare(cls, request: Request) -> None:
        request.require_split()
        request.require_gaussian_noise()
        request.require_room()

    @classmethod
    def build(cls, request: Request) -> Self:
        target = Target.of(request.problem.given, request.record, request.split)
        return cls(request.key, np.arange(request.window), target=target, origin=target.origin())

    def _potential(self, state: State) -> _Collapsed:
        return _Collapsed(self.target, self.origin, state.base)

    def _warmed(self, key: Array, previous: State | None, advance: Advance) -> State:
        last = self.warmup // 3 * (self.warmup >= _LEAST_WARMUP_TO_FIT)
        state, points = self._tuned(self._start(key, previous), self.warmup - last, advance)
        if not last:
            return state
        base = LowRank.fitted(points.z[last // 2 :], points.slope[last // 2 :])
        return self._tuned(self._placed(state.key, state.point.z, base), last, advance)[0]

    def _start(self, key: Array, previous: State | None) -> State:
        lines = (np.hstack([part.ravel() for part in line]) for line in starts(key, self.target))
        for z in [previous.base.coloured(previous.point.z)] if previous else lines:
            state = self._placed(jax.random.key_data(key), z, LowRank.prior(len(z)))
            if np.isfinite(state.point.excess + state.point.slope.sum()):
                return state
        raise NoDensityError(NO_START)

    def _placed(self, key: Any, z: np.ndarray, base: LowRank) -> State:
        state = State(key, FIRST_STEP, Point(base.whitened(z), 0.0, 0 * z, np.zeros(0)), base)
        return self._run(jax.tree.map(np.asarray, state), np.full(self.chunk, np.nan))[0]

    def advance(self, state: State) -> tuple[Draws, State]:
        state, (points, stats, _) = self._run(state, np.zeros(self.chunk))
        return Draws(np.asarray(_paths(state.key, self._potential(state), points.z)), {}, stats, {}), state
