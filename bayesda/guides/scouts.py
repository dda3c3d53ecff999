"""Particles that look for light, far modes. Where a map folds, sweeps neither settle on those nor weigh them.

The scouts take wide steps and are resampled by a root of their weights, so that light lineages survive.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from ..algebra import weights
from ..runtime.compiling import jit_for_one_core
from .system import System, on_columns

_COUNT, _ROOT, _WIDER = 4000, 0.3, 2.0
# Every state of every scout is kept. This is 160 MB.
_MOST_NUMBERS = 2e7
# The most far clusters at one end, their radius in deviations, and the most nats that one may lack.
_CLUSTERS, _APART, _LIGHTEST = 2, 10.0, 25.0


class Scouts(NamedTuple):
    """For each step: the states as columns, their log weights, and which of them the next ones came from."""

    states: Any
    log_weights: Any
    parents: Any

    @staticmethod
    def of(system: System, key: Array) -> "Scouts | None":
        if system.length * (system.state_size + 2) * _COUNT > _MOST_NUMBERS:
            return None
        return jax.device_get(_scouted(key, system))

    def far(self, count: int, mean: np.ndarray, precision: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """Paths to the heaviest clusters at state `count` that are far from this mode, and their log odds.

        There are none if the scouts' own heaviest cluster is elsewhere, as they may then be lost.
        """
        ends, log_weights = self.states[count], self.log_weights[count]

        def near(centre: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                offsets = ends - centre[:, None]
                return (offsets * (precision @ offsets)).sum(axis=0) <= _APART**2

        if not (is_near := near(mean))[log_weights.argmax()]:
            return
        base = logsumexp(log_weights[is_near])
        for _ in range(_CLUSTERS):
            log_weights = np.where(is_near, -np.inf, log_weights)
            if not log_weights[index := log_weights.argmax()] > base - _LIGHTEST:
                return
            is_near = near(ends[:, index])
            yield self._path(count, index), float(logsumexp(log_weights[is_near]) - base)

    def _path(self, count: int, index: np.intp) -> np.ndarray:
        lineage = [index]
        for parents in self.parents[:count][::-1]:
            lineage.append(parents[lineage[-1]])
        steps = np.minimum(np.arange(len(self.states)), count)
        return self.states[steps, :, np.array(lineage[::-1])[steps]]


def _noise(key: Array, size: int) -> tuple[Array, Array]:
    """Wide for every second scout, and the log of its importance weight."""
    w = jax.random.normal(key, (size, _COUNT)) * np.resize([1.0, _WIDER], _COUNT)
    return w, -jnp.logaddexp(0.0, (1 - _WIDER**-2) * (w**2).sum(axis=0) / 2 - size * np.log(_WIDER))


@jit_for_one_core
def _scouted(key: Array, system: System) -> Scouts:
    def advance(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Scouts]:
        (x, log_weights), keys = carry, jax.random.split(jax.random.fold_in(key, k + 1))
        log_weights += system.observed(k, lambda seen: system.log_likelihoods(seen, x), jnp.zeros(_COUNT))
        is_alive = jnp.isfinite(log_weights) & jnp.isfinite(x).all(axis=0)
        log_weights = jnp.where(is_alive, log_weights, -jnp.inf)
        log_weights -= log_weights.max()
        parents = weights.resample(keys[0], jax.nn.log_softmax(_ROOT * log_weights), _COUNT)
        w, correction = _noise(keys[1], system.step_size)
        following = on_columns(functools.partial(system.step, k))(x[:, parents], w)
        return (following, (1 - _ROOT) * log_weights[parents] + correction), Scouts(x, log_weights, parents)

    w, correction = _noise(jax.random.fold_in(key, 0), system.initial_size)
    return lax.scan(advance, (on_columns(system.initial)(w), correction), jnp.arange(system.length))[1]
