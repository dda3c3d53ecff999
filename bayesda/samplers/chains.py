"""What every sampler gives, and the loop that samples until the certificate is met."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from ..core.execution import parallel_map, progress
from .certificate import MAX_RHAT, MIN_ESS, Check, Mixing
from .settings import GoldStandard

_DRAW_BYTES = 2**30


class Draws(NamedTuple):
    """Arrays that lead with (chain, draw), or with (draw,) for one chain."""

    path: np.ndarray
    parameters: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]


class Sampler(Protocol):
    """A Markov kernel with its chains' states.

    Attributes:
        name: How the certificate describes it.
        chunk: How many draws `advance` returns.
        first_draws: How many draws of each chain are likely to be enough.
    """

    name: str
    chunk: int
    first_draws: int

    def warm_up(self, chain: int, advance: Callable[[float], None]) -> None: ...

    def advance(self, chain: int) -> Draws: ...

    def checks(self, draws: Draws) -> list[Check]:
        """The conditions of this sampler's own, beside R-hat and ESS."""

    def retune(self) -> bool:
        """After one of its own checks fails: change the kernel, or return False if nothing is left to try."""


def sample_until_certified(
    sampler: Sampler, settings: GoldStandard, monitored: Callable[[Draws], tuple[np.ndarray, list[str]]]
) -> tuple[Draws, list[Check]]:
    wanted, budget = settings.first_and_most("draws", sampler.first_draws)
    deadline, chains = time.monotonic() + 60 * float(settings.max_minutes), range(settings.chains)
    chunks: list[list[Draws]] = [[] for _ in chains]
    while True:
        began, have = time.monotonic(), len(chunks[0]) * sampler.chunk
        work = max(wanted - have, 1) + (0 if have else settings.warmup)
        with progress(
            f"{sampler.name}: {wanted} draws in each of {settings.chains} chains", work * len(chains)
        ) as bar:

            def extend(chain: int, wanted: int = wanted) -> None:
                if not chunks[chain]:
                    sampler.warm_up(chain, bar)
                while len(chunks[chain]) * sampler.chunk < wanted:
                    chunks[chain].append(sampler.advance(chain))
                    bar(sampler.chunk)

            parallel_map(extend, chains)
        seconds_per_draw = (time.monotonic() - began) / work
        draws = _stack(chunks, wanted)
        mixing, own = Mixing.of(*monitored(draws)), sampler.checks(draws)
        checks = [*mixing.checks(), *own]
        affordable = (deadline - time.monotonic()) / seconds_per_draw
        if all(check.passed for check in checks):
            return draws, checks
        if not all(check.passed for check in own):
            if affordable < wanted + settings.warmup or not sampler.retune():
                return draws, checks
            for chain in chunks:
                chain.clear()
            continue
        # Both shortfalls shrink in proportion to the number of draws.
        shortfall = max(MIN_ESS / max(mixing.ess, 1), (mixing.rhat - 1) / (MAX_RHAT - 1))
        room = wanted * _DRAW_BYTES / draws.path.nbytes
        goal = int(min(wanted * min(1.3 * shortfall, 3), budget, wanted + affordable, room))
        if goal <= wanted * 1.02:
            return draws, checks
        wanted = min(-(-goal // sampler.chunk) * sampler.chunk, budget)


def _stack(chunks: list[list[Draws]], count: int) -> Any:
    per_chain = [jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chain) for chain in chunks]
    return jax.tree.map(lambda *parts: np.stack(parts), *per_chain)
