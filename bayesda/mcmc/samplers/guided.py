"""HMC on the noise that a guide steers. The feedback damps chaos, so gradients stay tame over any record."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...algebra.linalg import matmul
from ...guides.bending import MOST_BENT, bent, on_its_axes, quadratics
from ...guides.search import NEGLIGIBLE, Guides, Search, gap, importance
from ...guides.sweeps import Guide, cost_gradient, follow
from ...guides.system import System, obstacle
from ...runtime.compiling import jit_for_one_core, jit_for_one_use
from ...runtime.errors import InputError
from ...runtime.execution import check_in, parallel_map, progress
from ..certificate import Check
from ..control_variates import Controls
from ..request import NoDensityError, Request
from .base import Advance, Draws
from .hmc import FIRST_STEP, Point, Potential, Split, State

_WIDTH, _PROPOSALS, _PROPOSED_AT_ONCE = 8, 2048, 32
# Chains reach a tail that is nearer than this many deviations.
_FAR = 6.0
NO_GUIDE = (
    "No guide was found: every starting path overflowed, or could not give these data. Check the model, or "
    "name another reference or sampler."
)


class _Guided(Potential):
    """`kept` are the steps at which the path is kept, and `response` is the last state's derivative in z."""

    most_steps = 64
    system: System
    guide: Guide
    kept: Any
    response: Any
    quadratics: Any = None

    def used(self, z: Array) -> Array:
        """The numbers past the record's end are standard normal, and change nothing."""
        count = self.system.initial_size + self.system.count * self.system.step_size
        return jnp.where(jnp.arange(len(z))[:, None] < count, z, 0.0)

    def point(self, z: Array) -> Point:
        moved, back = bent(self.quadratics, z)
        paths, used = follow(self.system, self.guide, moved), self.used(z)
        slope = back(cost_gradient(self.system, self.guide, paths)) - used
        return Point(z, paths.cost - (used**2).sum(axis=0) / 2, slope, paths.states[self.kept])

    def recorded(self, point: Point) -> dict[str, Array]:
        linear = self.response @ point.z
        return {
            "path": jnp.moveaxis(point.path, -1, 0),
            "misfit": point.excess,
            "lp": -point.excess - (self.used(point.z) ** 2).sum(axis=0) / 2,
            "linear": linear.T,
            "gradient": (linear + self.response @ point.slope).T,
        }


@jit_for_one_use
def _response(system: System, guide: Guide) -> Array:
    def retreat(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, (onward, blocks) = system.count - 1 - done, carry
        link = guide.links.at(k)
        return matmul(onward, link.transition), blocks.at[k].set(matmul(onward, link.response))

    size = system.state_size
    onward, blocks = lax.fori_loop(0, system.count, retreat, (jnp.eye(size), 0 * guide.links.response))
    rest = blocks.swapaxes(0, 1).reshape(size, system.length * system.step_size)
    return jnp.hstack([matmul(onward, guide.first.response), rest])


@jit_for_one_core
def _proposed(key: Array, potential: _Guided) -> Array:
    z = potential.used(jax.random.normal(key, (potential.system.size, _PROPOSED_AT_ONCE)))
    moved = bent(potential.quadratics, z)[0]
    return follow(potential.system, potential.guide, moved).cost - (z**2).sum(axis=0) / 2


@jit_for_one_core
def _evaluated(potential: _Guided, z: Array) -> Point:
    return potential.point(z)


def _flattened(key: Array, potential: _Guided) -> _Guided:
    """With the quadratics that flatten its posterior, or with zeros if those make its misfit vary more."""
    size = potential.system.size
    flat = replace(potential, quadratics=jnp.zeros((size,) * 3))

    def at(own: _Guided, z: np.ndarray) -> Point:
        check_in()
        batches = np.hsplit(np.pad(z, ((0, 0), (0, -z.shape[1] % _WIDTH))), -(-z.shape[1] // _WIDTH))
        points = [jax.device_get(_evaluated(own, batch)) for batch in batches]
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., : z.shape[1]], *points)

    def spread(own: _Guided) -> float:
        misfits = at(own, np.asarray(jax.random.normal(key, (size, 32 * _WIDTH)))).excess
        return np.ptp(np.sort(misfits)[[len(misfits) // 10, -len(misfits) // 10]])

    curved = replace(potential, quadratics=jnp.asarray(quadratics(lambda z: at(flat, z).slope, size)))
    return curved if spread(curved) < spread(flat) else flat


def _kept_times(request: Request) -> np.ndarray:
    return request._replace(whole_path=request.whole_path or not request.problem.is_deterministic).kept_times


def rivals(guides: Guides, *, at_end: bool) -> int:
    """How many other modes or far tails matter: at the last state, or anywhere on the path."""
    system, (best, *others), tails = guides
    modes = [own for own in others if own.is_settled and (gap(system, best, own) > 0.5 or not at_end)]
    far = [own for own in tails + others if gap(system, best, own) > _FAR and not own.is_settled]
    return sum(importance(system, best, own) > NEGLIGIBLE for own in modes + far)


@dataclass(frozen=True, kw_only=True)
class GuidedHMC(Split):
    """For any sites that normal noise can drive, and a single mode. Each state is a batch of chains.

    Attributes:
        whitening, spread: The last state's linear response is a standard normal vector times `spread`, and
            `whitening` gives that vector.
        modes: How many the search found that matter.
    """

    chunk, first_draws, width, prefix, acceptances = 20, 100, _WIDTH, "guided-", (0.85, 0.95, 0.99, 0.999)
    potential: _Guided
    whitening: np.ndarray
    spread: np.ndarray
    modes: int
    name: str = "Guided HMC"
    warmup: int = 40

    @classmethod
    def prepare(cls, request: Request) -> None:
        if request.guides is None and (reason := obstacle(request.problem)):
            raise InputError(f"There can be no guide, as {reason}. Leave the choice to 'auto'.")
        numbers = (len(_kept_times(request)) + 2) * request.problem.state_size
        request.require_room(numbers, cls.first_draws, cls.width)

    @classmethod
    @progress("Fitting the guide")
    def build(cls, request: Request) -> Self:
        guides = request.guides or Search.of(request.problem, request.key).guides(request.window - 1)
        system, found, _ = guides
        if not found:
            raise NoDensityError(NO_GUIDE)
        times = _kept_times(request)
        may_bend = not system.step_size and 1 < system.size <= MOST_BENT
        guide = jax.device_put((on_its_axes(found[0]) if may_bend else found[0])._replace(covariances=None))
        response, key = _response(system, guide), jax.random.fold_in(request.key, request.window)
        potential = _Guided(system, guide, system.done[times], response)
        values, vectors = np.linalg.eigh(np.asarray(response) @ np.asarray(response).T)
        is_kept = values > 1e-14 * values[-1]
        roots, vectors = np.sqrt(values[is_kept]), vectors[:, is_kept]
        return cls(
            key,
            times,
            potential=_flattened(jax.random.fold_in(key, 2**30), potential) if may_bend else potential,
            whitening=vectors / roots,
            spread=(vectors * roots).T,
            modes=1 + rivals(guides, at_end=request.is_filtering),
        )

    def _potential(self, state: State) -> Potential:
        return self.potential

    def _warmed(self, key: Array, previous: State | None, advance: Advance) -> State:
        system, (start_key, key) = self.potential.system, jax.random.split(key)
        z = np.asarray(jax.random.normal(start_key, (system.size, _WIDTH)))
        state = self._placed(key, previous.point.z if previous else z)
        if not (is_finite := np.isfinite(state.point.excess + state.point.slope.sum(axis=0))).all():
            state = self._placed(key, np.where(is_finite, state.point.z, 0.0))
        if first := self.warmup // 2:
            state, records = self._tuned(state, first, advance)
            # A chain that began where the guide fails cannot move at the step that suits the others.
            moves = (np.diff(records["misfit"][first // 2 :], axis=0) != 0).sum(axis=0)
            chosen = np.where(moves < moves.max() / 3, moves.argmax(), np.arange(_WIDTH))
            state = state._replace(point=jax.tree.map(lambda leaf: leaf[..., chosen], state.point))
        return self._tuned(state, self.warmup - first, advance)[0]

    def _placed(self, key: Array, z: np.ndarray) -> State:
        path = np.zeros((len(self.times), self.potential.system.state_size, _WIDTH))
        point = Point(z, np.zeros(_WIDTH), 0 * z, path)
        return self._evaluated(State(jax.random.key_data(key), FIRST_STEP, point))

    def advance(self, state: State) -> tuple[Draws, State]:
        state, (records, stats, _) = self._run(state, np.zeros(self.chunk))
        stats = {name: np.broadcast_to(own.T, (_WIDTH, self.chunk)).T for name, own in stats.items()}
        stats |= {name: records[name] for name in ("lp", "misfit")}
        extras = {name: records[name] @ self.whitening for name in ("linear", "gradient")}
        return Draws(records["path"], {}, stats, extras), state

    def finish(self, draws: Draws) -> Draws:
        def by_chain(leaf: np.ndarray) -> np.ndarray:
            return leaf.swapaxes(1, 2).reshape(len(leaf) * _WIDTH, leaf.shape[1], *leaf.shape[3:])

        return jax.tree.map(by_chain, draws)

    def checks(self, draws: Draws) -> list[Check]:
        found = "one found" if self.modes == 1 else "several found"
        return [*super().checks(draws), Check("Modes", self.modes == 1, found, "one")]

    def retuned(self) -> Any:
        return super().retuned() if self.modes == 1 else self.fallback

    def controls(self, draws: Draws, position: int) -> Controls:
        if position != len(self.times) - 1:
            return super().controls(draws, position)
        return Controls(
            draws.path[:, :, -1], None, draws.extras["linear"], draws.extras["gradient"], self.spread
        )

    def log_weights(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        def misfits(number: int) -> np.ndarray:
            check_in()
            return np.asarray(_proposed(jax.random.fold_in(self.key, 2**31 + number), self.potential))

        with progress("The evidence"):
            proposed = np.hstack(parallel_map(misfits, range(_PROPOSALS // _PROPOSED_AT_ONCE)))
        volume = float(self.potential.guide.log_volume)
        return volume - proposed, volume - draws.stats["misfit"]
