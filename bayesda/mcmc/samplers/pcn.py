"""Preconditioned Crank-Nicolson MCMC (Cotter, Roberts, Stuart and White 2013), and importance sampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import softmax

from ...algebra import weights
from ...algebra.pareto import MAX_PARETO_K, smoothed
from ...model.observation import observation_site
from ...problem.laplace import Laplace
from ...problem.mode import Mode
from ...problem.window import Window
from ...runtime.compiling import jit_for_one_core
from ..certificate import MIN_ESS, Check
from ..control_variates import Controls
from .base import Draws, Sampler, State
from .pacing import Turn

_ACCEPTANCE = 0.3


class Base(NamedTuple):
    """The Gaussian that proposals leave invariant: the noise is centre + factor z. None is the prior."""

    centre: Any = None
    factor: Any = None


class Point(NamedTuple):
    z: Array
    noise: Array
    misfit: Array
    path: Array

    @property
    def log_weight(self) -> Array:
        """The posterior's log density over the base's."""
        return (self.z @ self.z - self.noise @ self.noise) / 2 - self.misfit


def solve(window: Window, noise: Array, limit: Array, floors: Array) -> tuple[Array, Array, Array]:
    """The misfit, the path and the number of times reached. It stops once the misfit must pass the limit.

    `floors[n]` is the least that the times after n can add. This is early rejection.
    """
    first, rest = window.split(noise)

    def at(index: Array | int, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], tree)

    def extend(carry: tuple) -> tuple:
        index, misfit, path = carry
        x = window.cross(path[index], *at(index, (rest, window.gaps)))
        return (
            index + 1,
            misfit - at(index + 1, window.observations).log_prob(window.model, x),
            path.at[index + 1].set(x),
        )

    def is_open(carry: tuple) -> Array:
        return (carry[0] < window.times - 1) & (carry[1] + floors[carry[0]] < limit)

    x = window.initial(first)
    carry = (0, -at(0, window.observations).log_prob(window.model, x), jnp.tile(x, (window.times, 1)))
    index, misfit, path = lax.while_loop(is_open, extend, carry) if window.times > 1 else carry
    return (
        jnp.where((index == window.times - 1) & jnp.isfinite(misfit), misfit, jnp.inf),
        path,
        jnp.asarray(index + 1),
    )


def misfit_floors(window: Window) -> np.ndarray:
    """Known for Gaussian noise that does not depend on the state: the misfit of a perfect match."""
    x = jnp.zeros(window.state_size)

    def least(observation: Any, x: Array) -> Array:
        site = observation_site(window.model, x, observation.t)
        if not site.is_gaussian:
            raise ValueError
        jax.vmap(lambda x: observation.moments(window.model, x).cov, out_axes=None)(x[None])
        return -site.log_prob(site.mean(), observation.seen)

    try:
        each = np.asarray(jax.jit(jax.vmap(least, (0, None)))(window.observations, x))
    except ValueError:
        return np.full(window.times, -np.inf)
    return np.nan_to_num(each.sum() - np.cumsum(each), nan=-np.inf)


@jit_for_one_core
def _advance(
    key: Array,
    window: Window,
    base: Base,
    floors: Array,
    kept: Array,
    point: Point,
    beta: Array,
    gains: Array,
    turn: Turn,
) -> tuple[tuple[Point, Array], dict, Array]:
    """The turn's part of transitions shaped like gains, (draw, thinning). A gain above zero tunes beta."""
    noise_key, accept_key = jax.random.split(key)
    fresh = jax.random.normal(noise_key, (*gains.shape, window.size))
    coloured, centre = (fresh, 0.0) if base.factor is None else (fresh @ base.factor.T, base.centre)

    def transition(carry: tuple[Point, Array], inputs: tuple) -> tuple[tuple[Point, Array], tuple]:
        (point, beta), (fresh, coloured, slack, gain) = carry, inputs
        rho = jnp.sqrt(1 - beta**2)
        z, noise = rho * point.z + beta * fresh, centre + rho * (point.noise - centre) + beta * coloured
        limit = slack - point.log_weight + (z @ z - noise @ noise) / 2
        misfit, path, reached = solve(window, noise, limit, floors)
        proposal, accept = Point(z, noise, misfit, path), misfit < limit
        point = jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposal, point)
        return (point, jnp.minimum(beta * jnp.exp(gain * (accept - _ACCEPTANCE)), 1.0)), (
            proposal,
            accept,
            reached,
        )

    def draw(carry: tuple[Point, Array], inputs: tuple) -> tuple[tuple[Point, Array], dict]:
        (point, beta), (proposals, accepted, reached) = lax.scan(transition, carry, inputs)
        proposal = jax.tree.map(lambda leaf: leaf[-1], proposals)
        lp = -point.misfit - point.noise @ point.noise / 2
        stats = {
            "lp": lp,
            "acceptance_rate": accepted.mean(dtype=float),
            "step_size": beta,
            "times_solved": reached.mean(dtype=float),
        }
        proposed = {"z": proposal.z, "proposed": proposal.path[kept], "log_weight": proposal.log_weight}
        return (point, beta), {"path": point.path[kept], "stats": stats, "proposals": proposed}

    # Each draw is one unit of work. With no slack, a skipped draw's proposals are rejected before any step.
    indices = jnp.arange(len(gains))
    is_due = turn.includes(indices, indices - turn.first)
    slack = jnp.where(is_due[:, None], jax.random.exponential(accept_key, gains.shape), -jnp.inf)
    return *lax.scan(draw, (point, beta), (fresh, coloured, slack, gains * is_due[:, None])), is_due


class PCN(Sampler):
    """The paper's sampler: proposals about the prior, with a tuned step and early rejection."""

    name, chunk, first_draws, warmup, thinning = "pCN about the prior", 50, 2000, 500, 10
    mode: Mode

    def __init__(self, key: Array, window: Window, mode: Mode, times: np.ndarray):
        self.mode, self.times = mode, times
        self._key, self._window = key, window
        self._base, self._beta, self._floors = Base(), 0.1, misfit_floors(window)

    def warm_up(self, chain: int, previous: State | None, advance: Callable[[float], None]) -> State:
        noise = self.mode.noise
        start = (
            noise if self._base.factor is None else 0 * noise,
            noise,
            self.mode.cost - noise @ noise / 2,
            self.mode.path,
        )
        state = [
            np.asarray(part)
            for part in (jax.random.key_data(jax.random.fold_in(self._key, chain)), self._beta, *start)
        ]
        for done in range(0, self.warmup, self.chunk):
            steps = done * self.thinning + np.arange(self.chunk * self.thinning).reshape(self.chunk, -1)
            state = self._run(state, (self._beta < 1) * (steps + 5.0) ** -0.6)[1]
            advance(min(self.chunk, self.warmup - done))
        return state

    def advance(self, state: State) -> tuple[Draws, State]:
        outputs, state = self._run(state, np.zeros((self.chunk, self.thinning)))
        return Draws(
            outputs["path"], {}, outputs["stats"], outputs["proposals"] if self._beta == 1 else {}
        ), state

    def _run(self, state: Any, gains: np.ndarray) -> tuple[dict, State]:
        key, used = jax.random.split(jax.random.wrap_key_data(state[0]))
        fixed = (used, self._window, self._base, self._floors, self.times)
        (point, beta), outputs = self._pace.run(
            lambda moving, turn: _advance(*fixed, *moving, gains, turn),
            (Point(*state[2:]), state[1]),
            len(gains),
        )
        return outputs, [np.asarray(jax.random.key_data(key)), beta, *point]


class LaplacePCN(PCN):
    """pCN about the Laplace approximation. At β = 1 the proposals also give weighted moments."""

    warmup, thinning = 50, 1

    def __init__(
        self, key: Array, window: Window, laplace: Laplace, times: np.ndarray, *, independent: bool = True
    ):
        self.mode, self.times, self.response = laplace.mode, times, laplace.response
        self.name = "pCN about the Laplace approximation" + (" with β = 1" if independent else "")
        self._key, self._window = key, window
        self._base, self._beta = (
            Base(jnp.asarray(laplace.mode.noise), jnp.asarray(laplace.factor)),
            1.0 if independent else 0.3,
        )
        # A weight needs the whole solve.
        self._floors = np.full(window.times, -np.inf)
        if not independent:
            self.warmup, self.thinning, self._floors = 100, 5, misfit_floors(window)

    def checks(self, draws: Draws) -> list[Check]:
        if not draws.extras:
            return []
        k = smoothed(draws.extras["log_weight"])[1]
        # Above 0.5 the weights' variance is infinite, which is reason enough if another sampler stands by.
        limit = MAX_PARETO_K if self.fallback is None else 0.5
        return [Check("Pareto k", bool(k < limit), f"{k:.2f}", f"below {limit}")]

    def controls(self, draws: Draws, position: int) -> Controls:
        if not draws.extras or self.response is None:
            return super().controls(draws, position)
        log_weights = smoothed(draws.extras["log_weight"])[0]
        values = np.where(
            np.isfinite(log_weights)[..., None],
            draws.extras["proposed"][:, :, position],
            draws.path[:, :, position],
        )
        return Controls(values, log_weights, draws.extras["z"], None, self.response[:, position])


class Importance(LaplacePCN):
    """Pareto-smoothed importance sampling from the Laplace approximation (Vehtari et al. 2024)."""

    warmup = 0

    def __init__(self, key: Array, window: Window, laplace: Laplace, times: np.ndarray):
        super().__init__(key, window, laplace, times)
        self.name = "Pareto-smoothed importance sampling from the Laplace approximation"

    def finish(self, draws: Draws) -> Draws:
        """Resample each set. Repeats stay next to each other, so ArviZ's ESS allows for them."""
        log_weights, z = smoothed(draws.extras["log_weight"])[0], draws.extras["z"]
        keys = jax.random.split(jax.random.fold_in(self._key, 2**31), len(z))
        picks = np.stack(
            [
                weights.resample(key, row - row.max(), len(row))
                for key, row in zip(keys, log_weights, strict=True)
            ]
        )
        chosen = (np.arange(len(z))[:, None], picks)
        lp = draws.extras["log_weight"] - (z**2).sum(axis=-1) / 2
        return Draws(draws.extras["proposed"][chosen], {}, {"lp": lp[chosen]}, draws.extras)

    def checks(self, draws: Draws) -> list[Check]:
        ess = 1 / (softmax(smoothed(draws.extras["log_weight"])[0]) ** 2).sum()
        return [
            *super().checks(draws),
            Check("Weighted ESS", bool(ess > MIN_ESS), f"{ess:.0f}", f"above {MIN_ESS}"),
        ]
