"""NumPyro's No-U-Turn sampler on a target, in chunks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS
from numpyro.infer.util import ParamInfo

from ..core.errors import InputError
from ..core.execution import jit_for_one_use, jit_for_tiny_arrays
from .certificate import Check, divergence_check
from .chains import Draws, Sampler
from .lines import draw_line
from .targets import Coordinates, Target

_ACCEPTANCES = (0.8, 0.95, 0.99, 0.999)
_CHUNK = 50
_START_TRIES = 10
_JUMP_EVERY = 4


class NoDensityError(InputError):
    """The posterior has no density that a gradient sampler can follow."""


def _kernel(key: Array, target: Target, start: ParamInfo, acceptance: Array, warmup: int) -> tuple[NUTS, Any]:
    kernel = NUTS(potential_fn=lambda free: -target.log_density(free), target_accept_prob=acceptance)
    return kernel, kernel.init(key, warmup, start)


@jit_for_one_use
def _start(key: Array, target: Target) -> Coordinates:
    return draw_line(key, target)


@jit_for_one_use
def _first_state(
    key: Array, target: Target, free: Coordinates, lp: Array, acceptance: Array, warmup: int
) -> Any:
    # The true gradient would cost a long compilation. The first move of warm-up replaces this zero.
    start = ParamInfo(free, -lp, jax.tree.map(jnp.zeros_like, free))
    return _kernel(key, target, start, acceptance, warmup)[1]


@jit_for_tiny_arrays
def _advance(target: Target, state: Any, acceptance: Array, warmup: int, until: Array) -> tuple[Any, tuple]:
    """A chunk of transitions, of which those past step `until` are skipped."""
    start = ParamInfo(state.z, state.potential_energy, state.z_grad)
    kernel = _kernel(state.rng_key, target, start, acceptance, warmup)[0]

    def jump(state: Any) -> Any:
        key, line_key = jax.random.split(state.rng_key)
        free = draw_line(line_key, target, state.z)
        potential, gradient = jax.value_and_grad(lambda free: -target.log_density(free))(free)
        return state._replace(z=free, z_grad=gradient, potential_energy=potential, rng_key=key)

    def transition(state: Any, _: None) -> tuple[Any, tuple]:
        if target.split is None:
            state = lax.cond(
                (state.i % _JUMP_EVERY == 0) & (state.i < until), jump, lambda state: state, state
            )
        state = lax.cond(state.i < until, lambda: kernel.sample(state, (), {}), lambda: state)
        stats = {
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        return state, (state.z, stats)

    return lax.scan(transition, state, length=_CHUNK)


@jit_for_one_use
def _values(key: Array, target: Target, draws: Coordinates) -> tuple[Array, dict[str, Array], Array]:
    return lax.map(lambda inputs: target.values(*inputs), (jax.random.split(key, _CHUNK), draws))


class NoUTurn(Sampler):
    chunk, first_draws, warmup = _CHUNK, 500, 200

    def __init__(self, key: Array, target: Target):
        self.name = "NUTS with particle jumps" if target.split is None else "Collapsed NUTS"
        self.times = np.arange(len(target.steps.done))
        self._key, self._target, self._attempt = key, target, 0
        self._states: dict[int, Any] = {}

    def warm_up(self, chain: int, count: int, advance: Callable[[float], None]) -> None:
        self.warmup = count
        self._states[chain] = self._begin(chain)
        for done in range(0, count, _CHUNK):
            self._run(chain, until=count)
            advance(min(_CHUNK, count - done))

    def advance(self, chain: int) -> Draws:
        free, stats = self._run(chain, until=np.iinfo(np.int32).max)
        key = jax.random.fold_in(self._states[chain].rng_key, 2**31)
        return Draws(*jax.device_get((*_values(key, self._target, free)[:2], stats, {})))

    def checks(self, draws: Draws) -> list[Check]:
        return [divergence_check(int(draws.stats["diverging"].sum()), _ACCEPTANCES[self._attempt])]

    def retuned(self) -> Sampler | None:
        if self._attempt + 1 == len(_ACCEPTANCES):
            return None
        self._attempt += 1
        return self

    def _acceptance(self) -> np.ndarray:
        return np.asarray(_ACCEPTANCES[self._attempt])

    def _run(self, chain: int, until: int) -> tuple:
        state, outputs = _advance(
            self._target, self._states[chain], self._acceptance(), self.warmup, np.asarray(until)
        )
        self._states[chain] = _strongly_typed(jax.block_until_ready(state))
        return outputs

    def _begin(self, chain: int) -> Any:
        key = jax.random.fold_in(jax.random.fold_in(self._key, chain), self._attempt)
        for _ in range(_START_TRIES):
            key, start_key, chain_key = jax.random.split(key, 3)
            free = self._states[chain].z if chain in self._states else _start(start_key, self._target)
            if sum(leaf.size for leaf in free) == 0:
                raise NoDensityError(
                    "The model has no noise and no unknown parameter, so there is nothing to sample."
                )
            copies = jax.tree.map(
                lambda leaf: np.broadcast_to(leaf, (_CHUNK, *leaf.shape)), jax.device_get(free)
            )
            lp = np.asarray(_values(key, self._target, copies)[2])[0]
            if np.isfinite(lp):
                state = _first_state(
                    chain_key, self._target, free, np.asarray(lp), self._acceptance(), self.warmup
                )
                return _strongly_typed(state)
        raise NoDensityError(
            "NUTS found no start with a finite density. Check that the observation noise is not "
            "zero, and that the model can produce these data."
        )


def _strongly_typed(state: Any) -> Any:
    # A weakly typed scalar in the first state would compile the kernel a second time.
    return jax.tree.map(
        lambda leaf: jnp.array(np.asarray(leaf)) if getattr(leaf, "weak_type", False) else leaf, state
    )
