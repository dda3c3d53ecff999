"""Fitting a guide by backward sweeps along a path, as in iterated linear-quadratic control.

The guide sets each step's noise to w = shift + gain (x - centre) + scale z, and the model's own step then
makes the next state. That map from z to w is triangular with a constant Jacobian, so the posterior of z is
exactly N(0, I) exp(-Φ), with Φ = Σ |w|²/2 - |z|²/2 - log p(y | x). A poor guide makes Φ vary more, and biases
nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..algebra.linalg import cholesky, diagonal, solve_lower, symmetric
from ..runtime.compiling import jit_for_one_core
from ..runtime.execution import check_in
from .system import System, linearised, on_columns, product, put

_MOST_SWEEPS = 40
# A whole first move often leaves the start's mode.
_FIRST_SHARE = 0.3
# Sweeps stop once a move's squared length, in posterior deviations, is below this.
_SETTLED = 1e-3


class Link(NamedTuple):
    """One step's feedback, or that of every step, stacked. Here δ is x - centre.

    Attributes:
        root: The inverse of `scale`.
        curvature, slope: The later observations cost about δᵀ curvature δ / 2 + slopeᵀ δ.
        offset, transition, response: To first order, the next δ is offset + transition δ + response z.
    """

    centre: Any
    shift: Any
    gain: Any
    scale: Any
    root: Any
    curvature: Any
    slope: Any
    offset: Any
    transition: Any
    response: Any

    def mean(self, columns: Array) -> Array:
        return self.shift[:, None] + times_columns(self.gain, columns - self.centre[:, None])

    def at(self, k: Array | int) -> "Link":
        return jax.tree.map(lambda leaf: leaf[k], self)


class Guide(NamedTuple):
    """The feedback for `initial`, whose δ is empty, and for the steps.

    Attributes:
        covariances: Those of the states, to first order.
        log_volume: The log Jacobian of the map from z to the noise.
        log_evidence: The Laplace approximation of log p(y) for the mode that the guide follows.
        is_settled: Whether the sweeps converged.
    """

    first: Link
    links: Link
    covariances: Any = None
    log_volume: Any = None
    log_evidence: Any = None
    is_settled: Any = None


class Pull(NamedTuple):
    """A cost (rowᵀx - target)² / 2 + forceᵀx on the last state, which draws a guide into a tail."""

    row: Any
    target: Any
    force: Any

    @staticmethod
    def none(size: int) -> "Pull":
        return Pull(np.zeros(size), np.zeros(()), np.zeros(size))

    def slope(self, x: Any) -> Any:
        return self.row * (self.row @ x - self.target) + self.force


class Followed(NamedTuple):
    """Paths as columns. `cost` is minus the log density of their noise and the data, up to a constant."""

    cost: Array
    states: Array
    first_noise: Array
    noise: Array


def times_columns(matrix: Array, columns: Array) -> Array:
    """A library call would cost more than a small product itself."""
    if 0 < max(matrix.shape) <= 6 and matrix.size:
        return sum(
            (matrix[:, i, None] * columns[i] for i in range(1, len(columns))), matrix[:, :1] * columns[0]
        )
    return matrix @ columns


def follow(system: System, guide: Guide, z: Array) -> Followed:
    """The paths that these columns of z give."""
    (first, rest), width = system.split(z), z.shape[1]
    start = guide.first.shift[:, None] + times_columns(guide.first.scale, first)

    def advance(k: Array, carry: tuple) -> tuple:
        x, cost, states, noise = carry
        cost = system.observed(k, lambda seen: cost - system.log_likelihoods(seen, x), cost)
        link = guide.links.at(k)
        w = link.mean(x) + times_columns(link.scale, rest[k])
        cost += jnp.where(k < system.count, (w**2).sum(axis=0) / 2, 0.0)
        return (
            on_columns(functools.partial(system.step, k))(x, w),
            cost,
            put(states, k, x),
            put(noise, k, w),
        )

    blank = jnp.zeros((system.length, system.state_size, width)), jnp.zeros_like(rest)
    carry = (on_columns(system.initial)(start), (start**2).sum(axis=0) / 2, *blank)
    _, cost, states, noise = lax.fori_loop(0, system.count + 1, advance, carry)
    return Followed(cost, states, start, noise)


def cost_gradient(system: System, guide: Guide, paths: Followed) -> Array:
    """In z, by the adjoint. The feedback that damps the chaos forwards damps it here too."""

    def retreat(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, (adjoint, gradient) = system.count - done, carry
        x, w, link = paths.states[k], paths.noise[k], guide.links.at(k)
        by_state, by_noise = jax.vjp(on_columns(functools.partial(system.step, k)), x, w)[1](adjoint)
        by_noise = jnp.where(done > 0, by_noise + w, 0.0)
        adjoint = jnp.where(done > 0, by_state + times_columns(link.gain.T, by_noise), 0.0)
        adjoint = system.observed(
            k, lambda seen: adjoint - jax.grad(lambda x: system.log_likelihoods(seen, x).sum())(x), adjoint
        )
        return adjoint, put(gradient, k, jnp.where(done > 0, times_columns(link.scale.T, by_noise), 0.0))

    blank = jnp.zeros_like(paths.states[0]), jnp.zeros_like(paths.noise)
    adjoint, gradient = lax.fori_loop(0, system.count + 1, retreat, blank)
    (by_noise,) = jax.vjp(on_columns(system.initial), paths.first_noise)[1](adjoint)
    first = times_columns(guide.first.scale.T, by_noise + paths.first_noise)
    return jnp.concatenate([first, gradient.reshape(system.length * system.step_size, first.shape[1])])


def _link(move: Callable, x: Array, w: Array, end: Array, V: Array, v: Array) -> Link:
    """The best feedback for a step from x with noise w, where V and v give the cost about `end`."""
    value, A, B = linearised(move, x, w)
    defect, VB, identity = value - product(B, w) - end, product(V, B), jnp.eye(len(w))
    L = cholesky(identity + product(B.T, VB))
    inverse = solve_lower(L, identity) if len(w) else identity
    shift = -product(inverse.T, product(inverse, product(B.T, v + product(V, defect))))
    gain = -product(inverse.T, product(inverse, product(VB.T, A)))
    F, offset = A + product(B, gain), defect + product(B, shift)
    # As a sum of squares, the curvature stays positive under sharp observations.
    curvature = symmetric(product(product(F.T, V), F) + product(gain.T, gain))
    slope = product(F.T, v + product(V, offset)) + product(gain.T, shift)
    return Link(x, shift, gain, inverse.T, L.T, curvature, slope, offset, F, product(B, inverse.T))


def _blank(size: int, noise: int, before: int, *leading: int) -> Link:
    shapes = [(before,), (noise,), (noise, before), (noise, noise), (noise, noise), (before, before)]
    shapes += [(before,), (size,), (size, before), (size, noise)]
    return Link(*(jnp.zeros((*leading, *shape)) for shape in shapes))


def _backward(system: System, links: Link, states: Array, noise: Array, pull: Pull) -> tuple[Guide, Array]:
    """The guide about a path that may have defects, and how far in z the path's noise is from its best."""
    first, rest = system.split(noise)

    def retreat(done: Array, carry: tuple) -> tuple:
        k, (V, v, links, moves) = system.count - done, carry
        x = states[k]
        link = _link(functools.partial(system.step, k), x, rest[k], states[k + 1], V, v)
        link = jax.tree.map(lambda leaf: jnp.where(done > 0, leaf, 0.0), link)._replace(centre=x)
        seen = system.observed(k, lambda seen: system.information(seen, x), (0 * V, 0 * v))
        pulled = (jnp.outer(pull.row, pull.row), pull.slope(x))
        seen = tuple(own + jnp.where(done > 0, 0.0, more) for own, more in zip(seen, pulled, strict=True))
        links = jax.tree.map(lambda all, own: put(all, k, own), links, link)
        moves = put(moves, k, product(link.root, link.shift - rest[k]))
        return link.curvature + seen[0], link.slope + seen[1], links, moves

    carry = (jnp.zeros_like(links.curvature[0]), jnp.zeros_like(states[0]), links, jnp.zeros_like(rest))
    V, v, links, moves = lax.fori_loop(0, system.count + 1, retreat, carry)
    start = _link(lambda _, w: system.initial(w), jnp.zeros(0), first, states[0], V, v)
    return Guide(start, links), jnp.concatenate([product(start.root, start.shift - first), moves.ravel()])


def _forward(system: System, guide: Guide, states: Array, noise: Array, share: Array) -> tuple[Array, Array]:
    """The path moved by this share of the way to the best one of the linear model."""
    first, rest = system.split(noise)

    def advance(k: Array, carry: tuple) -> tuple:
        (delta, states, rest), link = carry, guide.links.at(k)
        rest = put(rest, k, rest[k] + share * (link.shift + product(link.gain, delta) - rest[k]))
        return link.offset + product(link.transition, delta), put(states, k, states[k] + share * delta), rest

    _, states, rest = lax.fori_loop(0, system.count + 1, advance, (guide.first.offset, states, rest))
    return states, jnp.concatenate([first + share * (guide.first.shift - first), rest.ravel()])


def fitted(
    system: System, start: np.ndarray | Guide, pull: Pull | None = None, *, once: bool = False
) -> Guide:
    """The guide of the mode that sweeps reach from a guide's path, or from states that need be no path."""
    if isinstance(start, Guide):
        states, noise = start.links.centre, np.hstack([start.first.shift, start.links.shift.ravel()])
    else:
        states, noise = start, np.zeros(system.size)
    check_in()
    most = np.array(1 if once else _MOST_SWEEPS)
    return jax.tree.map(
        np.asarray, _fitted(system, states, noise, pull or Pull.none(system.state_size), most)
    )


@jit_for_one_core
def _fitted(system: System, states: Array, noise: Array, pull: Pull, most: Array) -> Guide:
    size, count = system.state_size, system.count

    def sweep(carry: tuple) -> tuple:
        number, _, guide, states, noise, share, before = carry
        guide, move = _backward(system, guide.links, states, noise, pull)
        square, last_square = (move**2).sum(), (before**2).sum()
        # A move that undoes or outgrows the last one has overshot.
        overshot = (number > 0) & (((move * before).sum() < -0.25 * last_square) | (square > 2 * last_square))
        share = jnp.where(overshot, share / 2, jnp.minimum(1.5 * share, 1.0))
        return number + 1, square, guide, *_forward(system, guide, states, noise, share), share, move

    blank = Guide(_blank(size, system.initial_size, 0), _blank(size, system.step_size, size, system.length))
    zero = jnp.zeros(system.size)
    _, square, guide, *_ = lax.while_loop(
        lambda carry: (carry[0] < most) & ((carry[0] < 2) | (carry[1] > _SETTLED)),
        sweep,
        (0, jnp.zeros(()), blank, states, noise, jnp.full((), _FIRST_SHARE), zero),
    )

    def spread(k: Array, carry: tuple) -> tuple:
        (covariance, covariances, volume), link = carry, guide.links.at(k)
        following = product(product(link.transition, covariance), link.transition.T) + product(
            link.response, link.response.T
        )
        volume += jnp.where(k < count, jnp.log(diagonal(link.scale)).sum(), 0.0)
        return following, put(covariances, k, covariance), volume

    first = guide.first
    carry = (
        product(first.response, first.response.T),
        guide.links.curvature,
        jnp.log(diagonal(first.scale)).sum(),
    )
    _, covariances, volume = lax.fori_loop(0, count + 1, spread, carry)
    # The model's own path has no defects, so sweeps that went astray cannot claim a high evidence.
    evidence = volume - follow(system, guide, zero[:, None]).cost[0]
    return Guide(first, guide.links, system.without_copies(covariances), volume, evidence, square <= _SETTLED)
