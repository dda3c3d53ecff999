"""Hamiltonian Monte Carlo split about the Laplace approximation (Shahbaba, Lan, Johnson and Neal 2014).

The Gaussian part of the dynamics is an exact rotation, so the step is limited only by what is not Gaussian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.execution import jit_for_speed
from ..core.laplace import Laplace
from ..core.mode import Mode
from ..core.window import Window
from .certificate import Check, divergence_check
from .control_variates import Controls
from .pcn import Base
from .sampler import Draws, Sampler, State

_ACCEPTANCES = (0.85, 0.95, 0.99, 0.999)
_MAX_STEPS, _DIVERGENCE = 512, 1000.0


class _Point(NamedTuple):
    """`excess` is the potential less |z|² / 2."""

    z: Array
    excess: Array
    slope: Array
    path: Array


def _evaluate(window: Window, base: Base, z: Array) -> _Point:
    def potential(noise: Array) -> tuple[Array, Array]:
        path = window.path(noise)
        return noise @ noise / 2 - window.log_likelihoods(path).sum(), path

    (value, path), gradient = jax.value_and_grad(potential, has_aux=True)(base.centre + base.factor @ z)
    return _Point(z, value - z @ z / 2, gradient @ base.factor - z, path)


@jit_for_speed
def _transition(
    key: Array, window: Window, base: Base, point: _Point, step_size: Array
) -> tuple[_Point, dict]:
    momentum_key, angle_key, accept_key = jax.random.split(key, 3)
    # A quarter turn makes a Gaussian's draws independent. Varying it avoids resonances.
    angle = np.pi / 2 * jax.random.uniform(angle_key, minval=0.85, maxval=1.15)
    count = jnp.clip(jnp.ceil(angle / step_size), 1, _MAX_STEPS).astype(int)
    h = jnp.minimum(angle / count, step_size)

    def energy(point: _Point, p: Array) -> Array:
        return point.excess + (point.z @ point.z + p @ p) / 2

    def leap(_: Array, carry: tuple[_Point, Array]) -> tuple[_Point, Array]:
        z, p = carry[0].z, carry[1] - h / 2 * carry[0].slope
        point = _evaluate(window, base, jnp.cos(h) * z + jnp.sin(h) * p)
        return point, jnp.cos(h) * p - jnp.sin(h) * z - h / 2 * point.slope

    momentum = jax.random.normal(momentum_key, point.z.shape)
    proposal, last_momentum = lax.fori_loop(0, count, leap, (point, momentum))
    before, after = energy(point, momentum), energy(proposal, last_momentum)
    rise = jnp.nan_to_num(after - before, nan=jnp.inf)
    accept = rise < jax.random.exponential(accept_key)
    point = jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposal, point)
    return point, {
        "lp": -point.excess - point.z @ point.z / 2,
        "energy": jnp.where(accept, after, before),
        "diverging": rise > _DIVERGENCE,
        "n_steps": count,
        "acceptance_rate": jnp.exp(-jnp.maximum(rise, 0)),
        "step_size": h,
    }


class SplitHMC(Sampler):
    name, chunk, first_draws, warmup = "HMC split about the Laplace approximation", 10, 500, 30
    mode: Mode

    def __init__(self, key: Array, window: Window, laplace: Laplace, times: np.ndarray):
        self.mode, self.times, self.response = laplace.mode, times, laplace.response
        self._key, self._window, self._attempt = key, window, 0
        self._base = Base(jnp.asarray(laplace.mode.noise), jnp.asarray(laplace.factor))

    def warm_up(self, chain: int, previous: State | None, advance: Callable[[float], None]) -> State:
        key = jax.random.key_data(jax.random.fold_in(jax.random.fold_in(self._key, chain), self._attempt))
        origin, log_sizes = np.zeros(self._window.size), [np.log(0.4)]
        # At the mode the gradient is zero, and the first move is a draw from about the Laplace Gaussian.
        state = [np.asarray(part) for part in (key, 0.4, origin, self.mode.cost, origin, self.mode.path)]
        for done in range(self.warmup):
            (_, stats), state = self._step(state)
            shortfall = stats["acceptance_rate"] - _ACCEPTANCES[self._attempt]
            log_sizes.append(min(log_sizes[-1] + 2 * shortfall / (done + 3) ** 0.6, np.log(2.0)))
            state[1] = np.asarray(np.exp(log_sizes[-1]))
            advance(1)
        # A short warm-up seldom meets the rare divergences, so each retry also shortens the step.
        state[1] = np.asarray(np.exp(np.mean(log_sizes[self.warmup // 2 :]) - 0.4 * self._attempt))
        return state

    def advance(self, state: State) -> tuple[Draws, State]:
        steps = []
        for _ in range(self.chunk):
            step, state = self._step(state)
            steps.append(step)
        points, stats = jax.tree.map(lambda *leaves: np.stack(leaves), *steps)
        return Draws(
            points.path[:, self.times], {}, stats, {"z": points.z, "gradient": points.z + points.slope}
        ), state

    def checks(self, draws: Draws) -> list[Check]:
        return [divergence_check(int(draws.stats["diverging"].sum()), _ACCEPTANCES[self._attempt])]

    def retuned(self) -> Sampler | None:
        if self._attempt + 1 == len(_ACCEPTANCES):
            return None
        self._attempt += 1
        return self

    def controls(self, draws: Draws, position: int) -> Controls:
        assert self.response is not None
        response = self.response[:, self.times[position]]
        return Controls(
            draws.path[:, :, position], None, draws.extras["z"], draws.extras["gradient"], response
        )

    def _step(self, state: Any) -> tuple[tuple[_Point, dict], State]:
        key, used = jax.random.split(jax.random.wrap_key_data(state[0]))
        point, stats = _transition(used, self._window, self._base, _Point(*state[2:]), state[1])
        return jax.device_get(((point, stats), [jax.random.key_data(key), state[1], *point]))
