"""What a sampler is, and what it gives."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...problem.mode import Mode
from ..certificate import Check, divergence_check
from ..control_variates import Controls
from .pacing import Pace

# A chain's state is plain arrays, so that it can be stored or sent to a worker.
State = list[np.ndarray]


class Draws(NamedTuple):
    """Arrays that lead with (chain, draw), or with (draw,) for one chain. `extras` are the sampler's own."""

    path: np.ndarray
    parameters: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    extras: dict[str, np.ndarray]


class Sampler:
    """A Markov kernel. It holds no chain's state.

    Attributes:
        name, remark: How the certificate describes it.
        chunk: How many draws `advance` returns.
        first_draws, warmup: How many draws and tuning steps of each chain are likely to be enough.
        times: The positions in the window at which the path is kept.
        mode, response: The posterior mode and the Laplace response of the path, if the sampler needed them.
        standing_checks: Findings from before the sampling, which more draws cannot change.
        fallback: The sampler to turn to if this one's own checks fail, or if it hardly mixes.
    """

    name: str
    chunk: int
    first_draws: int
    warmup: int
    times: np.ndarray
    remark = ""
    standing_checks: tuple[Check, ...] = ()
    mode: Mode | None = None
    response: np.ndarray | None = None
    fallback: "Sampler | None" = None

    @functools.cached_property
    def _pace(self) -> Pace:
        return Pace()

    def warm_up(self, chain: int, previous: State | None, advance: Callable[[float], None]) -> State:
        """A tuned chain. `previous` is where it stood before this sampler was retuned."""
        raise NotImplementedError

    def advance(self, state: State) -> tuple[Draws, State]:
        raise NotImplementedError

    def finish(self, draws: Draws) -> Draws:
        return draws

    def checks(self, draws: Draws) -> list[Check]:
        """The conditions of this sampler's own, beside R-hat and ESS."""
        return []

    def retuned(self) -> "Sampler | None":
        """What to start afresh with after one of those fails, or None if nothing is left to try."""
        return self.fallback

    def controls(self, draws: Draws, position: int) -> Controls:
        """What the moments at one of the kept times are estimated from."""
        return Controls(draws.path[:, :, position])


class Hamiltonian(Sampler):
    """A sampler that can diverge. After a divergence it starts afresh at the next of its `acceptances`."""

    acceptances: tuple[float, ...]
    _attempt = 0

    @property
    def acceptance(self) -> np.ndarray:
        return np.asarray(self.acceptances[self._attempt])

    def checks(self, draws: Draws) -> list[Check]:
        return [divergence_check(int(draws.stats["diverging"].sum()), float(self.acceptance))]

    def retuned(self) -> Sampler | None:
        if self._attempt + 1 == len(self.acceptances):
            return self.fallback
        self._attempt += 1
        return self
