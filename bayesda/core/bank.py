"""Many Kalman filters at once, with the filters along the last axis of every array.

Between the tiny matrices that `linalg` unrolls and the large ones that suit BLAS, a call for each filter
costs ten times what this arithmetic across them does.
"""

import functools
import math
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint

from . import gaussian
from .gaussian import Affine, Gaussian
from .linalg import SMALL

_MIDDLING = range(SMALL + 1, 33)
each = functools.partial(jax.vmap, in_axes=-1, out_axes=-1)


def _times(a: Array, b: Array) -> Array:
    """Σ_k a[k] b[k], written out so that it fuses."""
    return functools.reduce(operator.add, (a[k] * b[k] for k in range(len(a))))


def _filters_last[Tree](tree: Tree) -> Tree:
    """XLA would often store each filter's numbers together, which stops the arithmetic from vectorising."""
    return jax.tree.map(lambda leaf: with_layout_constraint(leaf, Layout(tuple(range(leaf.ndim)))), tree)


def push(law: Affine, states: Gaussian) -> Gaussian:
    if len(states.mean) not in _MIDDLING:
        return each(Affine.push)(law, states)
    columns, states = _filters_last((law.matrix.swapaxes(0, 1), states))
    half = _filters_last(_times(columns[:, None], states.cov[:, :, None]))
    cov = _times(half[:, :, None], columns[:, None])
    return Gaussian(_times(columns, states.mean[:, None]) + law.offset, cov + law.cov)


def condition(states: Gaussian, law: Affine, y: Array, seen: Array) -> tuple[Gaussian, Array]:
    if len(states.mean) not in _MIDDLING or law.cov.ndim > 2:
        return each(lambda state, law: gaussian.condition(state, law, y, seen))(states, law)

    def one(states: Gaussian, inputs: tuple[Affine, Array, Array]) -> tuple[Gaussian, Array]:
        (row, y, seen), states = inputs, _filters_last(states)
        cross = _times(row.matrix[:, None], states.cov)
        variance = _times(row.matrix, cross) + row.cov
        scale = jnp.where(seen, lax.rsqrt(variance), 0.0)
        white, shift = (y - _times(row.matrix, states.mean) - row.offset) * scale, cross * scale
        log_density = jnp.where(seen, -(white**2 + jnp.log(2 * math.pi * variance)) / 2, 0.0)
        return Gaussian(states.mean + shift * white, states.cov - shift[:, None] * shift), log_density

    states, terms = lax.scan(one, states, (law, y, seen), unroll=min(len(y), _MIDDLING.stop))
    return states, terms.sum(axis=0)
