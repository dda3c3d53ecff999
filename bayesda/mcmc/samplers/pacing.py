"""Running a chunk of transitions in several calls of its kernel, so that a limit of time can end it.

A kernel skips the transitions that earlier calls made, and begins no new one once it has done its allowance
of work. The draws are the same however the chunk is cut, so they do not depend on the clock.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...runtime import execution

# A call may take this share of the time that is left, but need not be shorter than so many seconds.
_SHARE, _SHORTEST = 0.25, 0.25


class Turn(NamedTuple):
    """What one call may do: the first transition to make, and its allowance of gradients or solves."""

    first: Any
    allowance: Any

    def includes(self, index: Array, work: Array) -> Array:
        """Whether to make this transition, after that much work in the call."""
        return (index >= self.first) & (work < self.allowance)


WHOLE = Turn(np.asarray(0), np.asarray(np.inf))
# From a state and a turn: the next state, outputs for every transition, and the work of each, 0 if skipped.
Kernel = Callable[[Any, Turn], tuple[Any, Any, Any]]


class Pace:
    """How fast a sampler's kernel works, which its chains learn together."""

    _work_per_second = 0.0

    def run(self, kernel: Kernel, state: Any, count: int) -> tuple[Any, Any]:
        """The state after the first `count` transitions of a chunk, and their outputs."""
        done, parts = 0, []
        while done < count:
            execution.check_in()
            began, turn = execution.now(), Turn(np.asarray(done), np.asarray(self._allowance()))
            state, outputs, work = jax.device_get(kernel(state, turn))
            self._work_per_second = work.sum() / max(execution.now() - began, 1e-6)
            if len(made := np.flatnonzero(work)) == len(work):
                return state, outputs
            parts.append(jax.tree.map(lambda leaf, made=made: leaf[made], outputs))
            done += len(made)
        return state, jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def _allowance(self) -> float:
        if not execution.is_limited():
            return np.inf
        return max(1.0, float(self._work_per_second * max(_SHARE * execution.seconds_left(), _SHORTEST)))
