"""NumPyro's No-U-Turn sampler on a target, in chunks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS
from numpyro.infer.util import ParamInfo

from ...runtime.compiling import jit_for_one_core, jit_for_one_use
from ...runtime.execution import check_in
from ...runtime.keys import is_key, split
from ..request import NOTHING_TO_SAMPLE, NoDensityError, Request
from ..targets import FreeCoordinates, Target
from .base import Advance, Draws, Sampler
from .lines import draw_line
from .pacing import Turn

_CHUNK, _START_TRIES, _JUMP_EVERY = Sampler.chunk, 10, 4
NO_START = (
    "MCMC found no start with a finite density. Check that the observation noise is not zero, and that the "
    "model can produce these data."
)


class State(NamedTuple):
    """One chain: its position, and every leaf of NumPyro's own state, with keys as plain arrays."""

    position: FreeCoordinates
    leaves: list


def _kernel(key: Array, target: Target, start: ParamInfo, acceptance: Array, warmup: int) -> tuple[NUTS, Any]:
    kernel = NUTS(potential_fn=lambda free: -target.log_density(free), target_accept_prob=acceptance)
    return kernel, kernel.init(key, warmup, start)


def _packed(state: Any) -> State:
    leaves = jax.tree.leaves(state)
    return State(state.z, [jax.random.key_data(x) if is_key(x) else jnp.asarray(x) for x in leaves])


@jit_for_one_use
def _start(key: Array, target: Target) -> FreeCoordinates:
    return draw_line(key, target)


def starts(key: Array, target: Target) -> Iterator[FreeCoordinates]:
    """A few points at which a chain might begin."""
    for own in split(key, _START_TRIES):
        check_in()
        free = jax.device_get(_start(own, target))
        if sum(leaf.size for leaf in free) == 0:
            raise NoDensityError(NOTHING_TO_SAMPLE)
        yield free


@jit_for_one_use
def _first_state(
    key: Array, target: Target, free: FreeCoordinates, lp: Array, acceptance: Array, warmup: int
) -> Any:
    # The true gradient would cost a long compilation. The first move of warm-up replaces this zero.
    start = ParamInfo(free, -lp, jax.tree.map(jnp.zeros_like, free))
    return _packed(_kernel(key, target, start, acceptance, warmup)[1])


@jit_for_one_core
def _advance(target: Target, chain: State, acceptance: Array, warmup: int, count: Array, turn: Turn) -> tuple:
    """The turn's part of a chunk of `count` transitions."""
    start = ParamInfo(chain.position, jnp.zeros(()), chain.position)
    kernel, template = _kernel(jax.random.key(0), target, start, acceptance, warmup)
    pairs = zip(jax.tree.leaves(template), chain.leaves, strict=True)
    leaves = [jax.random.wrap_key_data(new) if is_key(old) else new for old, new in pairs]
    state = jax.tree.unflatten(jax.tree.structure(template), leaves)

    def jump(state: Any) -> Any:
        key, line_key = jax.random.split(state.rng_key)
        free = draw_line(line_key, target, state.z)
        potential, gradient = jax.value_and_grad(lambda free: -target.log_density(free))(free)
        return state._replace(z=free, z_grad=gradient, potential_energy=potential, rng_key=key)

    def transition(carry: tuple[Any, Array], index: Array) -> tuple[tuple, tuple]:
        state, spent = carry
        is_due = turn.includes(index, spent) & (index < count)
        if target.split is None:
            state = lax.cond(is_due & (state.i % _JUMP_EVERY == 0), jump, lambda state: state, state)
        state = lax.cond(is_due, lambda: kernel.sample(state, (), {}), lambda: state)
        work = jnp.where(is_due, 1.0 + state.num_steps, 0.0)
        stats = {
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        next_key = jax.random.key_data(jax.random.fold_in(state.rng_key, 2**31))
        return (state, spent + work), ((next_key, state.z, stats), work)

    (state, _), (outputs, work) = lax.scan(transition, (state, jnp.zeros(())), jnp.arange(_CHUNK))
    return _packed(state), outputs, work


@jit_for_one_use
def _values(key: Array, target: Target, draws: FreeCoordinates) -> tuple[Array, dict[str, Array], Array]:
    return lax.map(lambda inputs: target.values(*inputs), (jax.random.split(key, _CHUNK), draws))


@dataclass(frozen=True, kw_only=True)
class NoUTurn(Sampler[State]):
    """NUTS on every site, with moves of a particle filter that carry a chain between modes."""

    acceptances = (0.8, 0.95, 0.99, 0.999)
    target: Target
    name: str = "NUTS with particle jumps"
    warmup: int = 200

    @classmethod
    def build(cls, request: Request) -> Self:
        target = Target.of(request.problem.given, request.record, None)
        return cls(request.key, np.arange(request.window), target=target)

    def restored(self, leaves: list[Any]) -> State:
        return State(FreeCoordinates(*leaves[:3]), leaves[3:])

    def warm_up(self, chain: int, previous: State | None = None, advance: Advance = lambda _: None) -> State:
        state = self._begin(chain, previous)
        for done in range(0, self.warmup, _CHUNK):
            state = self._run(state, count := min(_CHUNK, self.warmup - done))[0]
            advance(count)
        return state

    def advance(self, state: State) -> tuple[Draws, State]:
        state, (keys, free, stats) = self._run(state, _CHUNK)
        key = jax.random.wrap_key_data(keys[-1])
        return Draws(*jax.device_get((*_values(key, self.target, free)[:2], stats, {}))), state

    def _run(self, state: State, count: int) -> tuple[State, tuple]:
        settings = (self.acceptance, self.warmup, np.asarray(count))
        return self.pace.run(lambda state, turn: _advance(self.target, state, *settings, turn), state, count)

    def _begin(self, chain: int, previous: State | None) -> State:
        key = self.chain_key(chain)
        start_key, chain_key = split(key)
        for free in [previous.position] if previous else starts(start_key, self.target):
            check_in()
            copies = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (_CHUNK, *leaf.shape)), free)
            lp = np.asarray(_values(key, self.target, copies)[2])[0, ...]
            if np.isfinite(lp):
                state = _first_state(chain_key, self.target, free, lp, self.acceptance, self.warmup)
                return jax.device_get(state)
        raise NoDensityError(NO_START)


class CollapsedNUTS(NoUTurn):
    """NUTS on the conditioning sites and the unknown parameters, with the rest integrated out."""

    @classmethod
    def prepare(cls, request: Request) -> None:
        request.require_split()
        request.require_room()

    @classmethod
    def build(cls, request: Request) -> Self:
        target = Target.of(request.problem.given, request.record, request.split)
        return cls(request.key, np.arange(request.window), target=target, name="Collapsed NUTS")
